use keygate_e2e::Connection;
use keygate_e2e::manifest::{api, known_subscription};

use crate::{KEY, inbound, open, start};

#[test]
fn each_exists_action_does_the_same_to_headers_and_to_the_query() {
    let cases = [
        ("Override", "new, é &", "a=%2f+&z&x=new&x=%C3%A9%20%26"),
        ("Append", "old, new, é &", "a=%2f+&%78=old&z&x=new&x=%C3%A9%20%26"),
        ("Skip", "old", "a=%2f+&%78=old&z"),
        ("Delete", "", "a=%2f+&z"),
    ];
    let apis = cases.map(|(action, ..)| {
        let fields = format!("{{name: x, existsAction: {action}, values: [{}]}}", if action == "Delete" { "" } else { "new, 'é &'" });
        let policies = format!("inbound: [{{setHeader: {fields}}}, {{setQueryParameter: {fields}}}], outbound: [{{setHeader: {fields}}}]");
        open(&action.to_lowercase(), &format!("policies: {{{policies}}}"))
    });
    let (dev, backend) = start(&apis, "");
    for (action, header, query) in cases {
        let response =
            dev.get(&format!("/{action}?a=%2f+&%78=old&z"), &["X: old", "Want-Header-X: old"]);
        let seen = backend.only();
        assert_eq!(
            (seen.header("x").unwrap_or_default(), &seen.target),
            (header, &format!("/?{query}"))
        );
        assert_eq!(response.header("x").unwrap_or_default(), header);
    }
    dev.get("/skip", &[]);
    assert_eq!(backend.only().target, "/?x=new&x=%C3%A9%20%26");
}

#[test]
fn remove_subscription_key_removes_it_under_the_apis_own_names() {
    let spec = format!(
        "subscriptionKeyParameterNames: {{header: X-Key, query: k}}, {}",
        inbound("{removeSubscriptionKey: {}}")
    );
    let (dev, backend) = start(&[api("a", &spec), known_subscription("s", "api a", "")], "");
    for (sent, forwarded) in [("?k=s-key-2", "/"), ("?a=%20&%6B=s-key-2&kk=1", "/?a=%20&kk=1")] {
        dev.get(&format!("/a{sent}"), &["X-Key: s-key-1"]);
        let seen = backend.only();
        assert_eq!((seen.target.as_str(), seen.header("x-key")), (forwarded, None));
    }
}

