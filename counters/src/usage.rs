//! Usage for the portal: writing it to Redis in the background, and reading it back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keygate_core::Name;
use keygate_policy::spec::CountBy;
use keygate_policy::{Counter, Limit, PolicyScope, Subject};
use tokio_util::sync::CancellationToken;

use crate::clock::now;
use crate::limits::SharedCounters;
use crate::local::random_id;
use crate::options::Redis;
use crate::receipt::Usage;
use crate::redis::OnDemandConnection;
use crate::status::RedisStatus;
use crate::tally::{History, PodTotals, UsageByWorker};

/// The pause between two writes grows with the number of active subscriptions, which bounds the
/// load on Redis.
const PAUSE_PER_SUBSCRIPTION: Duration = Duration::from_millis(3);
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// Where a gateway keeps its subscriptions' usage.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum UsageStorage {
    InMemory,
    /// If no Redis is configured, usage is not recorded.
    InRedis,
}

#[derive(Clone)]
pub struct Recorder {
    tallies: Arc<UsageByWorker>,
    /// With `None`, usage stays in memory.
    redis: Option<Arc<OnDemandConnection>>,
    /// In Unix milliseconds.
    started: i64,
}

impl Recorder {
    /// `None` if usage is to be kept in Redis and there is none.
    pub fn new(storage: UsageStorage, workers: usize, redis: Option<&Redis>) -> Option<Self> {
        let redis = match storage {
            UsageStorage::InMemory => None,
            UsageStorage::InRedis => Some(Arc::new(OnDemandConnection::new(redis?).ok()?)),
        };
        Some(Self { tallies: Arc::new(UsageByWorker::new(workers)), redis, started: now() })
    }

    pub fn by_worker(&self) -> Arc<UsageByWorker> {
        self.tallies.clone()
    }

    /// Runs until `ended` is cancelled, and then writes one last time. `status` tells when Redis has lost
    /// data, and all that this process knows is then written again.
    pub async fn run(self, status: Arc<RedisStatus>, ended: CancellationToken) {
        let (mut totals, mut pause) = (PodTotals::new(random_id()), SHORTEST_PAUSE);
        let (mut is_failing, mut losses) = (false, 0);
        loop {
            let is_last = ended.run_until_cancelled(tokio::time::sleep(pause)).await.is_none();
            if let Some(redis) = &self.redis {
                self.tallies.drain_into(&mut totals, now());
                if std::mem::replace(&mut losses, status.data_losses.load(Relaxed)) != losses {
                    totals.mark_all_unwritten();
                }
                let each = PAUSE_PER_SUBSCRIPTION
                    .saturating_mul(totals.unwritten_count().try_into().unwrap_or(u32::MAX));
                pause = each.clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
                let added = redis.write(&mut totals).await;
                if let (Err(error), false) =
                    (&added, std::mem::replace(&mut is_failing, added.is_err()))
                {
                    tracing::warn!(%error, "cannot write usage to Redis; it is kept until that works");
                }
            } else {
                self.tallies.forget_old_days(now());
                pause = LONGEST_PAUSE;
            }
            if is_last {
                return;
            }
        }
    }
}

type ReadCounter = Box<dyn Fn(&Counter) -> Option<Usage> + Send + Sync>;

/// Reads usage and quotas. Each method returns `None` while Redis is unavailable.
pub struct Meter {
    /// This process's recorder, if it keeps usage in memory.
    recorder: Option<Recorder>,
    redis: Option<OnDemandConnection>,
    local: ReadCounter,
}

#[non_exhaustive]
pub struct QuotaUse {
    pub used: u64,
    /// `None` if the quota never renews, or has not been used in this period.
    pub renews_in: Option<Duration>,
}

impl Meter {
    /// Reads what gateways have written to this Redis.
    pub fn of_redis(redis: &Redis) -> Result<Self, String> {
        Ok(Self {
            recorder: None,
            redis: Some(OnDemandConnection::new(redis)?),
            local: Box::new(|_| None),
        })
    }

    pub fn of_gateway(
        recorder: &Recorder,
        counters: &SharedCounters,
        redis: Option<&Redis>,
    ) -> Self {
        Self {
            recorder: recorder.redis.is_none().then(|| recorder.clone()),
            redis: redis.and_then(|redis| OnDemandConnection::new(redis).ok()),
            local: Box::new(counters.reader()),
        }
    }

    pub async fn history(&self, subscription: &Name) -> Option<History> {
        if let Some(Recorder { tallies, started, .. }) = &self.recorder {
            return Some(History { since: Some(*started), ..tallies.history(subscription, now()) });
        }
        let read = self.redis.as_ref()?.history(subscription).await;
        read.inspect_err(|error| tracing::warn!(%error, "cannot read usage from Redis")).ok()
    }

    /// `tenant` is the tenant that the subscription is counted under. Also returns `None` for a
    /// quota by address or by key.
    pub async fn quota(
        &self,
        scope: PolicyScope<'_>,
        quota: &Limit,
        subscription: &Name,
        tenant: &Name,
    ) -> Option<QuotaUse> {
        let counter = quota.counter(
            scope,
            match quota.by {
                _ if quota.key.is_some() => return None,
                CountBy::Subscription => Subject::Subscription(subscription.clone()),
                CountBy::Owner => Subject::Owner(tenant.clone()),
                _ => return None,
            },
        );
        let (used, left) = match &self.redis {
            Some(redis) => redis.read(&counter).await.ok()?,
            None => (self.local)(&counter).map_or((0, None), |usage| (usage.used, usage.left)),
        };
        Some(QuotaUse {
            used,
            renews_in: left.map(|left| Duration::from_millis(left.unsigned_abs())),
        })
    }
}
