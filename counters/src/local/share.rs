//! This pod's share of a counter in Redis, and what Redis last showed of the rest.

use std::hash::{BuildHasher, RandomState};

use super::block::Demand;
use crate::protocol::{Amounts, Backup, Reply, STAMPS_PER_MILLISECOND, StoredShare};

/// How many shares of other pods are remembered. A pod that lives restores its own share, so these
/// are the ones that have been idle for longest.
const SHARES_REMEMBERED: usize = 8;

/// A random number that Lua holds exactly.
pub(crate) fn random_id() -> u64 {
    RandomState::new().hash_one(0) >> 12
}

pub(super) struct Share {
    pub id: u64,
    /// The stamp of the last write. Its effect is in doubt while it is above `answered`.
    pub sent: i64,
    pub answered: i64,
    /// The sum of all corrections, which Redis may not have yet.
    pub correction: Amounts,
    pub seen: Seen,
    pub demand: Demand,
    /// Until when calls may spend the share's credit without asking Redis.
    pub block_ends: i64,
    /// The stamp of the last write that asked for a block.
    pub block_asked: i64,
    /// The limit's allowance at the last call.
    pub allowance: u64,
    /// Whether the counter is on the table's lists of those to report, and of those to look at again.
    pub is_due: bool,
    pub is_watched: bool,
}

/// The counter as Redis last showed it.
#[derive(Default)]
pub(super) struct Seen {
    pub time: i64,
    /// Its stamp is 0 until Redis has stored the share.
    pub own: StoredShare,
    /// The total, less this pod's share.
    pub others: Amounts,
    /// When a sliding window's oldest call expires.
    pub frees_at: i64,
    /// Without this pod's share.
    pub backup: Backup,
}

impl Share {
    pub(super) fn new(demand: Demand) -> Self {
        Self {
            id: random_id(),
            sent: 0,
            answered: 0,
            correction: Amounts::ZERO,
            seen: Seen::default(),
            demand,
            block_ends: 0,
            block_asked: 0,
            allowance: 0,
            is_due: false,
            is_watched: false,
        }
    }

    /// What Redis will count for this pod beyond the pod's `own` count, once it has the corrections.
    /// It is negative for calls that are yet to be reported.
    pub(super) fn credit(&self, own: Amounts) -> Amounts {
        self.seen.own.total - self.seen.own.correction + self.correction - own
    }

    pub(super) fn is_in_doubt(&self) -> bool {
        self.sent > self.answered
    }

    /// In milliseconds since the last write.
    pub(super) fn idle_for(&self, now: i64) -> i64 {
        now - self.sent / STAMPS_PER_MILLISECOND
    }

    pub(super) fn next_stamp(&mut self, now: i64) -> i64 {
        self.sent = (now * STAMPS_PER_MILLISECOND).max(self.sent + 1);
        self.sent
    }

    /// Returns false for a reply that a later one has overtaken.
    pub(super) fn see(&mut self, reply: &Reply, now: i64) -> bool {
        let own = reply.shares.iter().find(|share| share.id == self.id);
        let own = own.copied().unwrap_or_default();
        if own.stamp < self.seen.own.stamp {
            return false;
        }
        let others = reply.shares.iter().filter(|share| share.id != self.id);
        let mut shares: Vec<_> = others.map(|one| (one.id, one.stamp, one.total.used)).collect();
        shares.sort_unstable_by_key(|(_, stamp, _)| *stamp);
        shares.truncate(SHARES_REMEMBERED);
        shares.shrink_to_fit();
        let in_shares = reply.shares.iter().fold(Amounts::ZERO, |sum, share| sum + share.total);
        let base = (reply.total - in_shares).used;
        self.seen = Seen {
            time: now,
            own,
            others: reply.total - own.total,
            frees_at: now.saturating_add(reply.time_left),
            backup: Backup { base, folded_until: reply.folded_until, shares },
        };
        self.answered = self.answered.max(own.stamp);
        true
    }

    /// All that is remembered of the counter, this pod's share included.
    pub(super) fn backup(&self) -> Backup {
        let (mut backup, StoredShare { id, stamp, total, .. }) =
            (self.seen.backup.clone(), self.seen.own);
        backup.shares.extend((stamp > 0).then_some((id, stamp, total.used)));
        backup
    }
}