#[test]
fn the_ip_filter_believes_only_trusted_proxies() {
    let filter = |action: &str| {
        open(
            &action.to_lowercase(),
            &inbound(&format!(
                "{{ipFilter: {{action: {action}, addresses: [192.0.2.0/24, 192.0.2.7, '2001:db8::/32', 10.0.0.1]}}}}"
            )),
        )
    };
    let apis = [filter("Allow"), filter("Forbid")];
    let ((trusting, _backend), (wary, _other)) =
        (start(&apis, "--trusted-proxy 127.0.0.0/8"), start(&apis, ""));
    for (client, expected) in [
        ("192.0.2.200", [200, 403]),
        ("10.0.0.1", [200, 403]),
        ("2001:db8::9", [200, 403]),
        ("192.0.3.0", [403, 200]),
        ("192.0.2.1, 198.51.100.1", [403, 200]),
        ("unknown", [403, 403]),
    ] {
        let header = format!("X-Forwarded-For: {client}");
        assert_eq!(
            ["/allow", "/forbid"].map(|path| trusting.get(path, &[&header]).status),
            expected,
            "{client}"
        );
        assert_eq!(["/allow", "/forbid"].map(|path| wary.get(path, &[&header]).status), [403, 200]);
    }
    assert_eq!(wary.get("/allow", &[]).body, r#"{ "statusCode": 403, "message": "Forbidden" }"#);
}

#[test]
fn check_header_wants_every_line_right_and_keeps_its_message_as_text() {
    let strict = r#"{checkHeader: {name: X, values: [Zoë, b], failedStatus: 418, failedMessage: "no \"X\"\n</é>"}}"#;
    let lax = "{checkHeader: {name: X, values: [Zoë], ignoreCase: true}}";
    let (dev, _backend) =
        start(&[open("strict", &inbound(strict)), open("lax", &inbound(lax))], "");
    for (lines, expected) in [
        (&["X: Zoë"][..], [200, 200]),
        (&["X: ZOË"], [418, 200]),
        (&["X: Zoë", "X: c"], [418, 401]),
        (&[], [418, 401]),
    ] {
        assert_eq!(
            ["/strict", "/lax"].map(|path| dev.get(path, lines).status),
            expected,
            "{lines:?}"
        );
    }
    assert_eq!(dev.get("/strict", &[]).json()["message"], "no \"X\"\n</é>");
}

#[test]
fn a_preflight_needs_no_key_and_refusals_carry_cors_headers() {
    let cors = inbound(
        "{cors: {allowedOrigins: ['https://app.test'], allowedMethods: [GET, PUT], allowedHeaders: [X-Mine],
          exposeHeaders: [X-Total], allowCredentials: true, maxAge: 10m}}",
    );
    let wider = inbound("{cors: {allowedOrigins: ['*'], allowedMethods: ['*']}}");
    let operations = format!(
        "operations: [{{name: put, method: PUT, urlTemplate: /, {wider}}}, {{name: get, method: GET, urlTemplate: /x}}]"
    );
    let manifests = [
        api("a", &format!("{cors}, {operations}")),
        api("plain", ""),
        open("public", &wider),
        known_subscription("s", "api a", ""),
    ];
    let (dev, backend) = start(&manifests, "");
    let preflight = |path, origin: &str, method: &str, headers: &str| {
        let lines = [
            format!("Origin: {origin}"),
            format!("Access-Control-Request-Method: {method}"),
            format!("Access-Control-Request-Headers: {headers}"),
        ];
        Connection::open(dev.address).call(
            "OPTIONS",
            path,
            &lines.each_ref().map(String::as_str),
            "",
        )
    };
    let response =
        preflight("/a/x", "https://app.test", "GET", "x-mine, ocp-apim-subscription-key");
    let told = ["allow-origin", "allow-methods", "allow-headers", "allow-credentials", "max-age"];
    let told = told.map(|name| response.header(&format!("access-control-{name}")).unwrap());
    assert_eq!(
        (response.status, told),
        (
            200,
            ["https://app.test", "GET", "x-mine, ocp-apim-subscription-key", "true", "600"]
                .map(String::from)
        )
    );
    for (path, origin, method, headers, status) in [
        ("/a", "https://app.test", "PUT", "", 200),
        ("/a", "https://app.test.evil.test", "PUT", "", 403),
        ("/a/x", "https://app.test", "GET", "x-other", 403),
        ("/a/x", "https://app.test", "DELETE", "", 404),
        ("/plain", "https://app.test", "GET", "", 401),
    ] {
        let response = preflight(path, origin, method, headers);
        assert_eq!(
            (response.status, response.header("access-control-allow-origin").is_some()),
            (status, status == 200),
            "{path} {origin}"
        );
    }
    assert!(backend.take().is_empty());

    for (path, key, status) in [("/a/x", KEY, 200), ("/a/x", "No-Key: 1", 401), ("/a/y", KEY, 404)]
    {
        let response =
            dev.get(path, &["Origin: https://app.test", key, "Want-Header-Vary: Accept"]);
        assert_eq!(
            (response.status, response.header("access-control-allow-origin").unwrap()),
            (status, "https://app.test".into())
        );
        assert_eq!(response.header("access-control-expose-headers").unwrap(), "X-Total");
        assert_eq!(
            response.header("vary").unwrap(),
            if status == 200 { "Accept, Origin" } else { "Origin" }
        );
    }
    let stranger = ["Origin: https://other.test", "Want-Header-Access-Control-Allow-Origin: *"];
    assert_eq!(
        dev.get("/a/x", &[stranger[0], stranger[1], KEY]).header("access-control-allow-origin"),
        None
    );
    assert_eq!(
        dev.get("/public", &stranger[..1]).header("access-control-allow-origin").unwrap(),
        "*"
    );
}

#[test]
fn policies_see_and_replace_the_headers_that_the_gateway_adds() {
    let checking = inbound("{checkHeader: {name: X-Keygate-Api, values: [default/checks]}}");
    let setting = inbound("{setHeader: {name: X-Forwarded-Proto, values: [https]}}");
    let (dev, backend) = start(&[open("checks", &checking), open("sets", &setting)], "");
    for (path, scheme) in [("/checks", "http"), ("/sets", "https")] {
        assert_eq!(dev.get(path, &[]).status, 200);
        assert_eq!(backend.only().headers["x-forwarded-proto"], scheme);
    }
}
