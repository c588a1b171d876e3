//! Decides when a key is replaced, and which key is `currentKey`.

use jiff::Timestamp;
use keygate_crds::Keys;
use keygate_crds::history::{Change, Fingerprint, KEYS_KEPT, readable_items};
use keygate_snapshot::{Key, KeyDigest, KeySlot};
use serde::{Deserialize, Serialize};

const MAX_REVOKED: usize = 32;

/// The history of a pair of keys. It is stored on the Secret, in the same write as the keys.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(in crate::planner) struct KeyHistory {
    /// When the subscription got its first keys: quota windows count from here.
    pub start: Timestamp,
    /// Primary, then secondary.
    pub keys: [KeyOrigin; 2],
    pub current: KeySlot,
    pub current_since: Timestamp,
    /// The slot that becomes current once every gateway accepts its key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next: Option<KeySlot>,
    /// Keys that were regenerated, or replaced while another Subscription waited for them, oldest
    /// first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub revoked: Vec<KeyDigest>,
    /// Oldest first. The status has them too, but is written later, and a backup leaves it out.
    #[serde(default, skip_serializing_if = "Vec::is_empty", deserialize_with = "readable_items")]
    pub replaced: Vec<ReplacedKey>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::planner) struct ReplacedKey {
    pub time: Timestamp,
    pub change: Change,
    pub slot: KeySlot,
    pub fingerprint: Fingerprint,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(in crate::planner) struct KeyOrigin {
    pub created: Timestamp,
    /// The highest `regenerate` number so far.
    pub regenerated: u64,
    pub supplied: bool,
}

/// Why a key is replaced.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::planner) enum ReplacementCause {
    Missing,
    Supplied,
    NoLongerSupplied,
    Regenerated,
    Rotated,
    RevokedElsewhere,
}

pub(in crate::planner) type OptionalKeys = [Option<Key>; 2];

pub(in crate::planner) struct RotationInput<'a> {
    pub spec: &'a Keys,
    pub stored: &'a OptionalKeys,
    pub history: Option<&'a KeyHistory>,
    pub supplied: &'a OptionalKeys,
    /// For each slot, whether the stored key is a copy of a key that its holder has replaced.
    pub revoked: [bool; 2],
    /// Every gateway has the stored keys.
    pub enforced: bool,
    pub may_rotate: bool,
    pub now: Timestamp,
}

pub(in crate::planner) struct KeyPair {
    pub keys: [Key; 2],
    pub history: KeyHistory,
}

impl KeyPair {
    /// Records as revoked each `contested` key that is no longer in this pair, and each of the
    /// `copies` that is still in this pair.
    pub(in crate::planner) fn revoke(
        &mut self,
        contested: impl Iterator<Item = KeyDigest>,
        copies: impl Iterator<Item = KeyDigest>,
    ) {
        let contains = |old: &KeyDigest| self.keys.iter().any(|key| key.digest() == *old);
        let revoked = &mut self.history.revoked;
        for digest in contested.filter(|old| !contains(old)).chain(copies.filter(contains)) {
            if !revoked.contains(&digest) {
                revoked.push(digest);
            }
        }
        revoked.drain(..revoked.len().saturating_sub(MAX_REVOKED));
    }
}

impl KeyHistory {
    /// Keys with no history count as created now, and as already regenerated for the spec's current
    /// numbers.
    fn new(spec: &Keys, now: Timestamp) -> Self {
        let origin = |slot| KeyOrigin {
            created: now,
            regenerated: spec.regenerate.of(slot),
            supplied: false,
        };
        let keys = KeySlot::BOTH.map(origin);
        let (current, revoked, replaced) = (KeySlot::Primary, Vec::new(), Vec::new());
        Self { start: now, keys, current, current_since: now, next: None, revoked, replaced }
    }

    /// The period starts when `currentKey` last moved, so clients that read `currentKey` always get
    /// a whole period.
    pub(in crate::planner) fn next_rotation(&self, spec: &Keys) -> Option<Timestamp> {
        let period = spec.rotate_every.filter(|_| spec.from.is_none() && self.next.is_none())?;
        self.current_since.checked_add(period.duration()).ok()
    }
}

