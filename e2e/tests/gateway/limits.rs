use keygate_e2e::manifest::{api, key_header, known_subscription, product};
use keygate_e2e::{Backend, Connection, Dev, Redis, free_address, until};
use rustix::process::Signal;

use crate::{KEY, inbound, open, start, text};

pub(crate) fn limited(policies: &str) -> [String; 4] {
    let offer = product("p", &format!("apis: [{{name: a}}], {}", inbound(policies)));
    [
        api("a", ""),
        offer,
        known_subscription("s", "product p", ""),
        known_subscription("other", "product p", ""),
    ]
}

/// Runs `test` with counters in the process, then in Redis, and then in a cluster.
pub(crate) fn every_way(test: impl Fn(&str)) {
    test("");
    let redis = Redis::default();
    test(&format!("--redis-url {} --redis-timeout-ms 20000", redis.url()));
    assert!(redis.ask("KEYS *").contains(":default/"));
    let cluster = Redis::cluster("");
    test(&format!("--redis-url {} --redis-timeout-ms 20000", cluster[0].url()));
    assert!(cluster.iter().any(|node| node.ask("KEYS *").contains(":default/")));
}

/// How many of 12 x 40 concurrent calls are admitted.
pub(crate) fn admitted(gateways: &[&Dev], refusal: u16) -> usize {
    let callers =
        gateways.iter().cycle().take(12).map(|dev| Connection::open(dev.address)).enumerate();
    let callers: Vec<_> = callers
        .map(|(number, mut connection)| {
            let key = key_header(&format!("s-key-{}", 1 + number % 2));
            std::thread::spawn(move || {
                (0..40)
                    .map(|_| connection.call("GET", "/a", &[&key], "").status)
                    .collect::<Vec<_>>()
            })
        })
        .collect();
    let statuses: Vec<_> = callers.into_iter().flat_map(|caller| caller.join().unwrap()).collect();
    assert!(statuses.iter().all(|status| [200, refusal].contains(status)), "{statuses:?}");
    statuses.into_iter().filter(|status| *status == 200).count()
}

#[test]
fn a_rate_limit_is_exact_across_workers_and_keys_and_responds_as_azure_does() {
    every_way(|flags| {
        let (dev, backend) = start(
            &limited("{rateLimit: {calls: 200, renewalPeriod: 1h}}"),
            &format!("--workers 4 {flags}"),
        );
        assert_eq!((admitted(&[&dev], 429), backend.take().len()), (200, 200));
        let response = dev.get("/a", &[KEY]);
        let wait = response.header("retry-after").unwrap();
        assert!((3000..=3600).contains(&wait.parse::<u32>().unwrap()));
        assert_eq!(
            response.body,
            format!(
                r#"{{ "statusCode": 429, "message": "Rate limit is exceeded. Try again in {wait} seconds." }}"#
            )
        );
        let response = dev.get("/a", &[&key_header("other-key-1")]);
        assert_eq!(
            ["limit", "remaining", "reset"]
                .map(|n| response.header(&format!("x-ratelimit-{n}")).unwrap()),
            ["200", "199", "3600"]
        );
    });
}

#[test]
fn a_refused_call_uses_no_other_limits_allowance_and_a_window_reopens() {
    every_way(|flags| {
        let (dev, _backend) = start(
            &limited(
                "{quota: {calls: 3, renewalPeriod: 6d}}, {rateLimit: {calls: 1, renewalPeriod: 1s}}",
            ),
            flags,
        );
        for left in ["2", "1", "0"] {
            let response = until("the window reopens", || {
                Some(dev.get("/a", &[KEY])).filter(|response| response.status != 429)
            });
            assert_eq!(
                (response.status, response.header("x-quota-remaining").unwrap()),
                (200, left.into())
            );
        }
        let response = dev.get("/a", &[KEY]);
        let wait: u32 = response.header("retry-after").unwrap().parse().unwrap();
        let message = format!(
            "Out of call volume quota. Quota will be replenished in 5.23:{:02}:{:02}.",
            wait / 60 % 60,
            wait % 60
        );
        assert_eq!((response.status, response.json()["message"].take()), (403, message.into()));
    });
}

#[test]
fn counters_go_by_name_and_so_outlive_edits_and_applying_again() {
    every_way(|flags| {
        let (dev, backend) = start(&limited("{quota: {name: life, calls: 2}}"), flags);
        let calls = || [0, 1, 2].map(|_| dev.get("/a", &[KEY]).status);
        assert_eq!(calls(), [200, 200, 403]);
        let response = dev.get("/a", &[KEY]);
        assert_eq!(
            (response.json()["message"].take(), response.header("retry-after")),
            ("Out of call volume quota.".into(), None)
        );

        dev.edit(&text(&backend, &[api("a", "")]));
        dev.edit(&text(
            &backend,
            &limited("{quota: {calls: 9}}, {quota: {name: life, calls: 3, renewalPeriod: 30d}}"),
        ));
        assert_eq!(calls(), [200, 403, 403]);
        dev.edit(&text(&backend, &limited("{quota: {name: renamed, calls: 2}}")));
        assert_eq!(calls(), [200, 200, 403]);
    });
}

