//! The `sendRequest` policy.

use keygate_e2e::manifest::{api, credential, key_header, known_subscription, product};
use keygate_e2e::{Backend, Connection, Dev, Run, free_address, keygate, until};
use serde_json::json;

use crate::framing::accept;
use crate::{KEY, begin, inbound, open, reply, scripted, start, text};

/// An Api's spec with the backend `side`, whose fields are `side`. A policy's `path` would be taken
/// for the Api's, so these tests give `pathExpression`.
fn with_side(side: &str, policies: &str) -> String {
    format!("serviceUrl: 'http://$BACKEND', backends: [{{name: side, {side}}}], {policies}")
}

#[test]
fn it_sends_only_what_is_named_with_its_backends_credentials_and_the_variable_has_the_response() {
    let accounts = Backend::default();
    accounts.serve("/v1/standing/default%2Fann", "\u{feff}{\"paid\": true, \"plan\": [\"gold\"]}");
    let side = format!(
        "serviceUrl: 'http://{}/v1', protocol: Http2, credentials: {{query: [{{name: code, secretName: login, key: side}}]}}",
        accounts.address
    );
    let policies = r#"backend: {credentials: {headers: [{name: X-Own, secretName: login, key: own}]}}, policies: {
      inbound: [
        {sendRequest: {backend: side, pathExpression: '"/standing/" + owner + "?of=" + query("of")', variable: account,
           headers: [{name: want-header-x-seen, expression: 'header("Named")'}, {name: want-header-link, values: ['/?code=side-secret']}],
           bodyExpression: '{"who": subscription}'}},
        {when: 'vars.account.status != 200 || vars.account.json == null || !vars.account.json.paid', returnResponse: {status: 402, bodyExpression: vars.account.body}},
        {setHeader: {name: X-Plan, expression: 'vars.account.json.plan[0] + vars.account.headers["x-seen"] + string("link" in vars.account.headers)'}}],
      outbound: [{sendRequest: {backend: side, method: PUT, pathExpression: '"/told"', bodyExpression: response.status}}]}"#;
    let (dev, backend) = start(
        &[
            api("a", &with_side(&side, policies)),
            credential("login", json!({"own": "own-secret", "side": "side-secret"})),
            known_subscription("s", "api a", "owner: ann"),
            known_subscription("t", "api a", "owner: bob"),
        ],
        "",
    );
    assert_eq!(dev.get("/a?of=1%262", &[KEY, "Named: n", "Cookie: c"]).status, 200);
    let mut seen = Vec::new();
    until("both have arrived", || {
        seen.extend(accounts.take());
        seen.len() == 2
    });
    let lines = seen.iter().map(|own| format!("{} {} {}", own.method, own.target, own.body));
    assert_eq!(
        lines.collect::<Vec<_>>(),
        [
            r#"POST /v1/standing/default%2Fann?of=1%262&code=side-secret {"who":"default/s"}"#,
            "PUT /v1/told?code=side-secret 200"
        ]
    );
    let names = [
        "content-length",
        "content-type",
        "user-agent",
        "via",
        "want-header-link",
        "want-header-x-seen",
    ];
    assert_eq!(seen[0].headers.keys().collect::<Vec<_>>(), names);
    let own = backend.only();
    assert!(
        own.header("x-plan") == Some("goldnfalse") && !format!("{own:?}").contains("side-secret")
    );

    let unpaid = dev.get("/a", &[&key_header("t-key-1")]);
    assert_eq!((unpaid.status, &*unpaid.body, backend.take().len()), (402, "backend", 0));
}

#[test]
fn a_failure_gives_502_or_504_or_a_null_and_a_callers_value_stays_in_its_segment() {
    let side = Backend::default();
    let (up, down) = (
        format!("serviceUrl: 'http://{}/base'", side.address),
        format!("serviceUrl: 'http://{}'", free_address()),
    );
    let with = |name, side: &str, fields: &str| {
        let send = format!(
            r#"{{sendRequest: {{backend: side, pathExpression: '"/" + query("p")', variable: v, {fields}}}}}"#
        );
        let policies =
            inbound(&format!("{send}, {{when: vars.v == null, returnResponse: {{status: 418}}}}"));
        open(name, &format!("maxBodyBytes: 100000, {}", with_side(side, &policies)))
    };
    let denied = format!("serviceUrl: 'http://127.0.0.2:{}'", side.address.port());
    let pool = format!(
        "pool: [{{name: down}}, {{name: up, priority: 2}}]}}, {{name: down, {down}}}, {{name: up, {up}"
    );
    let (dev, _backend) = start(
        &[
            with("a", &up, ""),
            with("slow", &up, "timeout: 50ms"),
            with("down", &down, ""),
            with("ignores", &down, "ignoreError: true"),
            with("denied", &denied, ""),
            with("pool", &pool, ""),
        ],
        "--extra-deny-range 127.0.0.2/32",
    );
    for (path, value, status, error) in [
        ("/slow/1", "hang", 504, "did not answer in time"),
        ("/slow/2", "events", 504, "did not answer in time"),
        ("/a/3", "flood", 502, "larger than the Api's maxBodyBytes"),
        ("/down", "x", 502, "api:default/down inbound[0]: backend side: cannot connect"),
        ("/denied", "x", 502, "in a denied range"),
        ("/ignores", "x", 418, ""),
        ("/pool", "x", 200, ""),
        ("/a/4", "..", 400, ""),
        ("/a/5", "a/b?c", 200, ""),
    ] {
        assert_eq!(dev.get(&format!("{path}?p={value}"), &[]).status, status, "{path}");
        let line = dev.logged(path);
        assert!(line["error"].as_str().unwrap_or_default().contains(error), "{line}");
        assert_eq!(line["outcome"] == "failed", status > 500, "{line}");
    }
    assert_eq!(side.take().last().unwrap().target, "/base/a%2Fb%3Fc");
}

