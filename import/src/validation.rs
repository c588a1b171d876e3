//! `import openapi --validate`: a `validateJson` for an operation's request.

use keygate_body::{PatternAllowance, Schema};
use keygate_openapi::{Operation, RequestSchema};
use serde_json::{Value, json};

use crate::yaml::Yaml;

/// An item for the operation's `inbound`, if it takes JSON. `warn` hears what is not checked.
pub(crate) fn policy(
    operation: &Operation,
    allowance: &mut PatternAllowance,
    mut warn: impl FnMut(String),
) -> Option<Yaml> {
    let request =
        operation.request_schema(|pattern| PatternAllowance::default().take(pattern).is_ok())?;
    if let Err(why) = Schema::compile(&request.schema, allowance) {
        warn(format!("is not validated: {why}"));
        return None;
    }
    request.left_out.iter().for_each(|what| warn(format!("is validated without {what}")));
    let fields = Yaml::of("schema", schema_field(&request.schema));
    Some(Yaml::map().with_nonempty("when", condition(&request)).with("validateJson", fields))
}

/// Tools that apply manifests drop a null, and YAML's readers differ on numbers such as 1e3. So a
/// schema with either is written as JSON text.
pub(crate) fn schema_field(schema: &Value) -> Yaml {
    yaml(schema).unwrap_or_else(|| format!("{schema:#}").into())
}

/// Only a body that the operation takes in another media type, or a missing one, goes unchecked.
fn condition(RequestSchema { is_required, other_types, .. }: &RequestSchema) -> String {
    const TYPE: &str = r#"header("Content-Type").lower()"#;
    let bare = |own: &&str| own.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let others = Vec::from_iter(other_types.iter().map(bare));
    let is_json = match &others[..] {
        [] => None,
        _ if others.iter().any(|own| own.contains('*')) => {
            Some(format!(r#"{TYPE}.contains("json")"#))
        }
        _ => Some(format!(
            r#"({TYPE}.contains("json") || !({TYPE}.split(";")[0].trim() in {}))"#,
            json!(others)
        )),
    };
    let is_there = (!is_required).then(|| "request.json != null".into());
    Vec::from_iter(is_json.into_iter().chain(is_there)).join(" && ")
}

/// `None` if it has a null, or a number that is negative or not whole.
fn yaml(value: &Value) -> Option<Yaml> {
    Some(match value {
        Value::Null => return None,
        Value::Bool(value) => (*value).into(),
        Value::Number(number) => u64::try_from(number.as_i64()?).ok()?.into(),
        Value::String(text) => text.into(),
        Value::Array(items) => Yaml::List(items.iter().map(yaml).collect::<Option<_>>()?),
        Value::Object(fields) => Yaml::Map(
            fields
                .iter()
                .map(|(name, own)| Some((name.clone(), yaml(own)?)))
                .collect::<Option<_>>()?,
        ),
    })
}
