//! Writes usage to Redis in the background.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::RedisResult;
use tokio_util::sync::CancellationToken;

use super::calendar::{DAY_MILLISECONDS, Period, date_of, today};
use super::ledger::{Destination, Ledger};
use super::totals::PodTotals;
use crate::clock::now;
use crate::options::Redis;
use crate::redis::OnDemandConnection;
use crate::status::RedisStatus;

/// The pause between two writes grows with the number of active rows, which bounds the load on Redis.
const PAUSE_PER_ROW: Duration = Duration::from_millis(3);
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
    pub(super) ledger: Arc<Ledger>,
    /// With `None`, usage stays in the ledger.
    pub(super) redis: Option<Arc<OnDemandConnection>>,
    /// In Unix milliseconds.
    pub(super) started: i64,
}

impl Recorder {
    /// `None` if usage is to be kept in Redis and there is none.
    pub fn new(storage: UsageStorage, ledger: &Arc<Ledger>, redis: Option<&Redis>) -> Option<Self> {
        let redis = match storage {
            UsageStorage::InMemory => None,
            UsageStorage::InRedis => Some(Arc::new(OnDemandConnection::new(redis?).ok()?)),
        };
        ledger.open(Destination::Storage);
        Some(Self { ledger: ledger.clone(), redis, started: now() })
    }

    /// Runs until `ended` is cancelled, and then until all is written. `status` tells when Redis has
    /// lost data, and all that this process knows is then written again.
    pub async fn run(self, status: Arc<RedisStatus>, ended: CancellationToken) {
        let Some(redis) = &self.redis else {
            ended.run_until_cancelled(self.keep_in_memory()).await;
            return;
        };
        let (mut totals, mut pause) = (PodTotals::new(), SHORTEST_PAUSE);
        let (mut is_failing, mut losses) = (false, 0);
        loop {
            let is_last = ended.run_until_cancelled(tokio::time::sleep(pause)).await.is_none();
            if std::mem::replace(&mut losses, status.data_losses.load(Relaxed)) != losses {
                totals.mark_all_unwritten();
            }
            let written = self.write(redis, &mut totals).await;
            match (&written, std::mem::replace(&mut is_failing, written.is_err())) {
                (Ok(_), _) if is_last => return,
                (Err(_), _) if is_last => tokio::time::sleep(SHORTEST_PAUSE).await,
                (Err(error), false) => {
                    tracing::warn!(%error, "cannot write usage to Redis; it is kept until that works");
                }
                _ => {}
            }
            let rows = written.unwrap_or(0).try_into().unwrap_or(u32::MAX);
            pause = PAUSE_PER_ROW.saturating_mul(rows).clamp(SHORTEST_PAUSE, LONGEST_PAUSE);
        }
    }

    /// Returns how many rows it has written.
    async fn write(
        &self,
        redis: &OnDemandConnection,
        totals: &mut PodTotals,
    ) -> RedisResult<usize> {
        let mut rows = 0;
        loop {
            self.ledger.with_inbox(Destination::Storage, |inbox| totals.take_in(inbox));
            self.ledger.note_dropped(totals.forget_old_days(now() / DAY_MILLISECONDS));
            rows += totals.rows.unwritten().count();
            redis.write(totals).await?;
            if !totals.is_full() {
                return Ok(rows);
            }
            // Redis has it all, so this process can go on as a new pod that has counted nothing.
            redis.retire(&std::mem::replace(totals, PodTotals::new())).await?;
        }
    }

    async fn keep_in_memory(&self) {
        loop {
            tokio::time::sleep(LONGEST_PAUSE).await;
            let today = today();
            let is_kept = |day: i64| Period::month_of(date_of(day)).expiry() > today;
            self.ledger.with_inbox(Destination::Storage, |all| all.retain(|key, _| is_kept(key.1)));
        }
    }
}
