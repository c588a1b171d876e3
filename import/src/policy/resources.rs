//! The parts of an export that any policy may refer to.

use std::collections::HashMap;

use super::named_values::NamedValues;
use super::origins::as_sent;
use super::target::Target;
use crate::export::{Export, Fields, Resource};
use crate::schema::Schema;
use crate::secrecy::{KnownSecrets, is_secret_field, looks_secret};

pub(crate) struct SharedResources<'a> {
    pub export: &'a Export,
    pub named_values: NamedValues,
    pub known_secrets: KnownSecrets,
    pub schema: Schema,
    /// The backend entities with their URLs, by host.
    backends: HashMap<String, Vec<(String, &'a Resource)>>,
}

/// A plain URL's scheme and host, in one spelling, and its path.
fn split_url(url: &str) -> (String, String) {
    let (origin, path) =
        url.split_at(url.match_indices('/').nth(2).map_or(url.len(), |(at, _)| at));
    (as_sent(origin).unwrap_or_default(), path.into())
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
        let mut backends = HashMap::<_, Vec<_>>::new();
        for backend in export.backends.values() {
            let url = named_values.substitute(backend.text("url"), false).unwrap_or_default();
            if let Some((host, path)) = Target::plain_url(url.split('?').next().unwrap_or_default())
                .map(|url| split_url(&url))
            {
                backends.entry(host).or_default().push((path, backend));
            }
        }
        Self { export, named_values, known_secrets, schema: Schema::new(), backends }
    }

    /// The backend entities whose URL is `url` or a part of it, each with the rest of `url`.
    pub(crate) fn backends_near(&self, url: &str) -> impl Iterator<Item = (&'a Resource, String)> {
        let (host, path) = split_url(url);
        self.backends.get(&host).into_iter().flatten().filter_map(move |(own, backend)| {
            let rest =
                path.strip_prefix(own).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
            Some((*backend, rest.into()))
        })
    }

    pub(super) fn is_secret_field(&self, name: &str, value: &str) -> bool {
        !value.is_empty()
            && (is_secret_field(name) || looks_secret(value) || self.known_secrets.appear_in(value))
    }
}
