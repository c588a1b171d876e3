//! The part of a `validate-content` that depends on the operation, and what it becomes for each.

use serde_json::Value;

use crate::csharp::quote;
use crate::finding::{Finding, code_span};
use crate::validation::schema_field;
use crate::yaml::Yaml;

const TYPE: &str = r#"header("Content-Type").split(";")[0].split(",")[0].trim().lower()"#;
const HAS_BODY: &str =
    r#"(hasHeader("Content-Length") ? header("Content-Length") != "0" : request.body != "")"#;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct ContentRule {
    pub(super) refuses_other_types: bool,
    pub(super) contents: Vec<Content>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Content {
    /// In lower case. `None` for each type that the operation declares.
    pub media_type: Option<String>,
    pub refuses: bool,
    /// `None` for the operation's own.
    pub schema: Option<Value>,
    pub allows_other_properties: Option<bool>,
}

/// What an operation's definition says of its request's body.
#[derive(Debug, Clone, Default)]
pub(crate) struct RequestDefinition {
    /// In lower case.
    pub media_types: Vec<String>,
    pub is_required: bool,
    pub schema: Option<Value>,
    /// What `schema` does not check.
    pub left_out: Vec<String>,
}

/// What a rule asks for under some condition.
pub(crate) enum Check {
    Refuse(&'static str),
    Validate(Yaml),
}

fn is_one_of(types: &[&String]) -> String {
    format!("{TYPE} in [{}]", Vec::from_iter(types.iter().map(|own| quote(own))).join(", "))
}

fn error(reason: &str) -> Finding {
    Finding::new(
        format!("`validate-content` {reason}."),
        "Write a `validateJson`, or have the backend check this.",
    )
}

impl ContentRule {
    /// Each check, with its condition in CEL.
    pub(crate) fn checks(
        &self,
        request: &RequestDefinition,
    ) -> Result<Vec<(String, Check)>, Finding> {
        let with_schemas = self.contents.iter().filter(|content| content.schema.is_some());
        let known = Vec::from_iter(
            request.media_types.iter().chain(with_schemas.flat_map(|own| &own.media_type)),
        );
        let mut checks = Vec::new();
        if self.refuses_other_types {
            let is_other = format!("!({}) && {HAS_BODY}", is_one_of(&known));
            checks.push((is_other, Check::Refuse("Unspecified content type is not allowed.")));
        }
        for content in &self.contents {
            let is_named =
                |own: &&String| content.media_type.as_ref().is_none_or(|named| named == *own);
            let types = Vec::from_iter(known.iter().copied().filter(is_named));
            if types.is_empty() {
                continue;
            }
            match content.fields(request, &types) {
                Ok(fields) => checks.push((is_one_of(&types), Check::Validate(fields))),
                Err(error) if content.refuses => return Err(error),
                Err(_) => {}
            }
            if content.refuses && request.is_required {
                checks.push((format!("!{HAS_BODY}"), Check::Refuse("The request needs a body.")));
            }
        }
        Ok(checks)
    }
}

impl Content {
    fn fields(&self, request: &RequestDefinition, types: &[&String]) -> Result<Yaml, Finding> {
        let mut schema = match (&self.schema, &request.schema, request.left_out.first()) {
            (Some(own), ..) => own.clone(),
            (_, _, Some(what)) => return Err(error(&format!("needs {}", code_span(what)))),
            (_, Some(own), _) if types.iter().all(|own| own.contains("json")) => own.clone(),
            _ => return Err(error("is for a type that the operation has no JSON schema for")),
        };
        if let Some(allows) = self.allows_other_properties {
            set_other_properties(&mut schema, allows)?;
        }
        let has_formats = schema.to_string().contains(r#""format":""#);
        Ok(Yaml::of("schema", schema_field(&schema))
            .with_some("checkFormats", has_formats.then_some(true))
            .with_some("action", (!self.refuses).then_some("Detect")))
    }
}

fn set_other_properties(schema: &mut Value, allows: bool) -> Result<(), Finding> {
    let Value::Object(keywords) = schema else { return Ok(()) };
    if !allows && keywords.contains_key("allOf") {
        return Err(error("forbids additional properties in a schema with `allOf`"));
    }
    let is_object = keywords.contains_key("properties")
        || keywords.get("type").is_some_and(|own| own.to_string().contains("object"));
    if is_object && keywords.get("additionalProperties").is_none_or(Value::is_boolean) {
        keywords.insert("additionalProperties".into(), allows.into());
    }
    for (keyword, value) in keywords {
        let parts = match (keyword.as_str(), value) {
            ("properties" | "$defs" | "definitions", Value::Object(named)) => {
                Vec::from_iter(named.values_mut())
            }
            ("anyOf" | "oneOf" | "allOf" | "prefixItems" | "items", Value::Array(all)) => {
                Vec::from_iter(all)
            }
            ("items" | "additionalProperties", one) => vec![one],
            _ => continue,
        };
        parts.into_iter().try_for_each(|part| set_other_properties(part, allows))?;
    }
    Ok(())
}
