//! Counters are plain atomics that a call reaches through its Api's plan, with no lookup by label.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock};
use std::time::{Duration, Instant};

use keygate_counters::RedisStatus;
use keygate_snapshot::{Catalog, KeySlot, Name, Snapshot};
use tokio::sync::Semaphore;

use super::failover::{BackendMetrics, CacheResult, CallOutOutcome, RetryOutcome};
use super::tokens::TokenMetrics;
use crate::memory::{self, Budget};
use crate::options::Options;

/// The latency histogram's upper bounds, in microseconds.
pub(super) const BOUNDS: [u64; 12] = [
    500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000, 5_000_000,
    30_000_000,
];
const DEFAULT_CACHE_BYTES: usize = 64 << 20;
const PRUNE_EVERY: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The backend responded.
    Admitted,
    Refused,
    /// The call was admitted, and the backend did not respond.
    Failed,
}

impl Outcome {
    pub(super) const ALL: [Self; 3] = [Self::Admitted, Self::Refused, Self::Failed];

    pub(crate) fn as_str(self) -> &'static str {
        ["admitted", "refused", "failed"][self as usize]
    }
}

pub(crate) struct Metrics {
    pub unrouted: Arc<ApiMetrics>,
    pub connection_slots: Arc<Semaphore>,
    pub memory: &'static Budget,
    pub cache_limit: AtomicUsize,
    pub cache_bytes: AtomicUsize,
    pub redis: Arc<RedisStatus>,
    pub dropped_log_lines: AtomicU64,
    pub dropped_spans: AtomicU64,
    pub queued_span_bytes: AtomicUsize,
    pub dropped_usage: Arc<AtomicU64>,
    pub usage_event_failures: AtomicU64,
    pub load_failures: AtomicU64,
    pub(super) revision: AtomicU64,
    pub(super) subscriptions: AtomicU64,
    pub(super) unreadable_entries: AtomicU64,
    pub(super) max_connections: u32,
    pub(super) uses_redis: bool,
    by_subscription: RwLock<foldhash::HashMap<Name, [AtomicU64; 2]>>,
    /// Calls of the subscriptions beyond `max_subscriptions`.
    by_others: [AtomicU64; 2],
    /// Each subscription has two series, one for each key slot.
    max_subscriptions: usize,
    /// In milliseconds from `started`.
    loaded_at: AtomicU64,
    confirmed_at: AtomicU64,
    pruned_at: AtomicU64,
    started: Instant,
    apis: Mutex<BTreeMap<Name, ApiSeries>>,
}

#[derive(Default)]
pub(super) struct ApiSeries {
    pub own: Arc<ApiMetrics>,
    pub products: BTreeMap<Name, Arc<CallMetrics>>,
    /// By name. The Api's own backend has an empty one.
    pub backends: BTreeMap<String, Arc<BackendMetrics>>,
}

