use std::collections::BTreeSet;

use keygate_e2e::manifest::api;
use keygate_e2e::{Forms, Run, User, keygate, until};
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::{Site, document, offer, subscribe};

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
fn a_large_document_shows_every_operation_on_pages_of_bounded_size() {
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
        assert!(user.html().len() < 400_000, "{} bytes", user.html().len());
    }
    assert_eq!(listed.len(), 250);
    user.fill("q", "long/249");
    user.press("Search");
    assert_eq!(user.all(".operations li").len(), 1);
    let request = user.hrefs(".unloaded a").into_iter().find(|link| link.contains("at=1.0&"));
    user.open(&request.unwrap());
    let shown = all_fields(&mut user);
    assert!(shown.len() > 290 && shown.contains("field99"), "{shown:?}");
}

/// The names on this page, and on all that it links to for its unloaded parts.
fn all_fields(user: &mut Forms) -> BTreeSet<String> {
    let (mut names, mut links) = (BTreeSet::new(), Vec::new());
    loop {
        names.extend(user.all(".fields dt code"));
        links.extend(user.hrefs(".unloaded a"));
        let Some(link) = links.pop() else { return names };
        assert_eq!(user.send(&user.request("GET", &link)), 200, "{link}");
    }
}

/// Each level has ten long fields, and then the next level as one of two alternatives.
fn deep_document() -> String {
    let level = |n: usize| {
        let text =
            json!({"type": "string", "description": format!("{}**End.**", "Word. ".repeat(200))});
        let mut fields =
            Value::from_iter((0..10).map(|field| (format!("f{n}-{field}"), text.clone())));
        fields["next"] = json!({"oneOf": [{"type": "null"}, {"$ref": format!("#/s/{}", n + 1)}]});
        json!({"properties": fields})
    };
    let body = |n: usize| json!({"description": "", "content": {"application/json": {"schema": {"$ref": format!("#/s/{n}")}}}});
    let mut responses = Value::from_iter((400..410).map(|status| (status.to_string(), body(7))));
    responses["500"] = json!({"content": {"application/json": {}, "text/xml": {"schema": {"properties": {"last": {}}}}}});
    let paths = json!({"/x": {"post": {"requestBody": body(0), "responses": responses}}});
    json!({"openapi": "3.1.0", "paths": paths, "s": Value::from_iter((0..8).map(level))})
        .to_string()
}

#[test]
fn every_field_at_any_depth_can_be_opened_with_or_without_javascript() {
    let manifests = |text: &str| {
        [api("a", ""), offer("p", "portal: {visibleTo: Everyone}"), document("d", "a", text)]
    };
    let site = Site::start(&manifests(&deep_document()), "");
    let page = format!("{}/apis/default/a", site.dev.portal());
    let mut user = Forms::at(&page);
    assert!(user.all("dd .prose").iter().all(|text| text.trim().ends_with("End.")));
    let link = user.hrefs(".unloaded a").remove(0);
    assert_eq!(all_fields(&mut user).len(), 8 * 10 + ["next", "last"].len());

    let browser = Browser::at(&page);
    let open_all = "document.querySelectorAll('details:not([name])').forEach(d => d.open = true); \
                    return document.querySelectorAll('.unloaded').length";
    until("all is loaded", || browser.run(open_all, json!([])) == 0);
    assert_eq!(BTreeSet::from_iter(browser.all(".fields dt code")).len(), 82);

    std::fs::write(
        site.dev.path("manifests.yaml"),
        manifests(&deep_document().replace("Word", "New")).concat().replace("$BACKEND", "a"),
    )
    .unwrap();
    user.open(&link);
    user.comes_to_see("The reference has changed");
}

#[test]
fn a_field_shows_all_that_its_schema_says_and_only_where_it_occurs() {
    let text = r#"
openapi: 3.0.3
paths:
  /other: {get: {}}
  /x:
    put:
      operationId: replaceThing
      tags: [Café]
      summary: Replace
      parameters: [{name: old, in: query, deprecated: true, schema: {type: integer, minimum: 0, exclusiveMinimum: true, maximum: 9}}]
      requestBody: {content: {application/json: {schema: {$ref: '#/components/schemas/Thing'}}}}
      responses:
        200:
          description: Saved
          headers: {X-Version: {description: Counts up, schema: {type: integer}}}
          content: {application/json: {schema: {$ref: '#/components/schemas/Thing'}}}
components:
  schemas:
    Thing:
      required: [id, code]
      allOf: [{properties: {code: {maxLength: 3}}}]
      properties:
        id: {type: string, readOnly: true}
        password: {type: string, writeOnly: true}
        code: {type: string, pattern: '^[A-Z]+$', nullable: true}
        sizes: {type: array, maxItems: 2, items: {type: string, enum: [S, M]}}
        prices: {type: object, additionalProperties: {type: number, multipleOf: 0.5}}
        pet: {$ref: '#/components/schemas/Pet'}
    Pet: {properties: {kind: {}}, discriminator: {propertyName: kind, mapping: {cat: Cat}}}
    Cat: {allOf: [{$ref: '#/components/schemas/Pet'}, {properties: {lives: {type: integer}}}]}
"#;
    let site = Site::start(&[api("a", ""), offer("p", ""), document("d", "a", text)], "");
    let mut user = site.user("someone", "");
    for words in ["replacething", "cafe"] {
        user.open(&format!("/apis/default/a?q={words}"));
        assert_eq!(user.all(".operations li"), ["PUT/xReplace"]);
    }
    let of_request = user.all("#operation > .fields > dt code");
    assert_eq!(of_request, ["old", "password", "code", "sizes", "prices", "pet"]);
    let of_response = user.all("#operation > details > .fields > dt code");
    assert_eq!(of_response, ["X-Version", "id", "code", "sizes", "prices", "pet"]);
    for words in [
        "old integer, in query deprecated",
        "More than: 0; Maximum: 9",
        "Maximum length: 3; Pattern: ^[A-Z]+$; May be null",
        "Maximum items: 2",
        "Each item. One of: S, M",
        "prices map of number",
        "Multiple of: 0.5",
        "Option 1: cat",
        "lives integer",
        "Counts up",
    ] {
        user.sees(words);
    }
    assert_eq!(user.hrefs("#operation > .spread a"), ["#console"]);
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
