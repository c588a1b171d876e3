//! One call does not hold up another.

use keygate_e2e::{
    Backend, Connection, Dev, Http2, Process, Relay, Run, Stream, free_address, tool, until,
};

use crate::{HTTP2, inbound, open, start};

/// Downloads that are read no further, once the gateway can send no more.
pub(crate) fn paused(client: &Http2, path: &str, count: usize) -> Vec<Stream> {
    let mut all: Vec<_> = (0..count).map(|_| client.begin("GET", path, &[])).collect();
    all.retain_mut(|stream| stream.head().is_ok_and(|head| head.status == 200));
    until("all are paused", || all.iter_mut().all(|stream| stream.is_full() || stream.is_reset()));
    all
}

#[test]
fn clients_that_stop_reading_hold_up_no_other_call_to_an_http2_backend() {
    let (dev, backend) = start(&[open("a", HTTP2), open("other/b", HTTP2)], "--workers 1");
    let (slow, large) = (Http2::open(dev.address), "x".repeat(3 << 20));
    backend.serve("/large", &large);
    let mut stuck = paused(&slow, "/a/flood", 60);
    stuck.extend(paused(&slow, "/a/drip", 10));
    assert!(dev.get("/b/large", &[]).body == large && slow.get("/a/large", &[]).body == large);

    let seen = backend.take();
    assert!(
        seen.len() == 72 && seen.iter().all(|one| one.peer == seen[0].peer),
        "they share a connection"
    );
    for stream in &mut stuck {
        let mut read = 0;
        while read < 256 * 1024 {
            read += stream.data().unwrap().unwrap().len();
        }
    }
}

#[test]
fn uploads_that_a_backend_does_not_read_hold_up_no_other_on_their_connections() {
    let (dev, backend) = start(&[open("one", ""), open("two", HTTP2)], "--workers 1");
    let (client, large) = (Http2::open(dev.address), bytes::Bytes::from(vec![b'x'; 16 << 20]));
    let paths = ["/one/deaf", "/two/deaf"].repeat(4);
    let mut stuck: Vec<_> = paths.iter().map(|path| client.begin("POST", path, &[])).collect();
    stuck.iter_mut().for_each(|stream| stream.send(large.clone(), true));
    for path in ["/one", "/two"] {
        assert_eq!(client.post(path, large.clone()).status, 200);
        assert_eq!(backend.only().body.len(), large.len());
    }
    assert_eq!(dev.metric("keygate_gateway_calls_in_progress"), 8.0);
}

#[test]
fn cancelling_many_calls_at_once_ends_no_other() {
    let (dev, backend) = start(&[open("a", HTTP2)], "--workers 1");
    let client = Http2::open(dev.address);
    let mut lasting = client.begin("GET", "/a/events", &[]);
    assert_eq!(lasting.head().unwrap().status, 200);
    for _ in 0..15 {
        drop(paused(&client, "/a/flood", 90));
        drop((0..100).map(|_| client.begin("GET", "/a/hang", &[])).collect::<Vec<_>>());
        assert_eq!(client.get("/a", &[]).status, 200);
    }
    until("they have ended", || dev.metric("keygate_gateway_calls_in_progress") <= 1.0);
    backend.emit("still here");
    assert_eq!(lasting.data().unwrap().unwrap(), "still here");
}

