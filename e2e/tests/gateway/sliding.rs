//! Sliding windows, and limits by key.

use std::time::{Duration, Instant};

use keygate_e2e::{Connection, Dev, Redis, until};

use crate::limits::{admitted, every_way, limited};
use crate::{KEY, inbound, open, start};

/// Calls flat out until three periods' worth are admitted. An admitted call was let in between
/// being sent and getting its response, so no `calls + 1` of those spans may fit in one period.
fn holds_in_every_period(gateways: &[&Dev], calls: usize, period: Duration) {
    let mut connections: Vec<_> =
        gateways.iter().map(|dev| Connection::open(dev.address)).collect();
    let (mut spans, mut turn) = (Vec::<(Instant, Instant)>::new(), 0);
    until("three periods' worth are admitted", || {
        // One early call would open a fixed window, which then admits a burst on each side of its end.
        if spans.len() == 1 && spans[0].1.elapsed() < period * 3 / 4 {
            return false;
        }
        for _ in 0..if spans.is_empty() { 1 } else { calls } {
            let sent = Instant::now();
            turn = (turn + 1) % connections.len();
            let status = connections[turn].call("GET", "/a", &[KEY], "").status;
            assert!(matches!(status, 200 | 429));
            spans.extend((status == 200).then(|| (sent, Instant::now())));
        }
        spans.len() >= 3 * calls
    });
    for run in spans.windows(calls + 1) {
        assert!(run[calls].1 - run[0].0 >= period, "{:?}", run[calls].1 - run[0].0);
    }
}

#[test]
fn a_sliding_limit_admits_no_more_than_its_calls_in_any_period() {
    let manifests = |calls| {
        limited(&format!("{{rateLimit: {{calls: {calls}, renewalPeriod: 1s, window: Sliding}}}}"))
    };
    for calls in [5, 50] {
        holds_in_every_period(
            &[&start(&manifests(calls), "--workers 2").0],
            calls,
            Duration::from_secs(1),
        );
        let redis = Redis::default();
        let flags =
            format!("--redis-url {} --redis-timeout-ms 20000 --redis-fallback refuse", redis.url());
        let three = [0, 1, 2].map(|_| start(&manifests(calls), &flags));
        holds_in_every_period(&three.each_ref().map(|(dev, _)| dev), calls, Duration::from_secs(1));
    }
}

#[test]
fn a_sliding_limit_is_exact_under_concurrent_calls_and_beside_a_quota() {
    every_way(|flags| {
        let limits = "{rateLimit: {calls: 150, renewalPeriod: 1h, window: Sliding}}, {when: \"query('q') != ''\", quota: {calls: 1}}";
        let (dev, _backend) = start(&limited(limits), &format!("--workers 4 {flags}"));
        assert_eq!([0, 1, 2].map(|_| dev.get("/a?q=1", &[KEY]).status), [200, 403, 403]);
        assert_eq!(admitted(&[&dev], 429), 149);
        let wait: u32 = dev.get("/a", &[KEY]).header("retry-after").unwrap().parse().unwrap();
        assert!((3000..=3600).contains(&wait));
    });
}

#[test]
fn a_sliding_limit_counts_on_while_redis_is_away_and_tells_it_after() {
    let mut redis = Redis::default();
    let (manifests, flags) = (
        limited("{rateLimit: {calls: 5, renewalPeriod: 1h, window: Sliding}}"),
        format!("--workers 1 --redis-url {} --redis-timeout-ms 20000", redis.url()),
    );
    let (dev, _backend) = start(&manifests, &flags);
    let left = |dev: &Dev| dev.get("/a", &[KEY]).header("x-ratelimit-remaining").unwrap();
    assert_eq!([left(&dev), left(&dev)], ["4", "3"]);
    redis.process.kill();
    until("the gateway knows", || dev.metric("keygate_gateway_redis_up") == 0.0);
    assert_eq!(left(&dev), "2");
    redis.restart();
    until("Redis is back", || dev.metric("keygate_gateway_redis_up") == 1.0);
    assert_eq!(left(&start(&manifests, &flags).0), "1");
}

#[test]
fn each_key_has_its_counter_and_only_its_digest_is_stored() {
    let limits = inbound(
        "{rateLimit: {calls: 2, renewalPeriod: 1h, key: \"header('User')\"}}, {quota: {calls: 3, key: \"header('Team')\"}}",
    );
    every_way(|flags| {
        let (dev, _backend) = start(&[open("a", &limits), open("b", &limits)], flags);
        let call = |(path, user)| dev.get(path, &[&format!("User: {user}"), "Team: one"]).status;
        let calls = [
            ("/a", "ann"),
            ("/a", "ann"),
            ("/a", "ann"),
            ("/a", "bo"),
            ("/a", "cy"),
            ("/b", "ann"),
        ];
        assert_eq!(calls.map(call), [200, 200, 429, 200, 403, 200]);
    });
    let redis = Redis::default();
    let (dev, _backend) = start(
        &[open("a", &limits)],
        &format!("--redis-url {} --redis-timeout-ms 20000", redis.url()),
    );
    dev.get("/a", &["User: someone", "Team: someone"]);
    let keys = redis.ask("KEYS *:key:*");
    assert!(keys.lines().count() == 2 && !keys.contains("someone"), "{keys}");
}