#[test]
fn its_cache_is_by_policy_url_and_key_and_a_caller_past_a_limit_causes_no_call_out() {
    let side = Backend::default();
    let send = r#"{sendRequest: {backend: side, pathExpression: '"/p?" + query("url")', variable: v,
        headers: [{name: want-status, expression: 'query("status")'}], cache: {key: owner, duration: 1h}}}"#;
    let policies = inbound(&format!("{{quota: {{calls: 6}}}}, {send}, {send}"));
    let spec = with_side(&format!("serviceUrl: 'http://{}'", side.address), &policies);
    let owners = [("s", "owner: ann"), ("t", "owner: ann"), ("u", "owner: bob"), ("v", "")];
    let subscriptions = owners.map(|(name, owner)| known_subscription(name, "api a", owner));
    let (dev, _backend) = start(&[api("a", &spec), subscriptions.concat()], "");
    for (who, query, sent) in [
        ("s", "status=200", 2),
        ("s", "status=200", 0),
        ("t", "status=200", 0),
        ("u", "status=200", 2),
        ("v", "status=200", 2),
        ("v", "status=200", 2),
        ("s", "status=200&url=a", 2),
        ("s", "status=503&url=b", 2),
        ("s", "status=404&url=b", 2),
        ("s", "status=200&url=b", 2),
        ("s", "status=200&url=past-the-quota", 0),
    ] {
        dev.get(&format!("/a?{query}"), &[&key_header(&format!("{who}-key-1"))]);
        assert_eq!(side.take().len(), sent, "{who} {query}");
    }
    assert_eq!(dev.metric("keygate_gateway_call_outs_total cached"), 4.0);
}

#[test]
fn a_key_that_is_revoked_during_the_wait_never_reaches_the_backend() {
    let ((side, url), backend) = (scripted(), Backend::default());
    let spec = with_side(
        &format!("serviceUrl: {url}"),
        &inbound("{sendRequest: {backend: side, variable: v}}"),
    );
    let manifests =
        |state| text(&backend, &[api("a", &spec), known_subscription("s", "api a", state)]);
    let dev = Dev::start(&manifests(""), "");
    let (mut client, (mut back, _)) = (begin(&dev, "/a"), accept(&side));
    dev.edit(&manifests("state: Suspended"));
    std::io::Write::write_all(back.0.get_mut(), reply(200, "").as_bytes()).ok();
    assert_eq!((client.response().unwrap().status, backend.take().len()), (401, 0));
}

#[test]
fn with_no_variable_nothing_waits_and_a_full_queue_drops_it() {
    let side = Backend::default();
    let send = inbound("{sendRequest: {backend: side, pathExpression: '\"/hang\"', timeout: 1h}}");
    let (dev, _backend) = start(
        &[open(
            "a",
            &with_side(&format!("serviceUrl: 'http://{}', protocol: Http2", side.address), &send),
        )],
        "",
    );
    let mut client = Connection::open(dev.address);
    assert!((0..300).all(|_| client.call("GET", "/a", &[], "").status == 200));
    assert_eq!(dev.metric("keygate_gateway_call_outs_total dropped"), 44.0);
}

#[test]
fn a_call_out_to_its_own_api_ends() {
    let (dev, backend) = start(&[open("a", "")], "");
    let send = "{sendRequest: {backend: side, pathExpression: request.path, variable: v, headers: [{name: Via, existsAction: Delete}]}},
        {returnResponse: {bodyExpression: 'string(vars.v.status) + \" \" + vars.v.body'}}";
    let spec = with_side(&format!("serviceUrl: 'http://{}'", dev.address), &inbound(send));
    dev.edit(&text(&backend, &[open("a", &spec)]));
    assert!(dev.get("/a", &[]).body.starts_with("200 200 508 "));
}

#[test]
fn check_refuses_what_cannot_work_and_explain_does_not_guess_a_response() {
    let in_api = |fields: &str| {
        let spec = with_side(
            "serviceUrl: 'http://b'",
            &inbound(&format!("{{sendRequest: {{{fields}}}}}")),
        );
        api("a", &format!("path: a, {spec}")).replace("$BACKEND", "a")
    };
    for (manifest, complaint) in [
        (in_api("backend: other"), "sendRequest.backend: add a backend called other"),
        (in_api("backend: side, path: 'http://elsewhere/'"), "sendRequest.path: write a path"),
        (in_api("backend: side, path: /a, pathExpression: api"), "and not both"),
        (in_api("backend: side, cache: {key: owner, duration: 1s}"), "cache: give a variable"),
        (in_api("backend: side, timeout: 0s"), "timeout: write one from 1ms"),
        (
            in_api("backend: side, headers: [{name: X-Keygate-Owner, values: [a]}]"),
            "headers[0].name",
        ),
        (in_api("backend: side, headers: [{name: A}]"), "headers[0].values"),
        (
            product("p", "policies: {outbound: [{sendRequest: {backend: a}}]}"),
            "move sendRequest to an Api",
        ),
        (product("p", &inbound("{cache: {duration: 1s}}")), "move cache to an Api"),
    ] {
        let checked = keygate().words("check -").feed(manifest);
        assert!(checked.code == 1 && checked.out.contains(complaint), "{checked:?}");
    }
    let text = crate::explain::explain(r#"GET /call-out -H "$ACME""#);
    for line in [
        "would send GET /standing/default%2Facme\n",
        "returnResponse status=402 (inbound, Api default/call-out) depends on a call-out's response",
        "Status     the backend's, unless a call-out's response leads to another\n",
    ] {
        assert!(text.contains(line), "{text}");
    }
}