/// nginx, speaking HTTP/2 in front of `backend`.
fn nginx(backend: &Backend, settings: &str) -> (String, Process, tempfile::TempDir) {
    let (folder, address) = (tempfile::tempdir().unwrap(), free_address());
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path .;"));
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}}
        http {{ access_log off; {} {settings}
          server {{ listen {address} http2; location / {{ proxy_pass http://{}; proxy_buffering off; }} }} }}",
        temporary.concat(),
        backend.address,
    );
    std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
    let mut command = tool("nginx");
    command.words("-e stderr -c nginx.conf -p").arg(folder.path());
    let mut process = Process::start(&mut command, &folder.path().join("log"));
    process.until("nginx listens", || Connection::try_open(address).is_ok());
    (open("a", &format!("serviceUrl: 'http://{address}', {HTTP2}")), process, folder)
}

#[test]
fn calls_beyond_a_backends_streams_take_another_connection() {
    for streams in [1, 7] {
        let backend = Backend::default();
        let (api, _nginx, _folder) =
            nginx(&backend, &format!("http2_max_concurrent_streams {streams};"));
        let dev = Dev::start(&api, "--workers 1");
        let client = Http2::open(dev.address);
        let mut all: Vec<_> = (0..30).map(|_| client.begin("GET", "/a/events", &[])).collect();
        all.iter_mut().for_each(|stream| assert_eq!(stream.head().unwrap().status, 200));
    }
}

#[test]
fn a_backend_that_retires_its_connections_fails_no_call_and_gets_each_once() {
    let backend = Backend::default();
    let (api, _nginx, _folder) = nginx(&backend, "keepalive_requests 3;");
    let dev = Dev::start(&api, "--workers 1");
    let client = Http2::open(dev.address);
    for _ in 0..4 {
        let bodies: Vec<_> = (10..90).map(|number| format!("body {number}")).collect();
        let mut all: Vec<_> = bodies.iter().map(|_| client.begin("POST", "/a", &[])).collect();
        all.iter_mut().zip(&bodies).for_each(|(stream, body)| stream.send(body.clone(), true));
        all.iter_mut().for_each(|stream| assert_eq!(stream.response().unwrap().status, 200));
        let mut seen: Vec<_> = backend.take().into_iter().map(|seen| seen.body).collect();
        seen.sort();
        assert_eq!(seen, bodies);
    }
}

#[test]
fn an_http2_connection_that_falls_silent_is_found_and_replaced() {
    let backend = Backend::default();
    let relay = Relay::to(backend.address);
    let dev = Dev::start(
        &open("a", &format!("serviceUrl: 'http://{}', {HTTP2}", relay.address)),
        "--workers 1",
    );
    let client = Http2::open(dev.address);
    let mut stream = client.begin("GET", "/a/events", &[]);
    assert_eq!((stream.head().unwrap().status, backend.take().len()), (200, 1));

    relay.renew();
    let (mut get, mut post) = (client.begin("GET", "/a", &[]), client.begin("POST", "/a", &[]));
    post.send("not safe to send twice", true);
    assert_eq!([&mut get, &mut post].map(|call| call.response().unwrap().status), [200, 502]);
    assert!(stream.data().is_err());
    assert_eq!((backend.only().method.as_str(), client.post("/a", "new").status), ("GET", 200));
}

#[test]
fn a_call_that_leads_back_to_the_gateway_ends_within_a_few_hops() {
    let (dev, backend) = start(&[open("end", "")], "");
    let to = |name, target, more: &str| {
        open(name, &format!("serviceUrl: 'http://{}/{target}', {more}", dev.address))
    };
    let hiding = inbound("{setHeader: {name: Via, existsAction: Delete}}");
    let apis = [
        to("a", "a", ""),
        to("b", "b", HTTP2),
        to("c", "c", &hiding),
        to("d", "end", ""),
        open("end", ""),
    ];
    dev.edit(&crate::text(&backend, &apis));
    for api in ["a", "b", "c"] {
        assert_eq!(dev.get(&format!("/{api}"), &[]).json()["statusCode"], 508);
        assert_eq!(dev.metric(&format!("keygate_gateway_calls_total default/{api}\"")), 4.0);
    }
    assert_eq!(dev.metric("keygate_gateway_refusals_total loop"), 3.0);
    assert_eq!(dev.get("/d", &["Via: 1.0 edge (keygate)"]).status, 200);
    assert_eq!(backend.only().headers["via"], "1.0 edge (keygate), 1.1 keygate, 1.1 keygate");
}

#[test]
fn a_post_after_a_pause_closes_at_most_one_pooled_connection() {
    let (dev, backend) = start(&[open("a", "")], "--workers 1");
    let client = Http2::open(dev.address);
    let eight_at_once = || {
        let mut all: Vec<_> = (0..8).map(|_| client.begin("GET", "/a/events", &[])).collect();
        all.iter_mut().for_each(|stream| drop(stream.head().unwrap()));
        backend.finish_streams();
        all.iter_mut().for_each(|stream| assert_eq!(stream.data().unwrap(), None));
        backend.take().into_iter().map(|seen| seen.peer).collect::<Vec<_>>()
    };
    let before = eight_at_once();
    crate::ages(&dev, 0.6);
    assert_eq!(client.post("/a", "body").status, 200);
    assert!(!before.contains(&backend.only().peer));
    assert_eq!(eight_at_once().iter().filter(|peer| before.contains(peer)).count(), 7);
}
