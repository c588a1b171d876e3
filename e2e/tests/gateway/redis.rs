//! Redis as people run it: failing, failing over and clustered.

use keygate_e2e::manifest::key_header;
use keygate_e2e::{Backend, Dev, Load, Redis, get, until};
use rustix::process::Signal;

use crate::limits::{admitted, limited};
use crate::{KEY, start, text};

pub(crate) const QUOTA: &str = "keygate:quota:product:default/p::default/s";
const RATE: &str = "keygate:rate:product:default/p::default/s";
const TWO_LIMITS: &str = "{quota: {calls: 250}}, {rateLimit: {calls: 100, renewalPeriod: 1h}}";

pub(crate) fn gateway(backend: &Backend, policies: &str, flags: &str) -> Dev {
    let dev =
        Dev::start(&text(backend, &limited(policies)), &format!("--workers 2 --redis-url {flags}"));
    comes_to(&dev, 1.0);
    dev
}

/// One that admits only what Redis has counted.
pub(crate) fn strict(backend: &Backend, policies: &str, url: &str) -> Dev {
    gateway(backend, policies, &format!("{url} --redis-fallback refuse --redis-timeout-ms 20000"))
}

#[track_caller]
pub(crate) fn comes_to(dev: &Dev, up: f64) {
    until(&format!("redis_up is {up}"), || dev.metric("keygate_gateway_redis_up") == up);
}

pub(crate) fn used(redis: &Redis, key: &str) -> String {
    redis.ask(&format!("-c HGET {key} used"))
}

pub(crate) fn calls<const N: usize>(dev: &Dev) -> [u16; N] {
    [0; N].map(|_| dev.get("/a", &[KEY]).status)
}

#[test]
fn a_failover_that_leaves_the_gateway_on_a_replica_is_followed() {
    let (old, backend) = (Redis::default(), Backend::default());
    let (new, dev) = (old.replica(), strict(&backend, "{quota: {calls: 3}}", &old.url()));
    assert_eq!(calls(&dev), [200]);
    assert_eq!(old.ask("FAILOVER"), "OK");
    until("it is a replica", || old.ask("ROLE").starts_with("slave"));
    comes_to(&dev, 0.0);
    comes_to(&dev, 1.0);
    assert_eq!((calls(&dev), used(&new, QUOTA)), ([200, 200, 403], "3".into()));
    assert!(dev.process.log().contains("READONLY"));
}

#[test]
fn the_master_that_sentinels_choose_is_followed() {
    let (old, backend) = (Redis::default(), Backend::default());
    let (new, sentinel) = (old.replica(), old.sentinel());
    let hosts = format!("{},{}/main", keygate_e2e::free_address(), sentinel.address());
    let url =
        old.url().replace("redis:", "redis+sentinel:").replace(&old.address().to_string(), &hosts);
    let dev = strict(&backend, "{quota: {calls: 3}}", &url);
    assert_eq!((calls(&dev), used(&old, QUOTA)), ([200], "1".into()));
    until("the failover begins", || sentinel.ask("SENTINEL FAILOVER main") == "OK");
    comes_to(&dev, 0.0);
    comes_to(&dev, 1.0);
    assert_eq!((calls(&dev), used(&new, QUOTA)), ([200, 200, 403], "3".into()));
}

#[test]
fn an_error_response_is_logged_once_and_shows_until_it_is_mended() {
    let (redis, backend) = (Redis::default(), Backend::default());
    let dev = gateway(
        &backend,
        "{quota: {calls: 100}}",
        &format!("{} --redis-timeout-ms 20000", redis.url()),
    );
    for (cause, fault, remedy) in [
        ("OOM", "CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0"),
        ("NOPERM", "ACL SETUSER default -evalsha", "ACL SETUSER default +evalsha"),
        ("NOREPLICAS", "CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0"),
        ("WRONGTYPE", &format!("SET {QUOTA} text"), &format!("DEL {QUOTA}")),
    ] {
        assert_eq!(redis.ask(fault), "OK");
        assert_eq!(calls(&dev), [200; 5]);
        comes_to(&dev, 0.0);
        redis.ask(remedy);
        comes_to(&dev, 1.0);
        let log = dev.process.log();
        assert_eq!(log.lines().filter(|line| line.contains(cause)).count(), 1, "{cause} in {log}");
    }
    assert_eq!(dev.metric("keygate_gateway_redis_failures_total"), 20.0);
}

