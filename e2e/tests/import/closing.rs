//! What cannot be carried closes what it belongs to, and no call reaches the backend.

use keygate_e2e::until;
use serde_json::json;

use crate::{Export, header, inbound, key};

const GUARD: &str = r#"<validate-client-certificate validate-revocation="true" />"#;

#[test]
fn a_guard_with_no_equivalent_closes_its_scope_wherever_it_stands() {
    let export = Export::new();
    let in_a_branch = format!(
        r#"<choose><when condition="@(context.Request.Method == "PUT")">{GUARD}</when></choose>"#
    );
    let in_a_condition = r#"<choose><when condition="@(!context.Request.Certificate.Verify())"><return-response /></when></choose>"#;
    let forms =
        [GUARD, &in_a_branch, in_a_condition, r#"<include-fragment fragment-id="guard" />"#];
    export
        .file("policy fragments/guard/policy.xml", &format!("<fragment>{GUARD}</fragment>"))
        .api("sound", "");
    for (at, form) in forms.iter().enumerate() {
        export
            .api(&format!("api{at}"), form)
            .api(&format!("operation{at}"), "")
            .file(&format!("apis/operation{at}/operations/get/policy.xml"), &inbound(form))
            .product(&format!("product{at}"), &["sound"], &inbound(form));
    }
    let served = export.serve_with("");
    for at in 0..forms.len() {
        let objects = [
            format!("apis/api{at}"),
            format!("apis/operation{at}"),
            format!("products/product{at}"),
        ];
        assert_eq!(
            objects.map(|object| served.export.standing(&object)),
            ["closed", "partial", "closed"]
        );
        for path in [format!("/api{at}"), format!("/operation{at}/1")] {
            assert_eq!(served.local_response(&path, &[]).status, 501, "{path}");
        }
        assert_eq!(served.local_response("/sound", &[&key(&format!("product{at}"))]).status, 501);
        served.sent(&format!("/operation{at}"), &[]);
    }
    served.sent("/sound", &[]);
    assert!(served.export.read("apis/api3.yaml").contains(&format!("#   {GUARD}")));
    assert!(served.export.read("README.md").contains("`policy fragments/guard/policy.xml:1`"));
}

#[test]
fn a_global_guard_closes_every_api_that_inherits_it() {
    let export = Export::new();
    export.file("policy.xml", &inbound(GUARD)).api("inherits", "").api_with(
        "apart",
        json!({}),
        &inbound(""),
    );
    let served = export.serve_with("");
    assert_eq!(served.local_response("/inherits", &[]).status, 501);
    served.sent("/apart", &[]);
}

#[test]
fn whatever_would_admit_more_or_respond_otherwise_is_closed() {
    let export = Export::new();
    let edit = |code| {
        format!(
            "<set-body>@{{ var b = context.Request.Body.As<JObject>(); {code} return b.ToString(); }}</set-body>"
        )
    };
    let section =
        |name: &str, policies: &str| format!("<policies><{name}>{policies}</{name}></policies>");
    let cases = [
        (
            inbound(&header(
                "A",
                r#"@(Regex.IsMatch(context.Request.Method, "^[a-z-[aeiou]]+$"))"#,
            )),
            "subtracted",
        ),
        (
            inbound(r#"<ip-filter action="allow"><address port="1">::1</address></ip-filter>"#),
            "has `port`",
        ),
        (
            inbound(
                r#"<choose><when condition="true" mode="new"><set-method>PUT</set-method></when></choose>"#,
            ),
            "has `mode`",
        ),
        (
            inbound(&edit(r#"var u = (JObject)b["user"]; u.Remove("pin");"#)),
            "neither new nor the whole body",
        ),
        (
            inbound(&edit(r#"var same = b; same.Remove("pin");"#)),
            "a statement that has no translation",
        ),
        (inbound(&edit(r#"b.Remove("pin"); return "[" + b.ToString() + "]";"#)), "a changed body"),
        (inbound(r#"<set-body template="liquid">{{body.a}}</set-body>"#), "Liquid"),
        (
            inbound(&format!(
                r#"<rewrite-uri template="/b" />{}"#,
                header("A", "@(context.Request.Url.Path)")
            )),
            "after a policy has changed it",
        ),
        (
            inbound(r#"<ip-filter action="allow" mode="new"><address>::1</address></ip-filter>"#),
            "has `mode`",
        ),
        (inbound(r#"<include-fragment fragment-id="ping" />"#), "includes itself"),
        (inbound(r#"<include-fragment fragment-id="lost" />"#), "is not in the export"),
        (inbound(&header("A", "{{ping}}")), "refers to itself"),
        (inbound(&header("A", "{{lost}}")), "is missing from the export"),
        (inbound(&header("A", r#"@(((Jwt)context.Variables["jwt"]).Subject)"#)), "last validated"),
        (
            inbound(&format!(
                r#"<set-variable name="a" value="1" />{}"#,
                header("A", r#"@((int)context.Variables["a"] == 1)"#)
            )),
            "other than it is set",
        ),
        (inbound(&header("A", "1").repeat(33)), "over 32"),
        (inbound("<unclosed>"), "cannot be read"),
        (section("backend", ""), "not at all"),
        (section("outbound", "<xsl-transform />"), "has no equivalent in `outbound`"),
        (
            section("backend", &format!("<forward-request />{}", header("A", "1"))),
            "before another policy",
        ),
    ];
    for (own, other) in [("ping", "pong"), ("pong", "ping")] {
        export
            .file(
                &format!("policy fragments/{own}/policy.xml"),
                &format!(r#"<fragment><include-fragment fragment-id="{other}" /></fragment>"#),
            )
            .resource(&format!("named values/{own}"), json!({"value": format!("{{{{{other}}}}}")}));
    }
    for (at, (policy, _)) in cases.iter().enumerate() {
        export.api_with(&format!("a{at}"), json!({}), policy);
    }
    export.api("stray", "").file("apis/stray/operations/renamed/policy.xml", &inbound(GUARD));
    let logged = r#"<cache-lookup /><choose><when condition="@(Free.Code())"><trace source="a" /></when></choose>"#;
    export.api("logged", logged);
    let served = export.serve_with("");
    for (at, (policy, why)) in cases.iter().enumerate() {
        assert_eq!(served.local_response(&format!("/a{at}"), &[]).status, 501, "{policy}");
        assert_eq!(served.export.standing(&format!("apis/a{at}")), "closed");
        assert!(served.export.read(&format!("apis/a{at}.yaml")).contains(why), "{policy}");
    }
    assert_eq!(served.local_response("/stray", &[]).status, 501);
    served.sent("/logged", &[]);
}

#[test]
fn every_cause_is_given_with_its_value_and_only_secrets_are_hidden() {
    let cors = r#"<cors allow-credentials="true"><allowed-origins><origin>*</origin></allowed-origins></cors>"#;
    let limit = r#"<rate-limit calls="{{many}}" renewal-period="soon" burst="1" queue="2" />"#;
    let filter =
        r#"<ip-filter action="allow"><address>here</address><address>there</address></ip-filter>"#;
    let values = r#"<set-header name="A"><value>@(context.Elapsed)</value><value>@(context.Tracing)</value><value>{{lost}}</value></set-header>"#;
    let somewhere = r#"<choose><when condition="@(context.Request.Method == "GET")"><set-backend-service base-url="http://b.test" /></when></choose>"#;
    let export = Export::new();
    export
        .resource("named values/many", json!({"value": "plenty"}))
        .api_with(
            "a",
            json!({"serviceUrl": null}),
            &inbound(&[cors, limit, filter, values].concat()),
        )
        .api_with("unset", json!({"serviceUrl": null}), &inbound(somewhere))
        .api("sound", "")
        .product("p", &["sound"], &inbound(GUARD));
    let summary = export.keygate("import azure export --output out").ok();
    assert!(summary.contains("3 Apis: 1 complete, 1 partial, 1 closed"), "{summary}");
    let report = export.read("README.md");
    for words in [
        "`plenty` as its `calls`",
        "`many` is `plenty`, in `named values/many/resourceInformation.json:1`",
        "`soon` as its `renewal-period`",
        "has `burst`",
        "has `queue`",
        r#""here" is not allowed"#,
        r#""there" is not allowed"#,
        "`context.Elapsed`",
        "`context.Tracing`",
        "`lost` is missing",
        "It has no backend's address.",
        "go to `http://unset.invalid`",
        "2, in a closed Product",
    ] {
        assert!(report.contains(words), "{words}: {report}");
    }
    assert!(export.read("apis/a.yaml").contains(r#"<cors allow-credentials="true">"#));
}

#[test]
fn no_call_escapes_a_guard_by_another_way() {
    let export = Export::new();
    let required = json!([{"name": "q", "in": "query", "required": true}]);
    let paths = json!({"/{id}": {"get": {}}, "/admin": {"get": {"operationId": "admin", "parameters": required}}});
    export
        .api_with("wider", json!({"subscriptionRequired": true}), &inbound(""))
        .file(
            "apis/wider/specification.json",
            &json!({"openapi": "3.0.1", "paths": paths}).to_string(),
        )
        .file("apis/wider/operations/admin/policy.xml", &inbound(GUARD))
        .product("p", &["wider"], &inbound(""))
        .api("keyless", "")
        .product(
            "open",
            &[],
            &inbound(r#"<ip-filter action="allow"><address>::2</address></ip-filter>"#),
        )
        .file(
            "products/open/productInformation.json",
            r#"{"properties": {"subscriptionRequired": false}}"#,
        )
        .file("products/open/apis.json", "[");
    let served = export.serve_with("");
    for (target, status) in [("/wider/admin?q=1", 501), ("/wider/admin", 404), ("/keyless", 501)] {
        assert_eq!(served.local_response(target, &[&key("p")]).status, status, "{target}");
    }
    served.sent("/wider/7", &[&key("p")]);
}

#[test]
fn explain_says_what_the_import_closed_and_dev_suggests_no_call_to_it() {
    let export = Export::new();
    export.api("shut", GUARD).api("half", "").product("p", &["half"], &inbound(GUARD));
    export.file("apis/half/operations/list/policy.xml", &inbound(GUARD));
    export.file("apis/half/operations/get/policy.xml", &inbound("<base />"));
    let served = export.serve_with("");
    for (call, scope) in [
        ("/shut", "Api default/shut"),
        ("/half", "The operation list"),
        ("/half/1 -s p", "Product default/p"),
    ] {
        let words = format!("explain -f out -f secrets --state-dir state GET {call}");
        let told = served.export.keygate(&words).ok();
        assert!(told.contains(&format!("{scope} was closed by the import")), "{told}");
    }
    let log = || served.dev.process.log();
    for object in ["Api default/shut", "Product default/p"] {
        until("it has printed", || log().contains(&format!("{object} was closed by the import")));
    }
    let log = log();
    let calls: Vec<_> = log.lines().filter(|line| line.starts_with("  curl")).collect();
    let works = |call: &&str| call.ends_with("/half/1") && !call.contains("key-of-p");
    assert!(!calls.is_empty() && calls.iter().all(works), "{log}");
}

#[test]
fn a_secret_address_is_named_and_not_shown() {
    let export = Export::new();
    let filter = |entry| format!(r#"<ip-filter action="allow">{entry}</ip-filter>"#);
    export
        .resource("named values/office", json!({"secret": true, "value": "203.0.113.77"}))
        .api("one", &filter("<address>{{office}}</address>"))
        .api("range", &filter(r#"<address-range from="203.0.113.1" to="{{office}}" />"#))
        .import("");
    for text in ["apis/one.yaml", "apis/range.yaml", "README.md"].map(|name| export.read(name)) {
        assert!(
            text.contains("the secret named value `office`") && !text.contains("113.77"),
            "{text}"
        );
    }
}
