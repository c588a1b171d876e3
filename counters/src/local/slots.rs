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
}

impl Slots {
    pub(super) fn add(&mut self, calls: i64, period: i64, now: i64) {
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
    pub(super) fn remove(&mut self, mut calls: i64) {
        while let Some((_, count)) = self.slots.pop_front_if(|(_, count)| *count <= calls) {
            calls -= count;
        }
        self.slots.front_mut().into_iter().for_each(|(_, count)| *count -= calls);
    }

    /// Drops the calls from before `time`, and returns how many were dropped.
    pub(super) fn forget_before(&mut self, time: i64) -> i64 {
        std::iter::from_fn(|| self.slots.pop_front_if(|(last, _)| *last < time)).map(|s| s.1).sum()
    }

    pub(super) fn oldest(&self) -> Option<i64> {
        self.slots.front().map(|(last, _)| *last)
    }
}
