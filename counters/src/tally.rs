//! Each subscription's calls by day, when each of its keys was last used, and when one of its callers
//! last ran out of quota.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard};

use foldhash::{HashMap, HashSet};
use keygate_core::{KeyDigest, KeySlot, Name};

use crate::lock::lock;

const DAY: i64 = 86_400_000;
/// How many days are kept, including today.
pub(crate) const DAYS: i64 = 30;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Day {
    /// Calls that were forwarded to a backend.
    pub calls: u64,
    pub refusals: u64,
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
pub(crate) struct KeyUse {
    /// In Unix milliseconds.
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

/// One subscription's usage on one day.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub day: Day,
    pub last_used: [Option<KeyUse>; 2],
    pub spent_quota: Option<SpentQuota>,
}

impl Tally {
    fn add(&mut self, more: Self) {
        self.day.calls += more.day.calls;
        self.day.refusals += more.day.refusals;
        self.last_used = [0, 1].map(|slot| self.last_used[slot].max(more.last_used[slot]));
        self.spent_quota = self.spent_quota.max(more.spent_quota);
    }
}

type TallyMap = HashMap<(Name, i64), Tally>;

/// All that this process has counted today and yesterday. Redis is sent these totals and not what was
/// added to them, so a write can be repeated.
pub(crate) struct PodTotals {
    pub pod: u64,
    totals: TallyMap,
    unwritten: HashSet<(Name, i64)>,
}

impl PodTotals {
    pub(crate) fn new(pod: u64) -> Self {
        Self { pod, totals: TallyMap::default(), unwritten: HashSet::default() }
    }

    pub(crate) fn unwritten_count(&self) -> usize {
        self.unwritten.len()
    }

    pub(crate) fn unwritten(&self) -> Vec<((Name, i64), Tally)> {
        let totals = self.unwritten.iter().filter_map(|key| self.totals.get_key_value(key));
        totals.map(|(key, tally)| (key.clone(), *tally)).collect()
    }

    pub(crate) fn mark_written(&mut self, key: &(Name, i64)) {
        self.unwritten.remove(key);
    }

    pub(crate) fn mark_all_unwritten(&mut self) {
        self.unwritten.extend(self.totals.keys().cloned());
    }
}

/// One worker's tallies. Other threads take the lock only occasionally, to read or drain them.
#[derive(Default)]
pub struct Tallies(Mutex<TallyMap>);

impl Tallies {
    fn map(&self) -> MutexGuard<'_, TallyMap> {
        lock(&self.0)
    }

    pub fn count(
        &self,
        subscription: Name,
        (slot, key): (KeySlot, KeyTag),
        is_refused: bool,
        now: i64,
    ) {
        let mut map = self.map();
        let tally = map.entry((subscription, now / DAY)).or_default();
        *if is_refused { &mut tally.day.refusals } else { &mut tally.day.calls } += 1;
        // A slow call with an old key may end after a call with the new key.
        let last_used = &mut tally.last_used[slot.index()];
        *last_used = Some(KeyUse { time: now, key }).max(*last_used);
    }

    /// `left` is the milliseconds until the quota renews, if it does.
    pub fn note_spent_quota(&self, subscription: Name, left: Option<i64>, now: i64) {
        let renews_at = left.map(|left| now.saturating_add(left));
        self.map().entry((subscription, now / DAY)).or_default().spent_quota =
            Some(SpentQuota { time: now, renews_at });
    }
}

/// The tallies of all workers.
pub struct UsageByWorker(Vec<Arc<Tallies>>);

impl UsageByWorker {
    pub(crate) fn new(workers: usize) -> Self {
        Self(std::iter::repeat_with(Arc::default).take(workers).collect())
    }

    pub fn of_worker(&self, number: usize) -> Arc<Tallies> {
        self.0[number].clone()
    }

    pub(crate) fn history(&self, subscription: &Name, now: i64) -> History {
        let (mut days, mut all) = (BTreeMap::new(), Tally::default());
        for day in now / DAY - DAYS + 1..=now / DAY {
            let (key, mut sum) = ((subscription.clone(), day), Tally::default());
            self.0
                .iter()
                .filter_map(|worker| worker.map().get(&key).copied())
                .for_each(|t| sum.add(t));
            all.add(sum);
            days.extend((sum.day != Day::default()).then_some((day, sum.day)));
        }
        let last_used = all.last_used.map(|last| last.map_or(0, |last| last.time));
        let last_keys = all.last_used.map(|last| Some(last?.key));
        History { days, last_used, last_keys, spent_quota: all.spent_quota, since: None }
    }

    /// Moves all workers' tallies into the pod's totals.
    pub(crate) fn drain_into(&self, PodTotals { totals, unwritten, .. }: &mut PodTotals, now: i64) {
        for worker in &self.0 {
            let capacity = worker.map().len();
            let fresh = TallyMap::with_capacity_and_hasher(capacity, Default::default());
            let map = std::mem::replace(&mut *worker.map(), fresh);
            for (key, tally) in map {
                totals.entry(key.clone()).or_default().add(tally);
                unwritten.insert(key);
            }
        }
        // Days before yesterday are dropped, so that a long Redis outage cannot fill the memory.
        totals.retain(|(_, day), _| *day >= now / DAY - 1);
        unwritten.retain(|(_, day)| *day >= now / DAY - 1);
    }

    pub(crate) fn forget_old_days(&self, now: i64) {
        self.0.iter().for_each(|worker| worker.map().retain(|(_, day), _| *day > now / DAY - DAYS));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_history_adds_up_all_workers_by_day_for_thirty_days() {
        let (usage, name) = (UsageByWorker::new(2), Name::new("a", "s"));
        for (worker, slot, is_refused, time) in [
            (0, KeySlot::Secondary, false, 70 * DAY),
            (0, KeySlot::Secondary, false, 72 * DAY - 1),
            (1, KeySlot::Primary, true, 100 * DAY + 2),
            (0, KeySlot::Primary, false, 100 * DAY + 1),
        ] {
            usage.of_worker(worker).count(name.clone(), (slot, KeyTag(0)), is_refused, time);
        }
        let other_key = (KeySlot::Primary, KeyTag(1));
        usage.of_worker(0).count(name.sibling("t"), other_key, false, 100 * DAY + 3);
        let History { days, last_used, .. } = usage.history(&name, 100 * DAY + 5);
        let days: Vec<_> = days.into_iter().map(|(n, day)| (n, day.calls, day.refusals)).collect();
        assert_eq!(
            (days, last_used),
            (vec![(71, 1, 0), (100, 1, 1)], [100 * DAY + 2, 72 * DAY - 1])
        );
    }
}
