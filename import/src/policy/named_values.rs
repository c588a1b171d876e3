//! Writes named values in. A secret one leaves a mark in its place, and never its value.

use std::collections::HashMap;

use crate::export::{Estate, Fields, Resource};
use crate::finding::{Finding, code};
use crate::markers::{OPEN_START, SECRET_END, SECRET_START};
use crate::secrecy::{has_secret_field, is_secret_name};

const DEEPEST: usize = 8;
const MOST_BYTES: usize = 1 << 20;

pub(crate) struct NamedValue {
    pub name: String,
    /// `None` if the export leaves it out.
    pub value: Option<String>,
    pub is_secret: bool,
    /// Its address in a Key Vault, or nothing.
    pub vault: String,
}

/// By the name that policies use, in lower case.
pub(crate) struct NamedValues(HashMap<String, NamedValue>);

impl NamedValues {
    pub(crate) fn of(estate: &Estate) -> Self {
        let read = |own: &Resource| {
            let name = Some(own.prose("displayName", 256))
                .filter(|name| !name.is_empty())
                .unwrap_or(own.id.clone());
            let value = match own.field("value") {
                serde_json::Value::Null => None,
                value => Some(value.as_str().map_or_else(|| value.to_string(), Into::into)),
            };
            let vault = own.field("keyVault").text("secretIdentifier").to_owned();
            let is_marked =
                own.flag("secret").unwrap_or(!own.field("secret").is_null()) || !vault.is_empty();
            let value = value.filter(|value| {
                !(value.contains(OPEN_START) || is_marked && value.trim().is_empty())
            });
            let is_secure =
                value.as_ref().is_some_and(|value| estate.secure_values.contains(value));
            let is_url = value
                .as_ref()
                .is_some_and(|value| value.starts_with("http") && !has_secret_field(value));
            let is_secret = is_marked || is_secure || is_secret_name(&name) && !is_url;
            (name.to_lowercase(), NamedValue { name, value, is_secret, vault })
        };
        Self(estate.named_values.values().filter(|own| own.faults.is_empty()).map(read).collect())
    }

    pub(crate) fn get(&self, name: &str) -> Option<&NamedValue> {
        self.0.get(&name.to_lowercase())
    }

    pub(crate) fn secrets(&self) -> impl Iterator<Item = &str> {
        self.0.values().filter(|named| named.is_secret).filter_map(|named| named.value.as_deref())
    }

    /// A template has braces of its own, so there an unknown name stays.
    pub(crate) fn write_in(&self, text: &str, is_template: bool) -> Result<String, Finding> {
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
        work: &mut usize,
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
                Some(NamedValue { is_secret: true, name, .. }) => {
                    out.extend([SECRET_START.to_string(), name.clone(), SECRET_END.into()])
                }
                Some(NamedValue { value: Some(value), .. }) => {
                    *work += value.len() + 1;
                    if depth == DEEPEST || *work > MOST_BYTES {
                        let what = format!(
                            "The named value {} refers to itself, or grows past 1 MiB.",
                            code(name)
                        );
                        return Err(Finding::new(what, "Give it a plain value, and import again."));
                    }
                    self.append(out, value, is_template, depth + 1, work)?;
                }
                _ => {
                    let what = format!(
                        "The named value {} is missing from the export, or cannot be read.",
                        code(name)
                    );
                    return Err(Finding::new(what, "Add it with its value, and import again."));
                }
            }
        }
        out.push_str(rest);
        Ok(())
    }
}
