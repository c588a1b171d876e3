//! The `cache` policy.

use keygate_e2e::manifest::{api, credential, key_header, known_subscription, product};
use keygate_e2e::{Backend, Connection, Dev, Http2, Response, until};
use serde_json::json;

use crate::framing::accept;
use crate::{HTTP2, KEY, begin, inbound, open, reply, scripted, start, text};

const SHARED: &str = "{cache: {duration: 1h, by: Api}}";

fn status(response: &Response) -> String {
    response.header("cache-status").unwrap().replace("keygate; ", "")
}

fn is_hit(dev: &Dev, target: &str, headers: &[&str]) -> bool {
    status(&dev.get(target, headers)) == "hit"
}

#[test]
fn a_response_is_shared_only_as_by_says_and_never_holds_a_key() {
    let scopes = [
        ("s", "product p"),
        ("t", "product p"),
        ("u", "product q"),
        ("v", "api a"),
        ("w", "api a"),
    ];
    for (by, hits) in [
        ("Subscription", [false, false, false, false, false, false, false]),
        ("Product", [false, true, false, false, false, false, false]),
        ("Api", [false, true, true, true, true, true, true]),
    ] {
        let mut manifests =
            scopes.map(|(name, scope)| known_subscription(name, scope, "")).to_vec();
        manifests.extend(["p", "q"].map(|name| product(name, "apis: [{name: a}]")));
        manifests.push(open("a", &inbound(&format!("{{cache: {{duration: 1h, by: {by}}}}}"))));
        let (dev, backend) = start(&manifests, "--workers 2");
        let keyed = scopes
            .map(|(name, _)| is_hit(&dev, &format!("/a?subscription-key={name}-key-1&x=1"), &[]));
        let keyless = [(); 2].map(|()| is_hit(&dev, "/a?x=1", &[]));
        assert_eq!([&keyed[..], &keyless].concat(), hits, "{by}");
        assert!(
            is_hit(&dev, "/a?x=1", &[&key_header("s-key-2")]) && !is_hit(&dev, "/a?x=2", &[KEY])
        );
        assert!(!is_hit(&dev, "/a?x=3", &[KEY, "Referer: http://h/?subscription-key=s-key-1"]));
        assert!(!format!("{:?}", backend.take()).contains("-key-"));
    }
}

#[test]
fn a_hit_needs_its_key_and_passes_every_policy_and_limit() {
    let policies = format!(
        "policies: {{inbound: [{SHARED}, {{checkHeader: {{name: X-Pass}}}}, {{quota: {{calls: 3}}}}],
           outbound: [{{setHeader: {{name: X-For, expression: 'header(\"X-Pass\")', existsAction: Append}}}}]}}"
    );
    let login = "backend: {protocol: Http2, credentials: {headers: [{name: X-Key, secretName: login, key: k}]}}";
    let manifests = |timeout, secret, state| {
        let own = api("a", &format!("timeout: {timeout}, {login}, {policies}"));
        [
            own,
            credential("login", json!({"k": secret})),
            known_subscription("s", "api a", state),
            known_subscription("t", "api a", ""),
        ]
    };
    let (dev, backend) = start(&manifests("9s", "1", ""), "");
    let first = dev.get("/a", &[KEY, "X-Pass: 1", "want-header-age: 7"]);
    assert_eq!((&*status(&first), &*first.header("age").unwrap()), ("fwd=miss; stored", "7"));
    let hit = Http2::open(dev.address).get("/a", &[KEY, "x-pass: 2"]);
    assert_eq!((&*status(&hit), &*hit.header("x-for").unwrap()), ("hit", "2"));
    let hit = dev.get("/a/", &[KEY]);
    assert_eq!((hit.status, dev.get("/a", &["X-Pass: 1"]).status), (401, 401));
    let hit = dev.get("/a", &[KEY, "X-Pass: 3"]);
    assert_eq!(
        (&*status(&hit), &*hit.body, &*hit.header("x-for").unwrap()),
        ("hit", "backend", "3")
    );
    assert!(hit.header("age").unwrap().parse::<u32>().unwrap() >= 7);
    assert_eq!((dev.get("/a", &[KEY, "X-Pass: 1"]).status, backend.take().len()), (403, 1));

    let other = [&*key_header("t-key-1"), "X-Pass: 1"];
    dev.edit(&text(&backend, &manifests("9s", "2", "state: Suspended")));
    assert!(is_hit(&dev, "/a", &other), "a new credential drops nothing");
    assert_eq!(dev.get("/a", &[KEY, "X-Pass: 1"]).status, 401);
    dev.edit(&text(&backend, &manifests("8s", "2", "")));
    until("its entries are gone", || dev.metric("keygate_gateway_cache_bytes") == 0.0);
    assert!(!is_hit(&dev, "/a", &other));
}

