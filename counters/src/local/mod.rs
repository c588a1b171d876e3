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
    /// Each kind of subject has its section, so that a flood of addresses takes no room from the others.
    stripes: Vec<Mutex<Stripe>>,
    hasher: RandomState,
    room: usize,
}

/// What is known here of a call's windows in Redis.
pub(crate) enum Recalled {
    /// All are open and have room.
    Open(Vec<Usage>),
    Unsure,
    /// Calls that Redis has yet to hear of have used up a limit, so it would admit one too many.
    SpentUnreported,
}

fn lock(stripe: &Mutex<Stripe>) -> MutexGuard<'_, Stripe> {
    stripe.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Table {
    pub(crate) fn new(counters: usize) -> Self {
        let stripes = std::iter::repeat_with(Mutex::default).take(4 * STRIPES).collect();
        Self { stripes, hasher: RandomState::default(), room: counters.div_ceil(STRIPES) }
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

    /// Has the keys that find no room here share a counter. So they take none in Redis either.
    pub(crate) fn find_room(&self, charges: &mut [Charge], now: i64) {
        for Charge { counter, .. } in charges {
            if matches!(counter.subject, Subject::Key(..))
                && !self.stripe(counter).has_room_for(counter, now, self.room)
            {
                counter.subject = Subject::Others;
            }
        }
    }

    pub(crate) fn take(&self, charges: &[Charge], now: i64) -> Receipt {
        // In one order, so that no two calls wait for each other.
        let mut positions: Vec<_> = charges.iter().map(|c| self.position(&c.counter)).collect();
        positions.sort_unstable();
        positions.dedup();
        let mut locked: Vec<_> = positions.iter().map(|at| lock(&self.stripes[*at])).collect();
        let mut visit = |charge: &Charge, calls: i64| {
            let own = self.position(&charge.counter);
            let stripe = &mut locked[positions.partition_point(|at| *at < own)];
            stripe.may_have_unreported = true;
            // Dropping a live counter would hand its allowance back, so newcomers share one.
            let window = match stripe.has_room_for(&charge.counter, now, self.room) {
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

    /// `None` if it has no open window.
    pub(crate) fn read(&self, counter: &Counter, now: i64) -> Option<Usage> {
        let stripe = self.stripe(counter);
        stripe.windows.get(counter).filter(|window| !window.has_ended(now)).map(|w| w.usage(now))
    }

    /// Undoes charges that were made at `time`, and that then left each counter at its `usage`.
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

    /// Keeps what Redis said to a question from `asked`.
    pub(crate) fn learn(&self, charges: &[Charge], receipt: &Receipt, asked: i64, now: i64) {
        for (charge, usage) in charges.iter().zip(&receipt.usage) {
            let mut stripe = self.stripe(&charge.counter);
            if stripe.has_room_for(&charge.counter, now, self.room) {
                stripe.window(&charge.counter, charge, now).confirm(*usage, asked, now);
            }
        }
    }

    /// The same, if it said how much is used and not when the windows end.
    pub(crate) fn learn_counts(&self, charges: &[Charge], usage: &[Usage], asked: i64, now: i64) {
        for (Charge { counter, .. }, usage) in charges.iter().zip(usage) {
            if let Some(window) = self.stripe(counter).windows.get_mut(counter) {
                window.learn_count(usage.used, asked, now);
            }
        }
    }

    pub(crate) fn recall(&self, charges: &[Charge], edited: i64, now: i64) -> Recalled {
        let mut open = Vec::with_capacity(charges.len());
        for charge in charges {
            let mut stripe = self.stripe(&charge.counter);
            let Some(window) = stripe.windows.get_mut(&charge.counter) else { continue };
            window.slide(now);
            let usage = window.usage(now);
            if usage.used < charge.calls {
                open.extend(window.is_open_in_redis(charge, edited, now).then_some(usage));
            } else if window.unreported > 0 && !window.has_ended(now) {
                return Recalled::SpentUnreported;
            }
        }
        if open.len() == charges.len() { Recalled::Open(open) } else { Recalled::Unsure }
    }

    /// What Redis has to be told, a stripe at a time. If it `may_have_forgotten`, that is everything.
    pub(crate) fn adjustments(
        &self,
        may_have_forgotten: bool,
        clock: impl Fn() -> i64,
    ) -> impl Iterator<Item = Vec<Adjustment>> {
        self.stripes.iter().map(move |stripe| {
            let (stripe, now) = (&mut *lock(stripe), clock());
            if !stripe.may_have_unreported && !may_have_forgotten {
                return Vec::new();
            }
            stripe.windows.values_mut().for_each(|window| window.slide(now));
            let due = stripe.windows.iter().filter(|(counter, window)| {
                let is_news = window.unreported != 0 || may_have_forgotten && window.reported > 0;
                is_news && !window.has_ended(now) && counter.subject != Subject::Others
            });
            let adjustments = due.map(|(counter, window)| Adjustment {
                counter: counter.clone(),
                at_least: if may_have_forgotten { window.reported } else { 0 },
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

    /// Redis has made an adjustment that was sent at `asked`.
    pub(crate) fn adjusted(&self, made: &Adjustment, usage: Usage, asked: i64, now: i64) {
        if let Some(window) = self.stripe(&made.counter).windows.get_mut(&made.counter)
            && (made.is_sliding || made.left.is_none_or(|left| now < asked + left))
        {
            window.settle(made.calls, now);
            window.learn(usage, asked, now);
        }
    }
}
