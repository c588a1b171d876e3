use std::time::Duration;

use tokio::time::Instant;

const BYTES_PER_SECOND: f64 = 1024.0 * 1024.0;
const CAPACITY: f64 = BYTES_PER_SECOND;
/// Grants (changes that only give access) leave this many bytes in the bucket, so that a revocation
/// can be written at once.
const RESERVE: f64 = CAPACITY / 2.0;
/// Even a tiny write costs etcd a commit and each gateway a Lease update.
const MIN_CHARGE: f64 = 16.0 * 1024.0;

/// A token bucket on ConfigMap bytes. etcd keeps every version for minutes, and stops when full.
pub(super) struct WriteBudget {
    balance: f64,
    at: Instant,
}

impl WriteBudget {
    pub(super) fn new(now: Instant) -> Self {
        Self { balance: CAPACITY, at: now }
    }

    /// A write may overdraw the bucket, because changes that must be published together are never
    /// split.
    pub(super) fn spend(&mut self, bytes: usize, now: Instant) {
        let earned = now.duration_since(self.at).as_secs_f64() * BYTES_PER_SECOND;
        self.balance = (self.balance + earned).min(CAPACITY) - (bytes as f64).max(MIN_CHARGE);
        self.at = now;
    }

    pub(super) fn next_revocation_time(&self) -> Instant {
        self.reaches(0.0)
    }

    pub(super) fn next_grant_time(&self) -> Instant {
        self.reaches(RESERVE)
    }

    fn reaches(&self, balance: f64) -> Instant {
        self.at + Duration::from_secs_f64((balance - self.balance).max(0.0) / BYTES_PER_SECOND)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn writing_as_fast_as_allowed_averages_a_mebibyte_a_second() {
        let start = Instant::now();
        let mut budget = WriteBudget::new(start);
        for _ in 0..101 * 16 {
            budget.spend(64 * 1024, budget.next_revocation_time());
        }
        assert_eq!((budget.next_revocation_time() - start).as_secs_f64().round(), 100.0);
    }

    #[test]
    fn a_flood_of_grants_leaves_room_for_a_revocation() {
        let mut budget = WriteBudget::new(Instant::now());
        for _ in 0..100 {
            let now = budget.next_grant_time();
            budget.spend(256 * 1024, now);
            assert_eq!(budget.next_revocation_time(), now);
        }
    }
}