#[test]
fn what_is_personal_or_partial_is_not_stored() {
    let varying = "{cache: {duration: 1h, by: Api, varyByHeaders: [Cookie]}}";
    let bearer = "subscriptionKeyParameterNames: {header: Authorization}, onInvalidKey: Ignore";
    let (dev, backend) = start(
        &[
            open("a", &format!("maxBodyBytes: 7, {}", inbound(SHARED))),
            open(
                "strips",
                &inbound(&format!(
                    "{{setHeader: {{name: Cookie, existsAction: Delete}}}}, {SHARED}"
                )),
            ),
            open("varies", &inbound(varying)),
            open("bearer", &format!("{bearer}, {}", inbound(SHARED))),
            known_subscription("s", "api bearer", ""),
        ],
        "",
    );
    backend.serve("/large", "8 bytes.");
    for (n, (path, header, is_stored)) in [
        ("/a", "A: b", true),
        ("/a/large", "A: b", false),
        ("/a", "want-status: 404", false),
        ("/a", "want-status: 206", false),
        ("/a", "want-header-set-cookie: a=b", false),
        ("/a", "want-header-cache-control: max-age=9, No-Store", false),
        ("/a", "want-header-cache-control: private=\"a\"", false),
        ("/a", "want-header-content-type: text/event-stream; charset=utf-8", false),
        ("/a", "want-header-vary: Accept, *", false),
        ("/a", "Authorization: Bearer a", false),
        ("/a", "Range: bytes=0-1", false),
        ("/a", "Cookie: a=b", false),
        ("/strips", "Cookie: a=b", false),
        ("/varies", "Cookie: a=b", true),
        ("/bearer", "Authorization: Bearer s-key-1", true),
        ("/bearer", "Authorization: Bearer a-token", false),
    ]
    .into_iter()
    .enumerate()
    {
        let hits = [(); 2].map(|()| is_hit(&dev, &format!("{path}?{n}"), &[header]));
        assert_eq!(
            (hits, backend.take().len() == 1),
            ([false, is_stored], is_stored),
            "{path} {header}"
        );
    }
    assert!(
        !is_hit(&dev, "/a?0", &["Cookie: a=b"]) && !is_hit(&dev, "/varies?13", &["Cookie: a=c"])
    );
    let mut client = Connection::open(dev.address);
    assert_eq!(status(&client.call("POST", "/a?0", &[], "")), "fwd=method");
    assert_eq!(status(&client.call("GET", "/a?0", &[], "a body")), "fwd=bypass");
}

#[test]
fn an_entry_is_for_one_backend_and_for_the_headers_that_policies_set_or_vary_names() {
    let policies = inbound(
        "{cache: {duration: 1h, by: Api, ignoreHeaders: [X-Request-Id]}},
         {setHeader: {name: X-Request-Id, expression: uuid()}}, {setHeader: {name: X-User, expression: 'header(\"Who\")'}},
         {when: 'hasHeader(\"Other\")', setBackend: {name: other}}",
    );
    let spec = format!(
        "serviceUrl: 'http://$BACKEND', backends: [{{name: other, serviceUrl: 'http://$BACKEND'}}], {policies}"
    );
    let (dev, _backend) = start(
        &[
            open("a", &spec),
            open("plain", &inbound(SHARED)),
            known_subscription("s", "api plain", ""),
        ],
        "",
    );
    for (target, always, differences) in [
        ("/a", "A: b", &["A: c", "Who: ann", "Who: bob", "Other: 1", "Host: other.test"][..]),
        (
            "/a/vary",
            "want-header-vary: accept-language, Accept",
            &["A: c", "Accept: a", "Accept-Language: a"],
        ),
        ("/a/gzip", "want-header-content-encoding: gzip", &["A: c", "Accept-Encoding: gzip"]),
        ("/plain", "want-header-vary: X-Keygate-Subscription", &["A: c", KEY]),
    ] {
        for is_stored in [false, true] {
            for header in differences {
                assert_eq!(is_hit(&dev, target, &[always, header]), is_stored, "{target} {header}");
            }
        }
    }
}

