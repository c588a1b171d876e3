//! Policies that read or change a response's body. A filter is never skipped.

use std::io::Read;
use std::net::TcpListener;

use keygate_e2e::manifest::{api, known_subscription, product};
use keygate_e2e::{Connection, Dev, Http2, Nginx, Response};
use serde_json::json;

use crate::framing::accept;
use crate::{KEY, compressed, inbound, open, outbound, scripted, start};

const HIDE: &str = "{editJson: {remove: [/items/*/secret]}}";
const BLOT: &str = "{replaceInBody: {from: secret, to: '***'}}";
const BODY: &str = r#"{"items":[{"secret":1,"é":2}]}"#;

/// `head` has the status and the header lines.
fn relayed(
    dev: &Dev,
    backend: &TcpListener,
    path: &str,
    head: &str,
    body: &[u8],
) -> std::io::Result<Response> {
    let mut client = Connection::open(dev.address);
    client.send(format!("GET {path} HTTP/1.1\r\nHost: h\r\n\r\n"));
    let head = format!(
        "HTTP/1.1 {head}\r\nETag: \"1\"\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    accept(backend).0.send([head.as_bytes(), body].concat());
    client.response()
}

#[test]
fn a_response_is_edited_in_any_coding_or_does_not_reach_the_caller() {
    let (backend, url) = scripted();
    let spec = |policy| format!("serviceUrl: {url}, maxBodyBytes: 200, {}", outbound(policy));
    let dev = Dev::start(&(open("edits", &spec(HIDE)) + &open("blots", &spec(BLOT))), "");
    let utf16: Vec<u8> =
        format!("\u{feff}{BODY}").encode_utf16().flat_map(u16::to_be_bytes).collect();
    let coded = ["gzip", "deflate", "br", "zstd"]
        .map(|own| (format!("Content-Encoding: {own}"), compressed(own, BODY.as_bytes())));
    let others = [
        ("X-Plain: 1".into(), BODY.into()),
        ("Content-Type: application/json; charset=UTF-16".into(), utf16),
    ];
    for (header, body) in coded.into_iter().chain(others) {
        for (path, expected) in
            [("/edits", r#"{"items":[{"é":2}]}"#), ("/blots", &BODY.replace("secret", "***"))]
        {
            let response =
                relayed(&dev, &backend, path, &format!("200 OK\r\n{header}"), &body).unwrap();
            assert_eq!((response.status, &*response.body), (200, expected), "{header}");
            assert_eq!(
                [response.header("etag"), response.header("content-encoding")],
                [None, None]
            );
            assert!(
                response.header("content-type").is_none_or(|own| own.ends_with("charset=utf-8"))
            );
        }
    }
    let (status, long) = (
        |path, head, body: &str| {
            relayed(&dev, &backend, path, head, body.as_bytes()).unwrap().status
        },
        " ".repeat(201),
    );
    for head in
        ["206 Partial\r\nContent-Range: bytes 0-30/99", "200 OK\r\nContent-Encoding: compress"]
    {
        assert_eq!([status("/edits", head, BODY), status("/blots", head, BODY)], [502, 502]);
    }
    for (head, body) in [
        ("200 OK", "secret"),
        ("200 OK", &long),
        ("200 OK\r\nContent-Type: text/event-stream", BODY),
    ] {
        assert_eq!(status("/edits/bad", head, body), 502);
    }
    let line = dev.logged("/edits/bad");
    assert!(
        line["reason"] == "backend_body"
            && line["error"].as_str().unwrap().contains("outbound[0]: the body is"),
        "{line}"
    );
    assert_eq!([status("/edits", "204 None", ""), status("/edits", "304 Same", "")], [204, 304]);
    assert!(
        relayed(&dev, &backend, "/blots", "200 OK\r\nContent-Encoding: gzip", b"secret").is_err()
    );
}

#[test]
fn a_new_label_hides_no_text_from_a_filter_and_converted_xml_says_what_it_is() {
    let (backend, url) = scripted();
    let labels = "{setHeader: {name: Content-Type, values: [text/xml]}},
        {setHeader: {name: Content-Encoding, existsAction: Delete}}";
    let spec = format!("serviceUrl: {url}, {}", outbound(&format!("{labels}, {BLOT}")));
    let dev = Dev::start(&open("a", &spec), "");
    let xml = "\u{feff}<?xml version='1.0' encoding='UTF-16'?><a>secret</a>";
    let utf16: Vec<u8> = xml.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let head = "200 OK\r\nContent-Type: text/plain; charset=utf-16\r\nContent-Encoding: gzip";
    let response = relayed(&dev, &backend, "/a", head, &compressed("gzip", &utf16)).unwrap();
    assert_eq!(response.body, "<?xml version='1.0' encoding='UTF-8'?><a>***</a>");
}

#[test]
fn a_real_server_is_asked_for_no_range_and_a_head_describes_no_old_bytes() {
    let page = format!(r#"{{"items":[{{"secret":1}}],"more":"{}"}}"#, "x".repeat(200_000));
    let nginx = Nginx::start(
        "listen $ADDRESS; root .; gzip on; gzip_types *; gzip_proxied any;",
        &[("page", &page)],
    );
    let spec = |policies: &str| {
        format!("serviceUrl: 'http://{}', policies: {{{policies}}}", nginx.address)
    };
    let cached = format!("inbound: [{{cache: {{duration: 1h, by: Api}}}}], outbound: [{HIDE}]");
    let manifests = [
        ("edits", format!("outbound: [{HIDE}]")),
        ("blots", format!("outbound: [{BLOT}]")),
        ("cached", cached),
    ];
    let dev =
        Dev::start(&manifests.map(|(name, policies)| open(name, &spec(&policies))).concat(), "");
    for path in ["/edits/page", "/blots/page", "/cached/page", "/cached/page"] {
        let headers = ["range: bytes=10-20", "accept-encoding: gzip"];
        for response in [dev.get(path, &headers), Http2::open(dev.address).get(path, &headers)] {
            assert!(
                response.status == 200
                    && response.json()["more"].is_string()
                    && !response.body.contains("secret")
            );
        }
        let head = Connection::open(dev.address).call("HEAD", path, &[], "");
        assert_eq!(
            (head.status, head.header("content-length"), head.header("etag")),
            (200, None, None),
            "{path}"
        );
    }
}

#[test]
fn an_event_is_never_held_back_and_trailers_pass() {
    let (backend, url) = scripted();
    let dev = Dev::start(&open("a", &format!("serviceUrl: {url}, {}", outbound(BLOT))), "");
    let mut client = Connection::open(dev.address);
    client.send("GET /a HTTP/1.1\r\nHost: h\r\nAccept-Encoding: gzip\r\nTE: trailers\r\nConnection: close\r\n\r\n");
    let (mut back, head) = accept(&backend);
    assert!(String::from_utf8(head).unwrap().to_lowercase().contains("accept-encoding: identity"));
    back.send(
        "HTTP/1.1 200 OK\r\nContent-Type: text/event-stream\r\nTransfer-Encoding: chunked\r\n\r\n",
    );
    client.head().unwrap();
    for (sent, got) in [("data: sec", "data: "), ("ret sec\n\n", "*** sec\n\n")] {
        back.send(format!("{:x}\r\n{sent}\r\n", sent.len()));
        assert_eq!(client.chunk().unwrap().unwrap(), got);
    }
    back.send("0\r\nServer-Timing: a\r\nDigest: b\r\n\r\n");
    assert_eq!(crate::framing::rest(&mut client).to_lowercase(), "0\r\nserver-timing: a\r\n\r\n");
}

#[test]
fn a_gibibyte_has_text_replaced_in_constant_memory() {
    let (backend, url) = scripted();
    let dev =
        Dev::start(&open("a", &format!("serviceUrl: {url}, {}", outbound(BLOT))), "--workers 1");
    let mut client = Connection::open(dev.address);
    client.send("GET /a HTTP/1.0\r\n\r\n");
    let (mut back, before) = (accept(&backend).0, dev.process.memory("VmHWM"));
    std::thread::spawn(move || {
        back.send("HTTP/1.0 200 OK\r\n\r\n");
        let mebibyte = format!("ret{}sec", "x".repeat((1 << 20) - 6));
        (0..1024).for_each(|_| back.send(&mebibyte));
    });
    client.head().unwrap();
    let length = std::io::copy(&mut client.0.by_ref(), &mut std::io::sink()).unwrap();
    assert_eq!(length, (1 << 30) - 3 * 1023);
    assert!(dev.process.memory("VmHWM") - before < 16.0);
}

#[test]
fn the_backends_url_becomes_the_public_one_in_text_alone() {
    let spec = format!(
        "serviceUrl: 'http://$BACKEND/v1', {}",
        outbound("{rewriteBackendUrls: {}}, {rewriteBackendUrls: {}}")
    );
    let (dev, backend) = start(&[open("a", &spec)], "");
    let own = backend.address;
    let page = format!(r#"["http://{own}/v1/next","http:\/\/{own}\/v1","http://{own}/v10"]"#);
    backend.serve("/v1", &page);
    let expected =
        format!(r#"["http://gateway.test/a/next","http:\/\/gateway.test\/a","http://{own}/v10"]"#);
    assert_eq!(dev.get("/a", &["want-header-content-type: application/json"]).body, expected);
    assert_eq!(dev.get("/a", &["want-header-content-type: application/zip"]).body, page);
}

#[test]
fn a_response_is_checked_converted_or_replaced_by_what_it_says() {
    let replace = r#"{when: has(response.json.error), returnResponse: {status: 422, bodyExpression: response.json.error,
        headerExpressions: {X-Code: response.json.error.code}}}"#;
    let manifests = [
        open("checks", &outbound("{validateJson: {schema: '{\"required\": [\"id\"]}'}}")),
        open("converts", &outbound("{convertBody: {to: Json}}")),
        open("replaces", &outbound(replace)),
    ];
    let (dev, backend) = start(&manifests, "");
    backend.serve("/good", json!({"id": 1}));
    backend.serve("/error", r#"{"error": {"z": 1, "code": 7}}"#);
    backend.serve("/xml", "<a b='1'/>");
    assert_eq!(
        ["/checks/good", "/checks/error", "/replaces/good"].map(|path| dev.get(path, &[]).status),
        [200, 502, 200]
    );
    assert_eq!(
        dev.get("/checks/good", &["want-header-etag: \"1\""]).header("etag").unwrap(),
        "\"1\""
    );
    let converted = dev.get("/converts/xml", &[]);
    assert_eq!(
        (&*converted.header("content-type").unwrap(), converted.json()),
        ("application/json", json!({"a": {"@b": "1"}}))
    );
    let replaced = dev.get("/replaces/error", &[]);
    assert_eq!(
        (replaced.status, &*replaced.header("x-code").unwrap(), &*replaced.body),
        (422, "7", r#"{"z":1,"code":7}"#)
    );
}

#[test]
fn a_product_from_another_namespace_neither_reads_a_response_nor_gets_it_past_a_filter() {
    let filter = "{when: hasResponseHeader('X-Private'), editJson: {remove: [/items/*/secret]}}";
    for (policies, expected) in [
        (
            outbound("{setHeader: {name: X-Private, existsAction: Delete}}"),
            Some(r#"{"items":[{"é":2}]}"#),
        ),
        (outbound("{replaceInBody: {from: items, to: all}}"), Some(r#"{"all":[{"é":2}]}"#)),
        (
            inbound("{setHeader: {name: Range, values: ['bytes=0-5']}}"),
            Some(r#"{"items":[{"é":2}]}"#),
        ),
        (outbound("{setHeader: {name: X-Leak, expression: response.body}}"), None),
        (outbound("{validateJson: {schema: {}}}"), None),
    ] {
        let manifests = [
            api("a", &format!("allowedProducts: {{from: All}}, {}", outbound(filter))),
            product("other/p", &format!("apis: [{{namespace: default, name: a}}], {policies}")),
            known_subscription("other/s", "product p", ""),
        ];
        let (dev, backend) = start(&manifests, "");
        backend.serve("/", BODY);
        let response = dev.get("/a", &[KEY, "want-header-x-private: 1"]);
        assert_eq!((response.status != 500).then_some(&*response.body), expected, "{policies}");
        assert_eq!(backend.only().header("range"), None);
    }
}
