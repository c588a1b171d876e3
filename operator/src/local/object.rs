//! An object as the local planner keeps it: as text, which takes a tenth of the memory of a tree of
//! values.

use std::sync::OnceLock;

use jiff::Timestamp;
use serde_json::{Value, json};

pub(super) fn pack(value: &Value) -> Box<str> {
    value.to_string().as_str().into()
}

fn unpack(json: &str) -> Value {
    serde_json::from_str(json).unwrap_or_default()
}

pub(super) struct StoredObject {
    /// In seconds. Only the order of these times matters.
    created: i64,
    generation: i64,
    spec: Box<str>,
    annotations: Option<Box<str>>,
    status: Option<Box<str>>,
    /// Kept once someone has asked for a reference to it.
    whole: OnceLock<Box<Value>>,
}

impl StoredObject {
    pub(super) fn new(spec: Box<str>, version: i64) -> Self {
        let (annotations, status, whole) = Default::default();
        Self { created: version, generation: version, spec, annotations, status, whole }
    }

    pub(super) fn has_spec(&self, spec: &str) -> bool {
        *self.spec == *spec
    }

    pub(super) fn with_spec(self, spec: Box<str>, generation: i64) -> Self {
        Self { generation, spec, whole: OnceLock::new(), ..self }
    }

    pub(super) fn has_annotations(&self, annotations: Option<&str>) -> bool {
        self.annotations.as_deref() == annotations
    }

    pub(super) fn with_annotations(self, annotations: Option<Box<str>>) -> Self {
        Self { annotations, whole: OnceLock::new(), ..self }
    }

    pub(super) fn with_status(self, status: &Value) -> Self {
        Self { status: Some(pack(status)), whole: OnceLock::new(), ..self }
    }

    pub(super) fn forget_status(&mut self) {
        self.status = None;
    }

    pub(super) fn spec(&self) -> Value {
        unpack(&self.spec)
    }

    pub(super) fn status(&self) -> Value {
        self.status.as_deref().map(unpack).unwrap_or_default()
    }

    pub(super) fn to_value(&self) -> Value {
        let created = Timestamp::from_second(self.created).unwrap_or_default();
        let mut metadata =
            json!({"uid": "local", "generation": self.generation, "creationTimestamp": created});
        if let Some(annotations) = &self.annotations {
            metadata["annotations"] = unpack(annotations);
        }
        let status = self.status.as_ref().map(|_| ("status", self.status()));
        [("metadata", metadata), ("spec", self.spec())].into_iter().chain(status).collect()
    }

    pub(super) fn as_value(&self) -> &Value {
        self.whole.get_or_init(|| Box::new(self.to_value()))
    }
}
