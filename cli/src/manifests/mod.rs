//! Manifest files, read as kubectl reads them and validated as the API server validates them.

mod document;
mod files;
mod finding;
mod kustomization;
mod packed;
mod schema;

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use k8s_openapi::api::core::v1::Secret;
use keygate_crds::validation::FieldError;
use keygate_operator::Kind;
use keygate_snapshot::current::Policies;
use serde::Deserialize;
use serde_json::{Value, json};

pub(crate) use self::document::{Document, name_in};
pub(crate) use self::files::{File, STDIN, list, read};
pub(crate) use self::finding::Finding;
pub(crate) use self::kustomization::unapplied_kustomization;
use self::schema::Schemas;

const GROUP: &str = "keygate.dev";
const API_VERSION: &str = "keygate.dev/v1alpha1";

#[derive(Default)]
pub(crate) struct Manifests {
    /// The objects that the API server would accept, each with its namespace filled in.
    pub accepted: Vec<Document>,
    /// The kinds and names of the objects that the API server would refuse.
    pub refused: Vec<String>,
    pub findings: Vec<Finding>,
}

impl Manifests {
    pub(crate) fn load(paths: &[PathBuf]) -> Self {
        Self::parse(&read(paths))
    }

    pub(crate) fn parse(files: &[File]) -> Self {
        Self::parse_in("default", files)
    }

    /// An object that names no namespace goes in `namespace`.
    pub(crate) fn parse_in(namespace: &str, files: &[File]) -> Self {
        let (mut all, schemas) = (Self::default(), Schemas::new());
        let mut seen = HashMap::new();
        for file in files {
            let documents = document::parse_objects(file).unwrap_or_else(|finding| {
                all.findings.push(finding);
                Vec::new()
            });
            for mut document in documents {
                let mut value = document.value();
                let Some(mut errors) = validate(&mut value, namespace, &schemas) else { continue };
                document.set_value(&value);
                if let Some((file, line)) = seen.insert(document.title.clone(), document.place())
                    && value["kind"] != "ServiceAccount"
                {
                    errors.push(FieldError::new(
                        "metadata.name",
                        format!("it is also defined at {file}:{line}; remove one"),
                    ));
                }
                if errors.is_empty() {
                    all.accepted.push(document);
                } else {
                    all.findings
                        .extend(errors.iter().map(|error| document.error(&error.to_string())));
                    all.refused.push(document.title.to_string());
                }
            }
        }
        all
    }

    pub(crate) fn values(&self) -> Vec<Value> {
        self.accepted.iter().map(Document::value).collect()
    }

    /// Returns an error that lists every finding, if there is any.
    pub(crate) fn ensure_valid(self) -> anyhow::Result<Self> {
        let findings: Vec<_> = self.findings.iter().map(ToString::to_string).collect();
        anyhow::ensure!(findings.is_empty(), "the manifests have errors:\n{}", findings.join("\n"));
        Ok(self)
    }
}

/// Validates an object and fills in its namespace. Returns `None` for an object that keygate does
/// not use.
fn validate(
    object: &mut Value,
    default_namespace: &str,
    schemas: &Schemas,
) -> Option<Vec<FieldError>> {
    let text =
        |field: &str| object.get(field).and_then(Value::as_str).unwrap_or_default().to_owned();
    let (version, kind) = (text("apiVersion"), text("kind"));
    let kinds: Vec<_> = Kind::ALL.into_iter().map(Kind::as_str).chain(["ApiDocument"]).collect();
    let is_our_kind = kinds.contains(&kind.as_str());
    let group = version.split('/').next().unwrap_or_default();
    let is_meant_for_us = group == GROUP
        || is_our_kind
            && (!version.contains('/')
                || group.starts_with("keygate")
                || strsim::levenshtein(group, GROUP) < 3);
    let is_core_kind = matches!(kind.as_str(), "Secret" | "Namespace" | "ServiceAccount");
    if !is_meant_for_us && (version != "v1" || !is_core_kind) {
        return None;
    }
    if let Some(metadata) = object["metadata"].as_object_mut()
        && metadata.get("namespace").is_none_or(|namespace| namespace.is_null() || namespace == "")
    {
        metadata.insert("namespace".into(), json!(default_namespace));
    }
    Some(match kind.as_str() {
        "Namespace" if !is_meant_for_us => schemas.check_metadata(object),
        // Most have nothing to do with keygate, so their errors are none of its business.
        "ServiceAccount" if !is_meant_for_us => {
            Some(schemas.check_metadata(object)).filter(Vec::is_empty)?
        }
        // The parser's error could quote a key.
        "Secret" if !is_meant_for_us => match Secret::deserialize(&*object) {
            Ok(_) => schemas.check_metadata(object),
            Err(_) => {
                vec![FieldError::new(
                    "data",
                    "write base64 under data, or quoted text under stringData",
                )]
            }
        },
        _ if !is_our_kind => {
            vec![FieldError::new("kind", format!("write one of {}", kinds.join(", ")))]
        }
        _ if version != API_VERSION => {
            vec![FieldError::new("apiVersion", format!("write {API_VERSION}"))]
        }
        _ => schemas.check(&kind, object),
    })
}

/// Reads a file of global policies, as strictly as an Api's policies. An empty file is an error.
pub(crate) fn global_policies(path: &Path) -> Result<Policies, Vec<Finding>> {
    let file = File::read(path);
    let mut documents = document::parse(&file).map_err(|finding| vec![finding])?;
    let (Some(document), None) = (documents.pop(), documents.pop()) else {
        let message = "write one document with inbound and outbound lists, or {} for no policies";
        return Err(vec![Finding::error(&file.name, 1, message)]);
    };
    let mut policies = document.value();
    let errors = Schemas::new().check_policies(&mut policies);
    let finding = |message: String| Finding::error(&file.name, document.line(&message), message);
    if !errors.is_empty() {
        return Err(errors.iter().map(|error| finding(error.to_string())).collect());
    }
    Policies::deserialize(&policies).map_err(|why| vec![finding(why.to_string())])
}
