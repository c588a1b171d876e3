//! An export's secrets stay out of the files for Git, and its text cannot inject YAML or Markdown.

use serde_json::{Value, json};

use crate::templates::resource;
use crate::{Imported, folder, import};

fn import_all(resources: Vec<Value>) -> Imported {
    import(folder(&[("a.json", json!({"resources": resources}).to_string())])).unwrap()
}

fn api(id: &str, properties: Value, policies: &str) -> [Value; 3] {
    let policy = format!("<policies><inbound>{policies}</inbound></policies>");
    [
        resource("apis", &format!("s/{id}"), properties),
        resource(
            "apis/operations",
            &format!("s/{id}/{id}"),
            json!({"method": "GET", "urlTemplate": "/"}),
        ),
        resource("apis/policies", &format!("s/{id}/policy"), json!({"value": policy})),
    ]
}

#[test]
fn no_password_is_written_for_git_wherever_the_export_has_it() {
    let cases = [
        (r#"<set-header name="A"><value>{{marked}}</value></set-header>"#, "complete"),
        (r#"<set-header name="A"><value>{{db-password}}</value></set-header>"#, "complete"),
        (r#"<set-header name="x-functions-key"><value>hush</value></set-header>"#, "complete"),
        (r#"<set-header name="A"><value>@("Bearer " + "hush")</value></set-header>"#, "complete"),
        (
            r#"<set-query-parameter name="code"><value>hush</value></set-query-parameter>"#,
            "complete",
        ),
        (r#"<rewrite-uri template="/run?sv=1&sig=hush" />"#, "complete"),
        (r#"<authentication-basic username="a" password="hush" /><!-- hush -->"#, "complete"),
        (r#"<set-backend-service backend-id="b" />"#, "complete"),
        (r#"<set-backend-service base-url="https://a:hush@a.test" />"#, "closed"),
        (r#"<check-header name="X-Api-Key"><value>hush</value></check-header>"#, "complete"),
        (
            r#"<choose><when condition="@((string)context.Request.Body.As<JObject>()["password"] != "hush")"><return-response /></when></choose>"#,
            "closed",
        ),
        (r#"<set-body><login><password>hush</password></login></set-body>"#, "closed"),
        (
            r#"<set-body>@(new JObject(new JProperty("secret", "hush")).ToString())</set-body>"#,
            "closed",
        ),
        (
            r#"<set-body>@{ var b = context.Request.Body.As<JObject>(); b["token"] = "hush"; return b.ToString(); }</set-body>"#,
            "closed",
        ),
        (
            r#"<trace source="a"><message>{{marked}}</message><metadata name="password" value="hush" /></trace>"#,
            "complete",
        ),
        (
            r#"<send-one-way-request><set-url>https://b.test/?code=hush</set-url><set-header name="Api-Key"><value>hush</value></set-header></send-one-way-request>"#,
            "complete",
        ),
        (r#"<rate-limit calls="{{marked}}" renewal-period="1" password="hush" />"#, "closed"),
        (r#"<set-variable name="clientSecret" value="hush" />"#, "closed"),
        (r#"<set-variable name="a" value="{{marked}}" />"#, "closed"),
        (r#"<return-response><set-body>hush-subscription</set-body></return-response>"#, "closed"),
        (
            r#"<choose><when condition="@(context.Request.Headers.GetValueOrDefault("X-Token") != "hush")"><return-response /></when></choose>"#,
            "closed",
        ),
        (
            r#"<validate-jwt><issuer-signing-keys><key>hush</key></issuer-signing-keys></validate-jwt>"#,
            "closed",
        ),
        (
            r#"<send-request><set-body>a=b&client_secret=hush</set-body><authentication-basic password="hush" /></send-request>"#,
            "closed",
        ),
        (r#"<set-body>{"user": "a", "password": "hush"}</set-body>"#, "closed"),
        (
            r#"<set-body>@{ var password = "hush"; return Encoding.UTF8.GetBytes("a:hush"); }</set-body>"#,
            "closed",
        ),
        (
            r#"<set-header name="Authorization"><value>@(Free.Code("a"); Login("hush"))</value></set-header>"#,
            "closed",
        ),
    ];
    let mut resources = vec![
        resource("namedValues", "s/marked", json!({"secret": true, "value": "hush"})),
        resource("namedValues", "s/db-password", json!({"secret": false, "value": "hush"})),
        resource(
            "backends",
            "s/b",
            json!({"url": "https://b.test", "credentials": {"authorization": {"scheme": "Basic", "parameter": "hush"}}}),
        ),
        resource(
            "subscriptions",
            "s/one",
            json!({"scope": "/apis", "state": "active", "primaryKey": "hush-subscription"}),
        ),
    ];
    let document = r#"{"openapi": "3.0.1", "info": {"description": "Try hush-subscription"}}"#;
    for (at, (policy, _)) in cases.iter().enumerate() {
        let properties = json!({"path": format!("a{at}"), "serviceUrl": "https://a.test?code=hush", "description": "hush-subscription", "format": "openapi+json", "value": document});
        resources.extend(api(&format!("a{at}"), properties, policy));
    }
    let imported = import_all(resources);
    for (name, text) in imported.files.iter().chain([(&"the summary".into(), &imported.summary)]) {
        assert!(!text.contains("hush"), "{name}:\n{text}");
    }
    for (at, (policy, status)) in cases.iter().enumerate() {
        assert_eq!(imported.status(&format!("apis/a{at}")), *status, "{policy}");
    }
    assert!(imported.secrets["credentials/marked.yaml"].contains("value: hush\n"));
}

#[test]
fn names_become_plain_and_distinct_and_text_stays_text() {
    let odd = "a\nkind: Secret\n# | `x` <b>[l](u) \u{1b}[2J\u{2028}";
    let ids = ["..", "..\\..\\up", "My_API", "my api", "my-api", "日本語", &"x".repeat(300), odd];
    let policy = "<free>\u{85}- a: b\r- c: d</free>";
    let apis = ids.iter().enumerate().flat_map(|(at, id)| {
        api(
            id,
            json!({"path": format!("p{at}"), "displayName": odd, "serviceUrl": "http://a.test"}),
            policy,
        )
    });
    let imported = import_all(apis.collect());
    let names: Vec<_> = imported
        .files
        .keys()
        .filter_map(|path| path.strip_prefix("apis/")?.strip_suffix(".yaml"))
        .collect();
    assert_eq!(names.len(), ids.len());
    for name in names {
        assert!(
            name.len() < 64
                && name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'-'),
            "{name}"
        );
        let api = imported.object(&format!("apis/{name}"));
        assert_eq!(
            (&api["kind"], &api["spec"]["displayName"]),
            (&json!("Api"), &json!(odd.trim()))
        );
        assert_eq!(api["spec"]["policies"]["inbound"].as_array().unwrap().len(), 1);
    }
    assert_eq!(
        imported.object("apis/my-api")["metadata"]["annotations"]["keygate.dev/azure-id"],
        "my-api"
    );
    assert!(imported.files["README.md"].contains("| `a kind: Secret # ¦ 'x' <b>[l](u)  [2J ` |"));
}
