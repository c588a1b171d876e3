//! What `keygate explain` says of policies, on the recipes.

use keygate_e2e::manifest::{api, key_header, known_subscription, product, subscription};
use keygate_e2e::{Backend, Connection, Dev, Run, checkout, keygate, tool};

pub(crate) fn explain(call: &str) -> String {
    let (mut shell, state) = (tool("sh"), tempfile::tempdir().unwrap());
    let line = format!(
        ". examples/policies/callers.env; \"$0\" explain -f examples/policies --state-dir \"$1\" {call}"
    );
    shell
        .current_dir(checkout(""))
        .args(["-c", &line])
        .arg(keygate().get_program())
        .arg(state.path())
        .run()
        .ok()
}

#[test]
fn explain_shows_which_policies_run_and_the_backends_request_with_credentials_masked() {
    for (call, lines) in [
        (
            r#"GET '/together/42?page=2' -H "$ACME" -H "$GOLD""#,
            &[
                "Decision   admitted\n",
                "Status     the backend's\n",
                "key=jwt.sub window=Sliding (inbound, Api default/together) is skipped",
                "Backend    http://orders:8080/v2/orders/42\n",
                "Request    GET /v2/orders/42?view=short&page=2\n",
                " x-user: gold-user\n",
                " authorization: Bearer *** (from Secret orders-login)\n",
                " ocp-apim-subscription-key: ***\n",
            ][..],
        ),
        (
            "GET '/together/42?subscription-key=acme-example-key' -H 'X-Canary: 1'",
            &[
                "Decision   refused with 401 (jwt_missing)",
                "validateJwt (inbound, Api default/together) refuses with 401",
                "Backend    http://orders-canary:8080/v2/orders/42\n",
                "?view=short&subscription-key=***\n",
            ],
        ),
        ("TRACE /oauth2 -s acme", &["refused with 405 (trace_refused)", "Nothing is sent."]),
        ("DELETE /rewrite/orders/1 -s acme", &["Request    POST /legacy/cancel?order=1\n"]),
        ("GET /retired/v1 -s acme -o json", &[r#""status": 410"#, r#""backend": null"#]),
    ] {
        let text = explain(call);
        assert!(
            lines.iter().all(|line| text.contains(line)) && !text.contains("example-"),
            "{text}"
        );
    }
}

#[test]
fn explain_prints_the_status_that_the_gateway_gives() {
    let manifests = "
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: a}
spec:
  path: a
  serviceUrl: http://backend
  operations: [{name: get, method: GET, urlTemplate: /}]
  policies: {inbound: [cors: {allowedOrigins: ['https://app.test']}]}
---
apiVersion: keygate.dev/v1alpha1
kind: Api
metadata: {name: open}
spec:
  path: open
  serviceUrl: http://backend
  subscriptionRequired: false
  policies:
    inbound:
      - checkHeader: {name: X-Version, failedStatus: 400}
      - {when: 'int(header(\"X-Version\")) == 1', returnResponse: {status: 410}}
";
    let dev = Dev::start(manifests, "--echo");
    let (ours, theirs) = ("Origin: https://app.test", "Origin: https://other.test");
    let (get, put) = ("Access-Control-Request-Method: GET", "Access-Control-Request-Method: PUT");
    for (method, path, headers, status, exit) in [
        ("GET", "/a", &[][..], 401, 1),
        ("GET", "/b", &[], 404, 1),
        ("OPTIONS", "/a", &[ours, get], 200, 0),
        ("OPTIONS", "/a", &[theirs, get], 403, 1),
        ("OPTIONS", "/a", &[ours, put], 404, 1),
        ("OPTIONS", "/open", &[ours, get], 400, 0),
        ("GET", "/open", &["X-Version: 1"], 410, 0),
        ("GET", "/open", &["X-Version: one"], 500, 0),
    ] {
        let mut explain = keygate();
        explain.current_dir(dev.path("")).words("explain -f manifests.yaml --state-dir state");
        explain.args([method, path]).args(headers.iter().flat_map(|header| ["-H", header]));
        let told = explain.run();
        let real = Connection::try_open(dev.address).unwrap().try_call(method, path, headers, "");
        assert_eq!((real.unwrap().status, told.code), (status, exit), "{told:?}");
        assert!(told.out.contains(&format!("Status     {status}\n")), "{told:?}");
    }
}

#[test]
fn explain_names_what_is_missing_and_calls_a_refusal_one() {
    let spec = "serviceUrl: 'http://a', operations: [{name: find, method: GET, urlTemplate: '/find?q={q}'}],
        policies: {inbound: [{ipFilter: {action: Allow, addresses: [10.0.0.1]}}]}";
    let supplied = subscription("old", "api a", "keys: {from: {secretName: given}}");
    let manifests = api("a", spec) + &subscription("s", "api a", "") + &supplied;
    let state = tempfile::tempdir().unwrap();
    for (call, exit, text) in [
        ("GET /a/find?q=1 -s typo", 1, "there is no Subscription default/typo in these files"),
        ("GET /a/find?q=1 -s old", 1, "Secret default/given, which is not in these files"),
        ("GET /a/find -s s", 1, "a query parameter that its urlTemplate requires: /find?q={q}"),
        ("PUT /a/find -s s", 1, "none has this method and path"),
        ("GET /a/find?q=1 -s s", 0, "Decision   refused with 403 (ip_filter)"),
    ] {
        let mut explain = keygate();
        explain.words("explain -f - --state-dir").arg(state.path());
        let told = explain.words(call).feed(&manifests);
        assert!(told.code == exit && (told.out.clone() + &told.err).contains(text), "{told:?}");
    }
}

#[test]
fn explain_gives_policies_the_headers_that_the_gateway_does() {
    let backend = Backend::default();
    let guard = "policies: {inbound: [{setHeader: {name: X-Who, expression: 'header(\"X-Keygate-Subscription\") + header(\"X-Keygate-Owner\")'}},
        {setHeader: {name: X-Saw, expression: 'header(\"Ocp-Apim-Subscription-Key\") == \"\"'}}]}";
    let manifests = [
        api("a", guard),
        known_subscription("s", "api a", ""),
        known_subscription("keygate-system/all", "allApis", ""),
    ];
    let dev = Dev::start(&crate::text(&backend, &manifests), "");
    for key in ["s-key-1", "all-key-1"] {
        let headers = [&key_header(key), "X-Keygate-Owner: forged"];
        assert_eq!(dev.get("/a", &headers).status, 200);
        let mut explain = keygate();
        explain
            .current_dir(dev.path(""))
            .words("explain -f manifests.yaml --state-dir state GET /a");
        let told = explain.args(headers.iter().flat_map(|header| ["-H", header])).run().ok();
        let sent = backend.only();
        for name in ["x-who", "x-saw"] {
            assert!(told.contains(&format!(" {name}: {}\n", sent.header(name).unwrap())), "{told}");
        }
        let has_key = sent.header("ocp-apim-subscription-key").is_some();
        assert_eq!(
            [has_key, told.contains("ocp-apim-subscription-key: ***")],
            [key == "s-key-1"; 2]
        );
        assert!(!told.contains("forged") && !told.contains(key), "{told}");
    }
}

