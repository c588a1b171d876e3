//! A gateway pod's counters and usage, without the gateway.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keygate_counters::usage::{Figures, Label, Ledger, Tallies, Tally};
use keygate_counters::{
    Counters, LinkThread, Receipt, Recorder, Redis, RedisStatus, SharedCounters, UsageStorage,
    Verdict,
};
use keygate_e2e::{RUNTIME, until};
use keygate_policy::{Charge, Cost};
use tokio::runtime::{Builder, LocalRuntime};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use crate::servers::Servers;
use crate::{now, subscription};

/// Dropping it is like `kill -9`.
pub(crate) struct Pod {
    pub counters: SharedCounters,
    pub status: Arc<RedisStatus>,
    tallies: Arc<Tallies>,
    link: Option<LinkThread>,
    recording: (JoinHandle<()>, CancellationToken),
}

pub(crate) fn options(servers: &Servers, timeout: Duration, required: bool) -> Redis {
    Redis { url: servers.url(), ca_file: None, timeout, required }
}

impl Pod {
    /// One that admits only what Redis has counted, and waits for it.
    pub(crate) fn strict(servers: &Servers) -> Self {
        Self::start(&options(servers, Duration::from_secs(20), true))
    }

    pub(crate) fn start(options: &Redis) -> Self {
        let (status, ended) = (Arc::<RedisStatus>::default(), CancellationToken::new());
        let counters = SharedCounters::new(1000, Some(options), status.clone()).unwrap();
        let ledger = Ledger::new(1, Arc::default());
        let recorder = Recorder::new(UsageStorage::InRedis, &ledger, Some(options)).unwrap();
        Self {
            link: counters.connect().unwrap(),
            tallies: ledger.of_worker(0).unwrap(),
            recording: (RUNTIME.spawn(recorder.run(status.clone(), ended.clone())), ended),
            counters,
            status,
        }
    }

    pub(crate) fn stop(mut self) {
        self.recording.1.cancel();
        RUNTIME.block_on(self.link.take().unwrap().stop());
        RUNTIME.block_on(&mut self.recording.0).unwrap();
    }

    /// For the calling thread.
    pub(crate) fn worker(&self) -> Worker {
        let runtime = Builder::new_current_thread().enable_all().build_local(Default::default());
        Worker { runtime: runtime.unwrap(), counters: self.counters.for_worker() }
    }

    pub(crate) fn record_call(&self) {
        let figures = Figures { succeeded: 1, ..Figures::default() };
        let label = Label { subscription: Some(subscription()), ..Label::default() };
        self.tallies.add(label, &Tally { figures, ended: now(), ..Tally::default() });
    }

    pub(crate) fn verdict(&self, charge: &Charge) -> Verdict {
        self.worker().take(std::slice::from_ref(charge)).unwrap().usage[0].verdict
    }

    /// How many calls in a row are admitted.
    pub(crate) fn exhaust(&self, charge: &Charge) -> u64 {
        let (worker, charges) = (self.worker(), std::slice::from_ref(charge));
        (0..=charge.allowance).take_while(|_| worker.take(charges).unwrap().charged).count() as u64
    }

    /// Waits until Redis has decided a call that costs nothing, and has all of this pod's counts.
    pub(crate) fn look_at(&self, charge: &Charge) {
        let (worker, mut free) = (self.worker(), charge.clone());
        free.cost = Cost::Known(0);
        until("Redis has decided a call", || {
            let failures = self.status.failures.load(Relaxed);
            self.counters.is_settled()
                && worker.take(std::slice::from_ref(&free)).is_some()
                && self.status.failures.load(Relaxed) == failures
        });
    }
}

impl Drop for Pod {
    fn drop(&mut self) {
        self.recording.0.abort();
    }
}

pub(crate) struct Worker {
    runtime: LocalRuntime,
    pub counters: Counters,
}

impl Worker {
    pub(crate) fn take(&self, charges: &[Charge]) -> Option<Receipt> {
        self.runtime.block_on(self.counters.take(&mut charges.to_vec()))
    }

    /// Like a caller who leaves after `patience`.
    pub(crate) fn take_within(&self, patience: Duration, charges: &[Charge]) -> Option<Receipt> {
        let mut charges = charges.to_vec();
        let taking =
            async { tokio::time::timeout(patience, self.counters.take(&mut charges)).await };
        self.runtime.block_on(taking).ok().flatten()
    }
}
