//! What a pod and Redis tell each other about one counter.
//!
//! Redis keeps the counter's total, and beside it a share for each pod that has counted in this
//! window. A share changes in two ways. Redis grants what the pod asks for, if that fits. And the pod
//! corrects the share until it equals the pod's own count: upwards for calls that the pod admitted by
//! itself, and downwards for grants that it did not use.
//!
//! No write has to arrive, or to arrive once or in order:
//! - Each has a stamp, and Redis ignores a write unless its stamp is above its share's.
//! - Each carries the sum of all corrections so far, so a later write stands in for a lost one.
//! - Each reply shows the share, so the pod learns of any grant whose own reply was lost.
//! - Each names its window, and Redis ignores a write for a window that is over.

use std::ops::{Add, Sub};

use keygate_policy::{Cost, Counter};

use crate::receipt::Verdict;

/// No call costs more, so that sums stay exact in Lua's numbers.
const MAX_AMOUNT: u64 = 1 << 48;
/// A stamp is a time in microseconds, raised where needed to be above the share's last stamp.
pub(crate) const STAMPS_PER_MILLISECOND: i64 = 1000;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Amounts {
    pub used: i64,
    /// The reserves of calls in progress.
    pub held: i64,
}

impl Amounts {
    pub(crate) const ZERO: Self = Self { used: 0, held: 0 };

    pub(crate) fn covers(self, cost: Self) -> bool {
        (cost.used == 0 || self.used >= cost.used) && (cost.held == 0 || self.held >= cost.held)
    }
}

impl From<Cost> for Amounts {
    fn from(cost: Cost) -> Self {
        match cost {
            Cost::Known(amount) => Self { used: amount.min(MAX_AMOUNT).cast_signed(), held: 0 },
            Cost::Reserve(amount) => Self { used: 0, held: amount.min(MAX_AMOUNT).cast_signed() },
        }
    }
}

impl Add for Amounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let (used, held) =
            (self.used.saturating_add(other.used), self.held.saturating_add(other.held));
        Self { used, held }
    }
}

impl Sub for Amounts {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        let (used, held) =
            (self.used.saturating_sub(other.used), self.held.saturating_sub(other.held));
        Self { used, held }
    }
}

/// How much has to be free for a call to be admitted.
pub(crate) fn room_needed(cost: Cost) -> i64 {
    if matches!(cost, Cost::Reserve(_)) { 1 } else { Amounts::from(cost).used }
}

/// Tells a fixed window from the ones before and after it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct WindowName {
    /// 0 is for life.
    pub period: i64,
    /// The window's end, by the clock of the pod that opened it.
    pub end: i64,
    /// Whether every pod computes the same `end`. If not, the window ends when its key expires.
    pub is_aligned: bool,
}

/// One pod's part of a counter, as Redis stores it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct StoredShare {
    pub id: u64,
    /// Of the last write that Redis applied to the share.
    pub stamp: i64,
    pub total: Amounts,
    /// The part of `total` that corrections have made. The rest was granted.
    pub correction: Amounts,
}

/// What a pod remembers of a counter in Redis, so as to restore it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Backup {
    /// The part of the count that is in no share: released versions' calls and folded shares, less
    /// the calls that have left a sliding window.
    pub base: i64,
    /// Shares that were last written at or before this stamp have been folded into `base`.
    pub folded_until: i64,
    /// Each share's id, stamp and used amount.
    pub shares: Vec<(u64, i64, i64)>,
}

pub(crate) struct Write {
    pub counter: Counter,
    pub action: Action,
    pub share: u64,
    pub stamp: i64,
    /// The stamp of the share's previous write. Redis is not told.
    pub previous_stamp: i64,
    /// Whether Redis has shown the share before, so that it should be there.
    pub expects_share: bool,
    pub window: WindowName,
    pub is_sliding: bool,
    /// How long the window lasts, if Redis has to open it.
    pub time_left: i64,
    pub correction: Amounts,
    pub allowance: u64,
    /// How much the pod would like to take ahead, and how much it has in hand already.
    pub block_wanted: i64,
    pub block_in_hand: i64,
}

/// What a write does besides correcting its share.
pub(crate) enum Action {
    Report,
    /// Grants the cost, if each write of the same call has room.
    Take(Cost),
    /// Says whether the cost has room, for a call that another limit has refused.
    Check(Cost),
    /// Adds what Redis lacks of `backup`, which is `age` milliseconds old, and sets the pod's share to
    /// `own`.
    Restore {
        backup: Backup,
        age: i64,
        own: Amounts,
    },
}

pub(crate) struct Reply {
    pub outcome: Outcome,
    pub total: Amounts,
    /// How much was granted ahead.
    pub block: i64,
    /// `None` if no fixed window is open.
    pub window: Option<WindowName>,
    /// Until the key expires, or until a sliding window's oldest call does.
    pub time_left: i64,
    pub folded_until: i64,
    pub shares: Vec<StoredShare>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Granted,
    /// The correction was applied, and the cost was not granted.
    NotGranted(Verdict),
    /// Redis has applied this write or a later one already.
    Superseded,
    /// The share is gone: it was folded or deleted, or Redis has lost it.
    ShareMissing,
    /// A later window is open.
    WindowOver,
}