#[test]
fn head_and_conditional_calls_fill_the_cache_and_an_entry_expires() {
    let short = inbound("{cache: {duration: 1s, by: Api}}");
    let (dev, backend) = start(&[open("a", &inbound(SHARED)), open("short", &short)], "");
    let (mut client, tag) = (Connection::open(dev.address), "want-header-etag: \"v,1\"");
    for expected in ["fwd=miss; stored", "hit"] {
        let head = client.call("HEAD", "/a/head", &[], "");
        assert_eq!((&*status(&head), &*head.header("content-length").unwrap()), (expected, "7"));
        let same = client.call("GET", "/a/tag", &[tag, "If-None-Match: W/\"v,1\""], "");
        assert_eq!((same.status, &*status(&same)), (304, expected));
    }
    for (path, header) in [("/a/head", "If-None-Match: \"v\""), ("/a/tag", "If-None-Match: \"v\"")]
    {
        assert_eq!(client.call("GET", path, &[header], "").body, "backend");
    }
    let seen = backend.take();
    assert!(
        seen.len() == 2
            && seen.iter().all(|own| own.method == "GET" && own.header("if-none-match").is_none())
    );
    assert_eq!(dev.logged("/a/head")["cache"], "miss");

    until("it is stored", || is_hit(&dev, "/short", &[]));
    until("it has expired", || !is_hit(&dev, "/short", &[]));
}

/// Returns once the gateway has taken them all up.
fn crowd(dev: &Dev, target: &str, callers: usize) -> Vec<Connection> {
    let in_progress = || dev.metric("keygate_gateway_calls_in_progress");
    let (before, clients) = (in_progress(), (0..callers).map(|_| begin(dev, target)).collect());
    until("they all wait", || in_progress() == before + callers as f64);
    clients
}

#[test]
fn a_thousand_misses_make_one_call_and_another_follows_if_that_fails_or_its_caller_leaves() {
    let files = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let most = rustix::process::Rlimit { current: files.maximum, ..files };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, most).unwrap();
    let (backend, url) = scripted();
    let spec = format!("serviceUrl: {url}, {}", inbound(SHARED));
    let dev = Dev::start(&(api("a", &spec) + &known_subscription("s", "api a", "")), "--workers 2");
    let half = "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf";
    for (case, first_reply) in ["well", "leaves", "breaks", "503", "half"].into_iter().zip([
        None,
        None,
        Some(""),
        Some(&*reply(503, "")),
        Some(half),
    ]) {
        until("none is left", || dev.metric("keygate_gateway_calls_in_progress") == 0.0);
        let target = format!("/a/{case}");
        let (first, (mut back, _)) = (begin(&dev, &target), accept(&backend));
        let mut others = crowd(&dev, &target, 999);
        if let Some(reply) = first_reply {
            back.send(reply);
            drop(back);
            back = accept(&backend).0;
        } else if case == "leaves" {
            drop(first);
            back = accept(&backend).0;
        }
        back.send(reply(200, case));
        assert!(others.iter_mut().all(|client| client.response().unwrap().body == case));
    }
    backend.set_nonblocking(true).unwrap();
    assert!(backend.accept().is_err());
    assert_eq!(dev.metric("keygate_gateway_cache_calls_total \"miss\""), 9.0);
}

#[test]
fn after_a_timeout_the_calls_that_wait_all_go_ahead() {
    let (backend, url) = scripted();
    let spec = format!("serviceUrl: {url}, timeout: 3s, onInvalidKey: Ignore, {}", inbound(SHARED));
    let dev = Dev::start(&open("a", &spec), "");
    let mut clients = crowd(&dev, "/a", 4);
    let sent = [(); 4].map(|()| accept(&backend).0);
    sent.into_iter().skip(1).for_each(|mut back| back.send(reply(200, "late")));
    let mut statuses = Vec::from_iter(clients.iter_mut().map(|own| own.response().unwrap().status));
    statuses.sort();
    assert_eq!(statuses, [200, 200, 200, 504]);
}

