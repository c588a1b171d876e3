//! The entries of one document, and the handling of entries that this version cannot read.

use std::sync::Arc;

use keygate_core::{KeyDigest, Name, Period, Scope, State};
use serde::Deserialize;
use serde_json::Value;

use crate::entry::{ApiEntry, Entry, ProductEntry, SubscriptionEntry};

/// The entries of one document.
#[derive(Debug, Default)]
pub struct Part {
    /// Stored contiguously, which saves a gateway a cache miss for each call.
    pub(crate) subscriptions: Vec<SubscriptionEntry>,
    pub(crate) others: Vec<Entry>,
    /// For each entry that could not be read: its kind and name, and the error.
    pub(crate) unreadable: Vec<String>,
    pub(crate) has_unreadable_global_policies: bool,
}

impl Part {
    pub fn new(entries: impl IntoIterator<Item = Entry>) -> Self {
        let mut part = Self::default();
        entries.into_iter().for_each(|entry| part.add(entry));
        part.subscriptions.shrink_to_fit();
        part
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry> {
        let subscriptions =
            self.subscriptions.iter().cloned().map(Arc::new).map(Entry::Subscription);
        self.others.iter().cloned().chain(subscriptions)
    }

    fn add(&mut self, entry: Entry) {
        match entry {
            Entry::Subscription(entry) => self.subscriptions.push(Arc::unwrap_or_clone(entry)),
            other => self.others.push(other),
        }
    }

    /// Reads each entry by itself, so that an unreadable entry closes only its own object.
    ///
    /// The only error is an Api whose route cannot be read: that Api's calls, with their keys,
    /// would go to whichever Api has the next longest path.
    pub(crate) fn read_each(entries: &[Value]) -> Result<Self, serde_json::Error> {
        let mut part = Self::default();
        for entry in entries {
            let mut unknown = None;
            let read = serde_ignored::deserialize(entry, |path| unknown = Some(path.to_string()));
            let error = match (read, unknown) {
                (Ok(entry), None) => {
                    part.add(entry);
                    continue;
                }
                (_, Some(path)) => format!("it has the unknown field {path}"),
                (Err(error), None) => error.to_string(),
            };
            for (kind, fields) in entry.as_object().into_iter().flatten() {
                let name = fields["name"].as_str().map(|name| format!(" {name}"));
                part.unreadable.push(format!("{kind}{}: {error}", name.unwrap_or_default()));
                part.has_unreadable_global_policies |= kind == "globalPolicies";
                closed_entry(kind, fields)?.into_iter().for_each(|entry| part.add(entry));
            }
        }
        part.subscriptions.shrink_to_fit();
        Ok(part)
    }
}

/// An entry that admits no call, to stand in for an unreadable entry.
fn closed_entry(kind: &str, fields: &Value) -> Result<Option<Entry>, serde_json::Error> {
    let name = Name::deserialize(&fields["name"]);
    Ok(match kind {
        "api" => {
            let mut api = ApiEntry::new(name?, String::new(), Period::from_seconds(1)).to_broken();
            api.path = String::deserialize(&fields["path"])?;
            api.hosts = Option::deserialize(&fields["hosts"])?.unwrap_or_default();
            Some(Entry::Api(api.into()))
        }
        "product" => name.ok().map(|name| {
            let mut product = ProductEntry::new(name).to_broken();
            product.apis = Vec::deserialize(&fields["apis"]).unwrap_or_default();
            Entry::Product(product.into())
        }),
        // The subscription's keys stay known, so that they are still masked in logs and withheld
        // from tenants.
        "subscription" => name.ok().map(|name| {
            Entry::Subscription(Arc::new(SubscriptionEntry {
                name,
                scope: Scope::deserialize(&fields["scope"]).unwrap_or(Scope::AllApis),
                state: State::Suspended,
                keys: [0, 1].map(|slot| KeyDigest::deserialize(&fields["keys"][slot]).ok()),
                start: fields["start"].as_i64().unwrap_or_default(),
                expires_at: None,
                owner: fields["owner"].as_str().unwrap_or_default().into(),
                keeps_place: fields["state"] == "Active" || fields["keepsPlace"] == true,
            }))
        }),
        _ => None,
    })
}
