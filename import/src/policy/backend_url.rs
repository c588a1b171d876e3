//! A backend's URL, as a policy or an API writes it.

use percent_encoding::percent_decode_str;

use super::credential::{Credential, Slot};
use super::resources::SharedResources;
use super::target::Target;
use crate::finding::Finding;

impl Target {
    /// The caller has already substituted named values in `url`.
    pub(crate) fn at(url: &str, resources: &SharedResources) -> Result<Self, Finding> {
        let url = url.trim().split('#').next().unwrap_or_default();
        let (base, query) = url.split_once('?').unwrap_or((url, ""));
        let unusable = |reason: &str| {
            Finding::new(
                format!("The backend's address {reason}."),
                "Write it in `serviceUrl`, or among the `backends`.",
            )
        };
        if resources.known_secrets.appear_in(base) {
            return Err(unusable("is a secret"));
        }
        let url = Self::plain_url(base).ok_or_else(|| unusable("is no plain http or https URL"))?;
        let mut target = Self { url, ..Self::default() };
        for (name, value) in query_fields(query) {
            if resources.is_secret_field(&name, &value) {
                target.credentials.push(Credential::new(
                    Slot::Query(name),
                    &value,
                    &resources.named_values,
                ));
            } else {
                target.query.push((name, value));
            }
        }
        Ok(target)
    }
}

/// The query's names and values, percent-decoded.
pub(super) fn query_fields(query: &str) -> impl Iterator<Item = (String, String)> {
    let plain = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
    query.split('&').filter(|field| !field.is_empty()).map(move |field| {
        let (name, value) = field.split_once('=').unwrap_or((field, ""));
        (plain(name), plain(value))
    })
}
