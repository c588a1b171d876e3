//! A connection for work that no call waits for: writing usage, and reading it for the portal.

use std::time::{Duration, Instant};

use futures::future::join_all;
use keygate_core::Name;
use keygate_policy::Counter;
use redis::RedisResult;
use tokio::sync::Mutex;

use super::connect::{self, COMMAND_TIMEOUT, SentinelClient, with_timeout};
use super::connection::Connection;
use super::settings::{Address, Settings};
use crate::options::Redis;
use crate::tally::{History, PodTotals};

const WRITES_AT_ONCE: usize = 128;
/// The least time between two attempts to connect while Redis is unavailable.
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);

/// Connects on first use, and again after an error.
pub(crate) struct OnDemandConnection {
    settings: Settings,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    known: Vec<Address>,
    failed: Option<Instant>,
}

impl OnDemandConnection {
    pub(crate) fn new(options: &Redis) -> Result<Self, String> {
        Ok(Self { settings: Settings::new(options)?, state: Mutex::default() })
    }

    pub(crate) async fn history(&self, subscription: &Name) -> RedisResult<History> {
        let connection = self.connection().await?;
        self.disconnect_on_error(
            with_timeout(COMMAND_TIMEOUT, connection.history(subscription)).await,
        )
        .await
    }

    pub(crate) async fn read(&self, counter: &Counter) -> RedisResult<(u64, Option<i64>)> {
        let connection = self.connection().await?;
        self.disconnect_on_error(with_timeout(COMMAND_TIMEOUT, connection.read(counter)).await)
            .await
    }

    /// Writes the totals that Redis may lack.
    pub(crate) async fn write(&self, totals: &mut PodTotals) -> RedisResult<()> {
        for batch in totals.unwritten().chunks(WRITES_AT_ONCE) {
            let connection = self.connection().await?;
            let adding = batch.iter().map(|(key, tally)| {
                with_timeout(4 * COMMAND_TIMEOUT, connection.write_tally(totals.pod, key, *tally))
            });
            let mut outcome = Ok(());
            for ((key, _), added) in batch.iter().zip(join_all(adding).await) {
                match added {
                    Err(error) if error.code() != Some("WRONGTYPE") => outcome = Err(error),
                    _ => totals.mark_written(key),
                }
            }
            self.disconnect_on_error(outcome).await?;
        }
        Ok(())
    }

    async fn disconnect_on_error<T>(&self, outcome: RedisResult<T>) -> RedisResult<T> {
        if outcome.is_err() {
            self.state.lock().await.connection = None;
        }
        outcome
    }

    async fn connection(&self) -> RedisResult<Connection> {
        let state = &mut *self.state.lock().await;
        if let Some(connection) = &state.connection {
            return Ok(connection.clone());
        }
        if state.failed.is_some_and(|failed| failed.elapsed() < RECONNECT_PAUSE) {
            return Err(std::io::Error::other("it was away a moment ago").into());
        }
        let opened = self.open(&mut state.known).await;
        (state.connection, state.failed) =
            (opened.as_ref().ok().cloned(), opened.is_err().then(Instant::now));
        opened
    }

    async fn open(&self, known: &mut Vec<Address>) -> RedisResult<Connection> {
        let settings = &self.settings;
        let server = match &settings.sentinels {
            Some(sentinels) => {
                settings.at(SentinelClient::default().master(settings, sentinels).await?)
            }
            None => settings.server.clone(),
        };
        connect::open(settings, server, known).await
    }
}
