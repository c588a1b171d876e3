//! A snapshot, and the plans that are built from it. Nothing is built on the request path.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use keygate_snapshot::Snapshot;
use keygate_snapshot::request::CredentialStore;

use crate::options::Options;
use crate::plans::{PlanBuilder, Plans};
use crate::telemetry::Metrics;

pub(crate) struct Config {
    pub snapshot: Snapshot,
    pub plans: Arc<Plans>,
}

/// Where snapshots go in, and where workers find the latest.
#[derive(Clone)]
pub struct Feed(pub(crate) Arc<FeedState>);

pub(crate) struct FeedState {
    pub config: ArcSwapOption<Config>,
    /// Counts loads, so that an open stream can cheaply check that nothing has changed.
    pub loads: AtomicU64,
    pub draining: AtomicBool,
    pub metrics: Arc<Metrics>,
    pub max_staleness: Option<Duration>,
    builder: Mutex<(PlanBuilder, CredentialStore)>,
}

impl Feed {
    pub(crate) fn new(options: &Options, metrics: Arc<Metrics>) -> Self {
        Self(Arc::new(FeedState {
            config: ArcSwapOption::empty(),
            loads: AtomicU64::new(0),
            draining: AtomicBool::new(false),
            max_staleness: options.max_staleness,
            builder: Mutex::new((PlanBuilder::new(options, metrics.clone()), Default::default())),
            metrics,
        }))
    }

    /// Swaps the snapshot in whole. Every call that starts after this returns is decided by it.
    pub fn load(&self, snapshot: Snapshot) {
        self.load_with(snapshot, CredentialStore::new());
    }

    /// Like [`load`](Self::load), with the credentials that the snapshot names. An Api that lacks a
    /// credential responds with 503.
    #[doc(hidden)]
    pub fn load_with(&self, snapshot: Snapshot, store: CredentialStore) {
        let FeedState { config, loads, metrics, builder, .. } = &*self.0;
        let (builder, last_store) = &mut *builder.lock().unwrap_or_else(PoisonError::into_inner);
        let before = config.load_full();
        let plans = match before.as_ref().map(|old| (old.snapshot.catalog(), &old.plans)) {
            Some((catalog, plans))
                if Arc::ptr_eq(catalog, snapshot.catalog()) && store == *last_store =>
            {
                plans.clone()
            }
            before => {
                let before = before.map(|(catalog, plans)| (&**catalog, &**plans));
                Arc::new(builder.plans(snapshot.catalog(), &store, before, metrics))
            }
        };
        *last_store = store;
        metrics.loaded(&snapshot);
        config.store(Some(Arc::new(Config { snapshot, plans })));
        loads.fetch_add(1, std::sync::atomic::Ordering::Release);
    }

    /// Whether a load balancer should send calls here. A stale gateway stays ready: if all gateways
    /// became unready at once, clients would get no response at all instead of a 503.
    pub fn is_ready(&self) -> bool {
        self.0.config.load().is_some() && !self.0.draining.load(Relaxed)
    }
}

impl FeedState {
    pub(crate) fn is_too_stale(&self) -> bool {
        self.max_staleness.is_some_and(|limit| self.metrics.staleness(Instant::now()) > limit)
    }
}
