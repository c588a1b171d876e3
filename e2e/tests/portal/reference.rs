use std::collections::BTreeSet;

use keygate_e2e::manifest::api;
use keygate_e2e::{Run, User, fetched, keygate, tool};
use serde_json::{Value, json};

use crate::{Site, document, keys, offer, subscribe};

#[test]
fn each_example_runs_as_it_is_shown_whatever_the_document_has_in_it() {
    let odd = "it's \"$(exit 1)\" `a` \\ é";
    let parameter =
        |name, place| json!({"name": name, "in": place, "required": true, "example": "a'b $c"});
    let operation = json!({
        "parameters": [parameter("id", "path"), parameter("q", "query"), parameter("X-Odd", "header")],
        "requestBody": {"content": {"application/json": {"example": {"text": odd}}}},
    });
    let text = json!({"openapi": "3.0.0", "paths": {"/it's/{id}": {"put": operation}}}).to_string();
    let site = Site::start(
        &[
            api("a", "subscriptionKeyParameterNames: {header: $Key}"),
            offer("p", ""),
            document("d", "a", &text),
        ],
        "",
    );
    let mut user = site.user("someone", "");
    subscribe(&mut user, "default/p", "One");
    let [key, _] = keys(&mut user);
    user.open("/apis/default/a");
    let examples = user.all("details[name=example] code");
    let programs = [("sh", "-c"), ("python3", "-c"), ("node", "--input-type=module -e")];
    let check = || {
        let seen = site.backend.only();
        assert_eq!(
            (&*seen.method, &*seen.target, seen.header("x-odd")),
            ("PUT", "/it%27s/a%27b%20%24c?q=a%27b%20%24c", Some("a'b $c"))
        );
        assert_eq!(serde_json::from_str::<Value>(&seen.body).unwrap(), json!({"text": odd}));
    };
    for (at, (program, flags)) in programs.into_iter().enumerate() {
        let mut command = tool(program);
        command.env("API_KEY", &key).env("PYTHONPATH", fetched("requests").parent().unwrap());
        assert!(command.words(flags).arg(&examples[at]).run().ok().contains("backend"));
        check();
    }
    user.press("Send");
    check();
    assert_eq!(user.send(&user.submission("Send").with("path.id", "..")), 422);
}

#[test]
fn with_no_document_the_reference_and_the_download_come_from_the_operations() {
    let operations = "operations: [{name: one, method: GET, urlTemplate: '/c/{id}'}, {name: rest, method: POST, urlTemplate: '/f/*'}]";
    let site = Site::start(&[api("a", operations), offer("p", "")], "");
    let mut user = site.user("someone", "");
    user.open("/apis/default/a");
    assert_eq!(user.all(".operations li"), ["GET/c/{id}one", "POST/f/*rest"]);
    user.press("OpenAPI document");
    let served = user.response.json();
    assert_eq!(served["servers"][0]["url"], format!("http://{}/a", site.dev.address));
    assert_eq!(served["paths"]["/f/{path}"]["post"]["parameters"][0]["name"], "path");
    assert!(!served.to_string().contains(&site.backend.address.to_string()));
}

#[test]
fn a_large_document_shows_every_operation_on_small_pages() {
    let words = "Some *words* of <b>description</b>. ".repeat(400);
    let fields = (0..300).map(|n| (format!("field{n}"), json!({"$ref": "#/s/text"})));
    let body = json!({"description": words, "content": {"application/json": {"schema": {"$ref": "#/s/thing"}}}});
    let responses = Value::from_iter(
        (200..230).map(|status| (status.to_string(), json!({"$ref": "#/s/body"}))),
    );
    let parameters = Value::from_iter(
        (0..80)
            .map(|n| json!({"name": format!("p{n}"), "in": "query", "description": &words[..300]})),
    );
    let operation = json!({"summary": words, "description": words, "parameters": parameters, "requestBody": body, "responses": responses});
    let paths = Value::from_iter(
        (0..250).map(|n| (format!("/{}/{n}", "long".repeat(15)), json!({"$ref": "#/s/item"}))),
    );
    let shared = json!({"item": {"post": operation}, "body": body, "thing": {"properties": Value::from_iter(fields)}, "text": {"type": "string", "description": words}});
    let text =
        json!({"openapi": "3.1.0", "info": {"description": words}, "paths": paths, "s": shared})
            .to_string();
    let site = Site::start(&[api("a", ""), offer("p", ""), document("d", "a", &text)], "");
    let mut user = site.user("someone", "");
    subscribe(&mut user, "default/p", "One");
    user.open("/apis/default/a");
    let mut listed = BTreeSet::new();
    for page in 0..5 {
        if page > 0 {
            user.press("Next");
        }
        listed.extend(user.all(".operations li code"));
        assert!(user.html().len() < 100_000, "{} bytes", user.html().len());
    }
    assert_eq!(listed.len(), 250);
    user.fill("q", "long/249");
    user.press("Search");
    assert_eq!(user.all(".operations li").len(), 1);
}

#[test]
fn a_broken_document_is_reported_and_its_api_falls_back_to_its_operations() {
    let sound = "{openapi: 3.0.0, paths: {/sound: {get: {}}}}";
    let mut manifests = [
        api("a", "operations: [{name: listed, method: GET, urlTemplate: /x}]"),
        api("b", ""),
        offer("p", "apis: [{name: a}, {name: b}]"),
        document("b", "b", sound),
        document("a", "a", "openapi: 3.0.0\npaths: [}"),
    ];
    let site = Site::start(&manifests, "");
    let checked = keygate().arg("check").arg(site.dev.path("manifests.yaml")).run();
    assert!(
        checked.code == 1
            && checked
                .out
                .contains("ApiDocument default/a: spec.text: it is neither YAML nor JSON"),
        "{checked:?}"
    );
    let mut user = site.user("someone", "");
    for (page, words) in [
        ("a", "cannot be read"),
        ("a", "listed"),
        ("a/openapi.json", "cannot be read"),
        ("b", "/sound"),
    ] {
        user.open(&format!("/apis/default/{page}"));
        user.sees(words);
    }
    manifests[4] = document("a", "a", sound);
    std::fs::write(site.dev.path("manifests.yaml"), manifests.concat().replace("$BACKEND", "a"))
        .unwrap();
    user.open("/apis/default/a");
    user.comes_to_see("/sound");
}

#[test]
fn a_parameter_shows_its_choices_and_its_default() {
    let schema = json!({"type": "string", "enum": ["<a>", "b"], "default": "<a>"});
    let operation = json!({"parameters": [{"name": "units", "in": "query", "schema": schema}]});
    let text = json!({"openapi": "3.0.0", "paths": {"/x": {"get": operation}}}).to_string();
    let site = Site::start(&[api("a", ""), offer("p", ""), document("d", "a", &text)], "");
    let mut user = site.user("someone", "");
    user.open("/apis/default/a");
    assert_eq!(user.all("dd p"), ["One of: <a>, b", "Default: <a>"]);
}