#[derive(Default)]
pub(crate) struct ApiMetrics {
    /// Calls that are not made under a Product.
    pub calls: CallMetrics,
    pub in_progress: AtomicU64,
    /// Each reason claims the first free entry when it first occurs. There are fewer reasons than
    /// entries.
    pub(super) refusals: [[(OnceLock<&'static str>, AtomicU64); 24]; 4],
    pub(super) retries: [AtomicU64; 3],
    pub(super) call_outs: [AtomicU64; 4],
    pub(super) cache_results: [AtomicU64; 4],
    pub cache_bytes: AtomicUsize,
    pub cache_evictions: AtomicU64,
    /// The call-outs that are under way with nothing waiting for them.
    pub background_call_outs: AtomicUsize,
    pub tokens: TokenMetrics,
}

/// By outcome.
#[derive(Default)]
pub(crate) struct CallMetrics(pub(super) [Calls; 3]);

#[derive(Default)]
pub(super) struct Calls {
    /// 1xx to 5xx.
    pub by_class: [AtomicU64; 5],
    pub by_latency: [AtomicU64; BOUNDS.len() + 1],
    pub microseconds: AtomicU64,
}

impl CallMetrics {
    pub(crate) fn count(&self, outcome: Outcome, status: u16, latency: Duration) {
        let (calls, microseconds) = (&self.0[outcome as usize], latency.as_micros() as u64);
        calls.by_class[usize::from(status / 100).clamp(1, 5) - 1].fetch_add(1, Relaxed);
        calls.by_latency[BOUNDS.partition_point(|bound| *bound < microseconds)]
            .fetch_add(1, Relaxed);
        calls.microseconds.fetch_add(microseconds, Relaxed);
    }
}

impl ApiMetrics {
    pub(crate) fn count_retry(&self, outcome: RetryOutcome) {
        self.retries[outcome as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_call_out(&self, outcome: CallOutOutcome) {
        self.call_outs[outcome as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_cache(&self, result: CacheResult) {
        self.cache_results[result as usize].fetch_add(1, Relaxed);
    }

    pub(crate) fn count_refusal(&self, reason: &'static str) {
        let mut entries = self.refusals.as_flattened().iter();
        if let Some((_, count)) = entries.find(|(taken, _)| *taken.get_or_init(|| reason) == reason)
        {
            count.fetch_add(1, Relaxed);
        }
    }
}

impl Metrics {
    pub(crate) fn new(options: &Options) -> Arc<Self> {
        Arc::new(Self {
            unrouted: Arc::default(),
            connection_slots: Arc::new(Semaphore::new(options.limits.connections as usize)),
            memory: Budget::new(memory::DEFAULT_BUDGET),
            cache_limit: AtomicUsize::new(DEFAULT_CACHE_BYTES),
            cache_bytes: AtomicUsize::new(0),
            redis: Arc::default(),
            dropped_log_lines: AtomicU64::new(0),
            dropped_spans: AtomicU64::new(0),
            queued_span_bytes: AtomicUsize::new(0),
            dropped_usage: Arc::default(),
            usage_event_failures: AtomicU64::new(0),
            load_failures: AtomicU64::new(0),
            revision: AtomicU64::new(0),
            subscriptions: AtomicU64::new(0),
            unreadable_entries: AtomicU64::new(0),
            max_connections: options.limits.connections,
            uses_redis: options.redis.is_some(),
            by_subscription: RwLock::default(),
            by_others: Default::default(),
            max_subscriptions: options.max_subscription_series / 2,
            loaded_at: AtomicU64::new(0),
            confirmed_at: AtomicU64::new(0),
            pruned_at: AtomicU64::new(0),
            started: Instant::now(),
            apis: Mutex::default(),
        })
    }

    pub(super) fn apis(&self) -> MutexGuard<'_, BTreeMap<Name, ApiSeries>> {
        self.apis.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn api(&self, api: &Name) -> Arc<ApiMetrics> {
        self.apis().entry(api.clone()).or_default().own.clone()
    }

    pub(crate) fn product(&self, api: &Name, product: &Name) -> Arc<CallMetrics> {
        self.apis()
            .entry(api.clone())
            .or_default()
            .products
            .entry(product.clone())
            .or_default()
            .clone()
    }

    pub(crate) fn set_backends(&self, api: &Name, all: BTreeMap<String, Arc<BackendMetrics>>) {
        self.apis().entry(api.clone()).or_default().backends = all;
    }

    /// Drops the series of deleted Apis, and of products that no plan uses.
    pub(crate) fn keep_only(&self, catalog: &Catalog) {
        self.apis().retain(|name, series| {
            series.products.retain(|_, calls| Arc::strong_count(calls) > 1);
            catalog.api(name).is_some()
        });
    }

    pub(crate) fn count_key(&self, subscription: &Name, slot: KeySlot) {
        let count = |counts: &[AtomicU64; 2]| _ = counts[slot.index()].fetch_add(1, Relaxed);
        let all = self.by_subscription.read().unwrap_or_else(PoisonError::into_inner);
        let others = (all.len() >= self.max_subscriptions).then_some(&self.by_others);
        if let Some(counts) = all.get(subscription).or(others) {
            return count(counts);
        }
        drop(all);
        let mut all = self.by_subscription.write().unwrap_or_else(PoisonError::into_inner);
        match all.len() < self.max_subscriptions {
            true => count(all.entry(subscription.clone()).or_default()),
            false => count(all.get(subscription).unwrap_or(&self.by_others)),
        }
    }

    /// Calls by key slot, for each subscription. The row with no name sums the subscriptions beyond
    /// the limit.
    pub(super) fn key_counts(&self) -> Vec<(Option<Name>, [u64; 2])> {
        let all = self.by_subscription.read().unwrap_or_else(PoisonError::into_inner);
        let named = all.iter().map(|(name, counts)| (Some(name.clone()), counts));
        let rows = named.chain([(None, &self.by_others)]);
        rows.map(|(name, counts)| (name, counts.each_ref().map(|count| count.load(Relaxed))))
            .collect()
    }

    pub(crate) fn loaded(&self, snapshot: &Snapshot) {
        let now = Instant::now();
        self.revision.store(snapshot.revision(), Relaxed);
        self.subscriptions.store(snapshot.subscriptions().count() as u64, Relaxed);
        let unreadable = snapshot.unreadable_entries().count() as u64;
        if self.unreadable_entries.swap(unreadable, Relaxed) != unreadable
            && let Some(first) = snapshot.unreadable_entries().next()
        {
            tracing::error!(
                unreadable,
                first,
                "cannot read some snapshot entries; upgrade this gateway"
            );
        }
        self.loaded_at.store(self.clock(now), Relaxed);
        self.confirm(now);
        if self.since(&self.pruned_at, now) > PRUNE_EVERY {
            self.pruned_at.store(self.clock(now), Relaxed);
            // The search runs on a copy, so that no call waits for it.
            let mut gone: foldhash::HashSet<_> =
                self.key_counts().into_iter().flat_map(|row| row.0).collect();
            snapshot.subscriptions().for_each(|subscription| _ = gone.remove(&subscription.name));
            let mut all = self.by_subscription.write().unwrap_or_else(PoisonError::into_inner);
            gone.iter().for_each(|name| _ = all.remove(name));
        }
    }

    /// Records that the loaded snapshot was the latest at `time`.
    pub(crate) fn confirm(&self, time: Instant) {
        self.confirmed_at.fetch_max(self.clock(time), Relaxed);
    }

    pub(crate) fn staleness(&self, now: Instant) -> Duration {
        self.since(&self.confirmed_at, now)
    }

    pub(super) fn age(&self, now: Instant) -> Duration {
        self.since(&self.loaded_at, now)
    }

    fn clock(&self, time: Instant) -> u64 {
        (time - self.started).as_millis() as u64
    }

    fn since(&self, mark: &AtomicU64, now: Instant) -> Duration {
        Duration::from_millis(self.clock(now).saturating_sub(mark.load(Relaxed)))
    }
}
