use std::io::Read;

use keygate_e2e::{Authority, Backend, Connection, Dev, Run, free_address, tool, until};

use crate::{open, start, text};

#[test]
fn an_oversized_head_is_refused() {
    let (dev, backend) = start(&[open("a", "")], "");
    let many: Vec<_> = (0..100).map(|number| format!("X-{number}: 1")).collect();
    let many: Vec<_> = many.iter().map(String::as_str).collect();
    assert_eq!(dev.get(&format!("/a?{}", "q".repeat(16_400)), &[]).status, 414);
    assert_eq!(dev.get("/a", &[&format!("X: {}", "x".repeat(66_000))]).status, 431);
    assert_eq!(dev.get("/a", &many).status, 431);
    assert!(backend.take().is_empty());
    assert_eq!(
        dev.get(&format!("/a?{}", "q".repeat(16_000)), &[&format!("X: {}", "x".repeat(40_000))])
            .status,
        200
    );
    until("all are counted", || dev.metric("keygate_gateway_refusals_total") == 3.0);
}

#[test]
fn slow_and_idle_connections_are_closed() {
    let (dev, _backend) =
        start(&[open("a", "")], "--header-timeout 1s --idle-timeout 3s --stream-idle-timeout 3s");
    let [mut silent, mut slow, mut slow_later, mut idle, mut stalled] =
        [0; 5].map(|_| Connection::open(dev.address));
    slow.send("GET /a HTTP/1.1\r\nHost");
    stalled.send("GET /a/events HTTP/1.1\r\nHost: h\r\n\r\n");
    assert_eq!(
        [&mut slow_later, &mut idle].map(|c| c.call("GET", "/a", &[], "").status),
        [200, 200]
    );
    slow_later.send("GET /a HT");
    assert_eq!(
        [slow.response(), slow_later.response(), stalled.head()]
            .map(|response| response.unwrap().status),
        [408, 408, 200]
    );
    assert_eq!(
        [&mut silent, &mut slow, &mut idle, &mut stalled].map(Connection::closes),
        [true; 4]
    );
    until("no slot is kept", || dev.metric("keygate_gateway_connections") == 0.0);
}

#[test]
fn connections_and_streams_are_bounded() {
    let (dev, _backend) = start(&[open("a", "")], "--max-connections 2 --max-streams 7");
    let [mut first, mut second] = [0; 2].map(|_| Connection::open(dev.address));
    assert_eq!(first.call("GET", "/a", &[], "").status, 200);
    second.send("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
    let mut head = [0; 9];
    second.0.read_exact(&mut head).unwrap();
    let mut settings = vec![0; head[2].into()];
    second.0.read_exact(&mut settings).unwrap();
    assert!(
        settings.chunks(6).any(|setting| setting == [0, 3, 0, 0, 0, 7]),
        "SETTINGS_MAX_CONCURRENT_STREAMS"
    );

    assert_eq!(
        Connection::open(dev.address).response().unwrap().json()["message"],
        "The gateway has too many connections"
    );
    drop(first);
    until("there is room", || dev.metric("keygate_gateway_connections") == 1.0);
    assert_eq!(dev.get("/a", &[]).status, 200);
}

#[test]
fn one_slow_backend_does_not_starve_other_apis() {
    let (dev, _backend) =
        start(&[open("slow", ""), open("a", "")], "--workers 1 --max-calls-per-api 20");
    let mut stuck: Vec<_> = (0..20).map(|_| Connection::open(dev.address)).collect();
    stuck
        .iter_mut()
        .for_each(|connection| connection.send("GET /slow/hang HTTP/1.1\r\nHost: h\r\n\r\n"));
    until("all hang", || dev.metric("keygate_gateway_calls_in_progress slow") == 20.0);
    assert_eq!([dev.get("/slow", &[]).status, dev.get("/a", &[]).status], [503, 200]);
    drop(stuck);
    until("their turns are given back", || dev.metric("keygate_gateway_calls_in_progress") == 0.0);
    assert_eq!(dev.get("/slow", &[]).status, 200);
}

#[test]
fn no_408_is_sent_unless_a_request_has_begun() {
    let (backend, secure) = (Backend::default(), free_address());
    let (certificate, key) = Authority::default().issue("127.0.0.1");
    let dev = Dev::start_with(
        &text(&backend, &[open("a", "")]),
        &[("tls.crt", &certificate), ("tls.key", &key)],
        &format!(
            "--header-timeout 1s --idle-timeout 4s --tls-listen {secure} --tls-cert tls.crt --tls-key tls.key"
        ),
    );
    let [mut refused, mut spaced, mut unsent] = [0; 3].map(|_| Connection::open(dev.address));
    for connection in [&mut refused, &mut unsent] {
        connection.send("POST /none HTTP/1.1\r\nHost: h\r\nContent-Length: 4\r\n\r\n");
        assert_eq!(connection.response().unwrap().status, 404);
    }
    refused.send("body");
    assert_eq!(spaced.call("POST", "/a", &[], "body").status, 200);
    spaced.send("\r\n");
    let silent =
        tool("openssl").words(&format!("s_client -quiet -alpn http/1.1 -connect {secure}")).run();
    assert!(silent.out.is_empty() && silent.err.contains("depth=0"), "{silent:?}");
    assert_eq!([&mut refused, &mut spaced, &mut unsent].map(Connection::closes), [true; 3]);
    assert_eq!(dev.metric("keygate_gateway_refusals_total header_timeout"), 0.0);
}
