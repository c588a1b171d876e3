//! Substitutes named values in a policy's text. A secret value is never substituted: its name goes
//! there, between markers.

use std::collections::HashMap;

use crate::export::{Export, Fields, Resource};
use crate::finding::{Finding, Location, code_span};
use crate::markers::{SECRET_END, SECRET_START, UNRESOLVED_START};
use crate::secrecy::{has_secret_field, is_secret_name, shown};
use crate::xml::is_expression;

const MAX_DEPTH: usize = 8;
const MAX_BYTES: usize = 1 << 20;

pub(crate) struct NamedValue {
    pub name: String,
    /// `None` if the export does not have the value.
    pub value: Option<String>,
    pub is_secret: bool,
    /// The value's URL in a Key Vault, or an empty string.
    pub vault: String,
    location: Location,
}

/// The named values, by the name that policies use, in lower case.
pub(crate) struct NamedValues(HashMap<String, NamedValue>);

impl NamedValues {
    pub(crate) fn of(export: &Export) -> Self {
        let read = |resource: &Resource| {
            let name = Some(resource.prose("displayName", 256))
                .filter(|name| !name.is_empty())
                .unwrap_or(resource.id.clone());
            let value = match resource.field("value") {
                serde_json::Value::Null => None,
                value => Some(value.as_str().map_or_else(|| value.to_string(), Into::into)),
            };
            let vault = resource.field("keyVault").text("secretIdentifier").to_owned();
            let is_marked = resource.flag("secret").unwrap_or(!resource.field("secret").is_null())
                || !vault.is_empty();
            let value = value.filter(|value| {
                !(value.contains(UNRESOLVED_START) || is_marked && value.trim().is_empty())
            });
            let is_secure =
                value.as_ref().is_some_and(|value| export.secure_values.contains(value));
            let is_url = value
                .as_ref()
                .is_some_and(|value| value.starts_with("http") && !has_secret_field(value));
            let is_secret = is_marked || is_secure || is_secret_name(&name) && !is_url;
            (
                name.to_lowercase(),
                NamedValue { name, value, is_secret, vault, location: resource.location.clone() },
            )
        };
        Self(
            export
                .named_values
                .values()
                .filter(|resource| resource.errors.is_empty())
                .map(read)
                .collect(),
        )
    }

    pub(crate) fn get(&self, name: &str) -> Option<&NamedValue> {
        self.0.get(&name.to_lowercase())
    }

    pub(crate) fn secrets(&self) -> impl Iterator<Item = &str> {
        self.0.values().filter(|named| named.is_secret).filter_map(|named| named.value.as_deref())
    }

    /// A sentence for each named value in `text` whose value `message` quotes, with its place.
    pub(super) fn origins<'a>(
        &'a self,
        text: &'a str,
        message: &'a str,
    ) -> impl Iterator<Item = String> + 'a {
        let named =
            text.split("{{").skip(1).filter_map(|piece| self.get(piece.split_once("}}")?.0));
        let is_quoted = move |value: &String| {
            [format!("`{}`", value.trim()), format!("{:?}", value.trim())]
                .iter()
                .any(|own| message.contains(own))
        };
        named
            .filter(move |own| !own.is_secret && own.value.as_ref().is_some_and(is_quoted))
            .filter_map(|own| {
                let [name, value, place] =
                    [own.name.clone(), shown(own.value.as_ref()?), own.location.to_string()]
                        .map(|text| code_span(&text));
                Some(format!("The named value {name} is {value}, in {place}. "))
            })
    }

    /// Replaces each `{{name}}`. A Liquid template uses the same braces, so with `is_template` an
    /// unknown name is kept.
    pub(crate) fn substitute(&self, text: &str, is_template: bool) -> Result<String, Finding> {
        let mut written = String::new();
        self.append(
            &mut written,
            &text.replace([SECRET_START, SECRET_END], ""),
            is_template,
            0,
            &mut 0,
        )?;
        Ok(written)
    }

    fn append(
        &self,
        out: &mut String,
        mut rest: &str,
        is_template: bool,
        depth: usize,
        bytes_written: &mut usize,
    ) -> Result<(), Finding> {
        while let Some(at) = rest.find("{{") {
            let after = &rest[at + 2..];
            let length = after.find(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c));
            let (name, end) = after.split_at(length.unwrap_or(after.len()));
            let known = self.get(name);
            if name.is_empty() || !end.starts_with("}}") || is_template && known.is_none() {
                out.push_str(&rest[..=at]);
                rest = &rest[at + 1..];
                continue;
            }
            out.push_str(&rest[..at]);
            rest = &end[2..];
            match known {
                // Azure evaluates the value, while a Secret would send the C# itself to the backend.
                Some(NamedValue { is_secret: true, value: Some(value), .. })
                    if is_expression(value) && out.trim().is_empty() =>
                {
                    let message =
                        format!("The secret named value {} is an expression.", code_span(name));
                    let remedy = "Write the expression in the policy, and import again.";
                    return Err(Finding::new(message, remedy));
                }
                Some(NamedValue { is_secret: true, name, .. }) => {
                    out.extend([SECRET_START.to_string(), name.clone(), SECRET_END.into()])
                }
                Some(NamedValue { value: Some(value), .. }) => {
                    *bytes_written += value.len() + 1;
                    if depth == MAX_DEPTH || *bytes_written > MAX_BYTES {
                        let message = format!(
                            "The named value {} refers to itself, or grows past 1 MiB.",
                            code_span(name)
                        );
                        return Err(Finding::new(
                            message,
                            "Give it a plain value, and import again.",
                        ));
                    }
                    self.append(out, value, is_template, depth + 1, bytes_written)?;
                }
                _ => {
                    let message = format!(
                        "The named value {} is missing from the export, or cannot be read.",
                        code_span(name)
                    );
                    return Err(Finding::new(message, "Add it with its value, and import again."));
                }
            }
        }
        out.push_str(rest);
        Ok(())
    }
}
