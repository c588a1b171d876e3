use std::num::NonZeroU64;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Period;
use crate::schema::{self, is_default};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct RateLimit {
    /// Tells two rate limits in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls are admitted in each period.
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub calls: NonZeroU64,
    /// The period, such as 60s. It starts with its first call.
    pub renewal_period: Period,
    /// Whose calls are counted together. Subscription, the default, skips calls with no key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub by: CountBy,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum CountBy {
    #[default]
    Subscription,
    ClientIp,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Quota {
    /// Tells two quotas in one list apart. A new name starts new counters.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: Option<String>,
    /// How many calls each subscription may make in each period. Calls with no key are not counted.
    #[schemars(range(max = 1_000_000_000_000_u64))]
    pub calls: NonZeroU64,
    /// The period, such as 30d, in fixed windows from the subscription's start. Unset: for life.
    #[serde(default, skip_serializing_if = "is_default")]
    pub renewal_period: Option<Period>,
}
