//! What policies read of the caller and the instance, and APIOps' overrides.

use serde_json::json;

use crate::{Export, header, inbound, key};

#[test]
fn policies_read_the_subscription_its_user_and_the_deployment() {
    let members = "Subscription.Id Subscription.Name Subscription.Key User?.Id User?.Email Deployment.Region Deployment.ServiceName";
    let policy: String =
        members.split(' ').map(|member| header("X-All", &format!("@(context.{member})"))).collect();
    let id = "65a1f0c2b7e94d3a8c5e1f00";
    let guard = format!(
        r#"<choose><when condition="@(context.Subscription.Id == "{id}")">{}</when></choose>"#,
        header("X-All", "known")
    );
    let export = Export::new();
    export
        .api_with("a", json!({"subscriptionRequired": true}), &inbound(&(policy + &guard)))
        .product("p", &["a"], &inbound(""));
    for (id, key) in [("Mobile_App", "key-of-app"), (id, "key-of-id")] {
        let own = json!({"scope": "/products/p", "state": "active", "displayName": "The app", "primaryKey": key, "ownerId": "/users/U1", "ownerEmail": "u1@shop.test"});
        export.resource(&format!("subscriptions/{id}"), own);
    }
    let served =
        export.serve_with("--portal-namespace keygate-portal --region Oslo --service-name shop");
    let seen = |target: &str, header: &str| {
        served
            .sent(target, &[header])
            .header("x-all")
            .unwrap()
            .replace(", Oslo, shop.azure-api.net", "")
    };
    assert_eq!(seen("/a", &key("app")), "Mobile_App, The app, key-of-app, U1, u1@shop.test");
    assert_eq!(
        seen("/a?subscription-key=key-of-id", "A: 1"),
        format!("{id}, The app, key-of-id, U1, u1@shop.test, known")
    );
    assert_eq!(seen("/a", &key("p")), "p, p, key-of-p, , ");
    served.export.import("--force");
    assert!(
        served
            .export
            .read("README.md")
            .contains("goes by `keygate`, since the export does not say. `--region`")
    );
}

#[test]
fn a_header_is_checked_against_a_secret() {
    let check = r#"<check-header name="X-Hook" failed-check-httpcode="403" ignore-case="false"><value>{{hook}}</value><value>older-hook-value</value></check-header>"#;
    let export = Export::new();
    export.resource("named values/hook", json!({"secret": true, "value": "opensesame"}));
    export.api("a", check).api("b", "").product("p", &["b"], &inbound(check));
    let (served, key) = (export.serve(), key("p"));
    for path in ["/a", "/b"] {
        let statuses = ["opensesame", "older-hook-value", "other"]
            .map(|value| served.dev.get(path, &[&key, &format!("X-Hook: {value}")]).status);
        assert_eq!(statuses, [200, 200, 403], "{path}");
    }
    assert!(
        ["apis/a.yaml", "products/p.yaml", "README.md"]
            .iter()
            .all(|name| !served.export.read(name).contains("opensesame"))
    );
}

#[test]
fn a_configuration_overrides_the_export_for_one_environment() {
    let configuration = "\u{feff}apimServiceName: live\r
namedValues:
  - {name: Tier, properties: {value: gold}}
  - {name: pipeline, properties: {value: '{#later#}'}}
  - {name: lost, properties: {value: a}}
apis:
  - name: a
    properties: {serviceUrl: 'http://$BACKEND/live', subscriptionRequired: true}
    diagnostics: [{name: insights, properties: {verbosity: error}}]
  - {name: c, properties: {apiRevision: 2, isCurrent: true}}
loggers: [{name: insights}]
---
";
    let export = Export::new();
    export
        .file("configuration.live.yaml", configuration)
        .resource("named values/tier", json!({"value": "trial"}))
        .resource("named values/pipeline", json!({"value": "trial"}))
        .api("a", &header("X-All", r#"@("{{tier}} " + context.Deployment.ServiceId)"#))
        .api("b", &header("X-All", "{{pipeline}}"))
        .api("c", "")
        .api_with("c;rev=2", json!({"path": "c"}), &inbound(&header("X-All", "second")))
        .product("p", &["a"], &inbound(""));
    let served = export.serve_with("--configuration export/configuration.live.yaml");
    let seen = served.sent("/a", &[&key("p")]);
    assert_eq!((&*seen.target, seen.header("x-all")), ("/live", Some("gold live")));
    assert_eq!(["/a", "/b"].map(|path| served.local_response(path, &[]).status), [401, 501]);
    assert_eq!(served.sent("/c", &[]).header("x-all"), Some("second"));
    let report = served.export.read("README.md");
    assert!(
        report.contains("overrides `namedvalues/lost`, which is not")
            && !report.contains("not applied"),
        "{report}"
    );
    for (text, error) in [
        ("apis: {a: 1}", "apis is no list"),
        ("apis: [{}]", "apis[0] has no name"),
        ("walls: [{name: a}]", "cannot apply walls"),
        ("a: [hush", "not YAML"),
    ] {
        let failed = served
            .export
            .file("wrong.txt", text)
            .keygate("import azure export -o other --configuration export/wrong.txt");
        assert!(
            failed.code != 0 && failed.err.contains(error) && !failed.err.contains("hush"),
            "{failed:?}"
        );
    }
}
