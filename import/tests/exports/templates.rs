//! ARM templates.

use serde_json::{Value, json};

use crate::{folder, import};

pub(crate) fn resource(kind: &str, name: &str, properties: Value) -> Value {
    json!({"type": format!("Microsoft.ApiManagement/service/{kind}"), "name": name, "properties": properties})
}

fn template(resources: Value) -> String {
    let parameters = json!({"service": {"type": "string"}, "api": {"defaultValue": "orders"}, "base": {"type": "string"}});
    json!({"parameters": parameters, "variables": {"loop": "[variables('loop')]"}, "resources": resources}).to_string()
}

const POLICY: &str = r#"<policies><inbound><base /><rate-limit calls="5" renewal-period="60" /></inbound></policies>"#;

fn orders() -> [Value; 2] {
    [
        resource(
            "apis",
            "[concat(parameters('service'), '/', parameters('api'))]",
            json!({"path": "[toLower('Orders')]", "serviceUrl": "https://a.test"}),
        ),
        resource(
            "apis/operations",
            "[format('{0}/{1}/get', parameters('service'), parameters('api'))]",
            json!({"method": "get", "urlTemplate": "{id}?a={b}"}),
        ),
    ]
}

#[test]
fn flat_nested_and_linked_templates_give_the_same_api() {
    let ([api, operation], policy) = (orders(), json!({"value": POLICY}));
    let flat = template(json!([
        api,
        operation,
        resource("apis/policies", "s/orders/policy", policy.clone())
    ]));
    let flat = import(folder(&[("template.json", flat)])).unwrap();
    let expected = json!({
        "path": "orders", "serviceUrl": "https://a.test",
        "policies": {"inbound": [{"rateLimit": {"calls": 5, "renewalPeriod": "60s", "window": "Sliding"}}]},
        "operations": [{"name": "get", "method": "GET", "urlTemplate": "/{id}?a={b}"}],
    });
    assert_eq!(flat.object("apis/orders")["spec"], expected);

    let inner = json!([{"type": "operations", "name": "get", "properties": operation["properties"]}, {"type": "policies", "name": "policy", "properties": policy}]);
    let properties = json!({"type": "apis", "name": "orders", "properties": api["properties"], "resources": inner});
    let nested = template(
        json!([{"type": "Microsoft.ApiManagement/service", "name": "s", "resources": [properties]}]),
    );
    assert_eq!(
        import(folder(&[("a.json", nested)])).unwrap().files["apis/orders.yaml"],
        flat.files["apis/orders.yaml"]
    );

    let link = json!({"format": "rawxml-link", "value": "[concat(parameters('base'), '/policies/orders.xml', parameters('token'))]"});
    let deployment = json!({"templateLink": {"uri": "[concat(parameters('base'), '/apis.json')]"}, "parameters": {"api": {"value": "orders"}}});
    let linked = folder(&[
        (
            "main.json",
            template(
                json!([{"type": "Microsoft.Resources/deployments", "name": "d", "properties": deployment}]),
            ),
        ),
        (
            "apis.json",
            template(json!([api, operation, resource("apis/policies", "s/orders/policy", link)]))
                .replace(r#"{"defaultValue":"orders"}"#, "{}"),
        ),
        ("policies/orders.xml", POLICY.into()),
    ]);
    for path in [linked.path().into(), linked.path().join("main.json")] {
        assert_eq!(import(path).unwrap().files["apis/orders.yaml"], flat.files["apis/orders.yaml"]);
    }
}

#[test]
fn a_missing_or_unplaced_policy_closes_the_apis_that_it_may_belong_to() {
    let [api, operation] = orders();
    for (name, properties) in [
        (
            "s/orders/policy",
            json!({"format": "xml-link", "value": "https://elsewhere.test/policy.xml"}),
        ),
        ("s/orders/policy", json!({"value": "[variables('loop')]"})),
        ("[concat('s/', parameters('base'), '/policy')]", json!({"value": POLICY})),
    ] {
        let text = template(json!([api, operation, resource("apis/policies", name, properties)]));
        assert_eq!(
            import(folder(&[("a.json", text)])).unwrap().status("apis/orders"),
            "closed",
            "{name}"
        );
    }
    let other = resource("apis", "s/other", json!({"path": "other"}));
    let damaged = template(json!([resource("apis/policies", "s/orders/policy", json!({}))])) + "]";
    let imported = import(folder(&[
        ("a.json", template(json!([api, operation, other]))),
        ("b.json", damaged),
    ]))
    .unwrap();
    assert_eq!(
        ["apis/orders", "apis/other"].map(|name| imported.status(name)),
        ["closed", "complete"]
    );
}

#[test]
fn an_entra_token_of_either_version_has_to_come_from_a_listed_client() {
    let (tenant, [api, operation]) = ("00000000-0000-0000-0000-00000000000a", orders());
    let policy = format!(
        r#"<policies><inbound><validate-azure-ad-token tenant-id="{tenant}"><client-application-ids>
        <application-id>one</application-id></client-application-ids></validate-azure-ad-token></inbound></policies>"#
    );
    let text = template(json!([
        api,
        operation,
        resource("apis/policies", "s/orders/policy", json!({"value": policy}))
    ]));
    let inbound = import(folder(&[("a.json", text)])).unwrap().object("apis/orders")["spec"]["policies"]["inbound"].take();
    let issuers = [
        format!("https://login.microsoftonline.com/{tenant}/v2.0"),
        format!("https://sts.windows.net/{tenant}/"),
    ];
    assert_eq!(inbound[0]["validateJwt"]["issuers"], json!(issuers));
    assert_eq!(inbound[1]["when"], r#"!(jwt.?azp.orValue(jwt.?appid.orValue("")) in ["one"])"#);
    assert_eq!(inbound[1]["returnResponse"]["status"], 401);
}

#[test]
fn the_report_names_everything_that_is_left_out() {
    let [api, operation] = orders();
    let text = template(json!([
        api,
        operation,
        resource(
            "apis/operations",
            "s/orders/twin",
            json!({"method": "GET", "urlTemplate": "/{other}?a={c}"})
        ),
        resource("apis", "s/rival", json!({"path": "ORDERS/"})),
        resource("workspaces/apis", "s/team/inner", json!({})),
        resource("products", "s/p", json!({})),
        resource("products/apis", "s/p/absent", json!({})),
        resource(
            "subscriptions",
            "s/orphan",
            json!({"scope": "/products/gone", "state": "active"})
        ),
    ]));
    let imported = import(folder(&[("a.json", text)])).unwrap();
    for id in ["twin", "rival", "inner", "absent", "orphan"] {
        assert!(imported.files["README.md"].contains(&format!("`{id}`")), "{id}");
    }
    assert_eq!(imported.status("apis/rival"), "closed");
}

#[test]
fn a_parameter_with_conflicting_values_closes_the_apis_that_use_it() {
    let parameters = json!({"need": {"defaultValue": false}, "env": {"defaultValue": "dev"}, "url": {"type": "string"}});
    let api = |name: &str, needs: Value| {
        let properties = json!({"path": name, "serviceUrl": "[parameters('url')]", "subscriptionRequired": needs});
        resource("apis", &format!("s/{name}"), properties)
    };
    let mut guard = resource("apis/policies", "s/guarded/policy", json!({"value": POLICY}));
    guard["condition"] = json!("[equals(parameters('env'), 'prod')]");
    let resources = [
        api("keyed", json!("[parameters('need')]")),
        api("guarded", json!(false)),
        api("same", json!(true)),
        guard,
    ];
    let url = json!({"value": "https://a.test"});
    let files = folder(&[
        ("t.json", json!({"parameters": parameters, "resources": resources}).to_string()),
        ("t.parameters.json", json!({"parameters": {"url": url}}).to_string()),
        (
            "t.parameters.prod.json",
            json!({"parameters": {"url": url, "need": {"value": true}, "env": {"value": "prod"}}})
                .to_string(),
        ),
    ]);
    for path in [files.path().into(), files.path().join("t.json")] {
        let imported = import(path).unwrap();
        let statuses =
            ["keyed", "guarded", "same"].map(|name| imported.status(&format!("apis/{name}")));
        assert_eq!(statuses, ["closed", "closed", "complete"]);
        assert!(imported.files["README.md"].contains("**Choose the environment.**"));
    }
}

#[test]
fn a_pipelines_placeholder_closes_its_api_and_a_key_given_as_a_default_is_hidden() {
    let key = "Zk3v9Qx7LmB2tR8wYc4NpH6sJd1FgA5eUo0iKz==";
    let parameter = json!({"name": "code", "in": "query", "schema": {"default": key}});
    let imported = import(folder(&[
        (
            "apis/a/apiInformation.json",
            json!({"properties": {"path": "a", "serviceUrl": "https://a.test"}}).to_string(),
        ),
        (
            "apis/a/specification.json",
            json!({"openapi": "3.0.1", "paths": {"/": {"get": {"parameters": [parameter]}}}})
                .to_string(),
        ),
        (
            "apis/a/policy.xml",
            POLICY.replace(
                "<base />",
                r##"<base /><set-header name="A"><value>#{Value}#</value></set-header>"##,
            ),
        ),
    ]))
    .unwrap();
    assert_eq!(imported.status("apis/a"), "closed");
    assert!(
        imported.files.contains_key("documents/a.yaml")
            && imported.files.values().all(|text| !text.contains(key))
    );
}
