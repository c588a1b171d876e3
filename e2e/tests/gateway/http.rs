use std::io::Write;
use std::net::TcpListener;
use std::sync::mpsc;

use keygate_e2e::manifest::known_subscription;
use keygate_e2e::{Connection, Dev, Run, free_address, tool, until};

use crate::{KEY, inbound, open, start};

#[test]
fn hop_by_hop_and_forged_headers_stop_at_the_gateway() {
    let policy = inbound("{setHeader: {name: X-Policy, values: [kept]}}");
    let (dev, backend) = start(
        &[
            open("a", &policy),
            known_subscription("s", "api a", "owner: \"Zoë \\\"Z\\\"\\r\\nX: 1%\""),
        ],
        "",
    );
    let response = dev.get("/a", &[
        KEY,
        "Connection: X-Hop, X-Keygate-Api, X-Keygate-Subscription, X-Policy, X-Forwarded-For, Host",
        "X-Hop: 1", "Keep-Alive: 5", "TE: gzip", "Upgrade: h2c", "Proxy-Authorization: x",
        "X-Keygate-Product: forged", "X_Keygate_Api: forged", "x-keygate-anything: forged",
        "X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https", "X-Forwarded-Host: forged", "Forwarded: for=x", "X_Real_IP: 192.0.2.1",
        "X-Request-Id: r1", "traceparent: 00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01",
        "Want-Header-Connection: X-Secret", "Want-Header-X-Secret: 1", "Want-Header-X-Fine: 1",
    ]);
    assert_eq!(
        [response.header("x-secret"), response.header("connection"), response.header("x-fine")],
        [None, None, Some("1".into())]
    );
    let mut seen = backend.only().headers;
    seen.retain(|name, _| !name.starts_with("want-"));
    let host = backend.address.to_string();
    assert_eq!(
        seen.iter().map(|(n, v)| (n.as_str(), v.as_str())).collect::<Vec<_>>(),
        [
            ("host", host.as_str()),
            ("ocp-apim-subscription-key", "s-key-1"),
            ("traceparent", "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"),
            ("via", "1.1 keygate"),
            ("x-forwarded-for", "127.0.0.1"),
            ("x-forwarded-host", "gateway.test"),
            ("x-forwarded-proto", "http"),
            ("x-keygate-api", "default/a"),
            ("x-keygate-owner", "default/Zo%C3%AB%20\"Z\"%0D%0AX:%201%25"),
            ("x-keygate-subscription", "default/s"),
            ("x-policy", "kept"),
            ("x-request-id", "r1"),
        ]
    );
    assert_eq!(dev.logged("/a")["owner"], "Zoë \"Z\"\r\nX: 1%");
}

#[test]
fn a_trusted_proxys_forwarding_headers_count() {
    let (dev, backend) = start(&[open("a", "")], "--trusted-proxy 127.0.0.1");
    let headers =
        ["X-Forwarded-For: 192.0.2.1", "X-Forwarded-Proto: https", "X-Forwarded-Host: shop.test"];
    dev.get("/a", &headers);
    let seen = backend.only();
    let told =
        ["for", "proto", "host"].map(|what| seen.headers[&format!("x-forwarded-{what}")].clone());
    assert_eq!(told, ["192.0.2.1, 127.0.0.1", "https", "shop.test"]);
    assert_eq!(dev.logged("/a")["client"], "192.0.2.1");
    assert!(
        dev.get("/a", &[headers[1], KEY])
            .header("www-authenticate")
            .unwrap()
            .contains("\"https://gateway.test/a\"")
    );
}

#[test]
fn responses_with_no_body_keep_both_connections_usable() {
    let (dev, backend) = start(&[open("a", "")], "--workers 1");
    let mut connection = Connection::open(dev.address);
    assert_eq!(connection.call("HEAD", "/a", &[], "").header("content-length").unwrap(), "7");
    assert_eq!(connection.call("HEAD", "/none", &[], "").status, 404);
    for status in [204, 304] {
        let response = connection.call("GET", "/a", &[&format!("Want-Status: {status}")], "");
        assert_eq!((response.status, response.header("transfer-encoding")), (status, None));
    }
    assert_eq!(connection.call("GET", "/a", &[], "").body, "backend");
    let seen = backend.take();
    assert!(seen.len() == 4 && seen.iter().all(|one| one.peer == seen[0].peer), "{seen:?}");
}

#[test]
fn only_an_admitted_call_is_asked_to_continue() {
    let (dev, backend) = start(&[open("a", "")], "");
    let head = |extra| {
        format!(
            "POST /a HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 4\r\n{extra}\r\n"
        )
    };
    let mut connection = Connection::open(dev.address);
    connection.send(head(""));
    assert_eq!(connection.response().unwrap().status, 100);
    connection.send("body");
    assert_eq!((connection.response().unwrap().status, backend.only().body), (200, "body".into()));
    connection.send(head("Ocp-Apim-Subscription-Key: wrong\r\n"));
    assert_eq!(connection.response().unwrap().status, 401);
}

