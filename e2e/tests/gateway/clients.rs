//! What ordinary clients send, though the specifications frown on it.

use keygate_e2e::manifest::{api, known_subscription};
use keygate_e2e::{Backend, Connection, Dev, Http2, Run, tool};

use crate::framing::{Stage, accept, rest};
use crate::{HTTP2, inbound, open, start, text};

#[test]
fn a_query_arrives_byte_for_byte_but_for_what_a_policy_takes_out() {
    let stage = Stage::with(&inbound("{setQueryParameter: {name: gone, existsAction: Delete}}"));
    let queries: [&[u8]; _] = [
        br#"filter={"id":1}"#,
        b"a=<b>&a=%3Cb%3E&&c=`|^\\[]",
        "é=\"é\"".as_bytes(),
        b"latin=\xe9&%zz",
    ];
    for (query, before) in queries.iter().flat_map(|query| [(query, ""), (query, "gone=\"&")]) {
        let mut front = Connection::open(stage.dev.address);
        front.send(
            [b"GET /a/x?", before.as_bytes(), query, b" HTTP/1.1\r\nHost: h\r\n\r\n"].concat(),
        );
        let head = accept(&stage.listener).1;
        assert!(
            head.starts_with(&[b"GET /x?", *query, b" HTTP/1.1\r\n"].concat()),
            "{}",
            head.escape_ascii()
        );
    }
}

#[test]
fn curls_unencoded_query_passes_in_either_version_and_is_encoded_only_for_an_http2_backend() {
    let (stage, (dev, backend)) = (Stage::with(""), start(&[open("a", HTTP2)], ""));
    let query = format!(r#"filter={{"id":1}}&a=<b>&long={}"#, "\"".repeat(300));
    for version in ["--http1.1", "--http2-prior-knowledge"] {
        let curl = |address| {
            tool("curl").words(&format!("-gsS {version} http://{address}/a?{query}")).run()
        };
        std::thread::scope(|threads| {
            let address = stage.dev.address;
            let calling = threads.spawn(move || curl(address));
            let (mut back, head) = accept(&stage.listener);
            back.send("HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nok");
            let head = String::from_utf8(head).unwrap();
            assert!(
                head.starts_with(&format!("GET /?{query} ")) && !head.contains("raw-query"),
                "{head}"
            );
            assert_eq!(calling.join().unwrap().ok(), "ok");
        });
        assert_eq!(curl(dev.address).ok(), "backend");
        assert!(backend.only().target.starts_with("/?filter={%22id%22:1}&a=%3Cb%3E&long=%22"));
    }
}

#[test]
fn header_names_keep_their_case_both_ways_and_a_policys_has_its_own() {
    let stage = Stage::with(
        "policies: {inbound: [{setHeader: {name: X-API-Token, values: [new]}}],
          outbound: [{setHeader: {name: X-XSS-Protection, values: ['0']}}]}",
    );
    let mut front = Connection::open(stage.dev.address);
    front.send("POST /a HTTP/1.1\r\nHOST: h\r\nSOAPAction: x\r\nx-Api-token: old\r\nlower:\r\nX-API-Key: 1\r\nConnection: close\r\nContent-length: 0\r\n\r\n");
    let (mut back, head) = accept(&stage.listener);
    let head = String::from_utf8(head).unwrap();
    for line in [
        "HOST: 127",
        "SOAPAction: x",
        "X-API-Token: new",
        "lower: ",
        "X-API-Key: 1",
        "Content-length: 0",
    ] {
        assert!(head.contains(&format!("\n{line}")), "{line} in {head}");
    }
    back.send("HTTP/1.1 200 OK\r\nETag: 1\r\nSet-Cookie: a\r\nset-cookie: b\r\nsoapaction: y\r\nContent-Length: 0\r\n\r\n");
    let head = rest(&mut front);
    for line in [
        "ETag: 1",
        "Set-Cookie: a",
        "set-cookie: b",
        "soapaction: y",
        "X-XSS-Protection: 0",
        "Content-Length: 0",
    ] {
        assert!(head.contains(&format!("\n{line}")), "{line} in {head}");
    }
}

