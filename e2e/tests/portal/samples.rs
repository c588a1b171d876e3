//! The three code samples and the console all send what the document says.

use keygate_e2e::manifest::api;
use keygate_e2e::{ReceivedRequest, Run, User, fetched, tool};
use serde_json::{Value, json};

use crate::{Site, document, keys, offer, subscribe};

const ODD: &str = "it's \"$(exit 1)\" `a` \\ é";

/// Runs each sample of the document's one operation, presses `Send`, and checks what the backend got.
fn each_call(api_spec: &str, text: Value, check: impl Fn(ReceivedRequest)) {
    let site = Site::start(
        &[api("a", api_spec), offer("p", ""), document("d", "a", &text.to_string())],
        "",
    );
    let mut user = site.user("someone", "");
    subscribe(&mut user, "default/p", "One");
    let [key, _] = keys(&mut user);
    user.open("/apis/default/a");
    let programs = [("sh", "-c"), ("python3", "-c"), ("node", "--input-type=module -e")];
    let samples: [String; 3] = user.all("details[name=example] code").try_into().unwrap();
    for ((program, flags), sample) in programs.into_iter().zip(samples) {
        let mut command = tool(program);
        command.env("API_KEY", &key).env("PYTHONPATH", fetched("requests").parent().unwrap());
        assert!(command.words(flags).arg(&sample).run().ok().contains("backend"), "{sample}");
        check(site.backend.only());
    }
    user.press("Send");
    check(site.backend.only());
}

/// Each part's name, whether it is a file, and its text, as Python's own parser reads them.
fn parts(seen: &ReceivedRequest) -> Value {
    let script = "import email, email.policy, json, sys
message = email.message_from_bytes(sys.stdin.buffer.read(), policy=email.policy.HTTP)
print(json.dumps([[p.get_param('name', header='content-disposition'), bool(p.get_filename()),
    p.get_payload(decode=True).decode()] for p in message.iter_parts()]))";
    let message =
        format!("Content-Type: {}\r\n\r\n{}", seen.header("content-type").unwrap(), seen.body);
    tool("python3").arg("-c").arg(script).feed(message).json()
}

#[test]
fn a_models_first_sample_uses_its_providers_sdk_whichever_header_has_the_key() {
    for (format, header) in [
        ("OpenAI", "Authorization"),
        ("OpenAI", "Api-Key"),
        ("Anthropic", "Authorization"),
        ("Anthropic", "X-Api-Key"),
        ("Gemini", "x-goog-api-key"),
    ] {
        let spec = format!(
            "serviceUrl: 'http://model', llm: {{format: {format}}}, subscriptionKeyParameterNames: {{header: {header}}}"
        );
        let site = Site::start(&[api("a", &spec), offer("p", "")], "--echo");
        let mut user = site.user("someone", "");
        subscribe(&mut user, "default/p", "One");
        let [key, _] = keys(&mut user);
        user.open("/apis/default/a");
        let sample = user.all("details[name=example] code").remove(0);
        let mut python = tool("python3");
        python.env("API_KEY", &key).env("PYTHONPATH", fetched("llm-sdks").parent().unwrap());
        assert!(python.arg("-c").arg(&sample).run().ok().contains("You said: Hello"), "{sample}");
    }
}

#[test]
fn each_sample_runs_as_it_is_shown_whatever_the_document_has_in_it() {
    let parameter =
        |name, place| json!({"name": name, "in": place, "required": true, "example": "a'b $c"});
    let operation = json!({
        "parameters": [parameter("id", "path"), parameter("q", "query"), parameter("X-Odd", "header")],
        "requestBody": {"content": {"application/json": {"example": {"text": ODD}}}},
    });
    for (hosts, method) in [("", "put"), ("hosts: [shop.test]", "put"), ("", "get")] {
        let text = json!({"openapi": "3.0.0", "paths": {"/it's/{id}": {method: operation}}});
        each_call(
            &format!("subscriptionKeyParameterNames: {{header: $Key}}, {hosts}"),
            text,
            |seen| {
                assert_eq!(
                    (&*seen.method.to_lowercase(), &*seen.target, seen.header("x-odd")),
                    (method, "/it%27s/a%27b%20%24c?q=a%27b%20%24c", Some("a'b $c"))
                );
                assert_eq!(
                    serde_json::from_str::<Value>(&seen.body).unwrap(),
                    json!({"text": ODD})
                );
            },
        );
    }
}

#[test]
fn lists_objects_and_cookies_are_written_in_their_style() {
    let parameter = |name: &str, place: &str, example: Value, mut more: Value| {
        let kind = if example.is_array() { "array" } else { "object" };
        (more["name"], more["in"], more["required"]) = (json!(name), json!(place), json!(true));
        (more["example"], more["schema"]) = (example, json!({"type": kind}));
        more
    };
    let parameters = [
        parameter("at", "path", json!([1, 2]), json!({})),
        parameter("id", "query", json!([3, 4]), json!({})),
        parameter("tags", "query", json!(["a,b", "c"]), json!({"explode": false})),
        parameter("f", "query", json!({"min": 5}), json!({"style": "deepObject"})),
        parameter("X-List", "header", json!([6, 7]), json!({})),
        parameter("prefs", "cookie", json!({"theme": "dark"}), json!({})),
    ];
    let text = json!({"openapi": "3.0.0", "paths": {"/{at}": {"get": {"parameters": parameters}}}});
    each_call("", text, |seen| {
        assert_eq!(seen.target, "/1,2?id=3&id=4&tags=a%2Cb,c&f%5Bmin%5D=5");
        assert_eq!(
            [seen.header("x-list"), seen.header("cookie")],
            [Some("6,7"), Some("theme=dark")]
        );
    });
}

#[test]
fn a_multipart_body_has_its_fields_its_files_and_a_boundary() {
    let properties = json!({
        "a=@/b;": {"type": "string", "format": "binary", "example": "@/c"},
        "ids": {"type": "array", "example": [3, 4]},
        "meta": {"type": "object", "example": {"k": "v;w"}},
        "note": {"type": "string", "example": ODD},
    });
    let body = json!({"content": {"multipart/form-data": {"schema": {"properties": properties}}}});
    let text = json!({"openapi": "3.0.0", "paths": {"/x": {"post": {"requestBody": body}}}});
    let expected = json!([
        ["a%3D@/b;", true, "@/c"],
        ["ids", false, "3"],
        ["ids", false, "4"],
        ["meta", false, r#"{"k":"v;w"}"#],
        ["note", false, ODD],
    ]);
    for hosts in ["", "hosts: [shop.test]"] {
        each_call(hosts, text.clone(), |seen| assert_eq!(parts(&seen), expected));
    }
}

#[test]
fn version_2_form_fields_become_a_form() {
    let field =
        |name, kind| json!({"name": name, "in": "formData", "type": kind, "required": true});
    let mut ids = field("ids", "array");
    (ids["collectionFormat"], ids["default"]) = (json!("multi"), json!([3, 4]));
    let text = |fields: Value| json!({"swagger": "2.0", "paths": {"/x": {"post": {"parameters": fields}}}});
    each_call("", text(json!([field("a b", "string"), ids])), |seen| {
        let form = (Some("application/x-www-form-urlencoded"), "a%20b=string&ids=3&ids=4");
        assert_eq!((seen.header("content-type"), &*seen.body), form);
    });
    each_call("", text(json!([field("photo", "file"), field("n", "integer")])), |seen| {
        assert_eq!(parts(&seen), json!([["photo", true, "string"], ["n", false, "1"]]));
    });
}
