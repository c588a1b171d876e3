//! What a pod does on one connection: it restores its counters, waits for the other pods if Redis has
//! lost data, and then counts calls.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use redis::RedisResult;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::epoch::Activity;
use super::exchange::Exchange;
use super::link::MAX_GATHERING;
use super::writes::is_data_loss;
use crate::local::Reports;

pub(super) const HEARTBEAT: Duration = Duration::from_millis(500);
/// The least time between two reports, so that busy counters share a round trip.
const REPORT_PAUSE: Duration = Duration::from_millis(10);
/// A recovery ends when no pod has restored anything for this long, or at the latest after `LONGEST`.
const RECOVERY_QUIET: Duration = Duration::from_secs(3);
const RECOVERY_LONGEST: Duration = Duration::from_secs(15);
const RECOVERY_BEAT: Duration = Duration::from_millis(200);
/// Other pods' heartbeats may hide that a replica lags by a little, but not by this many milliseconds.
const UNNOTICED_LAG: i64 = 3000;

pub(super) struct Session<'a>(pub Exchange<'a>);

impl Session<'_> {
    /// Runs until the connection fails, or until the last report after `stop`.
    pub(super) async fn run(self, stop: &CancellationToken) -> RedisResult<()> {
        loop {
            match self.run_one_epoch(stop).await {
                Err(error) if is_data_loss(&error) => self.0.link.close(),
                ended => return ended,
            }
        }
    }

    async fn run_one_epoch(&self, stop: &CancellationToken) -> RedisResult<()> {
        let Exchange { link, connection, epochs, .. } = self.0;
        let recovery = self.0.within_timeout(epochs.beat(connection, Activity::Restoring)).await?;
        let has_lost_data = epochs.has_lost_data.take();
        if has_lost_data || recovery > 0 {
            epochs.intact_until.set(0);
            link.close();
            link.health.lost_data();
        }
        self.restore().await?;
        if let Some(Err(error)) = stop.run_until_cancelled(self.count_calls(recovery > 0)).await {
            return Err(error);
        }
        // The first report may show a grant whose own reply was never read.
        self.report(Reports::Last).await?;
        self.report(Reports::Last).await
    }

    async fn count_calls(&self, is_recovering: bool) -> RedisResult<Infallible> {
        if is_recovering {
            self.await_recovery().await?;
        }
        self.report(Reports::All).await?;
        self.0.link.open();
        tokio::select! {
            never = self.decide_calls() => match never {},
            failed = self.report_changes() => failed,
            failed = self.heartbeat() => failed,
        }
    }

    /// Fails if the epoch has changed. Returns what [`Epochs::beat`](super::epoch::Epochs::beat) does.
    async fn beat(&self, doing: Activity) -> RedisResult<i64> {
        let Exchange { connection, epochs, .. } = self.0;
        let recovery = self.0.within_timeout(epochs.beat(connection, doing)).await?;
        epochs.ensure_no_loss().map(|()| recovery)
    }

    /// Even with no sign of a loss, a new connection may lead to a replica that lags by less than a
    /// heartbeat. So it restores the counters that were in use when the last connection ended.
    async fn restore(&self) -> RedisResult<()> {
        let (table, mut last_beat) = (&self.0.link.table, Instant::now());
        let since = self.0.epochs.intact_until.get();
        for counters in table.counters() {
            self.0.write_each(&counters, |counter, now| table.restore(counter, since, now)).await?;
            if last_beat.elapsed() > HEARTBEAT {
                self.beat(Activity::Restoring).await?;
                last_beat = Instant::now();
            }
        }
        Ok(())
    }

    async fn await_recovery(&self) -> RedisResult<()> {
        let (began, mut last_change, mut last) = (Instant::now(), Instant::now(), 0);
        loop {
            self.report(Reports::All).await?;
            let is_over =
                last_change.elapsed() > RECOVERY_QUIET || began.elapsed() > RECOVERY_LONGEST;
            match self.beat(if is_over { Activity::Recovered } else { Activity::Counting }).await? {
                0 => return Ok(()),
                recovery if recovery != last => (last, last_change) = (recovery, Instant::now()),
                _ => {}
            }
            sleep(RECOVERY_BEAT).await;
        }
    }

    /// Calls that arrive during a round trip, or during its first millisecond, go together in the next.
    async fn decide_calls(&self) -> Infallible {
        let mut round_trips = FuturesUnordered::new();
        loop {
            tokio::select! {
                calls = self.0.link.next_calls() => round_trips.push(self.0.decide(calls)),
                Some(()) = round_trips.next() => continue,
            }
            if self.0.connection.has_all_keys() {
                timeout(MAX_GATHERING, round_trips.by_ref().count()).await.ok();
            }
        }
    }

    async fn report_changes(&self) -> RedisResult<Infallible> {
        loop {
            self.0.link.table.changed().await;
            self.report(Reports::Due).await?;
            sleep(REPORT_PAUSE).await;
        }
    }

    async fn heartbeat(&self) -> RedisResult<Infallible> {
        loop {
            self.0.link.health.worked();
            timeout(HEARTBEAT, self.0.suspects_loss.notified()).await.ok();
            let sent_at = self.0.link.clock.now();
            self.beat(Activity::Counting).await?;
            // In a cluster, some master may have no epoch's key.
            if self.0.connection.has_all_keys() {
                self.0.epochs.intact_until.set(sent_at - UNNOTICED_LAG);
            }
            self.0.within_timeout(self.0.connection.probe()).await?;
            self.report(Reports::All).await?;
        }
    }

    async fn report(&self, which: Reports) -> RedisResult<()> {
        let table = &self.0.link.table;
        let listed = table.counters_to_report(which);
        self.0
            .write_each(&listed.counters, |counter, now| table.report(counter, which, now))
            .await?;
        listed.done();
        Ok(())
    }
}
