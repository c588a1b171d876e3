//! The limits that a call has been counted against, and their `X-RateLimit-*` and `X-Quota-*` headers.

use bytes::BytesMut;
use http::{HeaderMap, HeaderName, HeaderValue};
use keygate_counters::{Counters, Receipt, Usage, Verdict};
use keygate_policy::{Charge, Cost, Subject, Unit};

use super::headers::value_in;
use crate::refusal::Refusal;

macro_rules! headers {
    ($($unit:literal)+) => {[$([headers!(@ "x-ratelimit" $unit), headers!(@ "x-quota" $unit)]),+]};
    (@ $kind:literal $unit:literal) => {[
        HeaderName::from_static(concat!($kind, "-limit", $unit)),
        HeaderName::from_static(concat!($kind, "-remaining", $unit)),
        HeaderName::from_static(concat!($kind, "-reset", $unit)),
    ]};
}

/// By unit, and then for a rate limit and for a quota.
static HEADERS: [[[HeaderName; 3]; 2]; 3] = headers!("" "-bytes" "-tokens");

/// A call counts against all its limits or against none.
#[derive(Default)]
pub(super) struct ChargedLimits {
    charges: Vec<Charge>,
    /// One for each charge.
    usage: Vec<Usage>,
    stage: Stage,
    has_settled: bool,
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
    (charge.allowance - charge.leeway).saturating_sub(usage.used)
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
            if let Cost::Known(amount) = charge.cost {
                usage.used = usage.used.saturating_sub(amount);
            }
        }
    }

    /// Replaces each reserve by what `cost_of` its debt gives, if that is known by now.
    pub(super) fn settle(
        &mut self,
        counters: &Counters,
        mut cost_of: impl FnMut(usize) -> Option<u64>,
    ) {
        if self.stage == Stage::Refused {
            return;
        }
        for (charge, usage) in self.charges.iter_mut().zip(&mut self.usage) {
            let debt = charge.debt.filter(|_| matches!(charge.cost, Cost::Reserve(_)));
            if let Some(cost) = debt.and_then(&mut cost_of) {
                counters.settle(charge, usage, cost);
                (charge.cost, usage.used) = (Cost::Known(cost), usage.used.saturating_add(cost));
                self.has_settled = true;
            }
        }
    }

    /// Why [`add`](Self::add) has returned false.
    pub(super) fn refusal(&self) -> Refusal {
        // A limit that is used up says more than one that is only held.
        let with = |verdict| self.all().find(|(_, usage)| usage.verdict == verdict);
        match (with(Verdict::UsedUp), with(Verdict::Held)) {
            (Some((charge, usage)), _) if charge.is_quota => {
                Refusal::Quota { seconds: seconds(usage), unit: charge.unit }
            }
            (Some((_, usage)), _) => Refusal::RateLimit { seconds: seconds(usage).unwrap_or(1) },
            (_, Some((charge, _))) if charge.is_quota => Refusal::QuotaHeld,
            (_, Some(_)) => Refusal::RateLimit { seconds: 1 },
            (None, None) => Refusal::CountersUnavailable,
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

    /// Adds the figures of the tightest rate limit and quota in each unit, in place of the backend's.
    #[inline]
    pub(super) fn add_headers(&self, headers: &mut HeaderMap) {
        if !self.charges.is_empty() {
            self.for_each_header(|name, value| drop(headers.insert(name, value)));
        }
    }

    /// Corrects those that are still there, if a cost has become known since they were added.
    #[inline]
    pub(super) fn update_headers(&self, headers: &mut HeaderMap) {
        if self.has_settled {
            self.for_each_header(|name, value| {
                headers.get_mut(name).into_iter().for_each(|own| *own = value.clone())
            });
        }
    }

    fn for_each_header(&self, mut visit: impl FnMut(&HeaderName, HeaderValue)) {
        let mut buffer = BytesMut::with_capacity(64);
        let mut write = |name: &HeaderName, number: u64| {
            let value = value_in(&mut buffer, itoa::Buffer::new().format(number).as_bytes());
            value.into_iter().for_each(|value| visit(name, value));
        };
        let figures = |limit @ (charge, usage): (&Charge, &Usage)| {
            [charge.allowance - charge.leeway, remaining(&limit)].into_iter().chain(seconds(usage))
        };
        for (unit, is_quota) in Unit::ALL.into_iter().flat_map(|unit| [(unit, false), (unit, true)])
        {
            let of_kind =
                self.all().filter(|(charge, _)| (charge.unit, charge.is_quota) == (unit, is_quota));
            let Some(tightest) = of_kind.min_by_key(remaining) else { continue };
            let names = &HEADERS[unit as usize][usize::from(is_quota)];
            names.iter().zip(figures(tightest)).for_each(|(name, number)| write(name, number));
        }
        for limit @ (charge, usage) in self.all() {
            let Some(names) = &charge.headers else { continue };
            let shown = if usage.verdict == Verdict::UsedUp { 3 } else { 2 };
            for (name, number) in names.iter().zip(figures(limit)).take(shown) {
                name.iter().for_each(|name| write(name, number));
            }
        }
    }
}