#[test]
fn a_cluster_keeps_two_limits_exact_under_the_keys_that_were_released() {
    let (cluster, backend) = (Redis::cluster(""), Backend::default());
    cluster[0].ask(&format!("-c HSET {QUOTA} used 7 period 0"));
    let gateways = cluster.each_ref().map(|node| strict(&backend, TWO_LIMITS, &node.url()));
    assert_eq!(admitted(&gateways.each_ref(), 429), 100);
    assert_eq!([QUOTA, RATE].map(|key| used(&cluster[0], key)), ["107", "100"]);

    // A call that its quota refuses has not used up its rate.
    cluster[0].ask(&format!("-c DEL {RATE}"));
    cluster[0].ask(&format!("-c HSET {QUOTA} used 200"));
    assert_eq!(admitted(&gateways.each_ref(), 403), 50);
    assert_eq!([QUOTA, RATE].map(|key| used(&cluster[0], key)), ["250", "50"]);
}

#[test]
fn a_managed_cluster_works_by_its_name_over_tls_and_behind_a_proxy() {
    let (cluster, backend) = (Redis::cluster("tls-cluster yes"), Backend::default());
    let folder = tempfile::tempdir().unwrap();
    let authority = folder.path().join("ca.crt");
    std::fs::write(&authority, cluster[0].authority.pem()).unwrap();
    let url = format!(
        "{} --redis-ca-file {}",
        cluster[0].tls_url().replace("127.0.0.1", "localhost"),
        authority.display()
    );
    assert_eq!(admitted(&[&strict(&backend, TWO_LIMITS, &url)], 429), 100);

    // Like a proxy, it has every key, refuses a script with two, and tells nothing of its slots.
    let proxy = Redis::start(Default::default(), "cluster-enabled yes\ncluster-port $OWN");
    proxy.ask("CLUSTER ADDSLOTSRANGE 0 16383");
    proxy.ask("ACL SETUSER default -cluster");
    assert_eq!(admitted(&[&strict(&backend, TWO_LIMITS, &proxy.url())], 429), 100);
}

#[test]
fn a_quota_stays_spent_when_redis_goes_away_and_when_it_comes_back_empty() {
    let (mut redis, backend) = (Redis::default(), Backend::default());
    let (policy, other) = ("{quota: {calls: 3, renewalPeriod: 30d}}", key_header("other-key-1"));
    let dev = gateway(&backend, policy, &format!("{} --redis-timeout-ms 20000", redis.url()));
    assert_eq!((calls(&dev), dev.get("/a", &[&other]).status), ([200, 200, 200, 403], 200));

    redis.process.kill();
    assert_eq!(calls(&dev), [403; 2]);
    assert_eq!([0; 3].map(|_| dev.get("/a", &[&other]).status), [200, 200, 403]);

    redis.restart();
    assert_eq!(calls(&dev), [403; 2]);
    comes_to(&dev, 1.0);
    let newcomer = strict(&backend, policy, &redis.url());
    assert_eq!([KEY, &other].map(|key| newcomer.get("/a", &[key]).status), [403; 2]);
    assert_eq!(
        [QUOTA.into(), QUOTA.replace("t/s", "t/other")].map(|key| used(&redis, &key)),
        ["3"; 2]
    );
    assert!(redis.ask(&format!("TTL {QUOTA}")).parse::<i64>().unwrap() > 29 * 86_400);

    redis.ask(&format!("DEL {QUOTA}"));
    assert_eq!(calls(&dev), [200, 200, 200, 403], "an operator can still reset a counter");
}

