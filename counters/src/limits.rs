//! Counting a call against its limits: in Redis if there is one, and otherwise in this process.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use keygate_policy::{Charge, Counter};

use crate::clock::Clock;
use crate::local::Table;
use crate::options::Redis;
use crate::receipt::{Receipt, Usage};
use crate::redis::{Link, LinkThread, WorkerLink};
use crate::status::RedisStatus;

pub struct SharedCounters {
    table: Arc<Table>,
    clock: Arc<Clock>,
    link: Option<Arc<Link>>,
    status: Arc<RedisStatus>,
}

impl SharedCounters {
    /// `capacity` is the most counters that the process keeps for each kind of subject.
    pub fn new(
        capacity: usize,
        redis: Option<&Redis>,
        status: Arc<RedisStatus>,
    ) -> Result<Self, String> {
        let (table, clock) =
            (Arc::new(Table::new(capacity, redis.is_some())), Arc::<Clock>::default());
        let link =
            redis.map(|redis| Link::new(redis, table.clone(), clock.clone(), status.clone()));
        Ok(Self { link: link.transpose()?.map(Arc::new), table, clock, status })
    }

    /// Starts talking to Redis, if there is one.
    pub fn connect(&self) -> io::Result<Option<LinkThread>> {
        self.link.clone().map(LinkThread::start).transpose()
    }

    /// Puts the counters' clock forward or back, for tests of what takes minutes or hours.
    pub fn shift_clock(&self, milliseconds: i64) {
        self.clock.shift(milliseconds);
    }

    /// Whether Redis is known to have exactly this process's counts, with no block out.
    pub fn is_settled(&self) -> bool {
        self.table.is_settled(self.clock.now())
    }

    /// Returns a function that reads a counter from this process's table.
    pub(crate) fn reader(&self) -> impl Fn(&Counter) -> Option<Usage> + use<> {
        let (table, clock) = (self.table.clone(), self.clock.clone());
        move |counter| table.read(counter, clock.now())
    }

    pub fn for_worker(&self) -> Counters {
        let (table, clock, status) = (self.table.clone(), self.clock.clone(), self.status.clone());
        Counters { table, clock, link: self.link.clone().map(WorkerLink::new), status }
    }
}

pub struct Counters {
    table: Arc<Table>,
    clock: Arc<Clock>,
    link: Option<WorkerLink>,
    status: Arc<RedisStatus>,
}

impl Counters {
    /// Charges all of the limits or none. Returns `None` if Redis is required and unavailable. A charge
    /// may be redirected to an overflow counter.
    pub async fn take(&self, charges: &mut [Charge]) -> Option<Receipt> {
        if let Some(link) = &self.link {
            let (now, count) = (self.clock.now(), charges.len());
            let mut usage = Vec::with_capacity(count);
            usage.extend(charges.iter_mut().map_while(|c| self.table.take_from_block(c, now)));
            if usage.len() == count {
                return Some(Receipt { charged: true, usage });
            }
            if let Some(receipt) = Box::pin(link.take(charges, usage)).await {
                return Some(receipt);
            }
            self.status.failures.fetch_add(1, Relaxed);
            if link.is_required() {
                return None;
            }
        }
        Some(self.table.take(charges, self.clock.now()))
    }

    /// Replaces a charge that [`take`](Self::take) has made by the call's real `cost`, in the window that
    /// was charged. A cost of 0 is a refund. A charge with a reserve has to be settled, exactly once.
    pub fn settle(&self, charge: &Charge, usage: &Usage, cost: u64) {
        self.table.settle(charge, usage, cost, self.clock.now());
    }
}
