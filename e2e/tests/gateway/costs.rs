//! Limits that count what a call cost: by an expression, by bytes, in a shared counter and at once.

use keygate_e2e::manifest::{api, known_subscription, product};
use keygate_e2e::{Connection, Dev, Run, keygate, until};

use crate::framing::accept;
use crate::limits::{every_way, limited};
use crate::{KEY, begin, inbound, reply, scripted, start};

/// The status, and the header `x-quota-remaining` with this ending.
fn call(dev: &Dev, path: &str, header: &str, unit: &str) -> (u16, u64) {
    let response = dev.get(path, &[KEY, header]);
    (
        response.status,
        response.header(&format!("x-quota-remaining{unit}")).unwrap().parse().unwrap(),
    )
}

#[test]
fn only_successes_count_and_a_cost_from_the_request_has_to_fit_whole() {
    every_way(|flags| {
        let successes =
            "{quota: {calls: 2, calendar: Month, cost: 'response.status < 400 ? 1 : 0'}}";
        let mut manifests = limited(successes).to_vec();
        manifests[1] = manifests[1].replace("{name: a}", "{name: a}, {name: down}");
        manifests.push(api("down", "serviceUrl: 'http://127.0.0.1:1'"));
        let (dev, _backend) = start(&manifests, flags);
        let calls = [("/a", 200), ("/a", 500), ("/down", 200), ("/a", 200), ("/a", 200)];
        let outcomes =
            calls.map(|(path, status)| call(&dev, path, &format!("want-status: {status}"), ""));
        assert_eq!(outcomes, [(200, 1), (500, 1), (502, 1), (200, 0), (403, 0)]);
        let wait: u64 = dev.get("/a", &[KEY]).header("retry-after").unwrap().parse().unwrap();
        let end = jiff::Timestamp::now().as_second() + wait as i64 + 60;
        assert_eq!(
            jiff::Timestamp::from_second(end).unwrap().strftime("%d %H").to_string(),
            "01 00"
        );

        let (dev, _backend) =
            start(&limited(r#"{quota: {name: b, calls: 10, cost: 'int(header("N"))'}}"#), flags);
        let outcomes = [7, 4, 3, 0].map(|cost| call(&dev, "/a", &format!("N: {cost}"), ""));
        assert_eq!(outcomes, [(200, 3), (403, 3), (200, 0), (200, 0)]);
        assert_eq!(["N: -1", "N: x"].map(|line| dev.get("/a", &[KEY, line]).status), [500, 500]);
    });
}

#[test]
fn a_cost_reads_the_backends_own_response_and_is_the_reserve_if_it_fails_or_the_caller_leaves() {
    let (backend, url) = scripted();
    let policies = r#"policies: {
        inbound: [{quota: {calls: 100, reserve: '60', cost: 'int(responseHeader("Cost")) + response.json.more'}}],
        outbound: [{setHeader: {name: Cost, existsAction: Delete}}, {setBody: {body: hidden}}]}"#;
    let manifests = |name| {
        api(name, &format!("serviceUrl: {url}, {policies}"))
            + &known_subscription("s", &format!("api {name}"), "")
    };
    let dev = Dev::start(&manifests("a"), "");
    let respond = |back: &mut Connection, cost: &str| {
        back.send(format!("HTTP/1.0 200 OK\r\nCost: {cost}\r\n\r\n{{\"more\":2}}"))
    };
    let [(mut first, mut back), (second, _kept)] =
        ["/a", "/a/leaves"].map(|path| (begin(&dev, path), accept(&backend).0));
    let held = dev.get("/a", &[KEY]);
    assert_eq!((held.status, &*held.header("retry-after").unwrap()), (429, "1"));
    respond(&mut back, "5");
    drop(back);
    assert_eq!(first.response().unwrap().header("x-quota-remaining").unwrap(), "93");
    drop(second);
    dev.logged("/a/leaves");
    let mut third = begin(&dev, "/a");
    respond(&mut accept(&backend).0, "nonsense");
    assert_eq!(third.response().unwrap().header("x-quota-remaining").unwrap(), "0");
    assert_eq!(dev.get("/a", &[KEY]).status, 403);
}

#[test]
fn the_bytes_of_both_bodies_count() {
    every_way(|flags| {
        let (dev, _backend) = start(&limited("{quota: {bytes: 30}}"), flags);
        let mut client = Connection::open(dev.address);
        client.send(format!("POST /a/1 HTTP/1.1\r\nHost: h\r\n{KEY}\r\nTransfer-Encoding: chunked\r\n\r\na\r\n0123456789\r\n0\r\n\r\n"));
        assert_eq!(client.response().unwrap().body, "backend");
        for (before, path, expected) in
            [("/a/1", "/a/2", (200, 13)), ("/a/2", "/a/3", (200, 6)), ("/a/3", "/a/4", (403, 0))]
        {
            dev.logged(before);
            assert_eq!(call(&dev, path, "A: 1", "-bytes"), expected, "{path}");
        }
        assert!(dev.get("/a", &[KEY]).body.contains("Out of bandwidth quota"));
    });
}

#[test]
fn a_shared_counter_is_paid_once_at_the_larger_cost_and_stays_in_its_namespace() {
    let shared =
        |cost: &str, calls| format!("{{quota: {{calls: {calls}, counter: c, cost: '{cost}'}}}}");
    // Reading a body has the limits before it counted at once.
    for between in ["", "{setVariable: {name: v, expression: request.body}}, "] {
        every_way(|flags| {
            let manifests = [
                api("a", &inbound(&format!("{between}{}", shared("3", 20)))),
                api("b", &inbound(&format!("{between}{}", shared("response.status / 40", 20)))),
                api("tight", &inbound(&format!("{between}{}", shared("1", 5)))),
                api(
                    "other/c",
                    &format!("allowedProducts: {{from: All}}, {}", inbound(&shared("4", 100))),
                ),
                product(
                    "p",
                    &format!(
                        "apis: [{{name: a}}, {{name: b}}, {{name: tight}}, {{namespace: other, name: c}}], {}",
                        inbound(&shared("2", 20))
                    ),
                ),
                known_subscription("s", "product p", ""),
            ];
            let (dev, _backend) = start(&manifests, flags);
            let post = |path| {
                let response = Connection::open(dev.address).call("POST", path, &[KEY], "x");
                (response.status, response.header("x-quota-remaining").unwrap())
            };
            assert_eq!(
                ["/a", "/b", "/c", "/tight", "/a"]
                    .map(post)
                    .map(|(status, left)| format!("{status} {left}")),
                ["200 17", "200 12", "200 10", "403 0", "200 7"]
            );
        });
    }
}

#[test]
fn a_concurrency_limit_counts_calls_to_their_end_and_its_refusal_is_free() {
    let (backend, url) = scripted();
    let spec = format!(
        "serviceUrl: {url}, {}",
        inbound("{quota: {calls: 9}}, {concurrencyLimit: {calls: 2}}")
    );
    let dev = Dev::start(&(api("a", &spec) + &known_subscription("s", "api a", "")), "--workers 2");
    let [(mut streams, mut back), (leaves, _kept)] =
        ["/a", "/a"].map(|path| (begin(&dev, path), accept(&backend).0));
    back.send("HTTP/1.0 200 OK\r\n\r\n");
    streams.head().unwrap();
    let refused = dev.get("/a", &[KEY]);
    assert_eq!((refused.status, &*refused.header("retry-after").unwrap()), (429, "1"));
    drop(leaves);
    until("it has ended", || dev.metric("keygate_gateway_calls_in_progress") == 1.0);
    let mut next = begin(&dev, "/a");
    accept(&backend).0.send(reply(200, ""));
    assert_eq!(next.response().unwrap().header("x-quota-remaining").unwrap(), "6");
}

#[test]
fn check_names_what_is_wrong_with_a_limit() {
    for (limit, complaint) in [
        ("{quota: {}}", "give exactly one of calls, bytes and tokens"),
        (
            "{quota: {calls: 1, calendar: Day, renewalPeriod: 1h}}",
            "quota.calendar: give calendar or renewalPeriod",
        ),
        ("{quota: {bytes: 1, cost: '1'}}", "quota.cost: it goes with calls"),
        ("{quota: {calls: 1, reserve: '1'}}", "quota.reserve: remove this"),
        ("{quota: {calls: 1, cost: '0.5'}}", "has to be int"),
        ("{quota: {calls: 1, cost: tokens.totl}}", "did you mean tokens.total?"),
        (
            "{quota: {tokens: 1}}",
            "warning: Api default/a: spec.policies.inbound[0]: no tokens are counted",
        ),
    ] {
        let out = keygate()
            .words("check -")
            .feed(api("a", &format!("serviceUrl: 'http://a', {}", inbound(limit))))
            .out;
        assert!(out.contains(complaint), "{out}");
    }
}
