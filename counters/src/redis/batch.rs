//! Calls that wait for Redis. Those that gather during one round trip, or its first millisecond, go
//! together in the next, with any that come right behind them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures::future::{join, join_all};
use redis::RedisResult;
use tokio::sync::oneshot;
use tokio::task::{spawn_local, yield_now};

use super::Shared;
use super::connect::{LONGEST_WAIT, patiently};
use super::scripts::Connection;
use crate::receipt::{Adjustment, Charge, Receipt, Usage, now};

/// The counters in one script, but for its last call's. Redis serves nobody else while it runs.
const MOST: usize = 256;
const GATHERING: Duration = Duration::from_millis(1);

pub(super) struct Waiting {
    pub charges: Vec<Charge>,
    /// Its windows, if they are known to be open. Then Redis only has to count.
    pub open: Option<Vec<Usage>>,
    pub since: i64,
    pub answer: oneshot::Sender<Receipt>,
}

pub(super) struct Batch {
    connection: Connection,
    shared: Arc<Shared>,
    waiting: RefCell<Vec<Waiting>>,
    is_sending: Cell<bool>,
    last_round_trip: Cell<Duration>,
}

impl Batch {
    pub(super) fn new(connection: Connection, shared: Arc<Shared>) -> Rc<Self> {
        let (waiting, is_sending, last_round_trip) = Default::default();
        Rc::new(Self { connection, shared, waiting, is_sending, last_round_trip })
    }

    /// The work is done in tasks of its own, so that a client that hangs up leaves no charge half made.
    pub(super) fn add(self: &Rc<Self>, call: Waiting) {
        if !matches!(self.connection, Connection::Whole(_)) {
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
            let asking = spawn_local(self.clone().ask(self.waiting.take()));
            tokio::time::timeout(GATHERING, asking).await.ok();
        }
        self.is_sending.set(false);
    }

    /// Waits for as long as each look at the sockets brings more calls, to share the round trip.
    async fn gather(&self) {
        let (began, count) = (Instant::now(), || self.waiting.borrow().len());
        let mut before = 0;
        while count() > before && began.elapsed() < GATHERING {
            before = count();
            yield_now().await;
            // Calls that have just been read take one more step to get here.
            futures_lite::future::yield_now().await;
        }
    }

    async fn ask(self: Rc<Self>, calls: Vec<Waiting>) {
        // A call that cannot just be counted has to have time for a second round trip.
        let (has_time, began) =
            (self.last_round_trip.get() < self.shared.timeout / 4, Instant::now());
        let (known, others) = calls.into_iter().partition(|call| has_time && call.open.is_some());
        let counting = join_all(in_scripts(known).map(|calls| self.count(calls)));
        join(counting, join_all(in_scripts(others).map(|calls| self.take(calls)))).await;
        self.last_round_trip.set(began.elapsed());
    }

    async fn count(self: &Rc<Self>, calls: Vec<Waiting>) {
        let charges: Vec<_> = calls.iter().map(|call| &call.charges[..]).collect();
        let Some(counts) = self.in_time(self.connection.count(&charges)).await else { return };
        let (mut counts, now) = (counts.into_iter(), now());
        for mut call in calls {
            let mut usage = call.open.take().unwrap_or_default();
            usage.iter_mut().zip(&mut counts).for_each(|(usage, used)| usage.used = used);
            if usage.iter().any(|usage| usage.used == 0) {
                self.add(call);
            } else if !self.refund_if_unwanted(&mut call, true) {
                self.shared.local.learn_counts(&call.charges, &usage, call.since, now);
                call.answer.send(Receipt { charged: true, usage }).ok();
            }
        }
    }

    async fn take(self: &Rc<Self>, calls: Vec<Waiting>) {
        let charges: Vec<_> = calls.iter().map(|call| &call.charges[..]).collect();
        let Some(receipts) = self.in_time(self.connection.take_many(&charges)).await else {
            return;
        };
        for (call, receipt) in calls.into_iter().zip(receipts) {
            match receipt {
                Some(receipt) => self.tell(call, receipt),
                // By itself it gives its error, for the log.
                None => drop(spawn_local(self.clone().take_alone(call))),
            }
        }
    }

    async fn take_alone(self: Rc<Self>, call: Waiting) {
        if let Some(receipt) = self.in_time(self.connection.take(&call.charges)).await {
            self.tell(call, receipt);
        }
    }

    async fn in_time<T>(&self, asking: impl Future<Output = RedisResult<T>>) -> Option<T> {
        let answer = patiently(LONGEST_WAIT.max(self.shared.timeout), asking).await;
        answer.inspect_err(|error| self.shared.health.failed(error)).ok()
    }

    fn tell(&self, mut call: Waiting, receipt: Receipt) {
        if !self.refund_if_unwanted(&mut call, receipt.charged) {
            self.shared.local.learn(&call.charges, &receipt, call.since, now());
            call.answer.send(receipt).ok();
        }
    }

    /// Returns whether nobody waits for the call any more.
    fn refund_if_unwanted(&self, call: &mut Waiting, is_charged: bool) -> bool {
        if call.answer.is_closed() && is_charged {
            let (connection, charges) =
                (self.connection.clone(), std::mem::take(&mut call.charges));
            spawn_local(async move {
                for refund in charges.iter().map(|charge| Adjustment::of(charge, -1)) {
                    patiently(LONGEST_WAIT, connection.adjust(&refund)).await.ok();
                }
            });
        }
        call.answer.is_closed()
    }
}

fn in_scripts(calls: Vec<Waiting>) -> impl Iterator<Item = Vec<Waiting>> {
    let mut calls = calls.into_iter();
    std::iter::from_fn(move || {
        let (mut script, mut counters) = (Vec::with_capacity(calls.len().min(MOST)), 0);
        while counters < MOST
            && let Some(call) = calls.next()
        {
            counters += call.charges.len();
            script.push(call);
        }
        (!script.is_empty()).then_some(script)
    })
}
