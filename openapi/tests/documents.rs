use std::io::Write;

use base64::prelude::*;
use keygate_openapi::{Document, ParseError};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

const VERSION_3: &str = "
openapi: 3.1
servers: [{url: 'http://backend.internal'}]
paths:
  /pets/{id}:
    servers: [{url: 'http://backend.internal'}]
    parameters: [{name: id, in: path, schema: {type: string}}, {$ref: '#/components/parameters/a~1b'}]
    put:
      security: [{basicAuth: []}]
      parameters: [{name: id, in: path, example: no, schema: {type: [string, 'null'], format: uuid}}]
      requestBody: {content: {text/xml: {}, application/json: {schema: {$ref: '#/components/schemas/Pet'}}}}
      responses:
        200: {description: Saved, content: {application/json: {example: {z: 1, a: 2}}}}
        404: {$ref: 'https://example.com/errors.yaml#/NotFound'}
    get: {}
  /again: {$ref: '#/paths/~1pets~1%7Bid%7D'}
  x-note: {get: {}}
components:
  securitySchemes: {basicAuth: {type: http, scheme: basic}}
  parameters: {a/b: {name: limit, in: query, schema: {type: integer, default: 5}}}
  schemas:
    Named: {required: [name], properties: {name: {type: string}, id: {type: integer, readOnly: true}}}
    Pet:
      allOf:
        - $ref: '#/components/schemas/Named'
        - properties:
            young: {type: array, items: {$ref: '#/components/schemas/Pet'}}
            food: {oneOf: [{type: string, enum: [hay]}, {properties: {grams: {type: number}}}]}
";

const VERSION_2: &str = r#"{"swagger": "2.0", "host": "backend.internal", "basePath": "/v1", "paths": {"/a": {"post": {
  "parameters": [{"name": "n", "in": "query", "type": "array", "items": {"type": "integer"}, "required": true},
    {"name": "b", "in": "body", "schema": {"properties": {"day": {"type": "string", "format": "date"}}}}],
  "responses": {"200": {"description": "", "schema": {"type": "string"}, "examples": {"application/json": [1]}}},
}}}}"#;

fn packed(bytes: &[u8]) -> String {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(bytes).unwrap();
    BASE64_STANDARD.encode(gzip.finish().unwrap())
}

fn compact(example: Option<String>) -> String {
    example.unwrap().replace([' ', '\n'], "")
}

/// Reads everything that a portal page would, and returns the total size in bytes.
fn read_through(document: &Document) -> usize {
    let mut bytes = document.served("http://gateway/a", "Key", "key").len();
    for operation in document.operations() {
        bytes += operation.parameters().iter().map(|p| p.example_text().len()).sum::<usize>();
        bytes += operation.form().map_or(0, |form| form.fields.len());
        let responses = operation.responses().into_iter().filter_map(|response| response.body);
        for body in responses.chain(operation.request()) {
            bytes += body.example().unwrap_or_default().len();
            let fields = body.schema.fields().0.into_iter();
            bytes += fields
                .map(|f| f.path.len() + f.schema.type_name().len() + f.schema.constraints().len())
                .sum::<usize>();
        }
    }
    bytes
}