#[test]
fn a_call_that_redis_counts_too_late_is_counted_once_or_if_it_got_503_not_at_all() {
    for (fallback, status, expected) in [("local", 200, "6"), ("refuse", 503, "2")] {
        let (redis, backend) = (Redis::default(), Backend::default());
        let flags = format!("{} --redis-fallback {fallback} --redis-timeout-ms 1000", redis.url());
        let pods = [0, 1].map(|_| gateway(&backend, "{quota: {calls: 9}}", &flags));
        pods.iter().for_each(|dev| until("a call is counted", || calls(dev) == [200]));
        redis.process.signal(Signal::STOP);
        assert_eq!([0, 1, 0, 1].map(|at| calls(&pods[at])), [[status]; 4]);
        pods.iter().for_each(|dev| comes_to(dev, 0.0));
        redis.process.signal(Signal::CONT);
        pods.iter().for_each(|dev| comes_to(dev, 1.0));
        assert_eq!(used(&redis, QUOTA), expected, "{fallback}");
    }
}

#[test]
fn a_redis_that_is_only_late_shows_in_the_log_and_the_metric_too() {
    let (redis, backend) = (Redis::default(), Backend::default());
    let flags = format!("{} --redis-timeout-ms 100", redis.url());
    let dev = gateway(&backend, "{quota: {calls: 9}}", &flags);
    redis.process.signal(Signal::STOP);
    assert_eq!((calls(&dev), dev.metric("keygate_gateway_redis_up")), ([200; 2], 0.0));
    redis.process.signal(Signal::CONT);
    comes_to(&dev, 1.0);
    let log = dev.process.log();
    assert_eq!(log.matches("did not count a call within 100ms").count(), 1, "{log}");
}

#[test]
fn a_quota_stays_spent_whichever_master_of_a_cluster_restarts_empty() {
    let (mut cluster, backend) = (Redis::cluster(""), Backend::default());
    let dev = strict(&backend, "{quota: {calls: 2}}", &cluster[0].url());
    assert_eq!(calls(&dev), [200, 200, 403]);
    for node in &mut cluster {
        node.restart();
        comes_to(&dev, 0.0);
        comes_to(&dev, 1.0);
        assert_eq!(calls(&dev), [403]);
    }
}

#[test]
fn a_cluster_is_followed_when_the_node_in_the_url_is_gone_for_good() {
    let (mut cluster, backend) = (Redis::cluster(""), Backend::default());
    let dev = strict(&backend, "{quota: {calls: 2}}", &cluster[0].url());
    assert_eq!(calls(&dev), [200]);
    let gone = cluster[0].ask("CLUSTER MYID");
    cluster[0].process.kill();
    comes_to(&dev, 0.0);
    cluster[1..]
        .iter()
        .for_each(|node| assert_eq!(node.ask(&format!("CLUSTER FORGET {gone}")), "OK"));
    cluster[1].ask("CLUSTER ADDSLOTSRANGE 0 5460");
    comes_to(&dev, 1.0);
    assert_eq!(calls(&dev), [200, 403]);
}

#[test]
fn a_counter_that_redis_refuses_harms_no_call_that_is_charged_beside_it() {
    let redis = Redis::default();
    redis.ask("SET keygate:quota:product:default/p::default/other text");
    let flags = format!(
        "--workers 1 --redis-url {} --redis-timeout-ms 20000 --redis-fallback refuse",
        redis.url()
    );
    let (dev, _backend) = start(&limited("{quota: {calls: 300}}"), &flags);
    let (address, key) = (dev.address, key_header("other-key-1"));
    let broken = Load::start(move || assert_eq!(get(address, "/a", &[&key]).status, 503));
    broken.pass(1);
    assert_eq!(admitted(&[&dev], 403), 300);
}