impl RotationInput<'_> {
    pub(in crate::planner) fn cause(&self, slot: KeySlot) -> Option<ReplacementCause> {
        self.forced_cause(slot).or_else(|| {
            let history = self.history.filter(|history| history.current != slot)?;
            let due = history.next_rotation(self.spec)? <= self.now;
            // Never rotate while the other key is being replaced: one key has to keep working.
            (due && self.may_rotate && self.forced_cause(slot.other()).is_none())
                .then_some(ReplacementCause::Rotated)
        })
    }

    fn forced_cause(&self, slot: KeySlot) -> Option<ReplacementCause> {
        let (stored, supplied) = (&self.stored[slot.index()], &self.supplied[slot.index()]);
        if supplied.is_some() {
            return (stored != supplied).then_some(ReplacementCause::Supplied);
        }
        if stored.is_none() {
            return Some(ReplacementCause::Missing);
        }
        if self.revoked[slot.index()] {
            return Some(ReplacementCause::RevokedElsewhere);
        }
        let origin = self.history?.keys[slot.index()];
        if origin.supplied && self.spec.from.is_some() {
            return Some(ReplacementCause::NoLongerSupplied);
        }
        (self.spec.regenerate.of(slot) > origin.regenerated)
            .then_some(ReplacementCause::Regenerated)
    }

    /// A slot whose key is supplied but which the spec asks to regenerate. The operator cannot
    /// regenerate a supplied key.
    pub(in crate::planner) fn regenerate_on_supplied_key(&self) -> Option<KeySlot> {
        let history = self.history?;
        KeySlot::BOTH.into_iter().find(|slot| {
            self.supplied[slot.index()].is_some()
                && self.cause(*slot).is_none()
                && self.spec.regenerate.of(*slot) > history.keys[slot.index()].regenerated
        })
    }

    /// The stored keys that are not among `keys`.
    fn replaced_keys(
        &self,
        causes: [Option<ReplacementCause>; 2],
        keys: &[Key; 2],
    ) -> impl Iterator<Item = ReplacedKey> {
        KeySlot::BOTH.into_iter().filter_map(move |slot| {
            let old = self.stored[slot.index()].as_ref().filter(|old| !keys.contains(old))?;
            let change = match causes[slot.index()]? {
                ReplacementCause::Supplied => Change::KeySupplied,
                ReplacementCause::Rotated => Change::KeyRotated,
                _ => Change::KeyRegenerated,
            };
            Some(ReplacedKey {
                time: self.now,
                change,
                slot,
                fingerprint: Fingerprint::of(&old.digest()),
            })
        })
    }

    /// The keys and history that the Secret should hold.
    pub(in crate::planner) fn key_pair(&self, mut new_key: impl FnMut() -> Key) -> KeyPair {
        let mut history =
            self.history.cloned().unwrap_or_else(|| KeyHistory::new(self.spec, self.now));
        let causes = KeySlot::BOTH.map(|slot| self.cause(slot));
        let keys = KeySlot::BOTH.map(|slot| {
            let at = slot.index();
            let origin = &mut history.keys[at];
            origin.supplied = self.supplied[at].is_some();
            if let (None, Some(kept)) = (causes[at], &self.stored[at]) {
                return kept.clone();
            }
            origin.created = self.now;
            origin.regenerated = origin.regenerated.max(self.spec.regenerate.of(slot));
            self.supplied[at].clone().unwrap_or_else(&mut new_key)
        });
        history.replaced.extend(self.replaced_keys(causes, &keys));
        history.replaced.drain(..history.replaced.len().saturating_sub(KEYS_KEPT));
        let (current, next) = match causes {
            [Some(_), Some(_)] => (KeySlot::Primary, None),
            [Some(_), None] => (KeySlot::Secondary, Some(KeySlot::Primary)),
            [None, Some(_)] => (KeySlot::Primary, Some(KeySlot::Secondary)),
            [None, None] => match history.next {
                Some(next) if self.enforced => (next, None),
                _ => return KeyPair { keys, history },
            },
        };
        if next.is_none() {
            history.current_since = self.now;
        }
        KeyPair { keys, history: KeyHistory { current, next, ..history } }
    }
}
