//! The counters behind `rateLimit` and `quota`: in this process, or in Redis for all replicas.

mod local;
mod redis;

use std::fmt;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use keygate_snapshot::Name;

use crate::Options;
use crate::telemetry::Metrics;

/// One call's debt to one limit. Times are in milliseconds, and `None` is for life.
pub(crate) struct Charge<'a> {
    pub limit: &'a Arc<str>,
    pub subject: Subject,
    pub is_quota: bool,
    pub calls: u64,
    pub period: Option<i64>,
    /// How long a window that opens now would last.
    pub left: Option<i64>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Subject {
    Subscription(Name),
    Address(IpAddr),
    /// Clients whose address is not known, and those for whom there is no room.
    Others,
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Subscription(name) => name.fmt(f),
            Self::Address(address) => address.fmt(f),
            Self::Others => f.write_str("others"),
        }
    }
}

pub(crate) struct Receipt {
    /// False if some limit was used up, and so none was charged.
    pub charged: bool,
    /// One for each charge.
    pub usage: Vec<Usage>,
}

pub(crate) struct Usage {
    pub used: u64,
    pub left: Option<i64>,
}

pub(crate) struct SharedCounters {
    local: Arc<local::Table>,
    redis: Option<redis::Server>,
    metrics: Arc<Metrics>,
}

impl SharedCounters {
    pub(crate) fn new(options: &Options, metrics: Arc<Metrics>) -> Result<Self, String> {
        let redis = options.redis.as_ref().map(redis::Server::new).transpose()?;
        Ok(Self { local: Arc::new(local::Table::new(options.limits.counters)), redis, metrics })
    }

    pub(crate) fn for_worker(&self) -> Counters {
        let redis =
            self.redis.clone().map(|server| redis::Link::start(server, self.metrics.clone()));
        Counters { local: self.local.clone(), redis, metrics: self.metrics.clone() }
    }
}

pub(crate) struct Counters {
    local: Arc<local::Table>,
    redis: Option<Rc<redis::Link>>,
    metrics: Arc<Metrics>,
}

impl Counters {
    /// `None` if Redis is required and away.
    pub(crate) async fn take(&self, charges: &[Charge<'_>], now: i64) -> Option<Receipt> {
        if let Some(redis) = &self.redis {
            if let Some(receipt) = Box::pin(redis.take(charges)).await {
                return Some(receipt);
            }
            self.metrics.redis_failures.fetch_add(1, Relaxed);
            if redis.is_required() {
                return None;
            }
        }
        Some(self.local.take(charges, now))
    }
}
