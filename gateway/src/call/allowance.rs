//! What a call's limits have left, and telling the caller of it.

use bytes::BytesMut;
use http::{HeaderMap, HeaderName};
use keygate_snapshot::run::Charge;

use super::headers::value_in;
use crate::counters::{Receipt, Usage};
use crate::refusal::Refusal;

static HEADERS: [HeaderName; 6] = [
    HeaderName::from_static("x-ratelimit-limit"),
    HeaderName::from_static("x-ratelimit-remaining"),
    HeaderName::from_static("x-ratelimit-reset"),
    HeaderName::from_static("x-quota-limit"),
    HeaderName::from_static("x-quota-remaining"),
    HeaderName::from_static("x-quota-reset"),
];

/// A call's limits, and what came of charging them: all were charged, or none.
pub(super) struct Allowance {
    pub charges: Vec<Charge>,
    pub receipt: Receipt,
}

fn remaining((charge, usage): &(&Charge, &Usage)) -> u64 {
    charge.calls.saturating_sub(usage.used)
}

fn seconds(usage: &Usage) -> Option<u64> {
    usage.left.map(|left| left.unsigned_abs().div_ceil(1000).max(1))
}

impl Allowance {
    fn limits(&self) -> impl Iterator<Item = (&Charge, &Usage)> {
        self.charges.iter().zip(&self.receipt.usage)
    }

    pub(super) fn check(&self) -> Result<(), Refusal> {
        match self.limits().find(|limit| !self.receipt.charged && remaining(limit) == 0) {
            None => Ok(()),
            Some((charge, usage)) if charge.is_quota => {
                Err(Refusal::Quota { seconds: seconds(usage) })
            }
            Some((_, usage)) => Err(Refusal::RateLimit { seconds: seconds(usage).unwrap_or(1) }),
        }
    }

    /// Tells of the tightest rate limit and quota, in place of what `headers` says of them.
    pub(super) fn tell(&self, headers: &mut HeaderMap) {
        let mut room = BytesMut::with_capacity(64);
        for (is_quota, names) in [false, true].into_iter().zip(HEADERS.chunks(3)) {
            let of_kind = self.limits().filter(|(charge, _)| charge.is_quota == is_quota);
            let Some(tightest) = of_kind.min_by_key(remaining) else { continue };
            let numbers = [tightest.0.calls, remaining(&tightest)];
            for (name, number) in names.iter().zip(numbers.into_iter().chain(seconds(tightest.1))) {
                let value = value_in(&mut room, itoa::Buffer::new().format(number).as_bytes());
                if let Some(value) = value {
                    headers.insert(name, value);
                }
            }
        }
    }
}
