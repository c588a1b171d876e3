//! `onError`: policies on the responses that the gateway makes itself.

use keygate_e2e::manifest::{api, key_header, known_subscription, product};
use keygate_e2e::{Backend, Connection, Dev, Http2, free_address};
use serde_json::json;

use crate::{KEY, open, start, text};

const REPORT: &str = r#"{setBody: {bodyExpression: '{"reason": error.reason, "message": error.message,
    "section": error.section, "policy": error.policy, "status": response.status}'}}"#;

fn mark(scope: &str) -> String {
    format!("{{setHeader: {{name: X-Scopes, values: [{scope}], existsAction: Append}}}}")
}

fn with_global(policies: &str, manifests: &[String]) -> (Dev, Backend) {
    let backend = Backend::default();
    let (manifests, files) = (text(&backend, manifests), [("global.yaml", policies)]);
    (Dev::start_with(&manifests, &files, "--global-policies global.yaml"), backend)
}

#[test]
fn it_runs_in_the_scopes_that_are_known_and_never_on_a_backends_response_or_a_given_one() {
    let operations = format!(
        "operations: [{{name: all, method: GET, urlTemplate: '/*', policies: {{onError: [{}], inbound: [
          {{when: 'request.path == \"/a/given\"', returnResponse: {{status: 418}}}},
          {{checkHeader: {{name: X-Pass}}}}]}}}}]",
        mark("operation")
    );
    let (dev, _backend) = with_global(
        &format!("onError: [{}]", mark("global")),
        &[
            api("a", &format!("{operations}, policies: {{onError: [{}]}}", mark("api"))),
            product(
                "p",
                &format!("apis: [{{name: a}}], policies: {{onError: [{}]}}", mark("product")),
            ),
            known_subscription("s", "product p", ""),
            known_subscription("out", "product p", "state: Suspended"),
        ],
    );
    let suspended = key_header("out-key-1");
    for (path, headers, status, scopes) in [
        ("/none", &[KEY][..], 404, "global"),
        ("/a/x", &[], 401, "global, api"),
        ("/a/x", &[suspended.as_str()], 401, "global, api"),
        ("/a/x", &[KEY], 401, "global, product, api, operation"),
        ("/a/given", &[KEY], 418, ""),
        ("/a/x", &[KEY, "X-Pass: 1", "Want-Status: 500"], 500, ""),
    ] {
        let response = dev.get(path, headers);
        let found = (response.status, response.header("x-scopes").unwrap_or_default());
        assert_eq!(found, (status, scopes.into()), "{path} {headers:?}");
    }
    let mut unreadable = Connection::open(dev.address);
    unreadable.send("GET /a/x HTTP/1.1\r\nHost: h\r\nContent-Length: x\r\n\r\n");
    let response = unreadable.response().unwrap();
    assert_eq!((response.status, response.header("x-scopes").unwrap()), (400, "global".into()));
}

#[test]
fn it_reads_the_reason_the_message_the_section_and_the_policy() {
    let with = |name, policies: &str| open(name, &format!("policies: {{{policies}}}"));
    let (dev, _backend) = with_global(
        &format!("onError: [{REPORT}]"),
        &[
            with(
                "header",
                "inbound: [{checkHeader: {name: X, failedStatus: 400, failedMessage: 'Send \"X\"'}}]",
            ),
            api("quota", "policies: {inbound: [{quota: {calls: 1}}]}"),
            known_subscription("s", "api quota", ""),
            with("late", "outbound: [{setHeader: {name: X, expression: 'int(header(\"N\"))'}}]"),
            open("down", &format!("serviceUrl: 'http://{}'", free_address())),
        ],
    );
    assert_eq!(dev.get("/quota", &[KEY]).status, 200);
    for (path, status, section, policy, message) in [
        ("/none", 404, "inbound", "", "Resource not found"),
        ("/header", 400, "inbound", "checkHeader", "Send \"X\""),
        ("/quota", 403, "inbound", "quota", "Out of call volume quota."),
        ("/down", 502, "backend", "", "No valid answer came from the backend"),
        ("/late", 500, "outbound", "setHeader", "A policy of the API has failed"),
    ] {
        let path = format!("{path}/asked");
        let key = &[KEY][..usize::from(policy == "quota")];
        let response = dev.get(&path, key);
        let reason = &dev.logged(&path)["reason"];
        let expected = json!({"reason": reason, "message": message, "section": section, "policy": policy, "status": status});
        assert_eq!((response.status, response.json()), (status, expected));
        assert_eq!(Http2::open(dev.address).get(&path, key).body, response.body);
    }
}

