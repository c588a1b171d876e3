//! The command itself: its folders, what it prints, and `import openapi`.

use std::os::unix::fs::PermissionsExt;

use keygate_e2e::{Dev, Run, keygate};

use crate::{Export, inbound};

#[test]
fn keys_go_to_their_own_folder_alone() {
    let export = Export::new();
    export.api("a", "").product("p", &["a"], &inbound(""));
    let without = export.keygate("import azure export --output first");
    assert!(without.out.starts_with("Subscriptions get new keys"), "{}", without.out);
    let report = std::fs::read_to_string(export.path("first/README.md")).unwrap();
    assert!(report.contains("import again with `--secrets-output` and `--force`"), "{report}");
    let with = export.keygate("import azure export --output out --secrets-output secrets");
    assert!(![without.out, without.err, with.out, with.err].concat().contains("key-of-p"));
    let mode = |name| export.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!(["secrets", "secrets/keys/p-azure.yaml"].map(mode), [0o700, 0o600]);
    for flags in ["--secrets-output new/../new/secrets", "--subscriptions list.json"] {
        assert_eq!(export.keygate(&format!("import azure export --output new {flags}")).code, 2);
        assert!(!export.path("new").exists());
    }
}

#[test]
fn a_folder_in_use_needs_force_and_then_loses_only_what_was_imported() {
    let export = Export::new();
    export.api("a", "").product("p", &["a"], &inbound("")).import("");
    std::fs::write(export.path("out/subscriptions/mine.yaml"), "").unwrap();
    std::fs::remove_dir_all(export.path("export/subscriptions")).unwrap();
    let refused = export.keygate("import azure export --output out");
    assert!(refused.code == 1 && refused.err.contains("add --force"), "{refused:?}");
    export.import("--force");
    let names =
        ["out/subscriptions/mine.yaml", "out/subscriptions/p.yaml", "secrets/keys/p-azure.yaml"];
    assert_eq!(names.map(|name| export.path(name).exists()), [true, false, false]);
}

#[test]
fn an_openapi_document_becomes_an_api_that_serves_its_operations() {
    let document = "swagger: '2.0'\ninfo: {title: Pet Store}\nhost: pets.test\nbasePath: /v2\npaths:\n  /pets/{id}: {get: {operationId: getPet}}\n  /pets/{name}: {get: {}, put: {}}\n";
    let import = |flags: &str| keygate().words("import openapi -").words(flags).feed(document);
    let plain = import("");
    assert!(plain.err.contains("GET /pets/{name} is left out"), "{}", plain.err);
    assert!(
        plain.out.contains("  path: pet-store\n  serviceUrl: https://pets.test/v2\n"),
        "{}",
        plain.out
    );
    assert!(keygate().words("check -").feed(&plain.out).ok().starts_with("2 objects, 0 errors"));
    let own = import("-n shop --name pets --path /v1/ --service-url http://other.test/base").ok();
    let dev = Dev::start(
        &own.replace("  path: v1\n", "  path: v1\n  subscriptionRequired: false\n"),
        "--echo",
    );
    assert_eq!(dev.get("/v1/pets/7", &[]).json()["path"], "/base/pets/7");
    assert_eq!(dev.get("/v1/toys", &[]).status, 404);
    for flags in ["--name Pets", "--path a/../b", "--service-url pets"] {
        let refused = import(flags);
        assert!(
            refused.code == 1 && refused.err.contains(flags.split(' ').next().unwrap()),
            "{refused:?}"
        );
    }
}

#[test]
fn validate_checks_each_json_request_as_its_document_means_it() {
    let document = r##"{openapi: 3.0.3, info: {title: pets}, servers: [{url: "http://pets"}],
      paths: {/: {
        post: {requestBody: {required: true, content: {application/json: {schema: {$ref: "#/components/schemas/Pet"}}, text/csv: {}}}},
        put: {requestBody: {content: {application/json: {schema: {type: array, items: {type: integer}}}}}}}},
      components: {schemas: {Pet: {allOf: [{required: [id, name]}, {properties: {
        id: {$ref: "#/components/schemas/Id"},
        name: {type: string, pattern: "^(?!x)"},
        age: {type: number, minimum: 0.5, exclusiveMinimum: true, nullable: true},
        kind: {enum: [cat], nullable: true},
        friend: {$ref: "#/components/schemas/Pet"}}}]},
        Id: {type: integer, readOnly: true}}}}"##;
    let imported = keygate().words("import openapi - --validate").feed(document);
    assert!(
        imported.err.contains("POST / is validated without the pattern ^(?!x)"),
        "{}",
        imported.err
    );
    let manifests =
        imported.ok().replace("  path: pets", "  subscriptionRequired: false\n  path: pets");
    let dev = Dev::start(&manifests, "--echo");
    for (method, media_type, body, status) in [
        (
            "POST",
            "application/json",
            r#"{"name":"a","age":null,"kind":null,"friend":{"name":"b"}}"#,
            200,
        ),
        ("POST", "application/json", r#"{"name":"a","age":0.5}"#, 400),
        ("POST", "application/json", r#"{"name":"a","friend":{}}"#, 400),
        ("POST", "text/plain", r#"{"name":null}"#, 400),
        ("POST", "application/json", "", 400),
        ("POST", "text/csv; header=present", "name", 200),
        ("PUT", "application/json", "", 200),
        ("PUT", "application/json", "[1, true]", 400),
    ] {
        let line = format!("Content-Type: {media_type}");
        let response =
            keygate_e2e::Connection::open(dev.address).call(method, "/pets", &[&line], body);
        assert_eq!(response.status, status, "{method} {body}");
    }
}

#[test]
fn nothing_of_an_openapi_document_is_dropped_without_a_word() {
    let document = r##"openapi: 3.2.0
info: {title: Gestión de pedidos}
servers: [{url: "http://usual"}]
paths:
  /twice: {get: {}}
  /own: {servers: [{url: "http://other/own"}], get: {}, put: {servers: [{url: /relative}]}}
  /twice: {put: {}}
  /beside: {$ref: "#/components/pathItems/Shared", query: {}, additionalOperations: {COPY: {}}}
  /files/{proxy+}: {x-amazon-apigateway-any-method: {}}
components: {pathItems: {Shared: {get: {}}}}
---
"##;
    let imported = keygate().words("import openapi -").feed(document);
    for words in [
        "/twice is written more than once",
        "PUT /own has its own server",
        "additionalOperations of /beside",
    ] {
        assert!(imported.err.contains(words), "{words}: {}", imported.err);
    }
    let manifests = imported
        .ok()
        .replace("  path: gestion-de-pedidos", "  subscriptionRequired: false\n  path: a");
    assert!(keygate().words("check -").feed(&manifests).ok().contains("2 objects, 0 errors"));
    let dev = Dev::start(&manifests, "--echo");
    for call in [
        "GET /twice",
        "PUT /twice",
        "GET /beside",
        "QUERY /beside",
        "DELETE /files/a/b",
        "GET /own",
    ] {
        let (method, path) = call.split_once(' ').unwrap();
        let response =
            keygate_e2e::Connection::open(dev.address).call(method, &format!("/a{path}"), &[], "");
        assert_eq!(response.json()["path"], path.replace("/own", "/own/own"), "{call}");
    }
    let given = keygate().words("import openapi - --service-url http://mine").feed(document);
    assert!(
        given.err.contains("GET /own has its own server, and goes to serviceUrl")
            && !given.out.contains("setBackend")
    );
}