#[test]
fn explain_gives_the_status_that_on_error_leaves() {
    let policies = "policies: {onError: [{when: 'error.reason == \"missing_key\"', setStatus: {status: 402}}]}";
    let dev = Dev::start(&api("a", policies).replace("$BACKEND", "b.test"), "");
    let mut explain = keygate();
    explain.current_dir(dev.path("")).words("explain -f manifests.yaml --state-dir state GET /a");
    let told = explain.run().out;
    assert_eq!(dev.get("/a", &[]).status, 402);
    assert!(
        told.contains("Status     402\n")
            && told.contains("setStatus 402 (onError, Api default/a)"),
        "{told}"
    );
    let admitted = explain.words("-s keygate-system/all-access").run().out;
    assert!(admitted.contains("default/a) runs only on an error, when error.reason"), "{admitted}");
}

#[test]
fn check_warns_of_what_no_policy_in_any_scope_provides() {
    let reads = |text: &str| format!("{{setHeader: {{name: X, expression: '{text}'}}}}");
    let sets = "{setVariable: {name: plan, expression: '1'}}";
    let offer = product("p", &format!("apis: [{{name: a}}], policies: {{inbound: [{sets}]}}"));
    for (expression, warning) in [
        ("vars.plan", ""),
        ("vars.typo", "no earlier policy sets vars.typo"),
        ("vars[\"typo\"]", "no earlier policy sets vars.typo"),
        ("vars.late", "no earlier policy sets vars.late"),
        ("vars.?typo.orValue(1)", ""),
        ("has(vars.typo) ? vars.typo : 1", ""),
        ("request.params.id", ""),
        ("request.params.typo", "no urlTemplate here has the parameter typo"),
        ("jwt.sub", "no earlier policy sets jwt"),
    ] {
        let spec = format!(
            "serviceUrl: 'http://a', operations: [{{name: get, method: GET, urlTemplate: '/{{id}}'}}],
             policies: {{inbound: [{}, {}]}}",
            reads(expression),
            sets.replace("plan", "late"),
        );
        let told = keygate().words("check -").feed(api("a", &spec) + &offer).ok();
        let field = "spec.policies.inbound[0].setHeader.expression: ";
        assert_eq!(
            told.contains(&format!("{field}{warning}")),
            !warning.is_empty(),
            "{expression}\n{told}"
        );
    }
}
