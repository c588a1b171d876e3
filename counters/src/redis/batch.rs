//! Batches the calls that wait for Redis. Calls that arrive during one round trip, or during its
//! first millisecond, are sent together in the next, along with any calls that arrive right behind
//! them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{join, join_all};
use redis::RedisResult;
use tokio::sync::oneshot;
use tokio::task::{spawn_local, yield_now};

use super::connect::{MAX_WAIT, with_timeout};
use super::scripts::Connection;
use super::shared::Shared;
use crate::receipt::{Adjustment, Charge, Receipt, Usage, now};

/// A script takes no more calls once it has this many counters, since it blocks Redis while it runs.
const MAX_COUNTERS: usize = 256;
const MAX_GATHERING: Duration = Duration::from_millis(1);

pub(super) struct PendingCall {
    pub charges: Vec<Charge>,
    /// The call's windows, if all are known to be open. Redis then only has to increment the counts.
    pub open: Option<Vec<Usage>>,
    pub since: i64,
    pub receipt_sender: oneshot::Sender<Receipt>,
}

pub(super) struct Batch {
    connection: Connection,
    shared: Arc<Shared>,
    waiting: RefCell<Vec<PendingCall>>,
    is_sending: Cell<bool>,
    last_round_trip: Cell<Duration>,
}

impl Batch {
    pub(super) fn new(connection: Connection, shared: Arc<Shared>) -> Rc<Self> {
        let (waiting, is_sending, last_round_trip) = Default::default();
        Rc::new(Self { connection, shared, waiting, is_sending, last_round_trip })
    }

    /// Separate tasks talk to Redis, so that a client that disconnects leaves no charge half made.
    pub(super) fn add(self: &Rc<Self>, call: PendingCall) {
        if !matches!(self.connection, Connection::Standalone(_)) {
            return drop(spawn_local(self.clone().take_alone(call)));
        }
        self.waiting.borrow_mut().push(call);
        if !self.is_sending.replace(true) {
            spawn_local(self.clone().send());
        }
    }

    async fn send(self: Rc<Self>) {
        while !self.waiting.borrow().is_empty() {
            self.gather().await;
            let sending = spawn_local(self.clone().round_trip(self.waiting.take()));
            tokio::time::timeout(MAX_GATHERING, sending).await.ok();
        }
        self.is_sending.set(false);
    }

    /// Waits for as long as each poll of the sockets brings more calls, so that they share a round
    /// trip.
    async fn gather(&self) {
        let (began, count) = (Instant::now(), || self.waiting.borrow().len());
        let mut before = 0;
        while count() > before && began.elapsed() < MAX_GATHERING {
            before = count();
            yield_now().await;
            // Calls that have just been read need one more turn of the scheduler to get here.
            futures_lite::future::yield_now().await;
        }
    }

    async fn round_trip(self: Rc<Self>, calls: Vec<PendingCall>) {
        // A call that `count.lua` cannot charge needs a second round trip, so that script is used
        // only while Redis is fast enough.
        let (has_time, began) =
            (self.last_round_trip.get() < self.shared.timeout / 4, Instant::now());
        let (known, others) = calls.into_iter().partition(|call| has_time && call.open.is_some());
        let counting = join_all(split_into_scripts(known).map(|calls| self.count(calls)));
        join(counting, join_all(split_into_scripts(others).map(|calls| self.take(calls)))).await;
        self.last_round_trip.set(began.elapsed());
    }

    async fn count(self: &Rc<Self>, calls: Vec<PendingCall>) {
        let charges: Vec<_> = calls.iter().map(|call| &call.charges[..]).collect();
        let Some(counts) = self.run_command(self.connection.count(&charges)).await else { return };
        let (mut counts, now) = (counts.into_iter(), now());
        for mut call in calls {
            let mut usage = call.open.take().unwrap_or_default();
            usage.iter_mut().zip(&mut counts).for_each(|(usage, used)| usage.used = used);
            if usage.iter().any(|usage| usage.used == 0) {
                self.add(call);
            } else if !self.refund_if_abandoned(&mut call, true) {
                self.shared.local.store_counts(&call.charges, &usage, call.since, now);
                call.receipt_sender.send(Receipt { charged: true, usage }).ok();
            }
        }
    }

    async fn take(self: &Rc<Self>, calls: Vec<PendingCall>) {
        let charges: Vec<_> = calls.iter().map(|call| &call.charges[..]).collect();
        let Some(receipts) = self.run_command(self.connection.take_many(&charges)).await else {
            return;
        };
        for (call, receipt) in calls.into_iter().zip(receipts) {
            match receipt {
                Some(receipt) => self.deliver(call, receipt),
                // Sending the call alone makes Redis return its error, for the log.
                None => drop(spawn_local(self.clone().take_alone(call))),
            }
        }
    }

    async fn take_alone(self: Rc<Self>, call: PendingCall) {
        if let Some(receipt) = self.run_command(self.connection.take(&call.charges)).await {
            self.deliver(call, receipt);
        }
    }

    async fn run_command<T>(&self, sending: impl Future<Output = RedisResult<T>>) -> Option<T> {
        let result = with_timeout(MAX_WAIT.max(self.shared.timeout), sending).await;
        result.inspect_err(|error| self.shared.health.failed(error)).ok()
    }

    fn deliver(&self, mut call: PendingCall, receipt: Receipt) {
        if !self.refund_if_abandoned(&mut call, receipt.charged) {
            self.shared.local.store_receipt(&call.charges, &receipt, call.since, now());
            call.receipt_sender.send(receipt).ok();
        }
    }

    /// Refunds a charged call whose task has stopped waiting. Returns whether it has stopped waiting.
    fn refund_if_abandoned(&self, call: &mut PendingCall, is_charged: bool) -> bool {
        if call.receipt_sender.is_closed() && is_charged {
            let (connection, charges) =
                (self.connection.clone(), std::mem::take(&mut call.charges));
            spawn_local(async move {
                for refund in charges.iter().map(|charge| Adjustment::of(charge, -1)) {
                    with_timeout(MAX_WAIT, connection.adjust(&refund)).await.ok();
                }
            });
        }
        call.receipt_sender.is_closed()
    }
}

fn split_into_scripts(calls: Vec<PendingCall>) -> impl Iterator<Item = Vec<PendingCall>> {
    let mut calls = calls.into_iter();
    std::iter::from_fn(move || {
        let (mut script, mut counters) = (Vec::with_capacity(calls.len().min(MAX_COUNTERS)), 0);
        while counters < MAX_COUNTERS
            && let Some(call) = calls.next()
        {
            counters += call.charges.len();
            script.push(call);
        }
        (!script.is_empty()).then_some(script)
    })
}
