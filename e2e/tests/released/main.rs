//! What was written against a release, or stored by one, with today's keygate. The tests that
//! need a cluster are in `cluster/upgrade.rs`.

mod growing;
mod shapes;

use keygate_e2e::manifest::{api, key_header, known_subscription, product, subscription};
use keygate_e2e::{Backend, Dev, Forms, Redis, Released, Run, User, keygate};

/// An Api, a Product with two limits, and a Subscription with generated keys.
fn manifests(backend: &Backend) -> String {
    let limits =
        "{quota: {calls: 6, renewalPeriod: 30d}}, {rateLimit: {calls: 9, renewalPeriod: 1h}}";
    let all = [
        api("a", ""),
        product("p", &format!("apis: [{{name: a}}], policies: {{inbound: [{limits}]}}")),
        subscription("s", "product p", "keys: {rotateEvery: 30d}"),
    ];
    all.concat().replace("$BACKEND", &backend.address.to_string())
}

fn printed_key(dev: &Dev) -> String {
    let log = keygate_e2e::until("it has printed a key", || {
        Some(dev.process.log()).filter(|log| log.contains("curl"))
    });
    key_header(log.split(['\'', ' ']).find(|word| word.len() == 32).unwrap())
}

#[test]
fn dev_state_and_redis_counters_go_on_through_an_upgrade_and_a_rollback() {
    Released::ALL.into_iter().for_each(upgrade_and_roll_back);
}

fn upgrade_and_roll_back(version: Released) {
    let (redis, backend) = (Redis::default(), Backend::default());
    let flags =
        format!("--redis-url {} --redis-timeout-ms 20000 --redis-fallback refuse", redis.url());
    let mut dev = Dev::start_as(version.keygate(), &manifests(&backend), &[], &flags);
    let (key, state) = (printed_key(&dev), std::fs::read(dev.path("state/state.json")).unwrap());
    let mut left = Vec::new();
    for next in [keygate(), version.keygate(), keygate()] {
        for response in [0, 1].map(|_| dev.get("/a", &[&key])) {
            left.push(
                ["x-quota-remaining", "x-ratelimit-remaining"]
                    .map(|name| response.header(name).unwrap())
                    .join(" "),
            );
        }
        dev.restart_as(next);
        assert!(
            std::fs::read(dev.path("state/state.json")).unwrap() == state,
            "the state has changed"
        );
    }
    assert_eq!(left, ["5 8", "4 7", "3 6", "2 5", "1 4", "0 3"]);
    assert_eq!(dev.get("/a", &[&key]).status, 403);
}

#[test]
fn the_portals_objects_and_sliding_windows_go_on_through_an_upgrade_and_a_rollback() {
    let (redis, backend) = (Redis::default(), Backend::default());
    let flags =
        format!("--redis-url {} --redis-timeout-ms 20000 --redis-fallback refuse", redis.url());
    let limit = "{rateLimit: {calls: 9, renewalPeriod: 1h, window: Sliding, by: Owner}}";
    let offer = format!(
        "apis: [{{name: a}}], published: true, portal: {{}}, policies: {{inbound: [{limit}]}}"
    );
    let manifests =
        (api("a", "") + &product("p", &offer)).replace("$BACKEND", &backend.address.to_string());
    let mut dev = Dev::start_as(Released::SECOND.keygate(), &manifests, &[], &flags);
    let key = key_header(&subscribe_in_the_portal(&dev));
    let mut left = Vec::new();
    for next in [keygate(), Released::SECOND.keygate(), keygate()] {
        dev.restart_as(next);
        left.push(dev.get("/a", &[&key]).header("x-ratelimit-remaining").unwrap().to_owned());
    }
    assert_eq!(left, ["8", "7", "6"]);
}

