//! `keygate import`, on small exports. What it writes is checked, served by `dev` and called.

mod backends;
mod bodies;
mod closing;
mod command;
mod expressions;
mod limits;
mod policies;
mod scopes;
mod settings;
mod subscriptions;
mod templates;

use std::path::PathBuf;

use keygate_e2e::{Backend, Connection, Dev, Output, ReceivedRequest, Response, Run, keygate};
use serde_json::{Value, json};
use tempfile::TempDir;

/// An APIOps folder in the making. In any text, `$BACKEND` is the backend's address.
struct Export {
    folder: TempDir,
    backend: Backend,
}

/// An import, as `dev` serves it.
struct Served {
    dev: Dev,
    export: Export,
}

fn inbound(policies: &str) -> String {
    format!("<policies><inbound>{policies}</inbound></policies>")
}

fn header(name: &str, value: &str) -> String {
    format!(
        r#"<set-header name="{name}" exists-action="append"><value>{value}</value></set-header>"#
    )
}

impl Export {
    fn new() -> Self {
        Self { folder: tempfile::tempdir().unwrap(), backend: Backend::default() }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn file(&self, name: &str, text: &str) -> &Self {
        let path = self.path("export").join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text.replace("$BACKEND", &self.backend.address.to_string())).unwrap();
        self
    }

    fn resource(&self, folder: &str, properties: Value) -> &Self {
        self.file(
            &format!("{folder}/resourceInformation.json"),
            &json!({"properties": properties}).to_string(),
        )
    }

    /// At the path `id`, with the operations `list` (`GET /`) and `get` (`GET /{id}`). It needs no
    /// key, unless `changes` say so.
    fn api_with(&self, id: &str, changes: Value, policy: &str) -> &Self {
        let mut own =
            json!({"path": id, "serviceUrl": "http://$BACKEND/v1", "subscriptionRequired": false});
        own.as_object_mut().unwrap().extend(changes.as_object().cloned().unwrap());
        let example = json!({"200": {"content": {"application/json": {"example": {"id": 7}}}}});
        let paths = json!({"/": {"get": {"operationId": "list"}}, "/{id}": {"get": {"operationId": "get", "responses": example}}});
        self.file(
            &format!("apis/{id}/apiInformation.json"),
            &json!({"properties": own}).to_string(),
        )
        .file(
            &format!("apis/{id}/specification.json"),
            &json!({"openapi": "3.0.1", "paths": paths}).to_string(),
        )
        .file(&format!("apis/{id}/policy.xml"), policy)
    }

    fn api(&self, id: &str, policies: &str) -> &Self {
        self.api_with(id, json!({}), &inbound(&format!("<base />{policies}")))
    }

    /// With a subscription, whose key is `key-of-ID`.
    fn product(&self, id: &str, apis: &[&str], policy: &str) -> &Self {
        let subscription = json!({"scope": format!("/products/{id}"), "state": "active", "primaryKey": format!("key-of-{id}")});
        self.file(&format!("products/{id}/productInformation.json"), r#"{"properties": {}}"#)
            .file(&format!("products/{id}/apis.json"), &json!(apis).to_string())
            .file(&format!("products/{id}/policy.xml"), policy)
            .resource(&format!("subscriptions/{id}"), subscription)
    }

    fn keygate(&self, words: &str) -> Output {
        keygate().current_dir(&self.folder).words(words).run()
    }

    #[track_caller]
    fn import(&self, flags: &str) {
        self.keygate(&format!("import azure export --output out --secrets-output secrets {flags}"))
            .ok();
        self.keygate("check out secrets").ok();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path("out").join(name)).unwrap()
    }

    /// `object` is like `apis/orders`.
    fn standing(&self, object: &str) -> String {
        let object: Value = serde_saphyr::from_str(&self.read(&format!("{object}.yaml"))).unwrap();
        object["metadata"]["annotations"]["keygate.dev/import"].as_str().unwrap().into()
    }

    #[track_caller]
    fn serve_with(self, flags: &str) -> Served {
        self.import(flags);
        let paths = format!("{} {}", self.path("out").display(), self.path("secrets").display());
        Served {
            dev: Dev::start("{apiVersion: v1, kind: Namespace, metadata: {name: spare}}", &paths),
            export: self,
        }
    }

    /// Everything has to have come out complete.
    #[track_caller]
    fn serve(self) -> Served {
        let served = self.serve_with("");
        let report = served.export.read("README.md");
        assert!(!report.contains("| closed |") && !report.contains("| partial |"), "{report}");
        served
    }
}

impl Served {
    /// What the backend gets of a call that has to be admitted.
    #[track_caller]
    fn sent(&self, target: &str, headers: &[&str]) -> ReceivedRequest {
        let response = self.dev.get(target, headers);
        assert_eq!(response.status, 200, "{target} {headers:?}: {}", response.body);
        self.export.backend.only()
    }

    /// The response to a call that must not reach the backend.
    #[track_caller]
    fn local_response(&self, target: &str, headers: &[&str]) -> Response {
        let response = self.dev.get(target, headers);
        assert!(self.export.backend.take().is_empty(), "{target} {headers:?} reached the backend");
        response
    }

    fn post(&self, target: &str, media_type: &str, body: &str) -> Response {
        Connection::open(self.dev.address).call(
            "POST",
            target,
            &[&format!("Content-Type: {media_type}")],
            body,
        )
    }

    fn call(&self, method: &str, target: &str, headers: &[&str]) -> Response {
        Connection::open(self.dev.address).call(method, target, headers, "")
    }
}

fn key(product: &str) -> String {
    format!("Ocp-Apim-Subscription-Key: key-of-{product}")
}
