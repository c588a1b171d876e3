//! The fields of `rateLimit` and `quota`.

use std::num::NonZeroU64;

use keygate_core::Period;
use keygate_core::schema::{self, is_default, rules};
use keygate_expression::MAX_LENGTH;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::calendar::Calendar;

pub(super) const ENDLESS: &str = "give a renewalPeriod, since counters by address have to end";
pub(super) const BY_OR_KEY_RULE: &str = "!(has(self.by) && has(self.key))";
pub(super) const BY_OR_KEY: &str = "give by or key, and not both";
const ONE_UNIT_RULE: &str =
    "(has(self.calls) ? 1 : 0) + (has(self.bytes) ? 1 : 0) + (has(self.tokens) ? 1 : 0) == 1";
pub(super) const ONE_UNIT: &str = "give exactly one of calls, bytes and tokens";

/// Refuses calls beyond a rate with 429.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[(BY_OR_KEY_RULE, BY_OR_KEY), (ONE_UNIT_RULE, ONE_UNIT)])))]
#[non_exhaustive]
pub struct MeteredRateLimit {
    /// Tells two rate limits in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls are admitted in each period, or how much of their cost.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub calls: Option<NonZeroU64>,
    /// In place of calls: the bytes in requests' and responses' bodies.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(max = 1_000_000_000_000_000_u64))]
    pub bytes: Option<NonZeroU64>,
    /// In place of calls: the tokens that calls to an Api with llm use.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub tokens: Option<NonZeroU64>,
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
    /// With calls: what each costs, as a whole number in CEL. It may read the response and tokens.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub cost: Option<String>,
    /// For a cost that is known only at a call's end: what to hold until then, in CEL.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub reserve: Option<String>,
    /// Letters, digits and ._- that name a count. Limits of one namespace with this name and the
    /// same kind, unit and period share it.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub counter: Option<String>,
    /// Further response headers, with this limit's own figures.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers: LimitHeaders,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct LimitHeaders {
    /// The header for what the limit allows.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub limit: Option<String>,
    /// The header for what is left.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub remaining: Option<String>,
    /// The header for the seconds to wait, when this limit refuses a call.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub retry_after: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Window {
    #[default]
    Fixed,
    Sliding,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum CountBy {
    #[default]
    Subscription,
    ClientIp,
    Owner,
}

/// Refuses calls with 403 once an allowance is used up.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[
    ("!has(self.by) || self.by != 'ClientIp' || has(self.renewalPeriod) || has(self.calendar)", ENDLESS),
    (BY_OR_KEY_RULE, BY_OR_KEY),
    (ONE_UNIT_RULE, ONE_UNIT),
])))]
#[non_exhaustive]
pub struct MeteredQuota {
    /// Tells two quotas in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls are admitted in each period, or how much of their cost.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub calls: Option<NonZeroU64>,
    /// In place of calls: the bytes in requests' and responses' bodies.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(max = 1_000_000_000_000_000_u64))]
    pub bytes: Option<NonZeroU64>,
    /// In place of calls: the tokens that calls to an Api with llm use.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub tokens: Option<NonZeroU64>,
    /// The period, such as 30d, in fixed windows from the subscription's start. By Owner,
    /// ClientIp or key, it starts with its first call. With no calendar either: for life.
    #[serde(default, skip_serializing_if = "is_default")]
    pub renewal_period: Option<Period>,
    /// With renewalPeriod: a time at which a period starts for every caller, such as 2026-01-01T00:00:00Z.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 40))]
    pub period_start: Option<String>,
    /// In place of renewalPeriod: each Hour, Day, Week (from Monday), Month or Year, in UTC.
    #[serde(default, skip_serializing_if = "is_default")]
    pub calendar: Option<Calendar>,
    /// Whose calls are counted together: a Subscription's (the default), all of an Owner's, or a
    /// ClientIp's. The first two skip calls with no key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CountBy,
    /// In place of by: calls are counted together if this gives the same, in CEL, such as jwt.sub.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub key: Option<String>,
    /// With calls: what each costs, as a whole number in CEL. It may read the response and tokens.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub cost: Option<String>,
    /// For a cost that is known only at a call's end: what to hold until then, in CEL.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = MAX_LENGTH))]
    pub reserve: Option<String>,
    /// Letters, digits and ._- that name a count. Limits of one namespace with this name and the
    /// same kind, unit and period share it.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub counter: Option<String>,
    /// Further response headers, with this limit's own figures.
    #[serde(default, skip_serializing_if = "is_default")]
    pub headers: LimitHeaders,
}