#[test]
fn a_release_and_todays_gateway_share_limits_and_usage_while_both_run() {
    for limit in [
        "quota: {calls: 60, renewalPeriod: 30d}",
        "quota: {calls: 60}",
        "rateLimit: {calls: 60, renewalPeriod: 1h}",
        "rateLimit: {calls: 60, renewalPeriod: 1h, window: Sliding}",
    ] {
        let (redis, backend) = (Redis::default(), Backend::default());
        let flags = format!(
            "--usage --redis-url {} --redis-timeout-ms 20000 --redis-fallback refuse",
            redis.url()
        );
        let manifests = api("a", &format!("policies: {{inbound: [{{{limit}}}]}}"))
            + &known_subscription("s", "api a", "");
        let manifests = manifests.replace("$BACKEND", &backend.address.to_string());
        let mut pods = [keygate(), Released::SECOND.keygate()]
            .map(|program| Dev::start_as(program, &manifests, &[], &flags));
        let admitted = std::thread::scope(|scope| {
            let callers = [0, 1, 0, 1].map(|pod| {
                let call = move |dev: &Dev| dev.get("/a", &[&key_header("s-key-1")]).status == 200;
                let dev = &pods[pod];
                scope.spawn(move || (0..25).filter(|_| call(dev)).count())
            });
            callers.map(|caller| caller.join().unwrap())
        });
        assert_eq!(admitted.iter().sum::<usize>(), 60, "{limit}");
        pods.iter_mut().for_each(|dev| dev.process.stop());
        let usage = redis.ask("HGETALL keygate:usage:default/s");
        let fields: Vec<_> = usage.lines().collect();
        let sum = |kind| {
            let days = fields.chunks(2).filter(|field| field[0].starts_with(kind));
            days.map(|field| field[1].parse::<u32>().unwrap()).sum::<u32>()
        };
        assert_eq!([sum("calls:"), sum("refusals:")], [60, 40], "{limit}");
    }
}

/// Returns the new subscription's primary key.
fn subscribe_in_the_portal(dev: &Dev) -> String {
    let mut user = Forms::at(&dev.portal());
    user.sign_in("ada", "");
    user.open("/products/default/p");
    user.fill("displayName", "Mine");
    user.press("Subscribe");
    user.comes_to_see("Show keys");
    user.press("Show keys");
    user.all(".key code").remove(0)
}

#[test]
fn each_released_command_line_builds_on_todays_crates_and_works() {
    // No release knows `setStatus`, so these are today's crates.
    for version in Released::ALL {
        let backend = Backend::default();
        let manifests = manifests(&backend)
            .replace("path: a,", "path: a, policies: {outbound: [setStatus: {status: 202}]},");
        let dev = Dev::start_as(version.keygate_on_todays_crates(), &manifests, &[], "");
        assert_eq!(dev.get("/a", &[&printed_key(&dev)]).status, 202, "{version:?}");
    }
}

#[test]
fn the_released_explain_says_the_same_on_todays_crates() {
    let policies = "policies: {inbound: [
        {rateLimit: {calls: 1, renewalPeriod: 1s}}, {checkHeader: {name: X-Absent}},
        {validateJwt: {jwksUrl: 'http://issuer.test/keys'}}, {when: 'false', setMethod: {method: PUT}},
        {setHeader: {name: X-Api, expression: api}}, {rewriteUri: {template: '/b?c=d'}}]}";
    let explain = |mut program: std::process::Command| {
        let words = "explain GET /a/x?y=z -f - -s keygate-system/all-access";
        program.words(words).feed(api("a", policies).replace("$BACKEND", "b.test")).ok()
    };
    let released = explain(Released::SECOND.keygate());
    assert!(released.contains("GET /b?c=d&y=z") && released.contains("x-api: default/a"));
    assert_eq!(explain(Released::SECOND.keygate_on_todays_crates()), released);
}

#[test]
fn a_released_api_type_reads_and_writes_what_its_successor_does() {
    use keygate_crds::{Api, ApiSpec, v1alpha1};
    use kube::CustomResourceExt;

    let spec =
        serde_json::json!({"path": "a", "serviceUrl": "https://a", "backend": {"serverName": "b"}});
    let old: ApiSpec = serde_json::from_value(spec.clone()).unwrap();
    let new: v1alpha1::ApiSpec = serde_json::from_value(spec).unwrap();
    assert!(old.subscription_required && old.backend.server_name.is_some());
    assert_eq!(
        serde_json::json!(Api::new("a", old)),
        serde_json::json!(v1alpha1::Api::new("a", new))
    );
    assert_eq!(Api::crd(), v1alpha1::Api::crd());
}