#[test]
fn calls_do_not_queue_for_a_response_that_cannot_be_stored_and_a_slow_body_streams_and_is_stored() {
    let (backend, url) = scripted();
    let spec = format!("serviceUrl: {url}, {}", inbound(SHARED));
    let dev = Dev::start(&(api("a", &spec) + &known_subscription("s", "api a", "")), "");
    let mut clients = crowd(&dev, "/a/private", 5);
    accept(&backend).0.send("HTTP/1.0 200 OK\r\nCache-Control: private\r\n\r\nmine");
    let together: Vec<_> = (0..4).map(|_| accept(&backend).0).collect();
    together.into_iter().for_each(|mut back| back.send(reply(404, "")));
    let statuses = clients.iter_mut().map(|client| client.response().unwrap().status);
    assert_eq!(statuses.filter(|status| *status == 200).count(), 1);

    let (mut client, (mut back, _)) = (begin(&dev, "/a/slow"), accept(&backend));
    back.send("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n3\r\none\r\n");
    assert_eq!(
        (&*status(&client.head().unwrap()), &*client.chunk().unwrap().unwrap()),
        ("fwd=miss", "one")
    );
    back.send("3\r\ntwo\r\n0\r\n\r\n");
    assert_eq!([client.chunk().unwrap(), client.chunk().unwrap()], [Some("two".into()), None]);
    assert_eq!(dev.get("/a/slow", &[KEY]).body, "onetwo");
}

#[test]
fn a_key_that_is_revoked_during_a_miss_gets_nothing_and_the_other_callers_are_served() {
    for is_first in [true, false] {
        let (backend, url) = scripted();
        let manifests = |state| {
            let spec = format!("serviceUrl: {url}, {}", inbound(SHARED));
            api("a", &spec)
                + &known_subscription("s", "api a", state)
                + &known_subscription("t", "api a", "")
        };
        let dev = Dev::start(&manifests(""), "");
        let other = || {
            let mut client = Connection::open(dev.address);
            client.send("GET /a?subscription-key=t-key-1 HTTP/1.1\r\nHost: gateway.test\r\n\r\n");
            client
        };
        let first = if is_first { begin(&dev, "/a") } else { other() };
        let (mut back, second) =
            (accept(&backend).0, if is_first { other() } else { begin(&dev, "/a") });
        until("both wait", || dev.metric("keygate_gateway_calls_in_progress") == 2.0);
        dev.edit(&manifests("state: Suspended"));
        std::io::Write::write_all(back.0.get_mut(), reply(200, "answer").as_bytes()).ok();
        // If the first call has been ended by now, the other makes its own.
        std::thread::spawn(move || accept(&backend).0.send(reply(200, "answer")));
        let [mut revoked, mut served] = if is_first { [first, second] } else { [second, first] };
        assert_eq!(
            (revoked.response().unwrap().status, &*served.response().unwrap().body),
            (401, "answer")
        );
    }
}

#[test]
fn ten_times_what_fits_stays_within_the_limit_and_leaves_another_namespace_its_entries() {
    let backend = Backend::default();
    backend.serve("/", "x".repeat(100_000));
    let floods = ["a", "b", "c"]
        .map(|name| open(&format!("noisy/{name}"), &format!("{HTTP2}, {}", inbound(SHARED))));
    let manifests = [&floods[..], &[open("quiet/q", &inbound(SHARED))]].concat();
    let dev = Dev::start(&text(&backend, &manifests), "--workers 1 --cache-mib 8");
    let quiet = || (0..35).filter(|n| is_hit(&dev, &format!("/q?{n}"), &[])).count();
    assert_eq!(quiet(), 0);
    let (before, mut client) = (dev.process.memory("RssAnon"), Connection::open(dev.address));
    for n in 0..840 {
        let target = format!("/{}?{n}", ["a", "b", "c"][n % 3]);
        assert_eq!(client.call("GET", &target, &[], "").body.len(), 100_000);
        backend.take();
    }
    let (held, taken) =
        (dev.metric("keygate_gateway_cache_bytes"), dev.process.memory("RssAnon") - before);
    assert!(
        (7e6..=f64::from(8 << 20)).contains(&held) && taken < 12.0,
        "{held} bytes, {taken} MiB"
    );
    assert_eq!((quiet(), dev.metric("keygate_gateway_cache_evictions_total quiet")), (35, 0.0));
    assert!(is_hit(&dev, "/c?839", &[]) && !is_hit(&dev, "/a?0", &[]));
    assert!(dev.metric("keygate_gateway_traffic_memory_bytes") < 1e6);
}
