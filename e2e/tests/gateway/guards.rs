//! Policies that read or change a request's body. A guard reads what the backend will read.

use keygate_e2e::manifest::{api, credential, known_subscription, product};
use keygate_e2e::{Connection, Dev, Http2, Response, Run, keygate, until};
use serde_json::json;

use crate::{KEY, compressed, inbound, open, start, text};

const GUARD: &str =
    r#"{when: 'request.json.?model.orValue("") == "large"', returnResponse: {status: 403}}"#;

fn post(dev: &Dev, path: &str, headers: &[&str], body: impl AsRef<[u8]>) -> Response {
    let (mut client, body) = (Connection::open(dev.address), body.as_ref());
    let lines: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    client.send(
        [
            format!(
                "POST {path} HTTP/1.1\r\nHost: h\r\nContent-Length: {}\r\n{lines}\r\n",
                body.len()
            )
            .as_bytes(),
            body,
        ]
        .concat(),
    );
    client.response().unwrap()
}

#[test]
fn no_spelling_coding_or_type_gets_a_body_past_a_guard() {
    let (dev, backend) = start(&[open("a", &inbound(GUARD))], "");
    let (large, small) = (r#"{"model":"large"}"#, r#"{"model":"small"}"#);
    let utf16: Vec<u8> = large.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let form = "Content-Type: application/x-www-form-urlencoded";
    for (header, body, status) in [
        ("Accept: */*", large.as_bytes(), 403),
        ("Content-Type: text/plain", large.as_bytes(), 403),
        ("Accept: */*", "\u{feff}{\"model\":\"large\"}".as_bytes(), 403),
        ("Accept: */*", br#"{"\u006dodel":"l\u0061rge"}"#, 403),
        ("Accept: */*", br#"{"model":"small","model":"large"}"#, 400),
        ("Accept: */*", br#"{"MODEL":"large"}"#, 400),
        ("Accept: */*", br#"{"model":"small"}{"model":"large"}"#, 400),
        ("Accept: */*", b"{model:'large'}", 400),
        (form, b"model=large", 400),
        (form, br#"{"model":"small","a":"&model=large&"}"#, 415),
        ("Accept: */*", &utf16, 415),
        ("Content-Type: application/json; charset=utf-16", &utf16, 415),
        ("Content-Type: application/json; charset=utf-7", br#"{"model":"+AGw-arge"}"#, 415),
        ("Content-Encoding: compress", small.as_bytes(), 415),
        ("Content-Encoding: gzip", small.as_bytes(), 400),
        ("Accept: */*", &[b'['; 5000], 400),
    ] {
        let response = post(&dev, "/a", &[header], body);
        assert_eq!(response.status, status, "{header} {}", String::from_utf8_lossy(body));
    }
    assert_eq!(Http2::open(dev.address).post("/a", large).status, 403);
    assert_eq!(dev.get("/a", &["Connection: upgrade", "Upgrade: websocket"]).status, 500);
    assert!(backend.take().is_empty());

    for coding in ["gzip", "deflate", "br", "zstd"] {
        let send = |body: &str| {
            post(
                &dev,
                "/a",
                &[&format!("Content-Encoding: {coding}")],
                compressed(coding, body.as_bytes()),
            )
            .status
        };
        assert_eq!([send(large), send(small)], [403, 200]);
        let seen = backend.only();
        assert_eq!(
            (&*seen.body, seen.header("content-encoding"), seen.header("content-length")),
            (small, None, Some("17"))
        );
    }
    let mut client = Connection::open(dev.address);
    client.send("POST /a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n4\r\n{\"a\"\r\n5\r\n:\"=\"}\r\n0\r\nModel: large\r\n\r\n");
    assert_eq!(client.response().unwrap().status, 200);
    let seen = backend.only();
    assert_eq!(
        (&*seen.body, seen.header("content-type")),
        (r#"{"a":"="}"#, Some("application/json"))
    );
    assert_eq!(
        (client.call("GET", "/a", &[], "").status, backend.only().header("content-length")),
        (200, None)
    );
}

#[test]
fn a_guard_that_decodes_or_compares_the_body_refuses_the_same_spellings() {
    for when in [
        r#"json.decode(request.body).model == "large""#,
        r#"request.json == {"model": "large"}"#,
        r#"[request.json] == [{"model": "large"}]"#,
    ] {
        let guard = format!("{{when: '{when}', returnResponse: {{status: 403}}}}");
        let (dev, _backend) = start(&[open("a", &inbound(&guard))], "");
        let bodies = [r#"{"model":"small"}"#, r#"{"model":"large"}"#, r#"{"Model":"large"}"#];
        assert_eq!(
            bodies.map(|body| post(&dev, "/a", &[], body).status),
            [200, 403, 400],
            "{when}"
        );
    }
}

#[test]
fn a_refusal_comes_before_the_body_is_asked_for_and_half_a_body_costs_nothing() {
    let policies = inbound(&format!("{{quota: {{calls: 2}}}}, {GUARD}"));
    let manifests = [
        api("a", &format!("maxBodyBytes: 100, timeout: 2s, {policies}")),
        known_subscription("s", "api a", ""),
    ];
    let (dev, backend) = start(&manifests, "");
    let begin = |path, length| {
        let mut client = Connection::open(dev.address);
        client.send(format!("POST {path} HTTP/1.1\r\nHost: h\r\n{KEY}\r\nExpect: 100-continue\r\nContent-Length: {length}\r\n\r\n"));
        (client.response().unwrap().status, client)
    };
    let (status, mut leaves) = begin("/a/leaves", 9);
    leaves.send("{");
    drop(leaves);
    assert_eq!((status, &dev.logged("/a/leaves")["reason"]), (100, &json!("client_left")));
    assert_eq!(begin("/a", 101).0, 413);
    assert_eq!(begin("/a", 9).1.response().unwrap().status, 504);
    assert_eq!(begin("/a", 9).0, 403);
    assert!(backend.take().is_empty());
}

#[test]
fn expressions_reach_into_a_large_document_and_its_text_stays_text() {
    let policies = r#"path: a, policies: {
        inbound: [
          {when: 'request.json.messages.exists(m, m.role == "system")', returnResponse: {status: 403}},
          {setHeader: {name: X-Seen, expression: '[size(request.json.messages), request.json.last, request.body.contains("zz"), "id" in request.json.last]'}},
          {rewriteUri: {expression: '"/v2" + request.rest + "?" + request.query', copyUnmatchedParams: false}},
          {editJson: {remove: [/messages], set: [{path: /user, expression: 'header("X-User")'}, {path: /n, value: {a: [1]}}]}}],
        outbound: [{setHeader: {name: X-Echo, expression: 'json.encode(json.decode(request.body).n)'}}]}"#;
    let (dev, backend) = start(&[api("a", policies), known_subscription("s", "api a", "")], "");
    let body = |role: &str| {
        let many = r#"{"role":"user","content":"a few words of some length"},"#.repeat(36_000);
        format!(
            r#"{{"messages":[{many}{{"role":"{role}"}}],"last":{{"id":12345678901234567890123,"a":1.50}}}}"#
        )
    };
    let send = |role| {
        post(
            &dev,
            "/a/x%20y?q=a+b&subscription-key=s-key-1&r",
            &[r#"X-User: a","admin":"1"#],
            body(role),
        )
    };
    assert_eq!(send("system").status, 403);
    assert_eq!(send("user").header("x-echo").unwrap(), r#"{"a":[1]}"#);
    let (seen, last) = (backend.only(), r#"{"id":12345678901234567890123,"a":1.50}"#);
    assert_eq!(seen.header("x-seen").unwrap(), format!("[36001,{last},false,true]"));
    assert_eq!(seen.target, "/v2/x%20y?q=a+b&r");
    assert_eq!(
        seen.body,
        format!(r#"{{"last":{last},"user":"a\",\"admin\":\"1","n":{{"a":[1]}}}}"#)
    );
}

#[test]
fn a_schema_names_the_field_and_detect_only_logs_it() {
    let schema = "schema: {type: object, required: [m], properties: {m: {items: {maximum: 5}}}}";
    let manifests = [
        open("a", &inbound(&format!("{{validateJson: {{{schema}}}}}"))),
        open("b", &inbound(&format!("{{validateJson: {{{schema}, action: Detect}}}}"))),
    ];
    let (dev, backend) = start(&manifests, "");
    let message = |body| post(&dev, "/a", &[], body).json()["message"].as_str().unwrap().to_owned();
    assert!(
        message(r#"{"m":[1,6]}"#).contains("at /m/1: the value is greater than the maximum of 5")
    );
    assert!(
        message("{}").contains(r#""m" is a required property"#)
            && message("").ends_with("is empty")
    );
    assert_eq!(
        [post(&dev, "/a", &[], r#"{"m":[]}"#).status, dev.get("/a", &[]).status],
        [200, 200]
    );
    backend.take();
    for (path, body, finding) in
        [("/b/1", r#"{"m":[6]}"#, "at /m/0"), ("/b/2", "nonsense", "not valid JSON")]
    {
        assert_eq!((post(&dev, path, &[], body).status, &*backend.only().body), (200, body));
        assert!(dev.logged(path)["fields"]["requestSchema"].as_str().unwrap().contains(finding));
    }
}

#[test]
fn a_request_is_converted_and_has_text_replaced_before_a_later_guard_reads_it() {
    let replace = "{replaceInBody: {from: huge, to: large}}";
    let manifests = [
        open("xml", &inbound("{convertBody: {to: Xml}}")),
        open("json", &inbound(&format!("{{convertBody: {{to: Json}}}}, {GUARD}"))),
        open("guarded", &inbound(&format!("{replace}, {GUARD}"))),
        open("streams", &format!("maxBodyBytes: 9, {}", inbound(replace))),
    ];
    let (dev, backend) = start(&manifests, "");
    assert_eq!(post(&dev, "/xml", &[], r#"{"a":"</a><b>"}"#).status, 200);
    let seen = backend.only();
    assert!(
        seen.body.ends_with("<a>&lt;/a&gt;&lt;b&gt;</a>")
            && seen.header("content-type").unwrap().contains("xml")
    );
    assert_eq!(post(&dev, "/xml", &["Content-Type: text/xml"], "<a/>").status, 400);
    assert_eq!(post(&dev, "/json", &[], "<model>large</model>").status, 403);
    assert_eq!(post(&dev, "/guarded", &[], r#"{"model":"huge"}"#).status, 403);
    for (body, length) in [("a huge", Some("7")), ("a huge, huge body", None)] {
        assert_eq!(post(&dev, "/streams", &[], body).status, 200);
        let seen = backend.only();
        assert_eq!(
            (&*seen.body, seen.header("content-length")),
            (&*body.replace("huge", "large"), length)
        );
    }
}

#[test]
fn bombs_and_one_apis_slow_uploads_stay_within_the_budget_and_starve_no_other() {
    let manifests = [open("slow", &inbound(GUARD)), open("other", &inbound(GUARD))];
    let (dev, _backend) = start(&manifests, "--workers 1 --traffic-memory-mib 48");
    assert_eq!(post(&dev, "/other", &[], "{}").status, 200);
    let (before, zeros) = (dev.process.memory("RssAnon"), vec![b' '; 200 << 20]);
    for coding in ["gzip", "br", "zstd"] {
        let response = post(
            &dev,
            "/other",
            &[&format!("Content-Encoding: {coding}")],
            compressed(coding, &zeros),
        );
        assert_eq!(response.status, 413, "{coding}");
    }
    let stall = |_| {
        let mut client = Connection::open(dev.address);
        client.send("POST /slow HTTP/1.1\r\nHost: h\r\nContent-Length: 2000000\r\n\r\n");
        std::io::Write::write_all(client.0.get_mut(), &zeros[..1_900_000]).ok();
        client
    };
    let waiting: Vec<_> = (0..60).map(stall).collect();
    until("most are refused", || dev.metric("keygate_gateway_refusals_total memory_full") >= 48.0);
    assert_eq!(post(&dev, "/other", &[], [&zeros[..1_900_000], b"{}"].concat()).status, 200);
    assert!(dev.process.memory("RssAnon") - before < 48.0);
    drop(waiting);
    until("it is given back", || dev.metric("keygate_gateway_traffic_memory_bytes") < 1e6);
}

#[test]
fn a_header_is_checked_against_the_lines_of_a_secret_in_the_policys_own_namespace() {
    let check = inbound("{checkHeader: {name: X-Hook, valuesFrom: {secretName: hook, key: k}}}");
    let manifests = |values: &str| {
        [
            open("a", &check),
            open("other/b", &check),
            api("c", ""),
            product("p", &format!("apis: [{{name: c}}], {check}")),
            known_subscription("s", "product p", ""),
            credential("hook", json!({"k": values})),
        ]
    };
    let (dev, backend) = start(&manifests("old\r\nnew\n"), "");
    let statuses = |value: &str| {
        let line = format!("X-Hook: {value}");
        [dev.get("/a", &[&line]).status, dev.get("/c", &[KEY, &line]).status]
    };
    assert_eq!(["old", "new", "", "ne"].map(statuses), [[200; 2], [200; 2], [401; 2], [401; 2]]);
    assert_eq!(dev.get("/b", &["X-Hook: new"]).status, 503);
    dev.edit(&text(&backend, &manifests("new")));
    assert_eq!(["old", "new"].map(statuses), [[401; 2], [200; 2]]);
    dev.edit(&text(&backend, &manifests("\n")));
    assert_eq!(statuses(""), [503; 2]);
}

#[test]
fn check_names_what_cannot_work_and_explain_shows_the_body() {
    let check = |spec: &str| {
        keygate()
            .words("check -")
            .feed(api("a", &format!("path: a, serviceUrl: 'http://a', {spec}")))
            .out
    };
    for (spec, complaint) in [
        (inbound("{editJson: {remove: [a]}}"), "editJson.remove[0]: write a JSON Pointer"),
        (inbound("{editJson: {set: [{path: /a}]}}"), "set[0].value: give exactly one"),
        (inbound("{validateJson: {schema: {$ref: 'http://a/b'}}}"), "nothing is fetched"),
        (inbound("{when: response.json.a, returnResponse: {}}"), "there is no response yet"),
        (inbound("{rewriteBackendUrls: {}}"), "move this policy to outbound"),
        (
            format!("backend: {{protocol: Http2}}, {}", inbound(GUARD)),
            "inbound[0]: a gRPC or WebSocket call",
        ),
    ] {
        assert!(check(&spec).contains(complaint), "{}", check(&spec));
    }
    let explain =
        |body| crate::explain::explain(&format!(r#"POST /one-model -H "$ACME" --data '{body}'"#));
    assert!(
        explain(r#"{"model":"small","user":"x"}"#)
            .contains(r#"{"model":"small","user":"default/acme""#)
    );
    assert!(explain("{").contains("refuses with 400: The request body is not valid JSON"));
}