#[test]
fn a_limit_by_address_counts_keyless_calls_and_those_that_a_later_policy_refuses() {
    every_way(|flags| {
        let policies = "{rateLimit: {calls: 1, renewalPeriod: 1h}}, {quota: {calls: 1}},
            {rateLimit: {name: ip, calls: 2, renewalPeriod: 1h, by: ClientIp}}, {checkHeader: {name: X}}";
        let (dev, _backend) =
            start(&[open("a", &inbound(policies))], &format!("--trusted-proxy 127.0.0.1 {flags}"));
        for (client, extra, status) in [
            ("192.0.2.1", "X: 1", 200),
            ("192.0.2.1", "Y: 1", 401),
            ("192.0.2.1", "Y: 1", 429),
            ("192.0.2.2", "X: 1", 200),
            ("2001:db8::1", "X: 1", 200),
            ("2001:db8::2", "X: 1", 200),
            ("2001:db8::3", "X: 1", 429),
        ] {
            assert_eq!(
                dev.get("/a", &[&format!("X-Forwarded-For: {client}"), extra]).status,
                status,
                "{client}"
            );
        }
    });
}

#[test]
fn three_gateways_on_one_redis_admit_exactly_the_quota_and_keep_it_across_restarts() {
    let (redis, backend) = (Redis::default(), Backend::default());
    let manifests = text(&backend, &limited("{quota: {calls: 250, renewalPeriod: 30d}}"));
    let urls = [
        redis.url(),
        redis.url().replace("redis://", "valkey://"),
        redis.tls_url() + " --redis-ca-file ca.crt",
    ];
    let files = [("ca.crt", &*redis.authority.pem())];
    let [mut one, two, three] = urls.map(|url| {
        Dev::start_with(&manifests, &files, &format!("--redis-timeout-ms 20000 --redis-url {url}"))
    });
    assert_eq!((admitted(&[&one, &two, &three], 403), backend.take().len()), (250, 250));
    assert_eq!(redis.ask("HGET keygate:quota:product:default/p::default/s used"), "250");
    one.restart();
    assert_eq!(one.get("/a", &[KEY]).status, 403);
    assert!(!one.process.log().contains("password"));
}

#[test]
fn while_redis_is_slow_or_away_calls_are_counted_locally_or_refused() {
    let mut redis = Redis::default();
    let mut manifests = limited("{quota: {calls: 3}}").to_vec();
    manifests.push(open("free", ""));
    let flags =
        |fallback| format!("--workers 1 --redis-url {} --redis-fallback {fallback}", redis.url());
    let ((lenient, _backend), (strict, _other)) =
        (start(&manifests, &flags("local")), start(&manifests, &flags("refuse")));
    let is_up = |up: f64| {
        until("they know", || {
            [&lenient, &strict].iter().all(|dev| dev.metric("keygate_gateway_redis_up") == up)
        })
    };
    is_up(1.0);

    redis.process.signal(Signal::STOP);
    assert_eq!([&lenient, &strict].map(|dev| dev.get("/a", &[KEY]).status), [200, 503]);
    redis.process.kill();
    is_up(0.0);
    assert_eq!([0, 1, 2].map(|_| lenient.get("/a", &[KEY]).status), [200, 200, 403]);
    assert_eq!([strict.get("/a", &[KEY]).status, strict.get("/free", &[]).status], [503, 200]);
    assert_eq!(lenient.metric("keygate_gateway_redis_failures_total"), 4.0);

    redis.restart();
    is_up(1.0);
    until("Redis counts again", || strict.get("/a", &[&key_header("other-key-1")]).status == 200);
    assert_eq!(strict.get("/a", &[KEY]).status, 403, "the other gateway has used up the quota");
}

#[test]
fn a_call_that_gets_the_gateways_503_is_not_charged() {
    every_way(|flags| {
        let operations = format!(
            "operations: [{{name: any, method: GET, urlTemplate: '/*'}},
              {{name: token, method: GET, urlTemplate: /token, {}}},
              {{name: closed, method: GET, urlTemplate: /closed, {}}}]",
            inbound(&format!("{{validateJwt: {{jwksUrl: 'http://{}/keys'}}}}", free_address())),
            inbound("{checkHeader: {name: X-Open, failedStatus: 503}}"),
        );
        let manifests = |policies| {
            let mut all = limited(policies);
            all[0] = api("a", &operations);
            all
        };
        let (dev, backend) = start(&manifests("{quota: {calls: 3}}"), flags);
        let token = "Authorization: Bearer eyJhbGciOiJSUzI1NiJ9.e30.c2ln";
        assert_eq!(
            ["/a/token", "/a/closed"].map(|path| dev.get(path, &[KEY, token]).status),
            [503; 2]
        );

        // Its Product breaks while it waits for the backend.
        let mut waiting = Connection::open(dev.address);
        waiting.send(format!("GET /a/hang HTTP/1.1\r\nHost: h\r\n{KEY}\r\n\r\n"));
        until("the backend has it", || backend.take().pop());
        let broken = "{quota: {calls: 3}}, {ipFilter: {action: Allow, addresses: [':::']}}";
        dev.edit(&text(&backend, &manifests(broken)));
        let response = waiting.response().unwrap();
        assert_eq!((response.status, response.header("x-quota-remaining")), (503, None));

        dev.edit(&text(&backend, &manifests("{quota: {calls: 3}}")));
        assert_eq!([0; 4].map(|_| dev.get("/a", &[KEY]).status), [200, 200, 200, 403]);
    });
}
