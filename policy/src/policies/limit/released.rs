//! The limits that count calls at 1 each. Their `calls` cannot become optional.

use std::num::NonZeroU64;

use keygate_core::Period;
use keygate_core::schema::{self, is_default, rule, rules};
use keygate_expression::MAX_LENGTH;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::spec::{
    BY_OR_KEY, BY_OR_KEY_RULE, CountBy, ENDLESS, MeteredQuota, MeteredRateLimit, Window,
};

/// Refuses calls beyond a rate with 429.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rule(BY_OR_KEY_RULE, BY_OR_KEY)))]
#[non_exhaustive]
pub struct RateLimit {
    /// Tells two rate limits in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls are admitted in each period.
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub calls: NonZeroU64,
    /// The period, such as 60s.
    pub renewal_period: Period,
    /// Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a
    /// ClientIp's. The first two skip calls with no key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CountBy,
    /// In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub key: Option<String>,
    /// A Fixed window (the default) starts with its first call. A Sliding one admits no more than
    /// calls in any period, wherever it starts.
    #[serde(default, skip_serializing_if = "is_default")]
    pub window: Window,
}

/// Refuses calls with 403 once an allowance is used up.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[
    ("!has(self.by) || self.by != 'ClientIp' || has(self.renewalPeriod)", ENDLESS),
    (BY_OR_KEY_RULE, BY_OR_KEY),
])))]
#[non_exhaustive]
pub struct Quota {
    /// Tells two quotas in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls are admitted in each period.
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub calls: NonZeroU64,
    /// The period, such as 30d, in fixed windows from the subscription's start. By Owner,
    /// ClientIp or key, it starts with its first call. Unset: for life.
    #[serde(default, skip_serializing_if = "is_default")]
    pub renewal_period: Option<Period>,
    /// Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a
    /// ClientIp's. The first two skip calls with no key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CountBy,
    /// In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub key: Option<String>,
}

impl RateLimit {
    /// A limit by subscription, with a fixed window.
    pub fn new(calls: NonZeroU64, renewal_period: Period) -> Self {
        let (name, by, key, window) = Default::default();
        Self { name, calls, renewal_period, by, key, window }
    }

    pub(crate) fn widened(&self) -> MeteredRateLimit {
        let Self { name, calls, renewal_period, by, key, window } = self.clone();
        let (bytes, tokens, cost, reserve, counter, headers) = Default::default();
        MeteredRateLimit {
            name,
            calls: Some(calls),
            bytes,
            tokens,
            renewal_period,
            by,
            key,
            window,
            cost,
            reserve,
            counter,
            headers,
        }
    }

    /// `None` if it would lose something.
    pub(crate) fn of(new: &MeteredRateLimit) -> Option<Self> {
        let MeteredRateLimit { name, calls, renewal_period, by, key, window, .. } = new.clone();
        Some(Self { name, calls: calls?, renewal_period, by, key, window })
            .filter(|own| own.widened() == *new)
    }
}

impl Quota {
    /// A quota by subscription, for life.
    pub fn new(calls: NonZeroU64) -> Self {
        let (name, renewal_period, by, key) = Default::default();
        Self { name, calls, renewal_period, by, key }
    }

    pub(crate) fn widened(&self) -> MeteredQuota {
        let Self { name, calls, renewal_period, by, key } = self.clone();
        MeteredQuota {
            name,
            calls: Some(calls),
            renewal_period,
            by,
            key,
            ..MeteredQuota::default()
        }
    }

    /// `None` if it would lose something.
    pub(crate) fn of(new: &MeteredQuota) -> Option<Self> {
        let MeteredQuota { name, calls, renewal_period, by, key, .. } = new.clone();
        Some(Self { name, calls: calls?, renewal_period, by, key })
            .filter(|own| own.widened() == *new)
    }
}
