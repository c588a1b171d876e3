//! The times of the calls in a sliding window. `redis/sliding.lua` follows the same rules.

use std::collections::VecDeque;

/// Once a window has this many slots, calls that arrive within `period / SLOTS` share a slot. They
/// all count until the slot's last call expires, so the window errs only towards refusing.
const SLOTS: i64 = 32;

#[derive(Default)]
pub(super) struct Slots {
    /// For each slot, oldest first: the time of its last call, and its number of calls.
    slots: VecDeque<(i64, i64)>,
    /// The time of the newest slot's first call.
    opened: i64,
    total: i64,
}

impl Slots {
    /// Adds calls at `now`, or removes some, so that the slots have `total` calls.
    pub(super) fn resize(&mut self, total: i64, period: i64, now: i64) {
        match total - std::mem::replace(&mut self.total, total) {
            more @ 1.. => self.add(more, period, now),
            fewer => self.remove(-fewer),
        }
    }

    fn add(&mut self, calls: i64, period: i64, now: i64) {
        let shares = self.slots.len() as i64 >= SLOTS && now - self.opened < period / SLOTS;
        // Workers read the clock before they get the lock, so times may arrive out of order.
        let now = self.slots.back().map_or(now, |(last, _)| now.max(*last));
        match self.slots.back_mut().filter(|_| shares) {
            Some(newest) => *newest = (now, newest.1 + calls),
            None => {
                self.slots.push_back((now, calls));
                self.opened = now;
            }
        }
    }

    /// Removes calls from the oldest slots, so that no remaining call expires early.
    fn remove(&mut self, mut calls: i64) {
        while let Some((_, count)) = self.slots.pop_front_if(|(_, count)| *count <= calls) {
            calls -= count;
        }
        self.slots.front_mut().into_iter().for_each(|(_, count)| *count -= calls);
    }

    /// Drops the calls from before `time`, and returns how many were dropped.
    pub(super) fn forget_before(&mut self, time: i64) -> i64 {
        let expired = std::iter::from_fn(|| self.slots.pop_front_if(|(last, _)| *last < time));
        let calls = expired.map(|(_, calls)| calls).sum();
        self.total -= calls;
        calls
    }

    pub(super) fn oldest(&self) -> Option<i64> {
        self.slots.front().map(|(last, _)| *last)
    }
}
