//! The CRDs' own schemas and CEL rules, applied as the API server applies them.

use std::cell::OnceCell;
use std::collections::HashMap;

use keygate_crds::validation::{FieldError, Schema, SchemaValidator};
use serde_json::{Value, json};

pub(super) struct Schemas {
    /// Compiling a schema's rules is slow, so it is done when an object of that kind is first met.
    by_kind: HashMap<String, (Value, OnceCell<Schema>)>,
    metadata: Value,
    validator: SchemaValidator,
}

impl Schemas {
    pub(super) fn new() -> Self {
        let by_kind = keygate_crds::definitions().into_iter().map(|mut definition| {
            let mut schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"].take();
            // `status` in a manifest is ignored.
            for field in ["apiVersion", "kind", "metadata", "status"] {
                schema["properties"][field] = json!({});
            }
            let kind = definition["spec"]["names"]["kind"].as_str().unwrap_or_default();
            (kind.into(), (schema, OnceCell::new()))
        });
        Self {
            by_kind: by_kind.collect(),
            metadata: metadata(),
            validator: SchemaValidator::default(),
        }
    }

    /// Also removes fields with no value from `object`.
    pub(super) fn check(&self, kind: &str, object: &mut Value) -> Vec<FieldError> {
        let mut errors = self.check_metadata(object);
        let (json, compiled) = &self.by_kind[kind];
        errors.extend(compiled.get_or_init(|| Schema::new(json.clone())).errors(object));
        errors
    }

    pub(super) fn check_metadata(&self, object: &mut Value) -> Vec<FieldError> {
        if object["metadata"].is_null() {
            return vec![FieldError::new("metadata", "add it, with a name")];
        }
        self.validator.faults(&self.metadata, &mut object["metadata"], "metadata")
    }

    pub(super) fn check_policies(&self, policies: &mut Value) -> Vec<FieldError> {
        let schema = &self.by_kind["Api"].0["properties"]["spec"]["properties"]["policies"];
        Schema::new(schema.clone()).errors(policies)
    }
}

fn metadata() -> Value {
    const LABEL: &str = "[a-z0-9]([-a-z0-9]*[a-z0-9])?";
    let described = "Use lower-case letters, digits and -.";
    let mut schema = json!({"type": "object", "required": ["name"], "properties": {
        "name": {"type": "string", "maxLength": 253, "pattern": format!(r"^{LABEL}(\.{LABEL})*$"), "description": described},
        "namespace": {"type": "string", "maxLength": 63, "pattern": format!("^{LABEL}$"), "description": described},
        "labels": {"type": "object", "additionalProperties": {
            "type": "string", "maxLength": 63, "pattern": "^([A-Za-z0-9]([-A-Za-z0-9_.]*[A-Za-z0-9])?)?$",
        }},
        "annotations": {"type": "object", "additionalProperties": {"type": "string"}},
    }});
    let others = "creationTimestamp deletionGracePeriodSeconds deletionTimestamp finalizers generateName \
        generation managedFields ownerReferences resourceVersion selfLink uid";
    others.split(' ').for_each(|field| schema["properties"][field] = json!({}));
    schema
}
