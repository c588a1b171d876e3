use std::time::Duration;

use tokio::time::Instant;

const BYTES_A_SECOND: f64 = 1024.0 * 1024.0;
const CAPACITY: f64 = BYTES_A_SECOND;
/// Grants leave this much, so that a revocation finds room at once.
const RESERVE: f64 = CAPACITY / 2.0;
/// Even a tiny write costs etcd a commit and each gateway a Lease update.
const LEAST_CHARGE: f64 = 16.0 * 1024.0;

/// A token bucket on ConfigMap bytes. etcd keeps every version for minutes, and stops when full.
pub(super) struct Budget {
    balance: f64,
    at: Instant,
}

impl Budget {
    pub(super) fn new(now: Instant) -> Self {
        Self { balance: CAPACITY, at: now }
    }

    /// A write may overdraw: what must be published together is never split.
    pub(super) fn spend(&mut self, bytes: usize, now: Instant) {
        let earned = now.duration_since(self.at).as_secs_f64() * BYTES_A_SECOND;
        self.balance = (self.balance + earned).min(CAPACITY) - (bytes as f64).max(LEAST_CHARGE);
        self.at = now;
    }

    pub(super) fn room_for_revocations(&self) -> Instant {
        self.reaches(0.0)
    }

    pub(super) fn room_for_grants(&self) -> Instant {
        self.reaches(RESERVE)
    }

    fn reaches(&self, balance: f64) -> Instant {
        self.at + Duration::from_secs_f64((balance - self.balance).max(0.0) / BYTES_A_SECOND)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writing_as_fast_as_allowed_averages_a_mebibyte_a_second() {
        let start = Instant::now();
        let mut budget = Budget::new(start);
        for _ in 0..101 * 16 {
            budget.spend(64 * 1024, budget.room_for_revocations());
        }
        assert_eq!((budget.room_for_revocations() - start).as_secs_f64().round(), 100.0);
    }

    #[test]
    fn a_flood_of_grants_leaves_room_for_a_revocation() {
        let mut budget = Budget::new(Instant::now());
        for _ in 0..100 {
            let now = budget.room_for_grants();
            budget.spend(256 * 1024, now);
            assert_eq!(budget.room_for_revocations(), now);
        }
    }
}