#[test]
fn references_are_followed_and_the_authors_order_is_kept() {
    let document = Document::read(VERSION_3, "").unwrap();
    let all: Vec<_> = document.operations().collect();
    let titles: Vec<_> = all.iter().map(|o| format!("{} {}", o.method, o.path)).collect();
    assert_eq!(titles, ["PUT /pets/{id}", "GET /pets/{id}", "PUT /again", "GET /again"]);
    let parameters = all[0].parameters().into_iter().map(|p| {
        format!("{} {} {} {}", p.name, p.schema.type_name(), p.is_required, p.example.unwrap())
    });
    assert_eq!(Vec::from_iter(parameters), ["limit integer false 5", "id string (uuid) true no"]);

    let body = all[0].request().unwrap();
    let (fields, is_complete) = body.schema.fields();
    let rows =
        fields.iter().map(|f| format!("{}: {} {}", f.path, f.schema.type_name(), f.is_required));
    assert_eq!(
        Vec::from_iter(rows),
        [
            "young: array of Pet false",
            "food: one of 2 false",
            "food (option 1): string false",
            "food (option 2): object false",
            "food (option 2).grams: number false",
            "name: string true",
            "id: integer false",
        ]
    );
    assert!(is_complete);
    assert_eq!(compact(body.example()), r#"{"young":[],"food":"hay","name":"string"}"#);
    let responses = all[0].responses();
    assert_eq!(compact(responses[0].body.as_ref().unwrap().example()), r#"{"z":1,"a":2}"#);
    assert!(responses[1].status == "404" && responses[1].body.is_none());
}

#[test]
fn version_2_reads_as_version_3_does() {
    let document = Document::read(VERSION_2, "").unwrap();
    let operation = document.operations().next().unwrap();
    let [parameter] = &operation.parameters()[..] else { panic!("the body is no parameter") };
    assert_eq!(
        [parameter.schema.type_name(), parameter.schema.placeholder()],
        ["array of integer", "1"]
    );
    assert_eq!(compact(operation.request().unwrap().example()), r#"{"day":"2030-01-31"}"#);
    assert_eq!(compact(operation.responses()[0].body.as_ref().unwrap().example()), "[1]");
}

#[test]
fn the_served_document_names_the_gateway_and_the_key_alone() {
    let served =
        |text| Document::read(text, "").unwrap().served("https://gateway:8443/a", "Key", "key");
    assert!(
        [VERSION_3, VERSION_2]
            .map(served)
            .iter()
            .all(|j| !j.contains("internal") && !j.contains("basicAuth"))
    );
    let [three, two] =
        [VERSION_3, VERSION_2].map(|text| serde_json::from_str::<Value>(&served(text)).unwrap());
    let scheme = json!({"type": "apiKey", "in": "header", "name": "Key"});
    assert_eq!(three["servers"], json!([{"url": "https://gateway:8443/a"}]));
    assert_eq!(three["security"], json!([{"keyHeader": []}, {"keyQuery": []}]));
    assert_eq!(three["components"]["securitySchemes"]["keyHeader"], scheme);
    assert!(three["components"]["schemas"]["Pet"].is_object());
    assert_eq!(
        json!([two["schemes"], two["host"], two["basePath"]]),
        json!([["https"], "gateway:8443", "/a"])
    );
    assert_eq!(two["securityDefinitions"]["keyHeader"], scheme);
}

#[test]
fn the_served_document_keeps_the_security_schemes_of_its_callbacks() {
    let text = "
openapi: 3.1.0
paths:
  /a:
    post:
      security: [{backend: []}]
      callbacks: {done: {'{$request.body#/sink}': {post: {security: [{}, {ofCallback: []}]}}}}
webhooks: {news: {post: {security: [{ofWebhook: []}]}}}
components: {securitySchemes: {backend: {type: http}, ofCallback: {type: http}, ofWebhook: {type: http}}}
";
    let served = Document::read(text, "").unwrap().served("http://a", "k", "k");
    let served: Value = serde_json::from_str(&served).unwrap();
    let mut schemes =
        Vec::from_iter(served["components"]["securitySchemes"].as_object().unwrap().keys());
    schemes.sort();
    assert_eq!(schemes, ["keyHeader", "keyQuery", "ofCallback", "ofWebhook"]);
}

#[test]
fn an_example_is_written_in_its_media_type_and_has_every_required_field() {
    let example = |media_type: &str, schema: Value| {
        let body = json!({"content": {media_type: {"schema": schema}}});
        let text = json!({"openapi": "3.0.0", "paths": {"/": {"post": {"requestBody": body}}}});
        let document = Document::read(&text.to_string(), "").unwrap();
        compact(document.operations().next().unwrap().request().unwrap().example())
    };
    let pet = json!({"xml": {"name": "pet"}, "properties": {
        "id": {"type": "integer", "xml": {"attribute": true}},
        "name": {"example": "<&>"},
        "tags": {"type": "array", "xml": {"wrapped": true}, "items": {"type": "string", "xml": {"name": "tag"}}},
    }});
    let xml = r#"<petid="1"><name>&lt;&amp;&gt;</name><tags><tag>string</tag></tags></pet>"#;
    assert_eq!(example("application/xml", pet), xml);
    assert_eq!(example("application/json", json!({"type": "string"})), r#""string""#);
    assert_eq!(example("text/plain", json!({"type": "string"})), "string");
    for (bounds, number) in [
        (json!({"type": "number", "minimum": 0, "exclusiveMinimum": true}), "1"),
        (json!({"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1}), "0.5"),
        (json!({"type": "integer", "exclusiveMaximum": 0}), "-1"),
        (json!({"type": "integer", "minimum": 7, "multipleOf": 5}), "10"),
    ] {
        assert_eq!(example("application/json", bounds), number);
    }
    let mut fields =
        Value::from_iter((0..99).map(|n| (format!("f{n}"), json!({"example": "x".repeat(200)}))));
    fields["last"] = json!({"type": "boolean"});
    assert_eq!(
        example("application/json", json!({"required": ["last"], "properties": fields})),
        r#"{"last":true}"#
    );
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let served =
        |text: &str, gzip: &str| Document::read(text, gzip).unwrap().served("http://a", "k", "k");
    let wide: Vec<_> =
        format!("\u{feff}{VERSION_3}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let mut wrapped = packed(VERSION_3.as_bytes());
    wrapped.insert_str(76, "\r\n");
    for (text, gzip) in [
        (format!("\u{feff}{}", VERSION_3.replace('\n', "\r\n")), String::new()),
        (format!("---{VERSION_3}"), String::new()),
        (String::new(), wrapped),
        (String::new(), packed(&wide)),
    ] {
        assert_eq!(served(&text, &gzip), served(VERSION_3, ""));
    }
}

#[test]
fn a_broken_or_huge_document_is_refused_with_its_cause() {
    let error = |text: &str, gzip: &str| Document::read(text, gzip).err().unwrap();
    assert!(error("openapi: 3.0.0\npaths: [}", "").to_string().contains("line 2"));
    assert!(error("{\"openapi\": \"3.0.0\",\n\"paths\": [}", "").to_string().contains("line 2"));
    for text in ["<html>", "[]", "openapi: 4.0.0", "swagger: '1.2'"] {
        assert_eq!(error(text, ""), ParseError::NotOpenApi);
    }
    assert_eq!([error("", "!"), error("", "aGVsbG8=")], [ParseError::Packing, ParseError::Packing]);
    assert_eq!(error("", &packed(b"openapi: \xff")), ParseError::Encoding);

    let doubled =
        (1..30).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect::<String>();
    let paths = (0..5001).map(|n| format!("  /{n}: {{get: {{}}}}\n")).collect::<String>();
    for text in [
        format!("openapi: 3.0.0\na0: &a0 x\n{doubled}"),
        format!("openapi: 3.0.0\na: &a {}\nb: [{}]", "x".repeat(100_000), "*a,".repeat(100)),
        format!("openapi: 3.0.0\npaths:\n{paths}"),
        format!("{{\"{}\": 1}}", "a".repeat(1025)),
        format!("{{\"a\": {}", "[".repeat(100_000)),
        format!("{{\"a\": [{}0]}}", "0,".repeat(200_000)),
    ] {
        assert_eq!(error(&text, ""), ParseError::TooLarge, "{text:.60}");
    }
    assert_eq!(error("", &packed(&vec![b' '; 9 << 20])), ParseError::TooLarge);
}

#[test]
fn references_that_multiply_give_bounded_output() {
    let level = |n: usize| {
        let next = json!({"$ref": format!("#/s/{}", n + 1)});
        let fields = (0..50).map(|field| (format!("f{field}"), next.clone()));
        json!({"allOf": [next, next], "oneOf": [next, next], "properties": Value::from_iter(fields)})
    };
    let response = json!({"content": {"application/json": {"schema": {"$ref": "#/s/0"}}}});
    let paths = json!({"/": {"get": {"responses": {"200": response}}}});
    let text =
        json!({"openapi": "3.0.0", "paths": paths, "s": Value::from_iter((0..40).map(level))})
            .to_string();
    assert!(read_through(&Document::read(&text, "").unwrap()) < text.len() + 20_000);
}

#[test]
fn text_that_every_operation_repeats_is_cut_short() {
    let long = "x".repeat(100_000);
    let item = json!({"get": {"summary": long, "parameters": [{"name": long, "in": long}]}});
    let document =
        Document::read(&json!({"openapi": "3.0.0", "paths": {"/": item}}).to_string(), "").unwrap();
    let operation = document.operations().next().unwrap();
    let parameter = operation.parameters().remove(0);
    assert_eq!([operation.summary(), parameter.name, parameter.place].map(str::len), [256; 3]);
}

fn tree() -> impl Strategy<Value = Value> {
    let words = "$ref allOf oneOf items properties type schema content example examples enum required \
                 parameters responses requestBody name in get 200 a";
    let word = prop::sample::select(Vec::from_iter(words.split(' ')));
    let texts =
        vec!["#/", "#/a", "#/a/a", "#/a/items", "#/paths/~1", "array", "object", "body", "é%"];
    let leaf = prop_oneof![
        prop::sample::select(texts).prop_map(Value::from),
        Just(json!(1)),
        Just(json!(null))
    ];
    leaf.prop_recursive(5, 60, 5, move |inner| {
        prop_oneof![
            1 => prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
            4 => prop::collection::vec((word.clone(), inner), 0..6).prop_map(Value::from_iter),
        ]
    })
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn any_tree_can_be_read_through(a in tree(), b in tree(), is_swagger: bool) {
        let parent = json!({"in": "body", "name": "n", "schema": b, "content": {"json": {"schema": b}}});
        let operation = json!({"parameters": [parent, a], "requestBody": parent, "responses": {"200": parent}});
        let mut root = json!({"a": a, "paths": {"/": {"get": operation, "put": a}}});
        root[if is_swagger { "swagger" } else { "openapi" }] = json!(if is_swagger { "2.0" } else { "3.0" });
        let text = root.to_string();
        prop_assert!(read_through(&Document::read(&text, "").unwrap()) < text.len() + 100_000);
    }
}