#[test]
fn curl_speaks_either_version_to_either_kind_of_backend() {
    let (dev, backend) = start(&[open("one", ""), open("two", "backend: {protocol: Http2}")], "");
    for (flag, front) in [("--http1.1", "1.1"), ("--http2-prior-knowledge", "2")] {
        for (path, back) in [("one", ::http::Version::HTTP_11), ("two", ::http::Version::HTTP_2)] {
            let words = format!(
                "-sS {flag} -H Cookie:a=1 -H Cookie:b=2 -d sent -w |%{{http_version}} http://{}/{path}/x?q",
                dev.address
            );
            assert_eq!(tool("curl").words(&words).run().ok(), format!("backend|{front}"));
            let seen = backend.only();
            assert_eq!(
                (seen.version, seen.target.as_str(), seen.body.as_str()),
                (back, "/x?q", "sent")
            );
            assert_eq!(seen.headers["cookie"] == "a=1; b=2", (front, path) == ("2", "one"));
        }
    }
}

#[test]
fn curl_gets_its_refusal_over_http2_while_it_is_still_sending() {
    let (dev, _backend) = start(&[open("a", "")], "");
    let body = dev.path("body");
    std::fs::write(&body, vec![b'x'; 4 << 20]).unwrap();
    let words = format!(
        "-sS --http2-prior-knowledge --data-binary @{} -w |%{{http_code}} http://{}/none",
        body.display(),
        dev.address
    );
    (0..10).for_each(|_| assert!(tool("curl").words(&words).run().ok().ends_with("|404")));
}

/// Responds to the first request on each connection. It reads the second, and closes with no response.
fn fickle_backend() -> (String, mpsc::Receiver<String>) {
    let (listener, (sender, methods)) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), mpsc::channel());
    let url = format!("serviceUrl: 'http://{}'", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for socket in listener.incoming() {
            let mut socket = std::io::BufReader::new(socket.unwrap());
            for response in ["HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n", ""] {
                let head: Vec<_> = std::io::BufRead::lines(&mut socket)
                    .map_while(Result::ok)
                    .take_while(|l| !l.is_empty())
                    .collect();
                let Some(first) = head.first() else { break };
                sender.send(first.split(' ').next().unwrap().to_owned()).unwrap();
                socket.get_mut().write_all(response.as_bytes()).unwrap();
            }
        }
    });
    (url, methods)
}

#[test]
fn only_what_is_safe_to_replay_is_sent_again() {
    let (url, methods) = fickle_backend();
    let dev = Dev::start(&open("a", &url), "--workers 1");
    let mut connection = Connection::open(dev.address);
    assert_eq!([0, 1].map(|_| connection.call("GET", "/a", &[], "").status), [200, 200]);
    assert_eq!(methods.try_iter().collect::<Vec<_>>(), ["GET"; 3]);
    // Whether a POST meets a used connection depends on how lately that was used.
    until("a POST meets a used connection", || {
        let status = connection.call("POST", "/a", &[], "").status;
        assert_eq!(methods.try_iter().collect::<Vec<_>>(), ["POST"]);
        status == 502
    });
}

#[test]
fn a_backend_that_closes_idle_connections_causes_no_502() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let dev = Dev::start(
        &open("a", &format!("serviceUrl: 'http://{}'", listener.local_addr().unwrap())),
        "--workers 1",
    );
    let mut front = Connection::open(dev.address);
    for method in ["GET", "POST"].repeat(10) {
        front.send(format!("{method} /a HTTP/1.1\r\nHost: h\r\n\r\n"));
        let mut back = Connection(std::io::BufReader::new(listener.accept().unwrap().0));
        std::io::BufRead::lines(&mut back.0).find(|line| line.as_ref().unwrap().is_empty());
        back.send("HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n");
        assert_eq!(front.response().unwrap().status, 200);
        back.0.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        assert!(back.closes());
    }
}

#[test]
fn a_backend_that_is_down_slow_or_dies_in_mid_response_is_told_apart() {
    let away = open("away", &format!("serviceUrl: 'http://{}'", free_address()));
    let (dev, backend) = start(&[away, open("a", "timeout: 1s")], "");
    let response = dev.get("/away", &[]);
    assert_eq!(
        (response.status, response.body.as_str()),
        (502, r#"{ "statusCode": 502, "message": "No valid answer came from the backend" }"#)
    );
    assert_eq!(dev.get("/a/hang", &[]).status, 504);

    let mut stream = Connection::open(dev.address);
    stream.send("GET /a/events HTTP/1.1\r\nHost: h\r\n\r\n");
    assert_eq!(stream.head().unwrap().status, 200);
    backend.emit("half");
    assert_eq!(stream.chunk().unwrap().unwrap(), "half");
    backend.crash();
    assert!(stream.chunk().is_err(), "half a response must not look whole");
    let reasons = ["/away", "/a/hang", "/a/events"].map(|path| dev.logged(path)["reason"].take());
    assert_eq!(reasons, ["backend_unreachable", "backend_timeout", "backend_error"]);
}

#[test]
fn a_method_that_starts_like_the_http2_preface_gets_a_response() {
    let (dev, backend) = start(&[open("a", "")], "");
    for method in ["P", "PR", "PRI", "PRINT", "PRIORITY"] {
        assert_eq!(Connection::open(dev.address).call(method, "/a", &[], "").status, 200);
        assert_eq!(backend.only().method, method);
    }
    let mut near_miss = Connection::open(dev.address);
    near_miss.send("PRI * HTTP/1.1\r\nHost: h\r\n\r\n");
    assert_eq!(near_miss.response().unwrap().status / 100, 4);
}
