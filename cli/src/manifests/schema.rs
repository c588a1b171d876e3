//! The CRDs' own schemas and CEL rules, applied as the API server applies them.

use std::collections::HashMap;

use keygate_crds::validation::{FieldError, SchemaValidator};
use kube::core::cel::{CompiledSchema, Validator, compile_schema};
use serde_json::{Value, json};

pub(super) struct Schemas {
    by_kind: HashMap<String, (Value, CompiledSchema)>,
    metadata: Value,
    validator: SchemaValidator,
    rules: Validator,
}

impl Schemas {
    pub(super) fn new() -> Self {
        let by_kind = keygate_crds::definitions().into_iter().map(|definition| {
            let mut schema = definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"].clone();
            // `status` in a manifest is ignored.
            for field in ["apiVersion", "kind", "metadata", "status"] {
                schema["properties"][field] = json!({});
            }
            let rules = compile_schema(&schema);
            (
                definition["spec"]["names"]["kind"].as_str().unwrap_or_default().into(),
                (schema, rules),
            )
        });
        Self {
            by_kind: by_kind.collect(),
            metadata: metadata(),
            validator: SchemaValidator::default(),
            rules: Validator::new(),
        }
    }

    /// Also removes fields with no value from `object`.
    pub(super) fn check(&self, kind: &str, object: &mut Value) -> Vec<FieldError> {
        let (schema, rules) = &self.by_kind[kind];
        let mut faults = self.check_metadata(object);
        faults.extend(self.apply(schema, rules, object));
        faults
    }

    pub(super) fn check_metadata(&self, object: &mut Value) -> Vec<FieldError> {
        if object["metadata"].is_null() {
            return vec![FieldError::new("metadata", "add it, with a name")];
        }
        self.validator.faults(&self.metadata, &mut object["metadata"], "metadata")
    }

    pub(super) fn check_policies(&self, policies: &mut Value) -> Vec<FieldError> {
        let schema = &self.by_kind["Api"].0["properties"]["spec"]["properties"]["policies"];
        self.apply(schema, &compile_schema(schema), policies)
    }

    fn apply(&self, schema: &Value, rules: &CompiledSchema, value: &mut Value) -> Vec<FieldError> {
        let mut faults = self.validator.faults(schema, value, "");
        // Rules take the types for granted.
        if faults.is_empty()
            && let Err(errors) = self.rules.validate_compiled(rules, value, None)
        {
            faults.extend(
                errors.into_vec().into_iter().map(|e| FieldError::new(&e.field_path, e.message)),
            );
        }
        faults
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
