//! The counters in this process. Times are in Unix milliseconds.

mod slots;
mod stripe;
#[cfg(test)]
mod tests;
mod window;

use std::hash::BuildHasher;
use std::sync::{Mutex, MutexGuard, PoisonError};

use foldhash::fast::RandomState;

use self::stripe::Stripe;
use crate::receipt::{Adjustment, Charge, Counter, Receipt, Subject, Usage};

const STRIPES: usize = 64;

/// Counters that all workers share. A subject's counters are in one stripe.
pub(crate) struct Table {
    /// Each kind of subject has its own range of stripes, so that a flood of addresses takes no
    /// capacity from the other kinds.
    stripes: Vec<Mutex<Stripe>>,
    hasher: RandomState,
    capacity: usize,
}

/// What this process knows about the windows that Redis has for a call's limits.
pub(crate) enum KnownWindows {
    /// Every window is open and under its limit.
    Open(Vec<Usage>),
    Unknown,
    /// Calls that are not yet reported to Redis have used up a limit. Redis would wrongly admit
    /// this call.
    UsedUpLocally,
}

fn lock(stripe: &Mutex<Stripe>) -> MutexGuard<'_, Stripe> {
    stripe.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Table {
    pub(crate) fn new(counters: usize) -> Self {
        let stripes = std::iter::repeat_with(Mutex::default).take(4 * STRIPES).collect();
        Self { stripes, hasher: RandomState::default(), capacity: counters.div_ceil(STRIPES) }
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

    fn stripe(&self, counter: &Counter) -> MutexGuard<'_, Stripe> {
        lock(&self.stripes[self.position(counter)])
    }

    /// Redirects each charge by key that does not fit in the table to a shared overflow counter.
    /// Such keys then take no space in Redis either.
    pub(crate) fn redirect_overflow(&self, charges: &mut [Charge], now: i64) {
        for Charge { counter, .. } in charges {
            if matches!(counter.subject, Subject::Key(..))
                && !self.stripe(counter).has_capacity_for(counter, now, self.capacity)
            {
                counter.subject = Subject::Others;
            }
        }
    }

    pub(crate) fn take(&self, charges: &[Charge], now: i64) -> Receipt {
        // Stripes are locked in a fixed order, so that two calls cannot deadlock.
        let mut positions: Vec<_> = charges.iter().map(|c| self.position(&c.counter)).collect();
        positions.sort_unstable();
        positions.dedup();
        let mut locked: Vec<_> = positions.iter().map(|at| lock(&self.stripes[*at])).collect();
        let mut visit = |charge: &Charge, calls: i64| {
            let own = self.position(&charge.counter);
            let stripe = &mut locked[positions.partition_point(|at| *at < own)];
            stripe.may_have_unreported = true;
            // Evicting a live counter would reset its limit, so new subjects share an overflow counter.
            let window = match stripe.has_capacity_for(&charge.counter, now, self.capacity) {
                true => stripe.window(&charge.counter, charge, now),
                false => {
                    let shared = Counter { subject: Subject::Others, ..charge.counter.clone() };
                    stripe.window(&shared, charge, now)
                }
            };
            window.count(calls, now);
            window.usage(now)
        };
        let charged = charges.iter().all(|charge| visit(charge, 0).used < charge.calls);
        Receipt { charged, usage: charges.iter().map(|c| visit(c, charged.into())).collect() }
    }

    /// `None` if the counter has no open window.
    pub(crate) fn read(&self, counter: &Counter, now: i64) -> Option<Usage> {
        let stripe = self.stripe(counter);
        stripe.windows.get(counter).filter(|window| !window.has_ended(now)).map(|w| w.usage(now))
    }

    /// Undoes charges that were made at `time`. `usage` is what each counter showed after its charge.
    pub(crate) fn refund(&self, charges: &[Charge], usage: &[Usage], time: i64, now: i64) {
        for (charge, usage) in charges.iter().zip(usage) {
            let stripe = &mut *self.stripe(&charge.counter);
            if let Some(window) = stripe.windows.get_mut(&charge.counter)
                && usage.left.is_none_or(|left| now < time + left)
            {
                window.count(-1, now);
                stripe.may_have_unreported = true;
            }
        }
    }

    /// Stores the receipt that Redis returned for a command sent at `sent_at`.
    pub(crate) fn store_receipt(
        &self,
        charges: &[Charge],
        receipt: &Receipt,
        sent_at: i64,
        now: i64,
    ) {
        for (charge, usage) in charges.iter().zip(&receipt.usage) {
            let mut stripe = self.stripe(&charge.counter);
            if stripe.has_capacity_for(&charge.counter, now, self.capacity) {
                stripe.window(&charge.counter, charge, now).confirm(*usage, sent_at, now);
            }
        }
    }

    /// Like [`store_receipt`](Self::store_receipt), when Redis returned the counts but not when the
    /// windows end.
    pub(crate) fn store_counts(&self, charges: &[Charge], usage: &[Usage], sent_at: i64, now: i64) {
        for (Charge { counter, .. }, usage) in charges.iter().zip(usage) {
            if let Some(window) = self.stripe(counter).windows.get_mut(counter) {
                window.update_count(usage.used, sent_at, now);
            }
        }
    }

    pub(crate) fn known_windows(&self, charges: &[Charge], edited: i64, now: i64) -> KnownWindows {
        let mut open = Vec::with_capacity(charges.len());
        for charge in charges {
            let mut stripe = self.stripe(&charge.counter);
            let Some(window) = stripe.windows.get_mut(&charge.counter) else { continue };
            window.slide(now);
            let usage = window.usage(now);
            if usage.used < charge.calls {
                open.extend(window.is_open_in_redis(charge, edited, now).then_some(usage));
            } else if window.unreported > 0 && !window.has_ended(now) {
                return KnownWindows::UsedUpLocally;
            }
        }
        if open.len() == charges.len() { KnownWindows::Open(open) } else { KnownWindows::Unknown }
    }

    /// The adjustments to send to Redis, one stripe at a time. If Redis `may_have_lost_data`, they
    /// cover every counter.
    pub(crate) fn adjustments(
        &self,
        may_have_lost_data: bool,
        clock: impl Fn() -> i64,
    ) -> impl Iterator<Item = Vec<Adjustment>> {
        self.stripes.iter().map(move |stripe| {
            let (stripe, now) = (&mut *lock(stripe), clock());
            if !stripe.may_have_unreported && !may_have_lost_data {
                return Vec::new();
            }
            stripe.windows.values_mut().for_each(|window| window.slide(now));
            let due = stripe.windows.iter().filter(|(counter, window)| {
                let needs_report =
                    window.unreported != 0 || may_have_lost_data && window.reported > 0;
                needs_report && !window.has_ended(now) && counter.subject != Subject::Others
            });
            let adjustments = due.map(|(counter, window)| Adjustment {
                counter: counter.clone(),
                at_least: if may_have_lost_data { window.reported } else { 0 },
                calls: window.unreported,
                period: window.period,
                left: window.usage(now).left,
                is_sliding: window.is_sliding(),
            });
            let adjustments: Vec<_> = adjustments.collect();
            stripe.may_have_unreported = !adjustments.is_empty();
            adjustments
        })
    }

    /// Records that Redis has applied an adjustment that was sent at `sent_at`.
    pub(crate) fn mark_adjusted(&self, applied: &Adjustment, usage: Usage, sent_at: i64, now: i64) {
        if let Some(window) = self.stripe(&applied.counter).windows.get_mut(&applied.counter)
            && (applied.is_sliding || applied.left.is_none_or(|left| now < sent_at + left))
        {
            window.mark_reported(applied.calls, now);
            window.update(usage, sent_at, now);
        }
    }
}
