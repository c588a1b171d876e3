//! Revocations that are drafted apart from the other urgent changes.
//!
//! One edit can change every subscription, and so every shard. Such a change is drafted in slices,
//! and the latest single revocations go ahead of it or with its next slice. A change that gives a
//! subscription more is never drafted apart, since another change may be there to limit it.

use std::cell::LazyCell;
use std::collections::HashSet;

use keygate_core::{KeyDigest, State};

use super::{Ledger, stored};
use crate::entry::{Entry, EntryId, SubscriptionEntry};
use crate::layout::{CELLS, cell_of};

/// How many revocations may be in line to go ahead of a large change. Earlier ones go with that change.
const MOST_AHEAD: usize = 16;

#[doc(hidden)]
impl<E: Clone + PartialEq + Into<Entry>> Ledger<E> {
    /// Puts the entry's waiting change in line to go ahead of a large change, if it is a revocation.
    pub fn line_up(&mut self, id: &EntryId) {
        if self.urgent.contains(id) && is_safe_alone(self.drafted(id), self.get(id)) {
            self.latest.retain(|own| own != id);
            self.latest.push_back(id.clone());
            self.latest.drain(..self.latest.len().saturating_sub(MOST_AHEAD));
        }
    }

    /// Whether all urgent changes together cost at most about `bytes` to store.
    pub fn urgent_changes_fit(&self, bytes: usize) -> bool {
        let (mut cells, mut runs) = (HashSet::new(), HashSet::new());
        let mut changed = self.urgent.iter().map(cell_of).filter(|index| cells.insert(*index));
        let cost = changed.try_fold(0, |cost, index| {
            let run = self.run_of(index);
            let present = if runs.insert(run.start) { self.bytes_in(run) } else { 0 };
            let cell = &self.cells[index];
            let new = cell.waiting.iter().filter_map(|(id, entry)| {
                let before = cell.drafted.get(id).map_or(0, |line| line.bytes);
                stored(entry.as_ref()?).line().len().checked_sub(before)
            });
            Some(cost + present + new.sum::<usize>()).filter(|cost| *cost <= bytes)
        });
        cost.is_some()
    }

    pub fn can_draft_ahead(&self) -> bool {
        !self.latest.is_empty()
    }

    /// Makes `revision` from the latest revocation of one subscription, and leaves all else waiting.
    /// Returns the entry that changed.
    pub fn draft_ahead(&mut self, revision: u64) -> Vec<EntryId> {
        let latest = self.latest.pop_back();
        let chosen = latest.filter(self.can_go_alone());
        self.draft_only(revision, Vec::from_iter(chosen))
    }

    /// Whether some slices of a large change are drafted, and the last one is not.
    pub fn is_slicing(&self) -> bool {
        self.next_slice > 0 && self.has_urgent_changes()
    }

    /// Makes `revision` from the latest revocations, and from those of the next cells that cost about
    /// `allowance` bytes to store. The slices of one change pass over the cells once. Returns the
    /// entries that changed.
    pub fn draft_slice(&mut self, revision: u64, allowance: usize) -> Vec<EntryId> {
        let mut chosen = Vec::from(std::mem::take(&mut self.latest));
        let (mut start, mut cost) = (self.next_slice, 0);
        let can_go_alone = self.can_go_alone();
        chosen.retain(&can_go_alone);
        while start < CELLS && cost < allowance {
            let (run, before) = (self.run_of(start), chosen.len());
            let waiting = self.cells[start..run.end].iter().flat_map(|cell| cell.waiting.keys());
            chosen.extend(waiting.filter(|id| can_go_alone(id)).cloned());
            start = run.end;
            if chosen.len() > before {
                cost += self.bytes_in(run);
            }
        }
        drop(can_go_alone);
        self.next_slice = start % CELLS;
        self.draft_only(revision, chosen)
    }

    fn can_go_alone(&self) -> impl Fn(&EntryId) -> bool {
        // A key that passes to another subscription must not be published for both. Only an urgent
        // change gives a key up.
        let still_held = LazyCell::new(|| -> HashSet<_> {
            self.urgent.iter().flat_map(|id| keys(self.drafted(id))).flatten().collect()
        });
        move |id| {
            let (old, new) = (self.drafted(id), self.get(id));
            let mut gained = keys(new).into_iter().filter(|key| !keys(old).contains(key)).flatten();
            self.urgent.contains(id)
                && is_safe_alone(old, new)
                && !gained.any(|key| still_held.contains(&key))
        }
    }

    fn draft_only(&mut self, revision: u64, mut chosen: Vec<EntryId>) -> Vec<EntryId> {
        self.revision = revision;
        chosen.retain(|id| self.urgent.remove(id));
        for id in &chosen {
            let index = cell_of(id);
            if let Some(entry) = self.cells[index].waiting.remove(id) {
                self.draft_entry(index, id.clone(), entry);
            }
        }
        self.lay_out();
        chosen
    }
}

fn keys(entry: Option<&(impl Clone + Into<Entry>)>) -> [Option<KeyDigest>; 2] {
    match entry.map(stored) {
        Some(Entry::Subscription(own)) => own.keys,
        _ => [None; 2],
    }
}

/// Whether this change gives no access that another waiting change might be there to limit.
fn is_safe_alone<E: Clone + Into<Entry>>(old: Option<&E>, new: Option<&E>) -> bool {
    match (old.map(stored), new.map(stored)) {
        (Some(Entry::Subscription(_)), None) => true,
        (Some(Entry::Subscription(old)), Some(Entry::Subscription(new))) => {
            let end = |entry: &SubscriptionEntry| entry.expires_at.unwrap_or(i64::MAX);
            let (keys, expires_at) = (old.keys, old.expires_at);
            new.state != State::Active
                || end(&new) <= end(&old)
                    && *old == SubscriptionEntry { keys, expires_at, ..(*new).clone() }
        }
        _ => false,
    }
}
