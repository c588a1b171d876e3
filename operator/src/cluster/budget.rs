use std::time::Duration;

use tokio::time::Instant;

const BYTES_PER_SECOND: f64 = 1024.0 * 1024.0;
const CAPACITY: f64 = BYTES_PER_SECOND;
/// Grants (changes that only give access) leave this many bytes in the bucket, so that a revocation
/// can be written at once.
const RESERVE: f64 = CAPACITY / 2.0;
/// Even a tiny write costs etcd a commit and each gateway a Lease update.
const MIN_CHARGE: f64 = 16.0 * 1024.0;

/// While the bucket is overdrawn, small revocations may use this share of what it earns.
const EXPRESS_SHARE: f64 = 0.5;
/// How much of that they may use at once.
const EXPRESS_CAPACITY: f64 = 256.0 * 1024.0;

/// A token bucket on ConfigMap bytes. etcd keeps every version for minutes, and stops when full.
///
/// A large write overdraws the bucket for many seconds. Small revocations do not wait for that: they
/// have a second, slower bucket, and are charged to both.
pub(super) struct WriteBudget {
    all: Bucket,
    express: Bucket,
}

struct Bucket {
    bytes_per_second: f64,
    capacity: f64,
    balance: f64,
    at: Instant,
}

impl WriteBudget {
    pub(super) fn new(at: Instant) -> Self {
        let full = |bytes_per_second, capacity| Bucket {
            bytes_per_second,
            capacity,
            balance: capacity,
            at,
        };
        Self {
            all: full(BYTES_PER_SECOND, CAPACITY),
            express: full(BYTES_PER_SECOND * EXPRESS_SHARE, EXPRESS_CAPACITY),
        }
    }

    /// A write may overdraw the bucket, because some changes must be published together.
    pub(super) fn spend(&mut self, bytes: usize, now: Instant) {
        if now < self.next_revocation_time() {
            self.express.spend(bytes, now);
        }
        self.all.spend(bytes, now);
    }

    /// The slices of one change follow each other at once, and leave small revocations their share.
    pub(super) fn spend_on_slice(&mut self, bytes: usize, now: Instant) {
        self.all.spend(bytes, now);
    }

    pub(super) fn next_revocation_time(&self) -> Instant {
        self.all.reaches(0.0)
    }

    pub(super) fn next_small_revocation_time(&self) -> Instant {
        self.next_revocation_time().min(self.express.reaches(0.0))
    }

    pub(super) fn next_grant_time(&self) -> Instant {
        self.all.reaches(RESERVE)
    }
}

impl Bucket {
    fn spend(&mut self, bytes: usize, now: Instant) {
        let earned = now.duration_since(self.at).as_secs_f64() * self.bytes_per_second;
        self.balance = (self.balance + earned).min(self.capacity) - (bytes as f64).max(MIN_CHARGE);
        self.at = now;
    }

    fn reaches(&self, balance: f64) -> Instant {
        let lacking = (balance - self.balance).max(0.0);
        self.at + Duration::from_secs_f64(lacking / self.bytes_per_second)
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
    fn small_revocations_pass_a_large_write_and_cannot_hold_up_the_next_for_ever() {
        let start = Instant::now();
        let (mut budget, mut now) = (WriteBudget::new(start), start);
        budget.spend(21 << 20, now);
        while now < budget.next_revocation_time() {
            let next = budget.next_small_revocation_time().max(now);
            assert!(next - now < Duration::from_millis(200));
            now = next;
            if now < budget.next_revocation_time() {
                budget.spend(80 * 1024, now);
            }
        }
        assert!((40..42).contains(&(now - start).as_secs()));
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
