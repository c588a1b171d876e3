//! Reads a stored object whose spec may not parse, as after a rollback. The operator and the portal
//! both read objects this way. It serves the `keygate` command, and is no API.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::approval::{ApprovalSpec, Decision};

/// With an error, the spec holds only the fields that parse.
pub fn read_spec<Spec: DeserializeOwned + Serialize + Default>(
    spec: &Value,
) -> (Spec, Option<Box<str>>) {
    match serde_path_to_error::deserialize(spec) {
        Ok(spec) => (spec, None),
        Err(error) => (parse_valid_fields(spec), Some(format!("spec.{error}").into())),
    }
}

/// The decision that counts. An Approval that does not parse counts as at least `Suspended`.
pub fn effective_decision(spec: &ApprovalSpec, has_error: bool) -> Decision {
    if has_error { spec.decision.max(Decision::Suspended) } else { spec.decision }
}

/// Keeps each field that parses, so that an object with one bad field keeps its routes, keys and
/// place.
fn parse_valid_fields<Spec: DeserializeOwned + Serialize + Default>(spec: &Value) -> Spec {
    let mut valid = json!(Spec::default());
    for (field, value) in spec.as_object().into_iter().flatten() {
        let mut trial = valid.clone();
        trial[field] = value.clone();
        if Spec::deserialize(&trial).is_ok() {
            valid = trial;
        }
    }
    Spec::deserialize(&valid).unwrap_or_default()
}
