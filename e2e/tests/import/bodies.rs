//! Policies that read or change bodies, and responses that policies make.

use serde_json::{Value, json};

use crate::{Export, Served, header, inbound, key};

const JSON: &str = "application/json";
const REFUSE: &str = r#"<return-response><set-status code="403" /></return-response>"#;

/// Each Api takes `POST /`, and `POST /mirror`, whose response is its request.
fn serve(apis: &[(&str, String)]) -> Served {
    let export = Export::new();
    let order = json!({"required": ["id"], "properties": {"id": {"type": "integer"}, "day": {"type": "string", "format": "date"}}});
    let post =
        json!({"post": {"requestBody": {"content": {JSON: {"schema": order}, "text/csv": {}}}}});
    for (id, policy) in apis {
        let document = json!({"openapi": "3.0.1", "paths": {"/": post, "/mirror": post}});
        export
            .api_with(id, json!({}), policy)
            .file(&format!("apis/{id}/specification.json"), &document.to_string());
    }
    export.serve()
}

fn outbound(policies: &str) -> String {
    format!("<policies><outbound>{policies}</outbound></policies>")
}

#[test]
fn a_request_is_sent_with_the_body_that_azure_made() {
    let set = |code: &str| format!("<set-body>{code}</set-body>");
    let edit = |code: &str| {
        set(&format!(
            "@{{ var b = context.Request.Body.As<JObject>(); {code} return b.ToString(); }}"
        ))
    };
    let sent = r#"{"a":"x\"y","n":{"m":1},"z":null}"#;
    let cases = [
        (set("plain"), Some("plain")),
        (
            set(r#"@(context.Request.Body.As<string>().Replace("z", "y"))"#),
            Some(r#"{"a":"x\"y","n":{"m":1},"y":null}"#),
        ),
        (
            edit(r#"b["id"] = context.Request.Method; b.Remove("z"); b["n"]["k"] = 2;"#),
            Some(r#"{"a":"x\"y","n":{"m":1,"k":2},"id":"POST"}"#),
        ),
        (
            edit(r#"foreach (var key in new [] {"a", "n"}) { b.Property(key).Remove(); }"#),
            Some(r#"{"z":null}"#),
        ),
        (
            edit(r#"if ((int)b["n"]["m"] > 0) { b.Remove("n"); } else { b.Remove("a"); }"#),
            Some(r#"{"a":"x\"y","z":null}"#),
        ),
        (edit(r#"b.Property("missing")?.Remove();"#), Some(sent)),
        (edit(r#"b.Property("missing").Remove();"#), None),
        (
            edit(r#"((JObject)b["n"]).Remove("m"); b.Add(new JProperty("y", true));"#),
            Some(r#"{"a":"x\"y","n":{},"z":null,"y":true}"#),
        ),
        (edit(r#"b.Add("a", 1);"#), None),
        (
            set(
                r#"@{ JObject b = JObject.Parse(context.Request.Body.As<string>()); var o = new JObject { ["text"] = b["a"], ["gone"] = 1 };
                o.Add("inner", new JObject(new JProperty("none", (string)b["z"]))); o.Remove("gone"); return o.ToString(Formatting.None); }"#,
            ),
            Some(r#"{"inner":{"none":null},"text":"x\"y"}"#),
        ),
        (
            set(
                r#"@(JsonConvert.SerializeObject(new { m = context.Request.Body.As<JObject>().SelectToken("n.m") }))"#,
            ),
            Some(r#"{"m":1}"#),
        ),
        (
            r#"<find-and-replace from="null" to="0" />"#.into(),
            Some(r#"{"a":"x\"y","n":{"m":1},"z":0}"#),
        ),
        (
            r#"<find-and-replace from="x" to="@(context.Request.Method)" />"#.into(),
            Some(r#"{"a":"POST\"y","n":{"m":1},"z":null}"#),
        ),
        (r#"<json-to-xml apply="always" />"#.into(), Some(sent)),
    ];
    let ids = Vec::from_iter((0..cases.len()).map(|at| format!("a{at}")));
    let served = serve(&Vec::from_iter(
        ids.iter().zip(&cases).map(|(id, (policy, _))| (&**id, inbound(policy))),
    ));
    for (id, (policy, expected)) in ids.iter().zip(&cases) {
        let status = served.post(&format!("/{id}"), JSON, sent).status;
        let seen = served.export.backend.take().pop();
        let seen = seen.as_ref().map(|own| (&*own.body, own.header("content-type").unwrap()));
        assert_eq!(
            (status, seen),
            (if expected.is_some() { 200 } else { 500 }, expected.map(|body| (body, JSON))),
            "{policy}"
        );
    }
}

#[test]
fn a_guard_on_a_field_refuses_what_azure_refused() {
    let guard = r#"@{ var body = context.Request.Body.As<JObject>(preserveContent: true);
        return (string)body["model"] != "small" || body.Value<int>("n") > 1 || body["tools"] != null; }"#;
    let served = serve(&[(
        "a",
        inbound(&format!(r#"<choose><when condition="{guard}">{REFUSE}</when></choose>"#)),
    )]);
    for (body, status) in [
        (r#"{"model": "small"}"#, 200),
        (r#"{"model": "small", "n": "1"}"#, 200),
        (r#"{"model": "large"}"#, 403),
        (r#"{"model": null}"#, 403),
        ("{}", 403),
        (r#"{"model": "small", "n": 2}"#, 403),
        (r#"{"model": "small", "tools": null}"#, 403),
        (r#"{"model": "small", "Tools": []}"#, 400),
        (r#"{"model": "small", "n": 1.6}"#, 500),
        (r#"{"model": {}}"#, 500),
        (r#"["model"]"#, 500),
        ("", 500),
    ] {
        assert_eq!(served.post("/a", JSON, body).status, status, "{body}");
    }
}

#[test]
fn content_is_validated_against_the_operations_definition() {
    let policy = |action: &str, more: &str| {
        let content = format!(
            r#"<content type="application/json" validate-as="json" action="{action}" {more} />"#
        );
        inbound(&format!(
            r#"<validate-content unspecified-content-type-action="{action}" max-size="40" size-exceeded-action="{action}">{content}</validate-content>"#
        ))
    };
    let served = serve(&[
        ("a", policy("prevent", "")),
        ("strict", policy("prevent", r#"allow-additional-properties="false""#)),
        ("detects", policy("detect", "")),
    ]);
    for (media_type, body, statuses) in [
        ("Application/JSON; charset=utf-8", r#"{"id": 1, "day": "2026-02-28"}"#, [200, 200, 200]),
        (JSON, r#"{"id": 1, "more": 2}"#, [200, 400, 200]),
        (JSON, r#"{"id": "1"}"#, [400, 400, 200]),
        (JSON, r#"{"id": 1, "day": "2026-02-30"}"#, [400, 400, 200]),
        ("text/csv", "a,b", [200, 200, 200]),
        ("text/csv", &"a".repeat(41), [400, 400, 200]),
        ("text/plain", "{}", [400, 400, 200]),
    ] {
        assert_eq!(
            ["/a", "/strict", "/detects"].map(|path| served.post(path, media_type, body).status),
            statuses,
            "{media_type} {body}"
        );
    }
}

#[test]
fn a_response_is_changed_as_azure_changed_it() {
    let filter = r#"<set-body>@{ var r = context.Response.Body.As<JObject>(); r.Remove("cost"); return r.ToString(); }</set-body>"#;
    let own = format!(
        r#"<return-response><set-status code="@(context.Response.StatusCode + 2)" />{}<set-body>@(context.Response.Body.As<string>() + "!")</set-body></return-response>"#,
        header("X-Was", "@(context.Response.StatusCode)")
    );
    let served = serve(&[
        ("filter", outbound(filter)),
        (
            "replace",
            outbound(
                r#"<find-and-replace from="blue" to="red" /><set-status code="201" reason="Made" />"#,
            ),
        ),
        ("links", outbound("<redirect-content-urls />")),
        ("xml", outbound(r#"<json-to-xml apply="always" consider-accept-header="false" />"#)),
        (
            "json",
            outbound(
                r#"<xml-to-json kind="direct" apply="always" consider-accept-header="false" />"#,
            ),
        ),
        ("jsonp", outbound(r#"<jsonp callback-parameter-name="cb" />"#)),
        ("own", outbound(&own)),
    ]);
    for (path, sent, status, expected) in [
        ("/filter/mirror", r#"{"a":1,"cost":2}"#, 200, r#"{"a":1}"#),
        ("/replace/mirror", "blue, blue", 201, "red, red"),
        ("/xml/mirror", r#"{"a":"<"}"#, 200, "<a>&lt;</a>"),
        ("/json/mirror", "<a>1</a>", 200, r#"{"a":"1"}"#),
        ("/jsonp/mirror?cb=app.show", "1", 200, "app.show(1)"),
        ("/jsonp/mirror", "1", 200, "1"),
        ("/jsonp/mirror?cb=alert(1)", "1", 400, "identifier.\" }"),
        ("/own/mirror", "a", 202, "a!"),
    ] {
        let response = served.post(path, JSON, sent);
        assert!(
            response.status == status && response.body.ends_with(expected),
            "{path}: {response:?}"
        );
    }
    assert_eq!(served.post("/own/mirror", JSON, "a").header("x-was").unwrap(), "200");
    let backend = &served.export.backend;
    backend.serve("/v1", format!("http://{}/v1/next", backend.address));
    assert_eq!(
        served.call("POST", "/links", &["want-header-content-type: text/plain"]).body,
        "http://gateway.test/links/next"
    );
    assert!(
        served
            .export
            .read("README.md")
            .contains("Microsoft does not specify what `json-to-xml` writes")
    );
}

#[test]
fn on_error_reads_the_last_error() {
    let body = r#"@(new JObject(new JProperty("source", context.LastError.Source), new JProperty("reason", context.LastError.Reason),
        new JProperty("status", context.Response.StatusCode)).ToString())"#;
    let teapot = r#"<choose><when condition="@(context.LastError.Reason == "RateLimitExceeded")"><set-status code="418" /></when></choose>"#;
    let finer = teapot.replace("RateLimitExceeded", "HeaderNotFound");
    let on_error = |policies: &str| format!("<policies><on-error>{policies}</on-error></policies>");
    let export = Export::new();
    export
        .file("policy.xml", &on_error(&format!("<set-body>{body}</set-body>")))
        .api_with(
            "a",
            json!({"subscriptionRequired": true}),
            &on_error(&format!("<base />{teapot}")),
        )
        .api_with("finer", json!({}), &on_error(&finer))
        .product("p", &["a"], &inbound(r#"<rate-limit calls="1" renewal-period="300" />"#));
    export.backend.crash();
    let (served, key) = (export.serve_with(""), key("p"));
    for (path, header, status, expected) in [
        ("/a", "A: 1", 401, json!(["authorization", "SubscriptionKeyNotFound", 401])),
        ("/a/1/2", &key, 404, json!(["configuration", "OperationNotFound", 404])),
        ("/a", &key, 502, json!(["forward-request", "BackendConnectionFailure", 500])),
        ("/a", &key, 418, json!(["rate-limit", "RateLimitExceeded", 429])),
    ] {
        let response = served.dev.get(path, &[header]);
        let fields = Value::from_iter(
            ["source", "reason", "status"].map(|name| response.json()[name].clone()),
        );
        assert_eq!(
            (response.status, fields, &*response.header("content-type").unwrap()),
            (status, expected, JSON)
        );
    }
    assert_eq!(served.export.standing("apis/finer"), "closed");
}

#[test]
fn a_choose_that_always_responds_needs_no_backend_and_logs_become_fields() {
    let respond =
        |status| format!(r#"<return-response><set-status code="{status}" /></return-response>"#);
    let choose = |name: &str, yes: &str, no: &str| {
        format!(
            r#"<choose><when condition="@(context.Request.Headers.ContainsKey("{name}"))">{yes}</when><otherwise>{no}</otherwise></choose>"#
        )
    };
    let logs = r#"<trace source="My App"><message>@("a " + context.Request.Method)</message><metadata name="api" value="@(context.Api.Id)" /></trace>
        <emit-metric name="calls"><dimension name="API ID" /><dimension name="tier" value="gold" /></emit-metric>
        <trace source="token"><message>@(context.Request.Headers["Authorization"][0])</message></trace>"#;
    let export = Export::new();
    let always = choose("A", &respond(201), &choose("B", &respond(202), &respond(203)));
    export.api_with("a", json!({"serviceUrl": null}), &inbound(&format!("{logs}{always}")));
    let served = export.serve();
    assert_eq!(
        ["A: 1", "B: 1", "C: 1"].map(|header| served.local_response("/a", &[header]).status),
        [201, 202, 203]
    );
    served.dev.get("/a/1", &["Authorization: hush"]);
    let expected =
        json!({"my-app": {"message": "a GET", "api": "a"}, "calls": {"value": 1, "tier": "gold"}});
    assert_eq!(served.dev.logged("/a/1")["fields"], expected);
}
