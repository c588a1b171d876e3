//! What a subscription's page shows beside its rows: when each of its keys was last used, when one
//! of its callers last ran out of quota, and the sums by day that earlier releases keep too.

use std::collections::BTreeMap;

use keygate_core::KeyDigest;

use super::row::Figures;

/// How many days a history has, including today.
pub(crate) const DAYS: i64 = 30;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Day {
    /// Calls that were forwarded to a backend.
    pub calls: u64,
    pub refusals: u64,
}

impl Day {
    pub(crate) fn add(&mut self, figures: &Figures) {
        self.calls = self.calls.saturating_add(figures.admitted());
        self.refusals = self.refusals.saturating_add(figures.refused);
    }

    pub(crate) fn subtract(&mut self, figures: &Figures) {
        self.calls = self.calls.saturating_sub(figures.admitted());
        self.refusals = self.refusals.saturating_sub(figures.refused);
    }
}

/// One subscription's usage on the days that are kept.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct History {
    /// By days since 1970, in UTC.
    pub days: BTreeMap<i64, Day>,
    /// When the primary and the secondary key were last sent, in Unix milliseconds, or 0.
    pub last_used: [i64; 2],
    /// Which keys those were. `None` if an earlier release has recorded the call.
    pub last_keys: [Option<KeyTag>; 2],
    pub spent_quota: Option<SpentQuota>,
    /// When counting began, in Unix milliseconds, if a restart has lost all earlier usage.
    pub since: Option<i64>,
}

/// Tells a key from the key that replaces it. It is 16 bits of the key's digest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyTag(pub(crate) u16);

impl KeyTag {
    pub fn of(key: &KeyDigest) -> Self {
        Self(key.table_hash() as u16)
    }
}

/// A call with a key. The later call is the greater.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyUse {
    /// When the call started, in Unix milliseconds.
    pub time: i64,
    pub key: KeyTag,
}

/// A call that was refused by a quota by address or by key. Its counter cannot be found from the
/// subscription, so this is all that the subscription's owner can be told. Times are in Unix milliseconds.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct SpentQuota {
    pub time: i64,
    /// `None` if the quota never renews.
    pub renews_at: Option<i64>,
}

impl SpentQuota {
    /// `left` is the milliseconds until the quota renews, if it does.
    pub fn new(time: i64, left: Option<i64>) -> Self {
        Self { time, renews_at: left.map(|left| time.saturating_add(left)) }
    }
}

/// The latest events of a subscription.
#[derive(Debug, Clone, Copy, Default)]
pub struct Latest {
    /// By key slot.
    pub key_uses: [Option<KeyUse>; 2],
    pub spent_quota: Option<SpentQuota>,
}

impl Latest {
    pub(crate) fn merge(&mut self, other: &Self) {
        // A slow call with an old key may end after a call with the new key.
        self.key_uses = [0, 1].map(|slot| self.key_uses[slot].max(other.key_uses[slot]));
        self.spent_quota = self.spent_quota.max(other.spent_quota);
    }
}
