//! A credential for the backend. keygate keeps it in a Secret, and adds it to the request after all
//! policies have run.

use super::named_values::NamedValues;
use crate::finding::{Finding, code_span};
use crate::markers::{SECRET_END, SECRET_START};
use crate::secrecy::looks_secret;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Slot {
    Header(String),
    Query(String),
    Basic,
    Certificate,
    /// A managed identity's token. Its credential's `prefix` is the resource, and its secret's `title`
    /// the client id, if one is named.
    Identity,
}

impl Slot {
    /// Whether both slots are the same part of a request.
    pub(crate) fn collides_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Header(one), Self::Header(other)) => one.eq_ignore_ascii_case(other),
            (Self::Basic, Self::Identity) | (Self::Identity, Self::Basic) => true,
            (Self::Header(name), Self::Basic | Self::Identity)
            | (Self::Basic | Self::Identity, Self::Header(name)) => {
                name.eq_ignore_ascii_case("authorization")
            }
            _ => self == other,
        }
    }
}

/// The content of a Secret. This type has no `Debug`, since it holds the secret values.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Secret {
    /// The secret's name in Azure, or an empty string.
    pub title: String,
    pub entries: Vec<Entry>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Entry {
    pub key: &'static str,
    /// `None` if the export does not have the value.
    pub value: Option<String>,
    /// Where the user can find the value, in Markdown.
    pub origin: String,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Credential {
    pub slot: Slot,
    pub prefix: String,
    pub secret: Secret,
}

impl Credential {
    /// The caller has already substituted named values in `text`.
    pub(crate) fn new(slot: Slot, text: &str, values: &NamedValues) -> Self {
        let one_name = text.strip_suffix(SECRET_END).and_then(|text| text.split_once(SECRET_START));
        let is_plain =
            |prefix: &str| prefix.len() <= 32 && !looks_secret(prefix) && !prefix.contains(':');
        let (prefix, title) = one_name
            .filter(|(prefix, name)| is_plain(prefix) && !name.contains(SECRET_START))
            .unwrap_or_default();
        let entries = vec![entry("value", &text[prefix.len()..], values)];
        Self { slot, prefix: prefix.into(), secret: Secret { title: title.into(), entries } }
    }

    /// `client` is empty for the instance's own identity.
    pub(crate) fn identity(resource: &str, client: &str) -> Result<Self, Finding> {
        let is_plain =
            |text: &str| text.len() <= 256 && text.bytes().all(|byte| byte.is_ascii_graphic());
        if resource.is_empty() || !is_plain(resource) || !is_plain(client) {
            let message = "A managed identity's resource or client id is missing, is a secret, or cannot be read.";
            return Err(Finding::new(message, "Write it in the export, and import again."));
        }
        Ok(Self {
            slot: Slot::Identity,
            prefix: resource.into(),
            secret: Secret { title: client.into(), entries: Vec::new() },
        })
    }

    pub(crate) fn certificate(id: &str) -> Self {
        let origin = format!("the certificate {}, as PEM", code_span(id));
        let entries =
            ["tls.crt", "tls.key"].map(|key| Entry { key, value: None, origin: origin.clone() });
        Self {
            slot: Slot::Certificate,
            prefix: String::new(),
            secret: Secret { title: id.into(), entries: entries.into() },
        }
    }
}

pub(super) fn entry(key: &'static str, text: &str, values: &NamedValues) -> Entry {
    let mut pieces = text.split(SECRET_START);
    let (mut value, mut origins) = (pieces.next().map(String::from), Vec::new());
    let mut is_whole = value.as_deref() == Some("");
    for (name, after) in pieces.filter_map(|piece| piece.split_once(SECRET_END)) {
        let named = values.get(name);
        value = value
            .zip(named.and_then(|named| named.value.as_deref()))
            .map(|(all, secret)| all + secret + after);
        let vault = named
            .filter(|named| !named.vault.is_empty())
            .map(|named| format!(" ({})", code_span(&named.vault)));
        origins.push(format!("the named value {}{}", code_span(name), vault.unwrap_or_default()));
        is_whole &= after.is_empty();
    }
    let origin = match &origins[..] {
        [] => "as the export has it".into(),
        [only] if is_whole => only.clone(),
        all => format!("the policy's whole value, with {}", all.join(" and ")),
    };
    Entry { key, value, origin }
}
