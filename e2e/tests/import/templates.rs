//! ARM templates mean here what they mean to Azure, and what the import does not know closes.

use serde_json::{Value, json};

use crate::{Export, header, inbound};

const ONLY_OTHERS: &str = r#"<ip-filter action="allow"><address>192.0.2.1</address></ip-filter>"#;
const SERVICE: &str = "Microsoft.ApiManagement/service";

fn resource(kind: &str, name: &str, properties: Value) -> Value {
    json!({"type": format!("{SERVICE}/{kind}"), "name": format!("s/{name}"), "properties": properties})
}

/// At the path of its id, with the operation `GET /x` and this policy.
fn api(id: &str, changes: Value, policies: &str) -> Vec<Value> {
    let path = id.split(';').next().unwrap();
    let mut own =
        json!({"path": path, "serviceUrl": "http://$BACKEND/v1", "subscriptionRequired": false});
    own.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap());
    vec![
        resource("apis", id, own),
        resource(
            "apis/operations",
            &format!("{id}/x"),
            json!({"method": "GET", "urlTemplate": "/x"}),
        ),
        resource(
            "apis/policies",
            &format!("{id}/policy"),
            json!({"value": inbound(&format!("<base />{policies}"))}),
        ),
    ]
}

fn template(resources: &[Vec<Value>]) -> Export {
    let export = Export::new();
    export.file("template.json", &json!({"resources": resources.concat()}).to_string());
    export
}

#[test]
fn a_resource_that_is_not_deployed_still_has_its_children_deployed() {
    for (field, value) in [("condition", false), ("existing", true)] {
        let policy = json!({"type": "policies", "name": "policy", "properties": {"value": inbound(ONLY_OTHERS)}});
        let service = json!({"type": SERVICE, "name": "s", field: value, "resources": [policy]});
        let served = template(&[vec![service], api("a", json!({}), "")]).serve();
        assert_eq!(served.local_response("/a/x", &[]).status, 403, "{field}");
    }
}

#[test]
fn a_copy_has_its_sources_operations_and_policies() {
    let copy = |id: &str, source: &str| {
        let source = format!("[resourceId('{SERVICE}/apis', parameters('unknown'), '{source}')]");
        vec![resource(
            "apis",
            id,
            json!({"path": id, "subscriptionRequired": false, "sourceApiId": source}),
        )]
    };
    let served = template(&[
        api("guarded", json!({}), ONLY_OTHERS),
        api("open", json!({}), &header("X-From", "open")),
        copy("a", "b"),
        copy("b", "guarded;rev=1"),
        copy("c", "open"),
        copy("d", "lost"),
        copy("e", "e"),
    ])
    .serve_with("");
    assert_eq!(served.sent("/c/x", &[]).header("x-from"), Some("open"));
    assert_eq!(
        ["/a/x", "/b/x", "/d/x", "/e/x"].map(|path| served.local_response(path, &[]).status),
        [403, 403, 501, 501]
    );
}

#[test]
fn a_release_makes_its_revision_current_and_a_call_to_another_is_refused() {
    let release = |id: &str, revision: u8| {
        let name = format!("[concat('s/{id}/', guid('{revision}'))]");
        vec![
            json!({"type": format!("{SERVICE}/apis/releases"), "name": name, "properties": {"apiId": format!("/apis/{id};rev={revision}")}}),
        ]
    };
    let revisions = |id: &str| {
        let own = |number| {
            api(
                &format!("{id};rev={number}"),
                json!({}),
                &header("X-Revision", &format!("{number}")),
            )
        };
        [api(id, json!({"isCurrent": true}), &header("X-Revision", "1")), own(2), own(3)].concat()
    };
    let served = template(&[
        revisions("first"),
        revisions("second"),
        release("second", 2),
        revisions("unsure"),
        release("unsure", 2),
        release("unsure", 3),
        revisions("lost"),
        release("lost", 4),
    ])
    .serve_with("");
    for (path, revision) in
        [("/first/x", "1"), ("/first;rev=1/x", "1"), ("/second/x", "2"), ("/second;REV=2/x", "2")]
    {
        assert_eq!(served.sent(path, &[]).header("x-revision"), Some(revision), "{path}");
    }
    for path in [
        "/first;rev=2/x",
        "/first;Rev=12/x",
        "/first;rev=1;rev=2/x",
        "/first/x;rev=2",
        "/second;rev=1/x",
    ] {
        assert_eq!(served.local_response(path, &[]).status, 404, "{path}");
    }
    assert_eq!(
        ["/unsure/x", "/lost/x"].map(|path| served.local_response(path, &[]).status),
        [501, 501]
    );
}

