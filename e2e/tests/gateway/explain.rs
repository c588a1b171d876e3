//! What `keygate explain` says of policies, on the recipes.

use keygate_e2e::manifest::{api, subscription};
use keygate_e2e::{Connection, Dev, Run, checkout, keygate, tool};

fn explain(call: &str) -> String {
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
