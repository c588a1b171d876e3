//! The counters behind `rateLimit` and `quota`: in this process, or in Redis for all replicas.
//!
//! With Redis, the process still keeps what Redis last said of each counter. It counts on from
//! there while Redis is away, and tells Redis of those calls when it is back.
//!
//! `tally` adds up each subscription's calls by day, for the portal.

mod charge;
mod local;
mod redis;
mod tally;

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::charge::{Charge, Counter};
pub(crate) use self::charge::{Receipt, Usage, now};
use self::local::Recalled;
pub(crate) use self::redis::OnDemand;
pub(crate) use self::tally::{Book, Page, Tallies};
pub use self::tally::{Day, History};
use crate::options::Options;
use crate::telemetry::Metrics;

pub(crate) struct SharedCounters {
    local: Arc<local::Table>,
    redis: Option<Arc<redis::Shared>>,
    metrics: Arc<Metrics>,
}

impl SharedCounters {
    pub(crate) fn new(options: &Options, metrics: Arc<Metrics>) -> Result<Self, String> {
        let local = Arc::new(local::Table::new(options.limits.counters));
        let redis = options
            .redis
            .as_ref()
            .map(|redis| redis::Shared::new(redis, local.clone(), metrics.clone()));
        Ok(Self { local, redis: redis.transpose()?, metrics })
    }

    /// Reads what this process knows of a counter.
    pub(crate) fn reader(&self) -> impl Fn(&Counter) -> Option<Usage> + use<> {
        let local = self.local.clone();
        move |counter| local.read(counter, now())
    }

    pub(crate) fn for_worker(&self) -> Counters {
        let redis = self.redis.clone().map(redis::Link::start);
        Counters { local: self.local.clone(), redis, metrics: self.metrics.clone() }
    }
}

pub(crate) struct Counters {
    local: Arc<local::Table>,
    redis: Option<Rc<redis::Link>>,
    metrics: Arc<Metrics>,
}

impl Counters {
    /// Charges all or none, at `now` in Unix milliseconds. `None` if Redis is required and away.
    /// `edited` is when policies last changed.
    pub(crate) async fn take(
        &self,
        charges: &mut [Charge],
        edited: i64,
        now: i64,
    ) -> Option<Receipt> {
        self.local.find_room(charges, now);
        if let Some(redis) = &self.redis {
            let ask = |open| Box::pin(redis.take(charges, open, now));
            let receipt = match self.local.recall(charges, edited, now) {
                Recalled::Open(windows) => ask(Some(windows)).await,
                Recalled::Unsure => ask(None).await,
                Recalled::SpentUnreported => None,
            };
            if receipt.is_some() {
                return receipt;
            }
            self.metrics.redis_failures.fetch_add(1, Relaxed);
            if redis.is_required() {
                return None;
            }
        }
        // The call may have waited, and a sliding window goes by when it is let through.
        let slides = charges.iter().any(|charge| charge.is_sliding);
        Some(self.local.take(charges, if slides { self::now() } else { now }))
    }

    /// Gives back what [`take`](Self::take) charged at `time`, where the window is still the same.
    pub(crate) fn refund(&self, charges: &[Charge], receipt: &Receipt, time: i64) {
        self.local.refund(charges, receipt, time, now());
        self.redis.iter().for_each(|redis| redis.report_soon());
    }
}
