//! Calls that have been added up in memory.

use std::sync::Mutex;

use foldhash::HashMap;

use super::calendar::DAY_MILLISECONDS;
use super::history::Latest;
use super::row::{Figures, Label};
use crate::lock::lock;

/// The most rows that a pod holds for one destination. More are dropped, and counted.
pub(crate) const MAX_ROWS: usize = 200_000;

/// One call, or the sum of several that have one label and ended on one day.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    pub figures: Figures,
    pub latest: Latest,
    /// When the last of the calls ended, in Unix milliseconds.
    pub ended: i64,
}

impl Tally {
    pub(crate) fn add(&mut self, more: &Self) {
        self.figures += more.figures;
        self.latest.merge(&more.latest);
        self.ended = self.ended.max(more.ended);
    }
}

/// A label, and a day as its number since 1970.
pub(crate) type RowKey = (Label, i64);
pub(crate) type TallyMap = HashMap<RowKey, Tally>;

/// One worker's tallies. Other threads take the lock only occasionally, to drain them.
#[derive(Default)]
pub struct Tallies(Mutex<TallyMap>);

impl Tallies {
    pub fn add(&self, label: Label, tally: &Tally) {
        lock(&self.0).entry((label, tally.ended / DAY_MILLISECONDS)).or_default().add(tally);
    }

    pub(super) fn take(&self) -> TallyMap {
        // The worker waits neither for an allocation now, nor for the map to grow again.
        let capacity = lock(&self.0).len();
        let fresh = TallyMap::with_capacity_and_hasher(capacity, Default::default());
        std::mem::replace(&mut *lock(&self.0), fresh)
    }
}
