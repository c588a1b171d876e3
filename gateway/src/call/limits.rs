//! The limits that a call has been counted against, and their `X-RateLimit-*` and `X-Quota-*` headers.

use bytes::BytesMut;
use http::{HeaderMap, HeaderName};
use keygate_counters::{Counters, Receipt, Usage, Verdict};
use keygate_policy::{Charge, Subject};

use super::headers::value_in;
use crate::refusal::Refusal;

static HEADERS: [HeaderName; 6] = [
    HeaderName::from_static("x-ratelimit-limit"),
    HeaderName::from_static("x-ratelimit-remaining"),
    HeaderName::from_static("x-ratelimit-reset"),
    HeaderName::from_static("x-quota-limit"),
    HeaderName::from_static("x-quota-remaining"),
    HeaderName::from_static("x-quota-reset"),
];

/// A call counts against all its limits or against none.
#[derive(Default)]
pub(super) struct ChargedLimits {
    charges: Vec<Charge>,
    /// One for each charge.
    usage: Vec<Usage>,
    stage: Stage,
}

#[derive(Default, PartialEq)]
enum Stage {
    /// The call is counted, and is refunded if its inbound policies do not come to their end.
    #[default]
    Held,
    Charged,
    /// A limit was used up, so the call is not counted.
    Refused,
}

fn remaining((charge, usage): &(&Charge, &Usage)) -> u64 {
    charge.allowance.saturating_sub(usage.used)
}

fn seconds(usage: &Usage) -> Option<u64> {
    usage.left.map(|left| left.unsigned_abs().div_ceil(1000).max(1))
}

impl ChargedLimits {
    fn all(&self) -> impl Iterator<Item = (&Charge, &Usage)> {
        self.charges.iter().zip(&self.usage)
    }

    /// Records the result of counting `charges`, and returns whether they were counted. If not, the
    /// limits that were held before are refunded. `receipt` is `None` if Redis is required and unavailable.
    pub(super) fn add(
        &mut self,
        charges: Vec<Charge>,
        receipt: Option<Receipt>,
        counters: &Counters,
    ) -> bool {
        let Some(Receipt { charged, usage, .. }) = receipt else {
            self.refund(counters);
            return false;
        };
        if !charged {
            self.give_back(counters);
            self.stage = Stage::Refused;
        }
        if self.charges.is_empty() {
            (self.charges, self.usage) = (charges, usage);
        } else {
            self.charges.extend(charges);
            self.usage.extend(usage);
        }
        charged
    }

    /// The inbound policies have ended, so what is held stays counted.
    pub(super) fn confirm(&mut self) {
        if self.stage == Stage::Held {
            self.stage = Stage::Charged;
        }
    }

    pub(super) fn is_only_held(&self) -> bool {
        self.stage == Stage::Held && !self.charges.is_empty()
    }

    /// Undoes all charges. The response then has no limit headers.
    pub(super) fn refund(&mut self, counters: &Counters) {
        self.give_back(counters);
        *self = Self::default();
    }

    fn give_back(&mut self, counters: &Counters) {
        if self.stage == Stage::Refused {
            return;
        }
        for (charge, usage) in self.charges.iter().zip(&mut self.usage) {
            counters.settle(charge, usage, 0);
            usage.used = usage.used.saturating_sub(1);
        }
    }

    /// Why [`add`](Self::add) has returned false.
    pub(super) fn refusal(&self) -> Refusal {
        match self.all().find(|(_, usage)| usage.verdict != Verdict::Fits) {
            None => Refusal::CountersUnavailable,
            Some((charge, usage)) if charge.is_quota => Refusal::Quota { seconds: seconds(usage) },
            Some((_, usage)) => Refusal::RateLimit { seconds: seconds(usage).unwrap_or(1) },
        }
    }

    /// The quota by address or by key that has refused the call, if one has.
    pub(super) fn spent_quota_of_caller(&self) -> Option<&Usage> {
        let is_by_caller = |charge: &Charge| {
            !matches!(charge.counter.subject, Subject::Subscription(_) | Subject::Owner(_))
        };
        let mut spent = self.all().filter(|(_, usage)| usage.verdict == Verdict::UsedUp);
        spent.find(|(charge, _)| charge.is_quota && is_by_caller(charge)).map(|(_, usage)| usage)
    }

    /// Adds the figures of the tightest rate limit and quota, in place of the backend's.
    #[inline]
    pub(super) fn add_headers(&self, headers: &mut HeaderMap) {
        if self.charges.is_empty() {
            return;
        }
        let mut buffer = BytesMut::with_capacity(64);
        for (is_quota, names) in [false, true].into_iter().zip(HEADERS.chunks(3)) {
            let of_kind = self.all().filter(|(charge, _)| charge.is_quota == is_quota);
            let Some(tightest) = of_kind.min_by_key(remaining) else { continue };
            let numbers = [tightest.0.allowance, remaining(&tightest)];
            for (name, number) in names.iter().zip(numbers.into_iter().chain(seconds(tightest.1))) {
                let value = value_in(&mut buffer, itoa::Buffer::new().format(number).as_bytes());
                if let Some(value) = value {
                    headers.insert(name, value);
                }
            }
        }
    }
}