#[test]
fn a_stranger_learns_neither_whose_key_it_is_nor_why_it_fails() {
    let spy = r#"{setBody: {bodyExpression: '[error.reason, error.message, subscription, owner, product,
        header("Ocp-Apim-Subscription-Key"), query("subscription-key"), header("X-Keygate-Subscription")]'}}"#;
    let (dev, _backend) = start(
        &[
            api("a", &format!("policies: {{onError: [{spy}]}}")),
            api("b", ""),
            known_subscription("out", "api a", "state: Suspended, owner: someone"),
            known_subscription("old", "api a", "expiresAt: '2020-01-01T00:00:00Z'"),
            known_subscription("other", "api b", ""),
        ],
        "",
    );
    let guess = dev.get("/a", &[&key_header("guess")]);
    assert_eq!(guess.json()[0], "invalid_key");
    assert_eq!(guess.json().as_array().unwrap()[2..], [""; 6]);
    for key in ["out-key-1", "old-key-1", "other-key-1"] {
        assert_eq!(dev.get("/a", &[&key_header(key)]).body, guess.body, "{key}");
        assert_eq!(dev.get(&format!("/a?subscription-key={key}"), &[]).body, guess.body, "{key}");
    }
    assert_eq!(dev.get("/a", &[]).json()[0], "missing_key");
}

#[test]
fn it_sees_the_calls_variables_and_keeps_the_refusals_own_headers() {
    let policies = r#"policies: {
        inbound: [{setVariable: {name: plan, expression: '"free"'}}, {rateLimit: {calls: 1, renewalPeriod: 1h}}],
        onError: [{when: 'error.reason == "rate_limit"', setStatus: {status: 402}},
          {setVariable: {name: advice, expression: '"Leave the " + vars.plan + " plan"'}},
          {setBody: {bodyExpression: 'vars.advice + " " + string(response.status)'}},
          {setLogField: {name: plan, expression: vars.plan}}]}"#;
    let (dev, backend) = start(&[api("a", policies), known_subscription("s", "api a", "")], "");
    assert_eq!(dev.get("/a", &[KEY]).status, 200);
    let response = dev.get("/a/second", &[KEY]);
    assert_eq!((response.status, &*response.body), (402, "Leave the free plan 402"));
    assert_eq!(response.header("content-type").unwrap(), "text/plain; charset=utf-8");
    assert!(response.header("retry-after").is_some());
    assert_eq!(response.header("x-ratelimit-remaining").unwrap(), "0");
    let line = dev.logged("/a/second");
    let logged = json!([line["status"], line["reason"], line["outcome"], line["fields"]]);
    assert_eq!(logged, json!([402, "rate_limit", "refused", {"plan": "free"}]));
    assert_eq!(backend.take().len(), 1);
}

#[test]
fn if_it_fails_the_first_response_stands() {
    let failing = format!(
        "policies: {{onError: [{{setStatus: {{status: 200}}}}, {}, {{setBody: {{body: fine}}}},
          {{setVariable: {{name: number, expression: 'int(header(\"N\"))'}}}}]}}",
        mark("api")
    );
    let (dev, _backend) = start(&[api("a", &failing), api("plain", "")], "");
    assert_eq!(dev.get("/a", &["N: 1"]).body, "fine");
    let (response, plain) = (dev.get("/a/failed", &[]), dev.get("/plain", &[]));
    assert_eq!((response.status, &response.body), (401, &plain.body));
    assert_eq!(response.header("x-scopes"), None);
    let line = dev.logged("/a/failed");
    assert_eq!(line["reason"], "missing_key");
    assert!(
        line["onErrorFailed"].as_str().unwrap().starts_with("api:default/a onError[3]: "),
        "{line}"
    );
}

#[test]
fn return_response_ends_it_and_nothing_reaches_a_backend() {
    let policies = format!(
        "policies: {{onError: [{{returnResponse: {{status: 302, headers: {{Location: /sign-up}}}}}}, {}]}}",
        mark("late")
    );
    let (dev, backend) = start(&[api("a", &policies)], "");
    let response = dev.get("/a", &[]);
    assert_eq!((response.status, response.header("location").unwrap()), (302, "/sign-up".into()));
    assert_eq!([response.header("x-scopes"), response.header("www-authenticate")], [None, None]);
    assert_eq!(dev.logged("/a")["outcome"], "refused");
    assert!(backend.take().is_empty());
}

#[test]
fn a_grpc_client_still_gets_a_grpc_status_and_a_head_request_no_body() {
    let policies = format!(
        "policies: {{onError: [{REPORT}, {}, {{setStatus: {{status: 403}}}}]}}",
        mark("api")
    );
    let (dev, _backend) = start(&[api("a", &policies)], "");
    let client = Http2::open(dev.address);
    let grpc =
        client.begin("POST", "/a/Call", &["content-type: application/grpc"]).response().unwrap();
    assert_eq!((grpc.status, &*grpc.body), (200, ""));
    let headers =
        ["grpc-status", "content-type", "x-scopes"].map(|name| grpc.header(name).unwrap());
    assert_eq!(headers, ["7", "application/grpc", "api"]);

    let mut connection = Connection::open(dev.address);
    assert_eq!(connection.call("HEAD", "/a", &[], "").status, 403);
    assert_eq!(connection.call("GET", "/a", &[], "").json()["status"], 401);
    assert_eq!(client.begin("HEAD", "/a", &[]).response().unwrap().body, "");
}
