//! A connection for work that no call waits for: writing usage, and reading it for the portal.

use std::time::{Duration, Instant};

use futures::future::join_all;
use keygate_core::Name;
use redis::RedisResult;
use tokio::sync::Mutex;

use super::connect::{self, COMMAND_TIMEOUT, SentinelClient, with_timeout};
use super::scripts::Connection;
use super::settings::{Address, Settings};
use crate::options::Redis;
use crate::receipt::{Counter, Usage};
use crate::tally::{History, TallyMap};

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

    pub(crate) async fn read(&self, counter: &Counter) -> RedisResult<Option<Usage>> {
        let connection = self.connection().await?;
        self.disconnect_on_error(with_timeout(COMMAND_TIMEOUT, connection.read(counter)).await)
            .await
    }

    /// Writes the tallies in `unsent` to Redis, and removes each one that was written.
    pub(crate) async fn add(&self, unsent: &mut TallyMap) -> RedisResult<()> {
        let due: Vec<_> = unsent.iter().map(|(key, tally)| (key.clone(), *tally)).collect();
        for batch in due.chunks(WRITES_AT_ONCE) {
            let connection = self.connection().await?;
            let adding = batch.iter().map(|((name, day), tally)| {
                with_timeout(4 * COMMAND_TIMEOUT, connection.add(name, *day, *tally))
            });
            let mut outcome = Ok(());
            for ((key, _), added) in batch.iter().zip(join_all(adding).await) {
                match added {
                    Err(error) if error.code() != Some("WRONGTYPE") => outcome = Err(error),
                    _ => drop(unsent.remove(key)),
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
