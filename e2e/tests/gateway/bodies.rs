//! `setBody` and `setStatus`, on a request and on a backend's response.

use keygate_e2e::manifest::{api, known_subscription, product};
use keygate_e2e::{Connection, Http2};
use serde_json::json;

use crate::{HTTP2, KEY, inbound, open, outbound, start};

#[test]
fn the_backend_gets_the_new_body_with_its_own_length_and_type_whatever_the_client_sent() {
    let policy = inbound(r#"{setBody: {bodyExpression: '{"said": header("X-Say")}'}}"#);
    let (dev, backend) = start(&[open("a", &policy), open("b", &format!("{HTTP2}, {policy}"))], "");
    let say = "X-Say: \"é\"\\";
    for path in ["/a", "/b"] {
        let mut connection = Connection::open(dev.address);
        connection.call("GET", path, &[say], "");
        connection.call(
            "POST",
            path,
            &[say, "Content-Encoding: gzip", "Content-Type: text/html"],
            "old",
        );
        let mut chunked = Connection::open(dev.address);
        chunked.send(format!(
            "POST {path} HTTP/1.1\r\nHost: h\r\n{say}\r\nTransfer-Encoding: chunked\r\n\r\n3\r\nold\r\n0\r\n\r\n"
        ));
        assert_eq!(chunked.response().unwrap().status, 200);
        let requests = backend.take();
        assert_eq!(requests.len(), 3);
        for request in requests {
            assert_eq!(request.body, json!({"said": "\"é\"\\"}).to_string());
            assert_eq!(request.header("content-length"), Some(&*request.body.len().to_string()));
            assert_eq!(request.header("content-type"), Some("application/json"));
            assert_eq!(
                ["content-encoding", "transfer-encoding"].map(|h| request.header(h)),
                [None; 2]
            );
        }
        assert_eq!(Http2::open(dev.address).post(path, "old").status, 200);
        assert_eq!(backend.only().body, r#"{"said":""}"#);
    }
}

#[test]
fn a_replaced_request_body_is_never_read_as_the_next_request() {
    let (dev, backend) = start(&[open("a", &inbound("{setBody: {body: new}}"))], "");
    let inner = "GET /a/smuggled HTTP/1.1\r\nHost: h\r\n\r\n";
    let mut connection = Connection::open(dev.address);
    assert_eq!(connection.call("POST", "/a/outer", &[], inner).status, 200);
    // The gateway may close the connection in place of reading the rest.
    let next = connection.try_call("GET", "/a/next", &[], "").ok();
    let targets: Vec<_> = backend.take().into_iter().map(|request| request.target).collect();
    assert_eq!(targets, ["/outer", "/next"][..1 + usize::from(next.is_some())]);
}

#[test]
fn the_client_gets_the_new_body_and_no_header_that_described_the_old() {
    let (dev, _backend) = start(&[open("a", &outbound("{setBody: {body: 'néw'}}"))], "");
    let old = [
        "Want-Status: 206",
        "Want-Header-Content-Range: bytes 0-6/100",
        "Want-Header-ETag: \"1\"",
        "Want-Header-Content-Encoding: gzip",
        "Want-Header-X-Kept: 1",
    ];
    let (mut connection, client) = (Connection::open(dev.address), Http2::open(dev.address));
    for path in ["/a", "/a/flood", "/a/events", "/a"] {
        for response in [connection.call("GET", path, &old, ""), client.get(path, &old)] {
            assert_eq!((response.status, &*response.body), (200, "néw"));
            let headers = ["content-range", "etag", "content-encoding", "x-kept", "content-length"];
            let found = headers.map(|name| response.header(name).unwrap_or_default());
            assert_eq!(found, ["", "", "", "1", "4"]);
        }
    }
    assert_eq!(connection.call("HEAD", "/a", &[], "").header("content-length").unwrap(), "4");
    for status in [204, 304] {
        let response = connection.call("GET", "/a", &[&format!("Want-Status: {status}")], "");
        assert_eq!((response.status, response.header("content-length")), (status, None));
    }
    assert_eq!(connection.call("GET", "/a", &[], "").body, "néw");
}

#[test]
fn a_callers_text_never_goes_out_as_html_and_a_literal_keeps_a_type_that_fits() {
    let typed = "{setHeader: {name: Content-Type, values: [text/csv]}}";
    let (dev, _backend) = start(
        &[
            open("computed", &outbound("{setBody: {bodyExpression: 'query(\"q\")'}}")),
            open("text", &outbound("{setBody: {body: '<p>'}}")),
            open("json", &outbound("{setBody: {body: '{}'}}")),
            open("typed", &outbound(&format!("{typed}, {{setBody: {{bodyExpression: api}}}}"))),
        ],
        "",
    );
    let plain = "text/plain; charset=utf-8";
    for (path, backends, expected) in [
        ("/computed?q=%3Cscript%3E", "text/html", plain),
        ("/text", "text/html", "text/html"),
        ("/text", "application/json", plain),
        ("/text", "image/png", plain),
        ("/text", "text/html; charset=utf-16", plain),
        ("/json", "application/problem+json", "application/problem+json"),
        ("/typed", "text/html", "text/csv"),
    ] {
        let response = dev.get(path, &[&format!("Want-Header-Content-Type: {backends}")]);
        assert_eq!(response.header("content-type").unwrap(), expected, "{path} {backends}");
    }
}

#[test]
fn a_new_status_leaves_the_connection_in_step() {
    let to = |status| {
        format!("{{when: 'query(\"to\") == \"{status}\"', setStatus: {{status: {status}}}}}")
    };
    let (dev, _backend) =
        start(&[open("a", &outbound(&[200, 202, 204, 304].map(to).join(", ")))], "");
    let (mut connection, client) = (Connection::open(dev.address), Http2::open(dev.address));
    for (from, to, body) in [
        (404, 202, "backend"),
        (200, 204, ""),
        (200, 304, ""),
        (204, 200, ""),
        (304, 200, ""),
        (500, 200, "backend"),
    ] {
        let (target, want) = (format!("/a/{from}/{to}?to={to}"), format!("Want-Status: {from}"));
        for response in
            [connection.call("GET", &target, &[&want], ""), client.get(&target, &[&want])]
        {
            assert_eq!((response.status, &*response.body), (to, body), "{from} to {to}");
        }
        assert_eq!(dev.logged(&format!("/a/{from}/{to}"))["status"], to);
    }
}

#[test]
fn a_product_from_another_namespace_changes_a_response_only_after_the_apis_filters() {
    let filter = outbound("{when: 'response.status == 500', setBody: {body: hidden}}");
    let offer =
        format!("apis: [{{namespace: own, name: a}}], {}", outbound("{setStatus: {status: 200}}"));
    for (namespace, body) in [("other", "hidden"), ("own", "backend")] {
        let (dev, _backend) = start(
            &[
                api("own/a", &format!("allowedProducts: {{from: All}}, {filter}")),
                product(&format!("{namespace}/p"), &offer),
                known_subscription(&format!("{namespace}/s"), "product p", ""),
            ],
            "",
        );
        let response = dev.get("/a", &[KEY, "Want-Status: 500"]);
        assert_eq!((response.status, &*response.body), (200, body), "{namespace}");
    }
}

#[test]
fn a_grpc_or_websocket_call_fails_rather_than_pass_unchanged() {
    let (dev, backend) = start(&[open("a", &inbound("{setBody: {body: new}}"))], "");
    let upgrade = [
        "Connection: upgrade",
        "Upgrade: websocket",
        "Sec-WebSocket-Key: a2V5",
        "Sec-WebSocket-Version: 13",
    ];
    assert_eq!(dev.get("/a", &upgrade).status, 500);
    let client = Http2::open(dev.address);
    let grpc = client.begin("POST", "/a/Call", &["content-type: application/grpc"]).head().unwrap();
    assert_ne!(grpc.header("grpc-status").unwrap(), "0");
    assert!(backend.take().is_empty());
}

#[test]
fn json_loses_no_value_in_silence() {
    let responds = |name, expression: &str| {
        let policy =
            format!("{{returnResponse: {{status: 200, bodyExpression: \"{expression}\"}}}}");
        crate::open(name, &crate::inbound(&policy))
    };
    let (dev, _backend) = crate::start(
        &[responds("nan", "[0.0 / 0.0, 0.5]"), responds("keys", "{1: 2, '1': 3}")],
        "",
    );
    assert_eq!(dev.get("/nan", &[]).body, r#"["NaN",0.5]"#);
    assert_eq!(dev.get("/keys", &[]).status, 500);
}
