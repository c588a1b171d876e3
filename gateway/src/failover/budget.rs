//! Keeps retries from multiplying an outage. A retry that succeeds gives its share back, so only those
//! that fail are limited: to one for every ten calls.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

const RETRIES_PER_CALL: f64 = 0.1;
/// The floor for a quiet Api.
const RETRIES_PER_SECOND: f64 = 2.0;
/// Good times save up no more than this.
const MAX_RETRIES: f64 = 20.0;

pub(super) struct RetryBudget {
    /// Since the balance was last brought up to date.
    calls: AtomicU64,
    balance: Mutex<(f64, Instant)>,
}

impl RetryBudget {
    pub(super) fn new(now: Instant) -> Self {
        Self { calls: AtomicU64::new(0), balance: Mutex::new((MAX_RETRIES, now)) }
    }

    pub(super) fn count_call(&self) {
        self.calls.fetch_add(1, Relaxed);
    }

    /// Whether there is room for one more retry, which is then taken.
    pub(super) fn withdraw(&self, now: Instant) -> bool {
        let (balance, updated) = &mut *self.balance.lock().unwrap_or_else(PoisonError::into_inner);
        let by_calls = self.calls.swap(0, Relaxed) as f64 * RETRIES_PER_CALL;
        let by_time = now.saturating_duration_since(*updated).as_secs_f64() * RETRIES_PER_SECOND;
        (*balance, *updated) = ((*balance + by_calls.max(by_time)).min(MAX_RETRIES), now);
        let has_room = *balance >= 1.0;
        *balance -= f64::from(has_room);
        has_room
    }

    pub(super) fn give_back(&self) {
        self.balance.lock().unwrap_or_else(PoisonError::into_inner).0 += 1.0;
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The retries of 1,000 calls that each want two, after a million that wanted none.
    fn retries(apart: Duration, succeed: bool) -> usize {
        let start = Instant::now();
        let budget = RetryBudget::new(start);
        budget.calls.store(1_000_000, Relaxed);
        let of_call = |n| {
            budget.count_call();
            let made = (0..2).filter(|_| budget.withdraw(start + apart * n)).count();
            (0..made).filter(|_| succeed).for_each(|_| budget.give_back());
            made
        };
        (0..1000).map(of_call).sum()
    }

    #[test]
    fn an_outage_adds_a_tenth_and_neither_a_quiet_api_nor_retries_that_help_are_held_back() {
        assert_eq!(retries(Duration::from_millis(1), false), 119);
        assert_eq!(retries(Duration::from_secs(1), false), 2000);
        assert_eq!(retries(Duration::from_millis(1), true), 2000);
    }
}
