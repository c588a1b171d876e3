//! The fields that say what to do when a backend fails: `pool`, `retry` and `circuitBreaker`.

use std::time::Duration;

use keygate_core::Period;
use keygate_core::schema::{self, is_default};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// One of a pool's backends.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct PoolMember {
    /// Another of the Api's backends, which is no pool itself.
    #[schemars(length(max = 63), pattern(schema::LABEL))]
    pub name: String,
    /// Calls go to the members with the lowest number whose breakers are closed. Default: 1.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(min = 0, max = 100))]
    pub priority: Option<u8>,
    /// Its share among the members of its priority. With 0 it gets calls only once those have
    /// failed. Default: 1.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(min = 0, max = 100))]
    pub weight: Option<u8>,
}

/// Sends a request again if the backend cannot be reached, breaks off or times out.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct Retry {
    /// The most attempts, the first included. Default: 3.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(range(min = 1, max = 10))]
    pub attempts: Option<u8>,
    /// The statuses that are retried too, such as 429 and 503.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 200), inner(range(min = 400, max = 599)))]
    pub on_status: Vec<u16>,
    /// The first pause before a backend is tried again, such as 100ms, the default. Each later
    /// pause is twice as long.
    #[serde(skip_serializing_if = "is_default")]
    #[serde(deserialize_with = "keygate_core::period::any_length::deserialize")]
    #[schemars(schema_with = "keygate_core::period::any_length::schema")]
    pub backoff: Option<Period>,
    /// Also sends a POST or a PATCH again that the backend may have acted on.
    #[serde(skip_serializing_if = "is_default")]
    pub any_method: bool,
}

/// Stops calling a backend that keeps failing. Each gateway pod counts for itself.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct CircuitBreaker {
    /// How many failures open it. Default: 5.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(range(min = 1, max = 1000))]
    pub failures: Option<u16>,
    /// How long a failure counts. Default: 1m.
    #[serde(skip_serializing_if = "is_default")]
    pub within: Option<Period>,
    /// How long it stays open before it lets one call try. Default: 30s.
    #[serde(skip_serializing_if = "is_default")]
    pub open_for: Option<Period>,
    /// The statuses that count as failures, besides connections that fail or time out.
    #[serde(skip_serializing_if = "is_default")]
    #[schemars(length(max = 200), inner(range(min = 400, max = 599)))]
    pub on_status: Vec<u16>,
    /// If the response that opens it has Retry-After, it stays open for that long, up to a day.
    #[serde(skip_serializing_if = "is_default")]
    pub accept_retry_after: bool,
}

#[doc(hidden)]
impl PoolMember {
    pub fn priority(&self) -> u8 {
        self.priority.unwrap_or(1)
    }

    pub fn weight(&self) -> u8 {
        self.weight.unwrap_or(1)
    }
}

#[doc(hidden)]
impl Retry {
    pub const MAX_PAUSE: Duration = Duration::from_secs(30);

    pub fn attempts(&self) -> u8 {
        self.attempts.unwrap_or(3)
    }

    pub fn backoff(&self) -> Duration {
        self.backoff.map_or(Duration::from_millis(100), Period::duration)
    }
}

#[doc(hidden)]
impl CircuitBreaker {
    pub fn failures(&self) -> usize {
        self.failures.unwrap_or(5).into()
    }

    pub fn within(&self) -> Period {
        self.within.unwrap_or(Period::from_seconds(60))
    }

    pub fn open_for(&self) -> Period {
        self.open_for.unwrap_or(Period::from_seconds(30))
    }
}