#[test]
fn an_inline_documents_ids_are_normalised() {
    let with_guard = |id: &str, tested: &str| {
        let required = json!([{"name": "q", "in": "query", "required": true}]);
        let paths = json!({"/d": {"get": {"operationId": "Orders_Delete"}}, "/l": {"get": {"operationId": "List", "parameters": required}}});
        let inline = json!({"format": "openapi+json", "value": json!({"openapi": "3.0.1", "paths": paths}).to_string(), "translateRequiredQueryParameters": "query"});
        let refusal = r#"<return-response><set-status code="403" /></return-response>"#;
        api(
            id,
            inline,
            &format!(
                r#"<choose><when condition="@(context.Operation.Id == "{tested}")">{refusal}</when></choose>"#
            ),
        )
    };
    let served = template(&[with_guard("a", "orders-delete"), with_guard("b", "Orders_Delete")])
        .serve_with("");
    assert_eq!(["/a/d", "/b/d"].map(|path| served.local_response(path, &[]).status), [403, 501]);
    served.sent("/a/l", &[]);
}

#[test]
fn uri_replaces_the_last_segment() {
    let cases =
        [("/v1/old", "api", "/v1/api/x"), ("/v1/", "/api", "/v1/api/x"), ("", "api", "/api/x")];
    let one = |(at, (base, rest, _))| {
        api(
            &format!("a{at}"),
            json!({"serviceUrl": format!("[uri('http://$BACKEND{base}', '{rest}')]")}),
            "",
        )
    };
    let served = template(&Vec::from_iter(cases.into_iter().enumerate().map(one))).serve();
    for (at, (.., target)) in cases.into_iter().enumerate() {
        assert_eq!(served.sent(&format!("/a{at}/x"), &[]).target, target);
    }
}

#[test]
fn an_unknown_type_or_property_closes_what_it_is_in_and_a_harmless_one_does_not() {
    let harmless = ["tags", "groups", "loggers", "diagnostics"]
        .map(|kind| resource(kind, "one", json!({"new": 1})));
    let estate = [
        api("property", json!({"firewall": "on"}), ""),
        api("offline", json!({"isOnline": false}), ""),
        api("child", json!({}), ""),
        vec![resource("apis/firewalls", "child/one", json!({}))],
        api("operation", json!({}), ""),
        vec![resource("apis/operations", "operation/x", json!({"firewall": true}))],
        api("plain", json!({"contact": {"name": "Desk"}, "firewall": null}), ""),
        vec![
            resource("apis/diagnostics", "plain/insights", json!({})),
            resource("apis/tags", "plain/one", json!({})),
        ],
        harmless.into(),
    ];
    let served = template(&estate).serve_with("");
    for id in ["property", "offline", "child", "operation"] {
        assert_eq!(served.local_response(&format!("/{id}/x"), &[]).status, 501, "{id}");
    }
    served.sent("/plain/x", &[]);
    let report = served.export.read("README.md");
    for words in [
        "property `firewall`",
        "type `apis/firewalls`",
        "`isOnline` is false",
        "diagnostic settings are left out",
        "The logger `one`",
    ] {
        assert!(report.contains(words), "{words}: {report}");
    }
    let service =
        json!({"type": SERVICE, "name": "s", "properties": {"enableClientCertificate": true}});
    for global in [resource("firewalls", "one", json!({})), service] {
        let served = template(&[api("a", json!({}), ""), vec![global]]).serve_with("");
        assert_eq!(served.local_response("/a/x", &[]).status, 501);
    }
}

#[test]
fn operation_resources_make_a_document_that_requests_are_validated_against() {
    let schemas = json!({"definitions": {"Order": {"required": ["item"], "properties": {"item": {"$ref": "#/definitions/Item"}}}, "Item": {"type": "string"}}});
    let request = json!({"representations": [{"contentType": "application/json", "schemaId": "one", "typeName": "Order"}]});
    let operation = json!({"method": "POST", "urlTemplate": "/{id}?v={v}", "displayName": "Place an order", "request": request, "templateParameters": [{"name": "id"}, {"name": "v"}]});
    let policy = r#"<validate-content unspecified-content-type-action="prevent" max-size="99" size-exceeded-action="prevent">
        <content validate-as="json" action="prevent" /></validate-content>"#;
    let service = json!({"type": SERVICE, "name": "shop", "location": "westeurope"});
    let place =
        header("X-Place", r#"@(context.Deployment.Region + "/" + context.Deployment.ServiceId)"#);
    let served = template(&[
        api("a", json!({}), &format!("{policy}{place}")),
        vec![
            service,
            resource("apis/operations", "a/order", operation),
            resource("apis/schemas", "a/one", json!({"document": schemas})),
        ],
    ])
    .serve();
    assert!(served.export.read("documents/a.yaml").contains(r#""summary": "Place an order""#));
    assert_eq!(served.sent("/a/x", &[]).header("x-place"), Some("West Europe/shop"));
    let status = |body| served.post("/a/1?v=1", "application/json", body).status;
    assert_eq!([r#"{"item": "a"}"#, r#"{"item": 1}"#, "{}"].map(status), [200, 400, 400]);
}
