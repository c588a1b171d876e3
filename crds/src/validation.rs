//! Validates a value against part of a CRD's schema and its CEL rules, as the API server does.
//! This module serves the `keygate` command, and is not a public API.

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::fmt;

use keygate_core::period;
use keygate_snapshot::current::Policies;
use kube::core::cel::{CompiledSchema, Validator, compile_schema};
use regex::Regex;
use serde_json::{Map, Value, json};

const RULES: &str = "x-kubernetes-validations";
const TIME: &str = r"^\d{4}-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])[Tt]([01]\d|2[0-3])(:[0-5]\d){2}(.\d+)?([Zz]|[+-]\d\d:\d\d)$";

/// An invalid field, and how to correct it.
pub struct FieldError {
    pub field: String,
    remedy: String,
}

impl FieldError {
    pub fn new(field: &str, remedy: impl Into<String>) -> Self {
        Self { field: field.trim_start_matches('.').into(), remedy: remedy.into() }
    }
}

impl fmt::Display for FieldError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.remedy)
    }
}

#[derive(Default)]
pub struct SchemaValidator {
    patterns: RefCell<HashMap<String, Option<Regex>>>,
}

impl SchemaValidator {
    /// Returns the errors in `value`, whose path in the manifest is `field`. Null fields are
    /// removed from `value`.
    pub fn faults(&self, schema: &Value, value: &mut Value, field: &str) -> Vec<FieldError> {
        let mut errors = Vec::new();
        self.check(schema, schema, value, field, &mut errors);
        errors
    }

    /// `described_by` is the schema whose description explains the value: for a list item, the
    /// list's schema.
    fn check(
        &self,
        schema: &Value,
        described_by: &Value,
        value: &mut Value,
        field: &str,
        errors: &mut Vec<FieldError>,
    ) {
        let Some(wanted) = schema["type"].as_str() else { return };
        let remedy = match (wanted, value) {
            ("object", Value::Object(fields)) => self.check_object(schema, fields, field, errors),
            ("array", Value::Array(items)) => self.check_list(schema, items, field, errors),
            ("string", Value::String(text)) => self.check_text(schema, described_by, text),
            ("integer", Value::Number(number)) if number.is_i64() => {
                out_of_bounds(schema, ["minimum", "maximum"], number.as_i64().unwrap_or(0))
                    .map(|bound| format!("write a number of {bound}"))
            }
            ("boolean", Value::Bool(_)) => None,
            ("string", _) if schema["pattern"] == period::SYNTAX && schema.get(RULES).is_none() => {
                Some("write a duration with its unit, like 100ms or 2s".into())
            }
            ("string", _) => {
                let by_rule =
                    schema[RULES][0]["message"].as_str().filter(|m| m.starts_with("write "));
                Some(by_rule.unwrap_or("write text; put quotes round a number, true or no").into())
            }
            ("integer", _) => Some("write a whole number, with no quotes".into()),
            ("boolean", _) => Some("write true or false, with no quotes".into()),
            ("array", _) => Some("write a list, like [a, b]".into()),
            _ => Some("write a mapping, like {name: value}".into()),
        };
        errors.extend(remedy.map(|remedy| FieldError::new(field, remedy)));
    }

