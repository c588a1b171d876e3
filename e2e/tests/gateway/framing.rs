//! Where messages begin and end, with clients and backends that write exact bytes.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use keygate_e2e::{Connection, Dev, until};

use crate::{open, start};

const GET: &str = "GET /a HTTP/1.1\r\nHost: h\r\n\r\n";
const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";

/// A gateway whose Api `a` has the test itself for its backend.
pub(crate) struct Stage {
    pub dev: Dev,
    pub listener: TcpListener,
}

impl Stage {
    fn new() -> Self {
        Self::with("")
    }

    pub(crate) fn with(spec: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("serviceUrl: 'http://{}', {spec}", listener.local_addr().unwrap());
        Self { dev: Dev::start(&open("a", &url), "--workers 1"), listener }
    }

    /// Both ends of a call that has reached the backend, on a new connection, with its head read.
    pub(crate) fn call(&self, request: &str) -> (Connection, Connection) {
        let mut front = Connection::open(self.dev.address);
        front.send(request);
        (front, accept(&self.listener).0)
    }
}

/// The next connection, and the head of its first request.
pub(crate) fn accept(listener: &TcpListener) -> (Connection, Vec<u8>) {
    let (mut back, mut head) =
        (Connection(BufReader::new(listener.accept().unwrap().0)), Vec::new());
    while !head.ends_with(b"\r\n\r\n") {
        assert_ne!(back.0.read_until(b'\n', &mut head).unwrap(), 0);
    }
    (back, head)
}

pub(crate) fn rest(connection: &mut Connection) -> String {
    let mut rest = String::new();
    connection.0.read_to_string(&mut rest).unwrap();
    rest
}

#[test]
fn an_ambiguous_request_is_refused_and_nothing_after_it_is_read() {
    let (dev, backend) = start(&[open("a", "")], "");
    for head in [
        "Host: h\r\nContent-Length: 1\r\nContent-Length: 2",
        "Host: h\r\nContent-Length: 3\r\nTransfer-Encoding: chunked",
        "Host: h\r\nTransfer-Encoding: chunked\r\nContent-Length: 3",
        "Host: h\r\nTransfer-Encoding: gzip, chunked",
        "Host: h\r\nTransfer-Encoding : chunked",
    ] {
        let mut connection = Connection::open(dev.address);
        connection.send(format!("POST /a HTTP/1.1\r\n{head}\r\n\r\n0\r\n\r\n{GET}"));
        assert_eq!(connection.response().unwrap().json()["statusCode"], 400, "{head}");
        assert!(connection.closes());
    }
    for start in [
        "GET /a HTTP/1.1\r\nHost: a\r\nHost: b",
        "GET /a HTTP/1.1\r\nHost: a\"b",
        "GET /a HTTP/1.1",
        "CONNECT /a HTTP/1.1\r\nHost: h",
    ] {
        let mut connection = Connection::open(dev.address);
        connection.send(format!("{start}\r\n\r\n"));
        assert_eq!(connection.response().unwrap().status, 400, "{start}");
    }
    assert!(backend.take().is_empty());
}

#[test]
fn a_refused_calls_body_is_never_read_as_a_request() {
    let (dev, backend) = start(&[open("a", "")], "");
    let mut connection = Connection::open(dev.address);
    connection
        .send(format!("POST /none HTTP/1.1\r\nHost: h\r\nContent-Length: {}\r\n\r\n", GET.len()));
    assert_eq!(connection.response().unwrap().status, 404);
    connection.send(format!("{GET}GET /a/next HTTP/1.1\r\nHost: h\r\n\r\n"));
    assert_eq!(
        (connection.response().unwrap().status, backend.only().target),
        (200, "/next".into())
    );

    // A client that sends all before it reads still gets its response.
    let large = GET.repeat(300_000);
    let response = connection.call("POST", "/none", &[], &large);
    assert_eq!((response.status, response.header("connection").unwrap()), (404, "close".into()));
    assert!(connection.closes() && backend.take().is_empty());
}

#[test]
fn pipelined_calls_get_their_responses_in_order() {
    let (dev, backend) = start(&[open("a", "")], "");
    let mut connection = Connection::open(dev.address);
    connection.send(
        "GET /a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n2\r\non\r\n1\r\ne\r\n0\r\n\r\n\
         GET /none HTTP/1.1\r\nHost: h\r\n\r\n\
         PUT /a HTTP/1.1\r\nHost: h\r\nContent-Length: 3\r\n\r\ntwo\r\n\
         GET /a HTTP/1.0\r\n\r\n",
    );
    assert_eq!([0; 4].map(|_| connection.response().unwrap().status), [200, 404, 200, 200]);
    assert!(connection.closes());
    let bodies: Vec<_> = backend.take().into_iter().map(|seen| seen.body).collect();
    assert_eq!(bodies, ["one", "two", ""]);
}

