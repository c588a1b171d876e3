//! Round trips to Redis: for calls that wait, and for counters that need a write of their own.

use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use keygate_policy::Counter;
use redis::RedisResult;
use tokio::sync::Notify;

use super::connect::{COMMAND_TIMEOUT, with_timeout};
use super::connection::Connection;
use super::epoch::{Activity, Epochs};
use super::link::{Link, Waiting};
use super::writes::is_data_loss;
use crate::protocol::{Action, Outcome, Reply, Write};

/// A script takes no more calls once it has this many counters, since it blocks Redis while it runs.
const COUNTERS_PER_SCRIPT: usize = 128;
/// A call asks again if its window or share has changed meanwhile, which hardly happens twice.
const ROUNDS_PER_LIMIT: usize = 6;

pub(super) struct Exchange<'a> {
    pub link: &'a Link,
    pub connection: &'a Connection,
    pub epochs: &'a Epochs,
    /// Asks for a heartbeat at once.
    pub suspects_loss: Notify,
}

/// Puts the writes that got no reply on the table's watch list, even if their future is dropped.
struct InFlight<'a> {
    link: &'a Link,
    groups: Vec<Vec<Write>>,
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        let now = self.link.clock.now();
        self.groups.iter().flatten().for_each(|write| self.link.table.failed(write, now));
    }
}

impl Exchange<'_> {
    pub(super) async fn within_timeout<T>(
        &self,
        command: impl Future<Output = RedisResult<T>>,
    ) -> RedisResult<T> {
        with_timeout(COMMAND_TIMEOUT.max(self.link.timeout), command).await
    }

    /// Decides the calls, and hands each back to its worker.
    pub(super) async fn decide(&self, calls: Vec<Waiting>) {
        let most = if self.connection.has_all_keys() { COUNTERS_PER_SCRIPT } else { 1 };
        let mut calls = calls.into_iter();
        let scripts = std::iter::from_fn(|| {
            let (mut script, mut counters) = (Vec::new(), 0);
            while counters < most
                && let Some(waiting) = calls.next()
            {
                counters += waiting.call.size();
                script.push(waiting);
            }
            (!script.is_empty()).then_some(script)
        });
        join_all(scripts.map(|calls| self.decide_together(calls))).await;
    }

    async fn decide_together(&self, mut calls: Vec<Waiting>) {
        let limits = calls.iter().map(|waiting| waiting.call.size()).max().unwrap_or(0);
        for _ in 0..ROUNDS_PER_LIMIT * limits {
            let (now, in_turn) = (self.link.clock.now(), !self.connection.has_all_keys());
            let (mut groups, mut asking) = (Vec::with_capacity(calls.len()), Vec::new());
            for mut waiting in calls.into_iter().filter(|waiting| !waiting.decided.is_closed()) {
                let writes = waiting.call.next_writes(in_turn, now);
                if writes.is_empty() {
                    waiting.decided.send(waiting.call).ok();
                } else {
                    groups.push(writes);
                    asking.push(Some(waiting));
                }
            }
            let table = &self.link.table;
            let sent = self.send(groups, |group, position, write, reply, now| {
                asking[group].take_if(|waiting| reply.is_none() || waiting.decided.is_closed());
                match (&mut asking[group], reply) {
                    (Some(waiting), Some(reply)) => {
                        waiting.call.receive(position, write, reply, now)
                    }
                    (None, Some(reply)) => drop(table.receive(write, reply, None, now)),
                    (_, None) => {}
                }
            });
            match sent.await {
                Ok(()) => calls = asking.into_iter().flatten().collect(),
                Err(error) if is_data_loss(&error) => return,
                Err(error) => return self.link.health.failed(&error),
            }
            if calls.is_empty() {
                return;
            }
        }
    }

    /// Sends the write that `make` gives for each counter. Each is made just before it is sent, so that
    /// Redis gets a share's writes in the order of their stamps.
    pub(super) async fn write_each(
        &self,
        counters: &[Counter],
        make: impl Fn(&Counter, i64) -> Option<Write>,
    ) -> RedisResult<()> {
        let (per_script, at_once) = match self.connection.has_all_keys() {
            true => (COUNTERS_PER_SCRIPT, 1),
            false => (1, COUNTERS_PER_SCRIPT),
        };
        let script = async |counters: &[Counter]| {
            let (now, table) = (self.link.clock.now(), &self.link.table);
            let groups = counters.iter().filter_map(|counter| Some(vec![make(counter, now)?]));
            let sent = self.send(groups.collect(), |_, _, write, reply, now| {
                reply.map(|reply| table.receive(write, reply, None, now));
            });
            match self.within_timeout(sent).await {
                // A key that this user may not touch must not stop the other keys.
                Err(error) if error.code() == Some("NOPERM") => {
                    self.link.health.failed(&error);
                    Ok(())
                }
                sent => sent,
            }
        };
        stream::iter(counters.chunks(per_script))
            .map(Ok)
            .try_for_each_concurrent(at_once, &script)
            .await
    }

    /// Runs one script. `receive` gets each write's group and position, the write, its reply if it has
    /// one, and the time.
    async fn send(
        &self,
        groups: Vec<Vec<Write>>,
        mut receive: impl FnMut(usize, usize, &Write, Option<&Reply>, i64),
    ) -> RedisResult<()> {
        if groups.is_empty() {
            return Ok(());
        }
        let mut in_flight = InFlight { link: self.link, groups };
        let replies = self.replies(&in_flight.groups).await;
        if replies.as_ref().is_err_and(is_data_loss) {
            self.suspects_loss.notify_one();
        }
        let (mut replies, now) = (replies?.into_iter(), self.link.clock.now());
        for (group, writes) in std::mem::take(&mut in_flight.groups).into_iter().enumerate() {
            for ((position, write), reply) in writes.iter().enumerate().zip(&mut replies) {
                if let Err(error) = &reply {
                    self.link.health.failed(error);
                    self.link.table.failed(write, now);
                }
                receive(group, position, write, reply.as_ref().ok(), now);
            }
        }
        Ok(())
    }

    /// A pod forgets a share that is missing, so that deleting a counter resets it. So a reply must not
    /// say that because Redis has lost its data.
    async fn replies(&self, groups: &[Vec<Write>]) -> RedisResult<Vec<RedisResult<Reply>>> {
        let guard = self.epochs.guard(self.connection);
        let is_restoring = matches!(groups[0][0].action, Action::Restore { .. });
        let needs_check = guard.is_none() && !is_restoring;
        let replies = self.connection.write(groups, guard).await?;
        if needs_check && replies.iter().flatten().any(|r| r.outcome == Outcome::ShareMissing) {
            self.epochs.beat(self.connection, Activity::Counting).await?;
        }
        self.epochs.ensure_no_loss().map(|()| replies)
    }
}
