//! What connections and calls hold stays within the budget.

use std::io::Read;

use keygate_e2e::{Connection, Dev, Http2, Stream, until};

use crate::isolation::paused;
use crate::{HTTP2, open, start};

const KIB: f64 = 1024.0;

fn reserved(dev: &Dev) -> f64 {
    dev.metric("keygate_gateway_traffic_memory_bytes")
}

#[test]
fn a_hundred_paused_downloads_take_no_more_than_they_reserve() {
    for spec in ["", HTTP2] {
        let (dev, _backend) = start(&[open("a", spec)], "--workers 1");
        let client = Http2::open(dev.address);
        assert_eq!(client.get("/a", &[]).status, 200);
        let before = dev.process.memory("RssAnon");
        let stuck = paused(&client, "/a/flood", 100);
        let (taken, mebibytes) =
            (dev.process.memory("RssAnon") - before, reserved(&dev) / KIB / KIB);
        assert!(
            stuck.len() == 100 && mebibytes < 36.0 && taken < mebibytes + 4.0,
            "{taken} and {mebibytes} MiB"
        );
        drop(stuck);
        until("it is given back", || reserved(&dev) < 1500.0 * KIB);
    }
}

#[test]
fn a_connection_that_is_idle_after_an_upload_keeps_no_large_buffer() {
    let (dev, backend) = start(&[open("a", "")], "--workers 1");
    let upload = |_| {
        let mut connection = Connection::open(dev.address);
        assert_eq!(connection.call("PUT", "/a", &[], &"x".repeat(1 << 20)).status, 200);
        backend.take();
        connection
    };
    let (_first, before) = ((0..20).map(upload).collect::<Vec<_>>(), dev.process.memory("RssAnon"));
    let _more: Vec<_> = (0..200).map(upload).collect();
    let each = (dev.process.memory("RssAnon") - before) * KIB / 200.0;
    assert!(each < 24.0 && reserved(&dev) < 220.0 * 12.0 * KIB, "{each} KiB each");
}

#[test]
fn when_memory_is_short_paused_streams_give_way_and_other_calls_go_on() {
    for spec in ["", HTTP2] {
        let (dev, backend) =
            start(&[open("a", spec), open("b", "")], "--workers 1 --traffic-memory-mib 8");
        let (slow, large) = (Http2::open(dev.address), "x".repeat(3 << 20));
        let mut stuck = paused(&slow, "/a/flood", 120);
        until("some have given way", || reserved(&dev) <= 6.0 * KIB * KIB);
        backend.serve("/large", &large);
        assert!(dev.get("/b/large", &[]).body == large && dev.get("/a", &[]).status == 200);

        let lasts =
            |stream: &mut Stream| (0..40).all(|_| stream.data().is_ok_and(|data| data.is_some()));
        assert!(!stuck.iter_mut().all(lasts), "a stream that gave way must not look whole");
        assert!(dev.metric("keygate_gateway_refusals_total memory_full") > 0.0);
    }
}

#[test]
fn connections_heads_and_calls_beyond_the_budget_are_refused_in_that_order() {
    let (dev, _backend) = start(&[open("a", "")], "--workers 1 --traffic-memory-mib 1");
    let (client, mut early) = (Http2::open(dev.address), Connection::open(dev.address));
    assert_eq!([client.get("/a", &[]).status, early.call("GET", "/a", &[], "").status], [200; 2]);
    let idle: Vec<_> = (0..100).map(|_| Connection::open(dev.address)).collect();
    assert_eq!(Connection::open(dev.address).response().unwrap().json()["statusCode"], 503);
    assert_eq!(early.call("GET", "/a", &[], "").status, 200);
    assert_eq!(early.call("GET", "/a", &[&format!("X: {}", "x".repeat(60_000))], "").status, 503);

    let mut streams: Vec<_> = (0..30).map(|_| client.begin("GET", "/a/events", &[])).collect();
    let statuses: Vec<_> = streams.iter_mut().map(|stream| stream.head().unwrap().status).collect();
    assert!(statuses.contains(&200) && statuses.contains(&503), "{statuses:?}");
    drop((streams, idle));
    until("there is room again", || reserved(&dev) < 300.0 * KIB);
    assert_eq!(dev.get("/a", &[]).status, 200);
}

#[test]
fn a_refused_client_that_takes_no_response_keeps_no_memory() {
    let (dev, _backend) = start(&[open("a", "")], "");
    let mut connection = Connection::open(dev.address);
    // Its settings give each stream a window of 0. Then comes a POST to no Api, with a body.
    connection.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x06\x04\0\0\0\0\0\0\x04\0\0\0\0");
    connection.send(b"\0\0\x06\x01\x04\0\0\0\x01\x83\x86\x84\x01\x01h");
    (0..3).for_each(|_| connection.send([&b"\0\x40\0\0\0\0\0\0\x01"[..], &[0; 0x4000]].concat()));
    let mut head = [0; 9];
    while head[3] != 3 {
        connection.0.read_exact(&mut head).expect("the stream is reset");
        connection.0.read_exact(&mut vec![0; head[2].into()]).unwrap();
    }
    assert!(reserved(&dev) < 64.0 * KIB);
}
