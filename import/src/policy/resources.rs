//! The parts of an export that any policy may refer to.

use std::collections::HashMap;

use super::named_values::NamedValues;
use crate::export::{Estate, Fields, Resource};
use crate::schema::Schema;
use crate::secrecy::{KnownSecrets, is_secret_field, looks_secret};

pub(crate) struct Library<'a> {
    pub estate: &'a Estate,
    pub values: NamedValues,
    pub known: KnownSecrets,
    pub schema: Schema,
    /// The ids of the backends that have credentials, by their addresses.
    pub backends_with_credentials: HashMap<&'a str, &'a str>,
}

impl<'a> Library<'a> {
    pub(crate) fn of(estate: &'a Estate) -> Self {
        let values = NamedValues::of(estate);
        let keys = estate
            .subscriptions
            .values()
            .flat_map(|own| [own.text("primaryKey"), own.text("secondaryKey")]);
        let secure = estate.secure_values.iter().map(String::as_str);
        let known = KnownSecrets::new(keys.chain(secure).chain(values.secrets()));
        let has_credentials = |own: &&Resource| {
            ["header", "query"]
                .iter()
                .any(|place| own.field("credentials").entries(place).next().is_some())
        };
        let with_credentials = estate.backends.values().filter(has_credentials);
        let backends_with_credentials = with_credentials
            .map(|own| (own.text("url").trim_end_matches('/'), own.id.as_str()))
            .collect();
        Self { estate, values, known, schema: Schema::new(), backends_with_credentials }
    }

    pub(super) fn is_secret_field(&self, name: &str, value: &str) -> bool {
        !value.is_empty()
            && (is_secret_field(name) || looks_secret(value) || self.known.are_in(value))
    }
}
