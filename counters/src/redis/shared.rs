//! What all workers share for Redis, and reporting the calls that were counted locally.

use std::cell::OnceCell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use redis::RedisResult;
use tokio::sync::Mutex;

use super::connect::{COMMAND_TIMEOUT, with_timeout};
use super::health::Health;
use super::scripts::Connection;
use super::settings::Settings;
use crate::local::Table;
use crate::options::Redis;
use crate::receipt::{Adjustment, now};
use crate::status::RedisStatus;

const ADJUSTMENTS_AT_ONCE: usize = 128;

/// The state that all workers' links share.
pub(crate) struct Shared {
    pub(super) settings: Settings,
    pub(super) timeout: Duration,
    pub(super) required: bool,
    pub(super) local: Arc<Table>,
    pub(super) health: Health,
    /// Locked while local counts are reported to Redis. Holds the time of the last full report.
    reporting: Mutex<Option<Instant>>,
}

impl Shared {
    pub(crate) fn new(
        options: &Redis,
        local: Arc<Table>,
        status: Arc<RedisStatus>,
    ) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self {
            settings: Settings::new(options)?,
            timeout: options.timeout,
            required: options.required,
            local,
            health: Health::new(status),
            reporting: Mutex::new(None),
        }))
    }

    pub(super) fn command_timeout(&self) -> Duration {
        COMMAND_TIMEOUT.max(self.timeout)
    }

    /// Reports the calls that were counted locally. After a connection was `lost`, Redis may have
    /// restarted empty or failed over to a replica that lags, so every count is reported.
    pub(super) async fn report(
        &self,
        connection: &Connection,
        lost: Option<Instant>,
    ) -> RedisResult<()> {
        let (mut last_full_report, began) = (self.reporting.lock().await, Instant::now());
        let is_full_report = lost > *last_full_report;
        for stripe in self.local.adjustments(is_full_report, now) {
            // After an error, adjustments already sent are still awaited, since Redis will apply them.
            let first_error = OnceCell::new();
            let due = stream::iter(stripe)
                .take_while(|_| std::future::ready(first_error.get().is_none()));
            let adjust = async |one| {
                drop(self.adjust(connection, one).await.map_err(|e| first_error.set(e)))
            };
            due.for_each_concurrent(ADJUSTMENTS_AT_ONCE, &adjust).await;
            first_error.into_inner().map_or(Ok(()), Err)?;
        }
        *last_full_report = is_full_report.then_some(began).or(*last_full_report);
        Ok(())
    }

    async fn adjust(&self, connection: &Connection, adjustment: Adjustment) -> RedisResult<()> {
        let sent_at = now();
        match with_timeout(self.command_timeout(), connection.adjust(&adjustment)).await {
            Ok(usage) => self.local.mark_adjusted(&adjustment, usage, sent_at, now()),
            // A key that Redis refuses must not stop the other keys from being reported.
            Err(error) if matches!(error.code(), Some("WRONGTYPE" | "NOPERM")) => {
                self.health.failed(&error)
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }
}