    fn check_object(
        &self,
        schema: &Value,
        fields: &mut Map<String, Value>,
        at: &str,
        errors: &mut Vec<FieldError>,
    ) -> Option<String> {
        let known: Vec<_> = schema["properties"]
            .as_object()
            .into_iter()
            .flat_map(Map::keys)
            .map(String::as_str)
            .collect();
        let mut suggested = HashSet::new();
        fields.retain(|_, value| !value.is_null());
        for (name, value) in fields.iter_mut() {
            let field = format!("{at}.{name}");
            if let Some(schema) =
                schema["properties"].get(name).or(schema.get("additionalProperties"))
            {
                self.check(schema, schema, value, &field, errors);
                continue;
            }
            let remedy = match closest_name(name, &known) {
                _ if let Some(home) = home_of_policy(name).filter(|_| known.contains(&"when")) => {
                    home
                }
                Some(closest_name) => format!("unknown field; did you mean {closest_name}?"),
                None if known.is_empty() => "unknown field; remove it".into(),
                None => format!("unknown field; the fields here are {}", known.join(", ")),
            };
            suggested.extend(closest_name(name, &known));
            errors.push(FieldError::new(&field, remedy));
        }
        let required =
            schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str);
        for name in required.filter(|name| !fields.contains_key(*name) && !suggested.contains(name))
        {
            errors.push(FieldError::new(&format!("{at}.{name}"), "it is required; add it"));
        }
        let bound = out_of_bounds(schema, ["minProperties", "maxProperties"], fields.len() as i64)?;
        Some(match known[..] {
            [] => format!("give {bound} entries"),
            _ if schema["maxProperties"].is_null() => {
                format!("give {bound} of {}", known.join(", "))
            }
            _ => format!(
                "give exactly one of {}; one with no fields is written name: {{}}",
                known.into_iter().filter(|name| *name != "when").collect::<Vec<_>>().join(", ")
            ),
        })
    }

    fn check_list(
        &self,
        schema: &Value,
        items: &mut [Value],
        at: &str,
        errors: &mut Vec<FieldError>,
    ) -> Option<String> {
        let mut keys = HashSet::new();
        for (index, item) in items.iter_mut().enumerate() {
            self.check(&schema["items"], schema, item, &format!("{at}[{index}]"), errors);
            if let Some(key) = schema["x-kubernetes-list-map-keys"][0].as_str()
                && item.get(key).is_some_and(|value| !keys.insert(value.to_string()))
            {
                errors.push(FieldError::new(
                    &format!("{at}[{index}].{key}"),
                    "an earlier item has the same; choose another",
                ));
            }
        }
        out_of_bounds(schema, ["minItems", "maxItems"], items.len() as i64).map(|bound| {
            format!("give {bound} item{}", if bound.ends_with(" 1") { "" } else { "s" })
        })
    }

    fn check_text(&self, schema: &Value, described_by: &Value, text: &str) -> Option<String> {
        if let Some(choices) = schema["enum"].as_array().filter(|all| !all.contains(&json!(text))) {
            let choices: Vec<_> = choices.iter().filter_map(Value::as_str).collect();
            return Some(format!("write one of {}", choices.join(", ")));
        }
        if let Some(bound) =
            out_of_bounds(schema, ["minLength", "maxLength"], text.chars().count() as i64)
        {
            return Some(format!("write {bound} characters"));
        }
        if schema["format"] == "date-time" && !self.matches(TIME, text) {
            return Some("write a time like 2027-01-01T00:00:00Z".into());
        }
        let pattern = schema["pattern"].as_str().filter(|pattern| !self.matches(pattern, text))?;
        let by_rule = schema[RULES][0]["message"].as_str();
        if let Some(remedy) = by_rule.filter(|message| message.starts_with("write a duration")) {
            return Some(remedy.into());
        }
        let form = described_by["description"]
            .as_str()
            .map_or_else(|| format!("It has to match {pattern}"), Into::into);
        Some(format!("{text:?} is not valid here. {form}"))
    }

    fn matches(&self, pattern: &str, text: &str) -> bool {
        let mut patterns = self.patterns.borrow_mut();
        // In the API server's Go regexes, `\s` matches only ASCII white space.
        let compile = || Regex::new(&pattern.replace(r"\s", r"\t\n\f\r ")).ok();
        patterns
            .entry(pattern.into())
            .or_insert_with(compile)
            .as_ref()
            .is_some_and(|p| p.is_match(text))
    }
}

/// Where something belongs that is written as a policy in a list that cannot hold it.
fn home_of_policy(name: &str) -> Option<String> {
    if matches!(name, "retry" | "circuitBreaker") {
        return Some("this is no policy; move it under backend, or to an item of backends".into());
    }
    let lists = Policies::lists_that_take(name);
    (!lists.is_empty()).then(|| format!("move this policy to {}", lists.join(" or ")))
}

fn out_of_bounds(schema: &Value, [min, max]: [&str; 2], found: i64) -> Option<String> {
    let under = schema[min].as_i64().filter(|min| found < *min).map(|n| format!("at least {n}"));
    under
        .or_else(|| schema[max].as_i64().filter(|max| found > *max).map(|n| format!("at most {n}")))
}

fn closest_name<'a>(name: &str, known: &[&'a str]) -> Option<&'a str> {
    let similarity =
        |known: &&str| strsim::jaro_winkler(&name.to_lowercase(), &known.to_lowercase());
    known
        .iter()
        .copied()
        .filter(|known| similarity(known) > 0.75)
        .max_by(|a, b| similarity(a).total_cmp(&similarity(b)))
}

/// A part of a CRD's schema, with its CEL rules compiled.
pub struct Schema {
    json: Value,
    rules: CompiledSchema,
    fields: SchemaValidator,
    cel: Validator,
}

impl Schema {
    pub fn new(json: Value) -> Self {
        let (rules, fields) = (compile_schema(&json), SchemaValidator::default());
        Self { json, rules, fields, cel: Validator::new() }
    }

    /// Also removes fields with no value from `value`.
    pub fn errors(&self, value: &mut Value) -> Vec<FieldError> {
        let errors = self.fields.faults(&self.json, value, "");
        // The rules assume that every field has the right type.
        if !errors.is_empty() {
            return errors;
        }
        let broken = self.cel.validate_compiled(&self.rules, value, None).err();
        let broken = broken.into_iter().flat_map(|errors| errors.into_vec());
        broken.map(|error| FieldError::new(&error.field_path, error.message)).collect()
    }
}

// Released names, kept for programs that use them.
#[doc(hidden)]
pub type Fault = FieldError;
#[doc(hidden)]
pub type Walker = SchemaValidator;
