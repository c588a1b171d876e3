//! Keys that left their Secret without the operator's doing, because it was edited or deleted. No
//! Secret records them, so they are remembered here until the status does.

use std::collections::HashMap;

use jiff::Timestamp;
use keygate_crds::history::{Change, Entry, Fingerprint, KEYS_KEPT};
use keygate_snapshot::{KeyDigest, KeySlot, Name};

use crate::planner::keys::ReplacedKey;

#[derive(Default)]
pub(in crate::planner) struct LostKeys(HashMap<Name, Vec<ReplacedKey>>);

pub(super) struct KeysSeen<'a> {
    /// What the gateways were last given.
    pub published: [Option<KeyDigest>; 2],
    pub stored: [Option<KeyDigest>; 2],
    /// What the Secret records.
    pub replaced: &'a [ReplacedKey],
    pub history: &'a [Entry],
    pub now: Timestamp,
}

impl LostKeys {
    /// Returns the lost keys whose place another key has taken. Until then a key may come back.
    pub(super) fn update(&mut self, name: &Name, seen: &KeysSeen) -> Vec<ReplacedKey> {
        let mut lost = self.0.remove(name).unwrap_or_default();
        lost.extend(KeySlot::BOTH.into_iter().filter_map(|slot| {
            let fingerprint = Fingerprint::of(seen.published[slot.index()].as_ref()?);
            Some(ReplacedKey { time: seen.now, change: Change::KeyOverwritten, slot, fingerprint })
        }));
        lost.retain(|ReplacedKey { fingerprint, .. }| {
            seen.stored.iter().flatten().all(|key| Fingerprint::of(key) != *fingerprint)
                && seen.replaced.iter().all(|key| key.fingerprint != *fingerprint)
                && seen.history.iter().all(|entry| entry.fingerprint != Some(*fingerprint))
        });
        lost.drain(..lost.len().saturating_sub(KEYS_KEPT));
        let is_replaced = |key: &&ReplacedKey| seen.stored[key.slot.index()].is_some();
        let replaced = lost.iter().filter(is_replaced).copied().collect();
        if !lost.is_empty() {
            self.0.insert(name.clone(), lost);
        }
        replaced
    }

    pub(super) fn forget(&mut self, name: &Name) {
        self.0.remove(name);
    }
}