#[test]
fn a_counter_that_is_changed_by_hand_or_by_another_release_stays_exact() {
    let (redis, backend) = (Redis::default(), Backend::default());
    // Small enough for no block to be taken.
    const MOST: u64 = 10_000;
    let policies =
        |period: &str| TWO_LIMITS.replace("250", &MOST.to_string()).replace("1h", period);
    let url = format!("{} --redis-fallback refuse --redis-timeout-ms 20000", redis.url());
    let flags = format!("--workers 1 --redis-url {url}");
    let dev = Dev::start(&text(&backend, &limited(&policies("1h"))), &flags);
    let call = || {
        let response = dev.get("/a", &[KEY]);
        let reset: u32 = response.header("x-ratelimit-reset").unwrap().parse().unwrap();
        let lasts: u32 = redis.ask(&format!("TTL {RATE}")).parse().unwrap();
        assert!(reset.abs_diff(lasts) < 300, "{reset} {lasts}");
        let counts = [RATE, QUOTA].map(|key| used(&redis, key).parse::<u64>().unwrap());
        (response.status, counts, lasts.div_ceil(3600))
    };
    assert_eq!([call(), call()], [(200, [1, 1], 1), (200, [2, 2], 1)]);
    for (change, expected) in [
        (format!("DEL {RATE}"), (200, [1, 3], 1)),
        (format!("HSET {QUOTA} used {}", MOST - 2), (200, [2, MOST - 1], 1)),
        (format!("HSET {QUOTA} used {MOST}"), (403, [2, MOST], 1)),
        (format!("DEL {QUOTA}"), (200, [3, 1], 1)),
        (format!("HSET {RATE} used 100"), (429, [100, 1], 1)),
        (format!("HSET {RATE} used 5"), (200, [6, 2], 1)),
    ] {
        redis.ask(&change);
        assert_eq!(call(), expected, "{change}");
    }

    // Another pod has charged it under a period that this one held only for a moment.
    dev.edit(&text(&backend, &limited(&policies("5h"))));
    redis.ask(&format!("HSET {RATE} period 18000000"));
    redis.ask(&format!("EXPIRE {RATE} 18000"));
    dev.edit(&text(&backend, &limited(&policies("1h"))));
    assert_eq!([call(), call()], [(200, [7, 3], 1), (200, [8, 4], 1)]);

    redis.ask(&format!("SET {RATE} text"));
    assert_eq!((calls(&dev), used(&redis, QUOTA)), ([503], "4".into()));
}

#[test]
fn a_call_goes_to_redis_without_waiting_for_the_response_to_an_earlier_one() {
    let (redis, backend) = (Redis::default(), Backend::default());
    let flags = format!("--workers 1 --redis-url {} --redis-timeout-ms 60000", redis.url());
    let dev = Dev::start(&text(&backend, &limited("{quota: {calls: 9}}")), &flags);
    assert_eq!(calls(&dev), [200]);
    // Redis reads on while writes are paused, and shows how much a client has sent.
    redis.ask("CLIENT PAUSE 60000 WRITE");
    let unread = || {
        let clients = redis.ask("CLIENT LIST");
        let sizes = clients.lines().filter(|client| !client.contains("cmd=client"));
        let sizes = sizes.filter_map(|client| client.split(" qbuf=").nth(1)?.split(' ').next());
        sizes.map(|size| size.parse::<usize>().unwrap()).sum::<usize>()
    };
    until("a heartbeat is held", || redis.ask("INFO clients").contains("blocked_clients:1"));
    let waiting = [(); 2].map(|()| {
        let (before, address) = (unread(), dev.address);
        let call = std::thread::spawn(move || get(address, "/a", &[KEY]).status);
        until("Redis has the call", || unread() > before);
        call
    });
    redis.ask("CLIENT UNPAUSE");
    assert_eq!(
        (waiting.map(|call| call.join().unwrap()), used(&redis, QUOTA)),
        ([200; 2], "3".into())
    );
}
