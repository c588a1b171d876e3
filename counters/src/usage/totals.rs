//! All that this process has counted today and yesterday. Redis is sent these totals and not what was
//! added to them, so a write can be repeated.

use std::hash::Hash;

use foldhash::HashMap;
use keygate_core::Name;

use super::history::{Day, Latest};
use super::row::Figures;
use super::tally::{MAX_ROWS, RowKey, TallyMap};
use crate::local::random_id;

/// Values that know whether Redis has them.
pub(crate) struct Totals<K, V>(HashMap<K, (V, bool)>);

impl<K: Hash + Eq, V: Default> Totals<K, V> {
    fn change(&mut self, key: K) -> &mut V {
        let (value, is_unwritten) = self.0.entry(key).or_default();
        *is_unwritten = true;
        value
    }

    /// With each value comes a flag to clear once it is written.
    pub(crate) fn unwritten(&mut self) -> impl Iterator<Item = (&K, &V, &mut bool)> {
        let unwritten = self.0.iter_mut().filter(|(_, (_, is_unwritten))| *is_unwritten);
        unwritten.map(|(key, (value, is_unwritten))| (key, &*value, is_unwritten))
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.0.keys()
    }

    fn mark_all_unwritten(&mut self) {
        self.0.values_mut().for_each(|(_, is_unwritten)| *is_unwritten = true);
    }
}

pub(crate) struct PodTotals {
    pub pod: u64,
    pub rows: Totals<RowKey, Figures>,
    /// By subscription and day.
    pub histories: Totals<(Name, i64), (Day, Latest)>,
}

impl PodTotals {
    pub(super) fn new() -> Self {
        let (rows, histories) = (Totals(HashMap::default()), Totals(HashMap::default()));
        Self { pod: random_id(), rows, histories }
    }

    /// Moves `inbox` in. Rows for which there is no room stay there.
    pub(super) fn take_in(&mut self, inbox: &mut TallyMap) {
        inbox.retain(|key @ (label, day), tally| {
            if self.is_full() && !self.rows.0.contains_key(key) {
                return true;
            }
            if tally.figures.calls() > 0 {
                *self.rows.change(key.clone()) += tally.figures;
            }
            if let Some(subscription) = label.subscription.clone() {
                let (sums, latest) = self.histories.change((subscription, *day));
                sums.add(&tally.figures);
                latest.merge(&tally.latest);
            }
            false
        });
        inbox.shrink_to_fit();
    }

    pub(super) fn is_full(&self) -> bool {
        self.rows.0.len() >= MAX_ROWS
    }

    /// Forgets the days before yesterday, since Redis soon forgets what this pod has written of them.
    /// Returns the calls in the rows that were not written.
    pub(super) fn forget_old_days(&mut self, today: i64) -> u64 {
        let is_old = |day: i64| day < today - 1;
        self.histories.0.retain(|(_, day), _| !is_old(*day));
        let old = self.rows.0.extract_if(|(_, day), _| is_old(*day));
        old.filter(|(_, (_, is_unwritten))| *is_unwritten).map(|(_, (row, _))| row.calls()).sum()
    }

    pub(super) fn mark_all_unwritten(&mut self) {
        self.rows.mark_all_unwritten();
        self.histories.mark_all_unwritten();
    }
}