#[test]
fn a_key_in_authorization_may_follow_bearer_and_an_admin_key_is_withheld_even_so() {
    let names = "subscriptionKeyParameterNames: {header: authorization}, onInvalidKey: Ignore";
    let manifests = [
        api("a", names),
        open("open", names),
        api("usual", ""),
        known_subscription("s", "api a", ""),
        known_subscription("u", "api usual", ""),
        known_subscription("keygate-system/root", "allApis", ""),
    ];
    let (dev, backend) = start(&manifests, "");
    for (value, status) in [
        ("s-key-1", 200),
        ("Bearer s-key-1", 200),
        ("bearer   s-key-2", 200),
        ("Bearer", 401),
        ("Bearers-key-1", 401),
        ("Basic s-key-1", 401),
        ("Bearer Bearer s-key-1", 401),
    ] {
        assert_eq!(dev.get("/a", &[&format!("Authorization: {value}")]).status, status, "{value}");
    }
    assert_eq!(dev.get("/usual", &["Ocp-Apim-Subscription-Key: Bearer u-key-1"]).status, 401);
    backend.take();
    for lines in [
        &["Authorization: Bearer root-key-1"][..],
        &["Authorization: x", "Authorization: Bearer root-key-1"],
    ] {
        assert_eq!(
            (dev.get("/open", lines).status, backend.only().header("authorization")),
            (200, None)
        );
    }
}

#[test]
fn the_timeout_starts_when_an_upload_has_been_sent_or_stands_still() {
    let (dev, backend) =
        start(&[open("one", "timeout: 2s"), open("two", &format!("timeout: 2s, {HTTP2}"))], "");
    let client = Http2::open(dev.address);
    let begin =
        |rest| ["one", "two"].map(|api| client.begin("POST", &format!("/{api}/{rest}"), &[]));
    let (mut moving, mut still, mut unread) = (begin("moving"), begin("still"), begin("deaf"));
    unread.iter_mut().for_each(|stream| stream.send(vec![0; 32 << 20], true));
    // They go on for as long as two other calls take to time out, one after the other.
    for round in 1..=2 {
        let _waiting = client.begin("GET", "/one/hang", &[]);
        keygate_e2e::until("it has timed out", || {
            moving.iter_mut().for_each(|stream| stream.send("x", false));
            dev.metric("keygate_gateway_refusals_total backend_timeout") >= 2.0 + f64::from(round)
        });
    }
    backend.take();
    moving.iter_mut().for_each(|stream| stream.send("", true));
    let statuses = [&mut moving, &mut still, &mut unread]
        .map(|pair| pair.each_mut().map(|s| s.response().unwrap().status));
    assert_eq!(statuses, [[200; 2], [504; 2], [504; 2]]);
    assert_eq!(
        ["/one/still", "/two/deaf"].map(|path| dev.logged(path)["reason"].take()),
        ["upload_timeout", "backend_timeout"]
    );
}

#[test]
fn refusals_before_routing_carry_the_global_cors_headers() {
    let backend = Backend::default();
    let global = "inbound: [{cors: {allowedOrigins: ['https://*.app.test:443'], maxAge: 0s}}]";
    let dev = Dev::start_with(
        &text(&backend, &[open("a", "")]),
        &[("global.yaml", global)],
        "--global-policies global.yaml",
    );
    let (long, large) =
        (format!("/a?{}", "q".repeat(17_000)), format!("X: {}", "x".repeat(70_000)));
    for (path, more, status) in [
        ("/none", "X: 1", 404),
        ("/a/%zz", "X: 1", 400),
        ("/a", "Host: a\"b", 400),
        ("/a", "Content-Length: x", 400),
        (&long, "X: 1", 414),
        ("/a", &large, 431),
        ("/a", &["X: 1"; 101].join("\r\n"), 431),
    ] {
        for (origin, is_allowed) in [("https://shop.app.test", true), ("https://app.test", false)] {
            let response = dev.get(path, &[&format!("Origin: {origin}"), more]);
            let allowed = is_allowed.then(|| origin.into());
            assert_eq!(
                (response.status, response.header("access-control-allow-origin")),
                (status, allowed)
            );
            assert_eq!(response.header("vary").unwrap(), "Origin");
        }
    }
}

#[test]
fn a_trusted_proxy_may_use_the_standard_forwarded_header() {
    let filter = inbound("{ipFilter: {action: Allow, addresses: ['2001:db8::/32']}}");
    let (dev, backend) = start(&[open("a", &filter)], "--trusted-proxy 127.0.0.1");
    let said = "Forwarded: for=\"[2001:db8::1]:4711\";proto=https;host=shop.test";
    assert_eq!(dev.get("/a", &[said, "X_Forwarded_For: forged"]).status, 200);
    let seen = backend.only();
    let told =
        ["for", "proto", "host"].map(|what| seen.headers[&format!("x-forwarded-{what}")].clone());
    assert_eq!(told, ["2001:db8::1, 127.0.0.1", "https", "shop.test"]);
    assert_eq!((seen.header("x_forwarded_for"), dev.get("/a", &[]).status), (None, 403));
}
