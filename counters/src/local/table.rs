//! The counters that all workers share, and counting a call without Redis.

use std::hash::BuildHasher;
use std::sync::{Mutex, MutexGuard};

use foldhash::fast::RandomState;
use keygate_policy::{Charge, Counter, Subject};
use tokio::sync::Notify;

use super::stripe::Stripe;
use super::window::Window;
use super::writes::Due;
use crate::lock::lock;
use crate::receipt::{Receipt, Usage, Verdict};

pub(super) const STRIPES: usize = 64;

pub(crate) struct Table {
    /// A subject's counters are in one stripe. Each kind of subject has its own range of stripes, so
    /// that a flood of addresses takes no capacity from the other kinds.
    pub(super) stripes: Vec<Mutex<Stripe>>,
    hasher: RandomState,
    /// The counters that need a write to Redis now, and those that may need one later.
    pub(super) due: Mutex<Vec<Counter>>,
    pub(super) watched: Mutex<Vec<Counter>>,
    pub(super) has_due: Notify,
}

impl Table {
    pub(crate) fn new(counters: usize, is_shared: bool) -> Self {
        let stripe = || Mutex::new(Stripe::new(counters.div_ceil(STRIPES), is_shared));
        let stripes = std::iter::repeat_with(stripe).take(4 * STRIPES).collect();
        let (hasher, due, watched, has_due) = Default::default();
        Self { stripes, hasher, due, watched, has_due }
    }

    fn position(&self, counter: &Counter) -> usize {
        let section = match counter.subject {
            Subject::Subscription(_) => 0,
            Subject::Owner(_) => 1,
            Subject::Address(_) | Subject::Others => 2,
            Subject::Key(..) => 3,
        };
        section * STRIPES + self.hasher.hash_one(&counter.subject) as usize % STRIPES
    }

    pub(super) fn stripe(&self, counter: &Counter) -> MutexGuard<'_, Stripe> {
        lock(&self.stripes[self.position(counter)])
    }

    /// Charges all of the limits or none, by this process's counts. A charge for which the table has
    /// no room is redirected to its limit's overflow counter.
    pub(crate) fn take(&self, charges: &mut [Charge], now: i64) -> Receipt {
        loop {
            match self.try_take(charges, now) {
                Ok(receipt) => return receipt,
                Err(without_room) => charges[without_room].counter.subject = Subject::Others,
            }
        }
    }

    fn try_take(&self, charges: &[Charge], now: i64) -> Result<Receipt, usize> {
        // Stripes are locked in a fixed order, so that two calls cannot deadlock.
        let mut positions: Vec<_> = charges.iter().map(|c| self.position(&c.counter)).collect();
        positions.sort_unstable();
        positions.dedup();
        let mut locked: Vec<_> = positions.iter().map(|at| lock(&self.stripes[*at])).collect();
        let stripe_of = |charge: &Charge| {
            let own = self.position(&charge.counter);
            positions.partition_point(|at| *at < own)
        };
        let mut usage = Vec::with_capacity(charges.len());
        // Adding a counter may sweep away an earlier one that is still unused. No second sweep follows.
        for _ in 0..2 {
            usage.clear();
            for (index, charge) in charges.iter().enumerate() {
                let window = locked[stripe_of(charge)].window(charge, now).ok_or(index)?;
                usage.push(window.usage(window.verdict(charge), now));
            }
            if charges.iter().all(|c| locked[stripe_of(c)].windows.contains_key(&c.counter)) {
                break;
            }
        }
        let charged = usage.iter().all(|usage| usage.verdict == Verdict::Fits);
        for (charge, usage) in charges.iter().zip(&mut usage).filter(|_| charged) {
            if let Some(window) = locked[stripe_of(charge)].windows.get_mut(&charge.counter) {
                *usage = window.spend(charge, now);
                self.schedule(&charge.counter, window, now);
            }
        }
        Ok(Receipt { charged, usage })
    }

    /// Changes the counter's window if it has one, and schedules any write that this calls for.
    pub(super) fn with_known_window<T>(
        &self,
        counter: &Counter,
        now: i64,
        visit: impl FnOnce(&mut Window) -> T,
    ) -> Option<T> {
        let mut stripe = self.stripe(counter);
        let window = stripe.windows.get_mut(counter)?;
        let result = visit(window);
        self.schedule(counter, window, now);
        Some(result)
    }

    /// Replaces a charge that was taken with this `usage` by the call's real `cost`.
    pub(crate) fn settle(&self, charge: &Charge, usage: &Usage, cost: u64, now: i64) {
        self.with_known_window(&charge.counter, now, |window| {
            window.age(now);
            window.settle(charge.cost, usage, cost, now);
        });
    }

    /// `None` if the counter has no open window.
    pub(crate) fn read(&self, counter: &Counter, now: i64) -> Option<Usage> {
        let stripe = self.stripe(counter);
        let window = stripe.windows.get(counter).filter(|window| !window.has_ended(now))?;
        Some(window.usage(Verdict::Fits, now))
    }

    /// Lists the counter for a write to Redis, if it needs one.
    pub(super) fn schedule(&self, counter: &Counter, window: &mut Window, now: i64) {
        let due = window.due(now);
        let Some(share) = &mut window.share else { return };
        if due == Due::Now && !std::mem::replace(&mut share.is_due, true) {
            lock(&self.due).push(counter.clone());
            self.has_due.notify_one();
        } else if due == Due::Later && !std::mem::replace(&mut share.is_watched, true) {
            lock(&self.watched).push(counter.clone());
        }
    }
}