#[test]
fn a_body_that_breaks_off_does_not_look_whole_to_the_backend() {
    let stage = Stage::new();
    let (mut front, mut back) =
        stage.call("POST /a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n");
    front.send(format!("1;\nb\r\n0\r\n\r\n{GET}"));
    assert_eq!(rest(&mut back), "1\r\na\r\n");
    assert_eq!(front.response().unwrap().status, 400);
    assert!(front.closes());

    let (front, mut back) =
        stage.call("POST /a HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nhalf");
    drop(front);
    assert_eq!(rest(&mut back), "half");
}

#[test]
fn a_broken_upload_is_not_blamed_on_the_backend() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("serviceUrl: 'http://{}'", silent.local_addr().unwrap());
    let apis = [open("one", &url), open("two", &format!("{url}, backend: {{protocol: Http2}}"))];
    let dev = Dev::start(&apis.concat(), "");
    for api in ["one", "two"] {
        for (body, status, reason) in
            [("9\r\nhalf", 499, "client_left"), ("wrong\r\n", 400, "malformed_request")]
        {
            let (mut front, path) = (Connection::open(dev.address), format!("/{api}/{reason}"));
            front.send(format!(
                "POST {path} HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n{body}"
            ));
            if reason == "client_left" {
                drop(front);
            }
            let line = dev.logged(&path);
            assert!(line["status"] == status && line["reason"] == reason, "{line}");
        }
    }
}

#[test]
fn a_response_that_breaks_off_is_counted_and_does_not_look_whole() {
    let stage = Stage::new();
    for request in [GET, "GET /a HTTP/1.0\r\n\r\n"] {
        let (mut front, mut back) = stage.call(request);
        back.send("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n3\r\nabc\r\n");
        drop(back);
        assert!(front.response().is_err(), "{request}");
    }
    let counted = || stage.dev.metric("keygate_gateway_refusals_total backend_error");
    until("both are counted", || counted() == 2.0);
}

#[test]
fn each_way_that_a_backend_may_end_a_response_is_understood() {
    let stage = Stage::new();
    for (sent, status, body) in [
        ("HTTP/1.0 200 OK\r\n\r\nuntil it closes", 200, "until it closes"),
        (
            "HTTP/1.1 103 Early Hints\r\nlink: x\r\n\r\nHTTP/1.1 201 Made\r\nconnection: close\r\ncontent-length: 1\r\n\r\na",
            201,
            "a",
        ),
        (
            "HTTP/1.1 200 OK\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n1\r\na\r\n0\r\nt: 1\r\n\r\n",
            200,
            "a",
        ),
        (
            "HTTP/1.1 200 OK\r\ncontent-length: 1\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n",
            502,
            "statusCode",
        ),
        ("HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\n\r\n", 502, "statusCode"),
        ("SSH-2.0\r\n\r\n", 502, "statusCode"),
        ("", 502, "statusCode"),
    ] {
        let (mut front, mut back) = stage.call(GET);
        back.send(sent);
        drop(back);
        let response = front.response().unwrap();
        assert!(response.status == status && response.body.contains(body), "{sent}: {response:?}");
    }
}

#[test]
fn what_a_backend_sends_unasked_is_nobodys_response() {
    let stage = Stage::new();
    let stray = "HTTP/1.1 500 X\r\ncontent-length: 0\r\n\r\n";
    for (with_response, later) in [(stray, ""), ("", stray)] {
        let (mut front, mut back) = stage.call(GET);
        back.send(format!("{OK}{with_response}"));
        assert_eq!(front.response().unwrap().body, "ok");
        back.0.get_mut().write_all(later.as_bytes()).ok();
        assert!(back.closes());
    }
}

#[test]
fn a_backend_may_respond_before_it_has_the_body() {
    let stage = Stage::new();
    let (mut front, mut back) =
        stage.call("PUT /a HTTP/1.1\r\nHost: h\r\nContent-Length: 4\r\n\r\n");
    back.send(OK);
    assert_eq!(front.response().unwrap().body, "ok");
    front.send("late");
    let mut body = [0; 4];
    back.0.read_exact(&mut body).unwrap();
    assert_eq!(&body, b"late");
    assert_eq!(front.call("GET", "/none", &[], "").status, 404);
}

#[test]
fn nothing_passes_unchecked_when_a_backend_declines_a_websocket() {
    let stage = Stage::new();
    let asking = "GET /a HTTP/1.1\r\nHost: h\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
    let (mut front, mut back) =
        stage.call(&format!("{asking}GET /none HTTP/1.1\r\nHost: h\r\n\r\n"));
    back.send(OK.replace("OK", "OK\r\nconnection: close"));
    assert_eq!([0; 2].map(|_| front.response().unwrap().status), [200, 404]);
    assert_eq!(rest(&mut back), "");

    let (mut front, mut back) = stage.call(&format!("{asking}early"));
    back.send("HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\nfirst");
    assert_eq!(front.head().unwrap().header("connection").unwrap(), "upgrade");
    back.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(rest(&mut front), "first");
    drop(front);
    assert_eq!(rest(&mut back), "early");
}
