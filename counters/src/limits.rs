//! Counting a call against its limits: in Redis if there is one, and otherwise in this process.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::local::{self, KnownWindows};
use crate::options::Redis;
use crate::receipt::{Charge, Counter, Receipt, Usage, now};
use crate::redis;
use crate::status::RedisStatus;

pub struct SharedCounters {
    local: Arc<local::Table>,
    redis: Option<Arc<redis::Shared>>,
    status: Arc<RedisStatus>,
}

impl SharedCounters {
    /// `capacity` is the most counters that the process keeps for each kind of subject.
    pub fn new(
        capacity: usize,
        redis: Option<&Redis>,
        status: Arc<RedisStatus>,
    ) -> Result<Self, String> {
        let local = Arc::new(local::Table::new(capacity));
        let redis = redis.map(|redis| redis::Shared::new(redis, local.clone(), status.clone()));
        Ok(Self { local, redis: redis.transpose()?, status })
    }

    /// Returns a function that reads a counter from this process's table.
    pub(crate) fn reader(&self) -> impl Fn(&Counter) -> Option<Usage> + use<> {
        let local = self.local.clone();
        move |counter| local.read(counter, now())
    }

    pub fn for_worker(&self) -> Counters {
        let redis = self.redis.clone().map(redis::Link::start);
        Counters { local: self.local.clone(), redis, status: self.status.clone() }
    }
}

pub struct Counters {
    local: Arc<local::Table>,
    redis: Option<Rc<redis::Link>>,
    status: Arc<RedisStatus>,
}

impl Counters {
    /// Charges all of the limits or none, at `now` in Unix milliseconds. Returns `None` if Redis is
    /// required and unavailable. `edited` is when policies last changed.
    pub async fn take(&self, charges: &mut [Charge], edited: i64, now: i64) -> Option<Receipt> {
        self.local.redirect_overflow(charges, now);
        if let Some(redis) = &self.redis {
            let ask = |open| Box::pin(redis.take(charges, open, now));
            let receipt = match self.local.known_windows(charges, edited, now) {
                KnownWindows::Open(windows) => ask(Some(windows)).await,
                KnownWindows::Unknown => ask(None).await,
                KnownWindows::UsedUpLocally => None,
            };
            if receipt.is_some() {
                return receipt;
            }
            self.status.failures.fetch_add(1, Relaxed);
            if redis.is_required() {
                return None;
            }
        }
        // The call may have waited for Redis, and a sliding window records when a call is admitted.
        let slides = charges.iter().any(|charge| charge.is_sliding);
        Some(self.local.take(charges, if slides { crate::receipt::now() } else { now }))
    }

    /// Refunds what [`take`](Self::take) charged at `time`, except in windows that have ended since.
    pub fn refund(&self, charges: &[Charge], usage: &[Usage], time: i64) {
        self.local.refund(charges, usage, time, now());
        self.redis.iter().for_each(|redis| redis.report_soon());
    }
}
