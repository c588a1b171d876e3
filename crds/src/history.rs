//! A Subscription's last changes, which the operator keeps in `status.history`.

use jiff::Timestamp;
use keygate_snapshot::schema::is_default;
use keygate_snapshot::{KeyDigest, KeySlot};
use kube::core::DynamicObject;
use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::status::Time;

/// How many changes of any kind are kept.
pub const CHANGES_KEPT: usize = 50;
/// How many replaced keys are kept, even if they are older than all those changes.
pub const KEYS_KEPT: usize = 32;
pub const MAX_TEXT_CHARS: usize = 330;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Change {
    Created,
    Approved,
    Rejected,
    Suspended,
    Cancelled,
    Expired,
    /// Something other than a decision or an expiry keeps it from being Active.
    Blocked,
    Resumed,
    ScopeChanged,
    KeysShown,
    KeyRegenerated,
    KeyRotated,
    KeySupplied,
    /// The key's Secret was edited or deleted.
    KeyOverwritten,
}

impl Change {
    pub fn is_of_state(self) -> bool {
        (Self::Approved..=Self::Resumed).contains(&self)
    }
}

/// Recognises a key that no longer works. It is the first 64 bits of the key's SHA-256.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Fingerprint(u64);

impl Fingerprint {
    pub fn of(key: &KeyDigest) -> Self {
        Self(key.table_hash().swap_bytes())
    }
}

impl From<Fingerprint> for String {
    fn from(fingerprint: Fingerprint) -> Self {
        format!("{:016x}", fingerprint.0)
    }
}

impl TryFrom<String> for Fingerprint {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u64::from_str_radix(&text, 16).map(Self)
    }
}

/// One change to a Subscription.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Entry {
    /// When it happened, or when the operator saw it.
    #[schemars(with = "Time")]
    pub time: Timestamp,
    /// Created, Approved, Rejected, Suspended, Cancelled, Expired, Blocked, Resumed, ScopeChanged,
    /// KeysShown, KeyRegenerated, KeyRotated, KeySupplied or KeyOverwritten.
    #[schemars(with = "String", length(max = 63))]
    pub change: Change,
    /// Which key was replaced.
    #[serde(default, skip_serializing_if = "is_default")]
    pub slot: Option<KeySlot>,
    /// The start of the SHA-256 of the key that was replaced, for keygate whois.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(with = "Option<String>", length(max = 16))]
    pub fingerprint: Option<Fingerprint>,
    /// Who did it. It is given only where a consumer cannot have written it.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = MAX_TEXT_CHARS))]
    pub by: String,
    /// The new scope, the reason for Blocked, or what has suspended it.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = MAX_TEXT_CHARS))]
    pub detail: String,
}

impl Entry {
    pub fn new(time: Timestamp, change: Change) -> Self {
        let (slot, fingerprint, by, detail) = Default::default();
        Self { time, change, slot, fingerprint, by, detail }
    }

    /// What happened, for a person.
    pub fn describe(&self) -> String {
        let key =
            if self.slot == Some(KeySlot::Secondary) { "Secondary key" } else { "Primary key" };
        let what = match self.change {
            Change::ScopeChanged => "Scope changed".into(),
            Change::KeysShown => "Keys shown".into(),
            Change::KeyRegenerated => format!("{key} regenerated"),
            Change::KeyRotated => format!("{key} rotated"),
            Change::KeySupplied => format!("{key} replaced by a supplied one"),
            Change::KeyOverwritten => {
                format!("{key} replaced, as its Secret was edited or deleted")
            }
            change => format!("{change:?}"),
        };
        if self.detail.is_empty() { what } else { format!("{what} ({})", self.detail) }
    }
}

/// Reads a list without the items that it cannot read, which a later release may have written.
pub fn readable_items<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    list: D,
) -> Result<Vec<T>, D::Error> {
    let list = Value::deserialize(list)?;
    let items = list.as_array().into_iter().flatten();
    Ok(items.filter_map(|item| T::deserialize(item).ok()).collect())
}

/// All that a Subscription's status has, oldest first.
pub fn stored(status: &Value) -> Vec<Entry> {
    readable_items(&status["history"]).unwrap_or_default()
}

/// A Subscription's last changes, oldest first. Its creation is stored only if somebody is known
/// to have made it, so that most Subscriptions store nothing.
pub fn last_changes(subscription: &DynamicObject) -> Vec<Entry> {
    let (created, mut changes): (Vec<_>, Vec<_>) = stored(&subscription.data["status"])
        .into_iter()
        .partition(|entry| entry.change == Change::Created);
    if let Some(time) = &subscription.metadata.creation_timestamp {
        let by = created.into_iter().map(|entry| entry.by).next().unwrap_or_default();
        let time = changes.first().map_or(time.0, |first| first.time.min(time.0));
        changes.insert(0, Entry { by, ..Entry::new(time, Change::Created) });
    }
    changes.split_off(changes.len().saturating_sub(CHANGES_KEPT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fingerprint_is_what_sha256sum_starts_with() {
        assert_eq!(String::from(Fingerprint::of(&KeyDigest::of(b"abc"))), "ba7816bf8f01cfea");
    }
}
