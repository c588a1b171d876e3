//! Limits by owner, and the usage that gateways write for the portal.

use keygate_e2e::manifest::{api, key_header, known_subscription, product};
use keygate_e2e::{Connection, Redis, until};

use crate::limits::{every_way, limited};
use crate::{KEY, inbound, start};

#[test]
fn a_limit_by_owner_counts_as_subscriptions_limit_does() {
    let callers = [
        ("default/a1", "one", 200),
        ("default/a2", "one", 0),
        ("default/a3", "two", 200),
        ("keygate-portal/b1", "one", 200),
        ("keygate-portal/b2", "one", 0),
        ("keygate-portal/b3", "two", 200),
        ("team/c1", "one", 200),
        ("team/c2", "two", 0),
    ];
    for (limit, refusal) in [
        ("quota: {calls: 1, by: Owner}", 403),
        ("rateLimit: {calls: 1, renewalPeriod: 1h, by: Owner}", 429),
    ] {
        let spec = format!(
            "apis: [{{name: a}}], portal: {{}}, allowedSubscribers: {{from: All}}, {}",
            inbound(&format!("{{{limit}}}"))
        );
        let mut manifests = vec![api("a", ""), product("p", &spec)];
        manifests.extend(callers.map(|(name, owner, _)| {
            known_subscription(name, "product default/p", &format!("owner: {owner}"))
        }));
        every_way(|flags| {
            let (dev, _backend) = start(&manifests, flags);
            for (name, _, status) in callers {
                let key = key_header(&format!("{}-key-1", name.rsplit('/').next().unwrap()));
                assert_eq!(
                    dev.get("/a", &[&key]).status,
                    if status == 0 { refusal } else { status },
                    "{name}"
                );
            }
        });
    }
}

/// The sum of the fields that start with `kind`, on any of the servers.
pub(crate) fn counted(servers: &[Redis], kind: &str) -> u64 {
    let hashes =
        servers.iter().filter(|server| server.ask("KEYS keygate:usage:*").contains("default/s"));
    let text: String = hashes.map(|server| server.ask("HGETALL keygate:usage:default/s")).collect();
    let lines: Vec<_> = text.lines().collect();
    lines
        .chunks(2)
        .filter(|pair| pair[0].starts_with(kind))
        .map(|pair| pair[1].parse::<u64>().unwrap())
        .sum()
}

#[test]
fn usage_is_written_in_batches_and_once_more_at_the_end() {
    for servers in [vec![Redis::default()], Redis::cluster("").into()] {
        let policy = "{checkHeader: {name: wanted}}";
        let (mut dev, _backend) = start(
            &limited(policy),
            &format!("--usage --workers 2 --redis-url {}", servers[0].url()),
        );
        servers[0].ask("-c HSET keygate:usage:default/s calls:1 7");
        let mut connections = [(); 2].map(|()| Connection::open(dev.address));
        for number in 0..1000 {
            let headers = if number < 990 { &[KEY, "wanted: yes"][..] } else { &[KEY] };
            connections[number % 2].call("GET", "/a", headers, "");
        }
        until("all are counted, and the old day is gone", || {
            [counted(&servers, "calls"), counted(&servers, "refusals")] == [990, 10]
        });
        let writes = servers.iter().filter_map(|server| {
            server
                .ask("INFO commandstats")
                .split_once("cmdstat_hexists:calls=")?
                .1
                .split(',')
                .next()?
                .parse::<u64>()
                .ok()
        });
        assert!((1..100).contains(&writes.sum::<u64>()));
        assert!(counted(&servers, "primary") > 0 && counted(&servers, "secondary") == 0);
        dev.get("/a", &[KEY]);
        dev.process.stop();
        assert_eq!(counted(&servers, "refusals"), 11);
    }
}

#[test]
fn usage_waits_for_a_redis_that_is_away() {
    let mut redis = [Redis::default()];
    redis[0].process.kill();
    let (dev, _backend) = start(&limited(""), &format!("--usage --redis-url {}", redis[0].url()));
    assert_eq!(dev.get("/a", &[KEY]).status, 200);
    until("it has tried", || dev.process.log().contains("cannot write usage"));
    redis[0].restart();
    until("the call is counted", || counted(&redis, "calls") == 1);
}

#[test]
fn each_subscription_gets_its_own_history_and_one_whose_key_is_taken_waits_alone() {
    let redis = Redis::default();
    let mut manifests = vec![api("a", "")];
    manifests.extend((1..=40).map(|n| known_subscription(&format!("s{n}"), "api a", "")));
    let (dev, _backend) = start(&manifests, &format!("--usage --redis-url {}", redis.url()));
    redis.ask("SET keygate:usage:default/s7 taken");
    let mut connection = Connection::open(dev.address);
    for (number, _) in (1..=40).flat_map(|number| (0..number).map(move |call| (number, call))) {
        let key = key_header(&format!("s{number}-key-{}", 1 + number % 2));
        assert_eq!(connection.call("GET", "/a", &[&key], "").status, 200);
    }
    let is_stored = |number: usize| {
        let text = redis.ask(&format!("HGETALL keygate:usage:default/s{number}"));
        let lines = Vec::from_iter(text.lines());
        let days = lines.chunks(2).filter(|pair| pair[0].starts_with("calls:"));
        let slots = ["primary", "secondary"].map(|slot| lines.contains(&slot));
        days.map(|pair| pair[1].parse::<usize>().unwrap()).sum::<usize>() == number
            && slots == [number.is_multiple_of(2), !number.is_multiple_of(2)]
    };
    until("the others are stored", || (1..=40).filter(|number| *number != 7).all(is_stored));
    assert_eq!(redis.ask("GET keygate:usage:default/s7").trim(), "taken");
    redis.ask("DEL keygate:usage:default/s7");
    until("that one is stored too", || is_stored(7));
}
