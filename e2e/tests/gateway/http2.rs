//! HTTP/2's small print.

use std::io::Read;
use std::process::Command;

use keygate_e2e::manifest::api;
use keygate_e2e::{Authority, Backend, Connection, Dev, Http2, Run, fetched, free_address};

use crate::{HTTP2, open, start, text};

#[test]
fn h2spec_passes() {
    let (backend, secure) = (Backend::default(), free_address());
    let (certificate, key) = Authority::default().issue("127.0.0.1");
    let dev = Dev::start_with(
        &text(&backend, &[open("a", "path: '', hosts: [127.0.0.1]")]),
        &[("tls.crt", &certificate), ("tls.key", &key)],
        &format!("--tls-listen {secure} --tls-cert tls.crt --tls-key tls.key"),
    );
    let failures = |flags: String| {
        let report =
            Command::new(fetched("h2spec")).words(&format!("-h 127.0.0.1 -o 10 {flags}")).run().out;
        assert!(report.contains("145 tests"), "{report}");
        let lines = report.rsplit("Failures:").next().unwrap().lines();
        lines.filter_map(|line| Some(line.split_once('×')?.1.trim().to_owned())).collect::<Vec<_>>()
    };
    assert_eq!(failures(format!("-p {} --tls --insecure", secure.port())), [""; 0]);
    // The plain port speaks HTTP/1.1 too, so what is no HTTP/2 preface gets 400 before the close.
    assert_eq!(
        failures(format!("-p {}", dev.address.port())),
        ["2: Sends invalid connection preface"]
    );
}

#[test]
fn a_response_that_has_no_body_gets_none_and_only_a_length_that_it_may_have() {
    let (dev, _backend) = start(&[open("one", ""), open("two", HTTP2), api("keyed", "")], "");
    let client = Http2::open(dev.address);
    for (path, status, length) in
        [("/keyed", 401, "152"), ("/none", 404, "54"), ("/one", 200, "7"), ("/two", 200, "7")]
    {
        let response = client.begin("HEAD", path, &[]).response().unwrap();
        assert_eq!(
            (response.status, response.header("content-length").unwrap(), response.body),
            (status, length.into(), "".into())
        );
    }

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    dev.edit(&open("a", &format!("serviceUrl: 'http://{}'", listener.local_addr().unwrap())));
    for (status, length) in [(204, None), (304, Some("9".into()))] {
        let mut stream = client.begin("GET", "/a", &[]);
        let mut back = crate::framing::accept(&listener).0;
        back.send(format!("HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 9\r\n\r\n"));
        let response = stream.response().unwrap();
        assert_eq!(
            (response.status, response.header("content-length"), response.header("date").is_some()),
            (status, length, true)
        );
    }
}

#[test]
fn only_an_admitted_call_is_asked_to_continue() {
    let (dev, backend) = start(&[open("one", ""), open("two", HTTP2), api("keyed", "")], "");
    let client = Http2::open(dev.address);
    for path in ["/one", "/two"] {
        let mut stream = client.begin("POST", path, &["expect: 100-Continue"]);
        assert_eq!(stream.interim(), Some(100));
        stream.send("body", true);
        assert_eq!((stream.response().unwrap().status, backend.only().body), (200, "body".into()));
    }
    let mut stream = client.begin("POST", "/keyed", &["expect: 100-continue"]);
    assert_eq!((stream.interim(), stream.response().unwrap().status), (None, 401));
}

#[test]
fn heads_have_the_same_bounds_as_in_http1() {
    let (dev, backend) = start(&[open("one", ""), open("two", HTTP2)], "");
    let client = Http2::open(dev.address);
    let lines =
        |start: &str| (0..150).map(|number| format!("{start}{number}: 1")).collect::<Vec<_>>();
    let get = |lines: &[String]| {
        client.get("/one", &lines.iter().map(String::as_str).collect::<Vec<_>>())
    };
    assert_eq!(get(&vec!["cookie: a=1".into(); 150]).status, 200);
    assert_eq!(backend.only().headers["cookie"], ["a=1"; 150].join("; "));
    assert_eq!(get(&lines("x-")).json()["statusCode"], 431);
    assert_eq!(get(&[format!("x: {}", "x".repeat(65_000))]).status, 200);
    assert_eq!(get(&[format!("x: {}", "x".repeat(66_000))]).json()["statusCode"], 431);

    for path in ["/one", "/two"] {
        let status = |bytes| dev.get(path, &[&format!("Want-Head-Bytes: {bytes}")]).status;
        assert_eq!([250_000, 300_000, 1].map(status), [200, 502, 200], "{path}");
    }
}

#[test]
fn a_connection_that_is_unused_idle_or_stalled_is_told_before_it_is_closed() {
    let (dev, _backend) =
        start(&[open("a", "")], "--header-timeout 1s --idle-timeout 2s --stream-idle-timeout 2s");
    let call = |path: &str| {
        let fields = [b"\x82\x86\x01\x01h\x04", &[path.len() as u8][..], path.as_bytes()].concat();
        [&[0, 0, fields.len() as u8, 1, 5, 0, 0, 0, 1], &fields[..]].concat()
    };
    let connections = [Vec::new(), call("/a"), call("/a/events")].map(|request| {
        let mut connection = Connection::open(dev.address);
        connection
            .send([b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0", &request[..]].concat());
        connection
    });
    for (number, mut connection) in connections.into_iter().enumerate() {
        let (mut head, mut last_go_away) = ([0; 9], None);
        while connection.0.read_exact(&mut head).is_ok() {
            let mut payload = vec![0; head[2].into()];
            connection.0.read_exact(&mut payload).unwrap();
            last_go_away = Some(payload).filter(|_| head[3] == 7).or(last_go_away);
        }
        assert_eq!(last_go_away.unwrap(), [0, 0, 0, u8::from(number > 0), 0, 0, 0, 0]);
    }
}
