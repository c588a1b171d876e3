//! A connection for work that no call waits for: writing usage, and reading it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use futures::future::join_all;
use redis::RedisResult;
use tokio::sync::Mutex;

use super::connect::{self, COMMAND_TIMEOUT, SentinelClient, with_timeout};
use super::connection::Connection;
use super::rows::Bucket;
use super::settings::{Address, Settings};
use crate::options::Redis;
use crate::usage::totals::PodTotals;

const WRITES_AT_ONCE: usize = 128;
/// Redis does nothing else while it runs a script, and calls with limits wait for it.
const ROWS_IN_A_WRITE: usize = 16;
const ROW_WRITES_AT_ONCE: usize = 8;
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

    /// Runs a few commands that are worth little if they are slow.
    pub(crate) async fn run<T, F: Future<Output = RedisResult<T>>>(
        &self,
        commands: impl FnOnce(Connection) -> F,
    ) -> RedisResult<T> {
        self.run_within(COMMAND_TIMEOUT, commands).await
    }

    pub(crate) async fn run_within<T, F: Future<Output = RedisResult<T>>>(
        &self,
        limit: Duration,
        commands: impl FnOnce(Connection) -> F,
    ) -> RedisResult<T> {
        let running = commands(self.connection().await?);
        self.disconnect_on_error(with_timeout(limit, running).await).await
    }

    /// Writes the totals that Redis may lack. Rows go first: see `Meter::history_of_owner`.
    pub(crate) async fn write(&self, totals: &mut PodTotals) -> RedisResult<()> {
        let PodTotals { pod, rows, histories } = totals;
        let (pod, mut by_place) = (*pod, BTreeMap::<_, Vec<_>>::new());
        for ((label, day), figures, is_unwritten) in rows.unwritten() {
            let place = by_place.entry((Bucket::of_row(label), *day)).or_default();
            place.push(((label, figures), is_unwritten));
        }
        if let Some(first) = by_place.keys().map(|(_, day)| *day).min() {
            self.run(|redis| async move { redis.note_since(first).await }).await?;
        }
        let writes = by_place
            .iter_mut()
            .flat_map(|(place, rows)| rows.chunks_mut(ROWS_IN_A_WRITE).map(|rows| (*place, rows)));
        self.write_each(writes.collect(), ROW_WRITES_AT_ONCE, |redis, (place, rows)| async move {
            redis.write_rows(pod, place, rows.iter().map(|(row, _)| *row).collect()).await?;
            rows.iter_mut().for_each(|(_, is_unwritten)| **is_unwritten = false);
            Ok(())
        })
        .await?;
        let mut unwritten: Vec<_> = histories.unwritten().collect();
        let in_a_write = match unwritten.len() > 1 && self.connection().await?.has_all_keys() {
            true => ROWS_IN_A_WRITE,
            false => 1,
        };
        let writes = unwritten.chunks_mut(in_a_write).collect();
        self.write_each(writes, WRITES_AT_ONCE / in_a_write, |redis, some| async move {
            let histories = Vec::from_iter(some.iter().map(|(key, history, _)| (*key, *history)));
            let stored = redis.write_histories(pod, &histories).await?;
            some.iter_mut().zip(stored).for_each(|((.., flag), is_stored)| **flag = !is_stored);
            Ok(())
        })
        .await
    }

    pub(crate) async fn retire(&self, totals: &PodTotals) -> RedisResult<()> {
        let places = totals.rows.keys().map(|(label, day)| (Bucket::of_row(label), *day));
        let places = places.collect::<BTreeSet<_>>().into_iter().collect();
        let retire =
            |redis: Connection, place| async move { redis.retire(totals.pod, place).await };
        self.write_each(places, WRITES_AT_ONCE, retire).await
    }

    /// A key that something else has taken fails its own write, and holds up no other.
    async fn write_each<W, F: Future<Output = RedisResult<()>>>(
        &self,
        mut writes: Vec<W>,
        at_once: usize,
        write: impl Fn(Connection, W) -> F,
    ) -> RedisResult<()> {
        while !writes.is_empty() {
            let (redis, batch) = (self.connection().await?, writes.len().saturating_sub(at_once));
            let batch: Vec<_> =
                writes.drain(batch..).map(|one| write(redis.clone(), one)).collect();
            let all = async {
                let errors = join_all(batch).await.into_iter().filter_map(Result::err);
                { errors }.find(|error| error.code() != Some("WRONGTYPE")).map_or(Ok(()), Err)
            };
            self.disconnect_on_error(with_timeout(4 * COMMAND_TIMEOUT, all).await).await?;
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
