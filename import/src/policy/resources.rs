//! The parts of an export that any policy may refer to.

use std::collections::HashMap;

use super::named_values::NamedValues;
use crate::export::{Export, Fields, Resource};
use crate::schema::Schema;
use crate::secrecy::{KnownSecrets, is_secret_field, looks_secret};

pub(crate) struct SharedResources<'a> {
    pub export: &'a Export,
    pub named_values: NamedValues,
    pub known_secrets: KnownSecrets,
    pub schema: Schema,
    /// The ids of the backends that have credentials, by URL.
    pub backends_with_credentials: HashMap<&'a str, &'a str>,
}

impl<'a> SharedResources<'a> {
    pub(crate) fn of(export: &'a Export) -> Self {
        let named_values = NamedValues::of(export);
        let keys = export
            .subscriptions
            .values()
            .flat_map(|resource| [resource.text("primaryKey"), resource.text("secondaryKey")]);
        let secure = export.secure_values.iter().map(String::as_str);
        let known_secrets = KnownSecrets::new(keys.chain(secure).chain(named_values.secrets()));
        let has_credentials = |resource: &&Resource| {
            ["header", "query"]
                .iter()
                .any(|part| resource.field("credentials").entries(part).next().is_some())
        };
        let with_credentials = export.backends.values().filter(has_credentials);
        let backends_with_credentials = with_credentials
            .map(|resource| (resource.text("url").trim_end_matches('/'), resource.id.as_str()))
            .collect();
        Self {
            export,
            named_values,
            known_secrets,
            schema: Schema::new(),
            backends_with_credentials,
        }
    }

    pub(super) fn is_secret_field(&self, name: &str, value: &str) -> bool {
        !value.is_empty()
            && (is_secret_field(name) || looks_secret(value) || self.known_secrets.appear_in(value))
    }
}
