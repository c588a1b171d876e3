//! The entries, by Api. When the cache is full, the namespace that holds the most gives way, and in
//! it the Api that holds the most. So a tenant keeps an equal share however much others store.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Instant;

use hashlink::LinkedHashMap;
use http::HeaderName;
use keygate_policy::CacheKey;
use keygate_snapshot::Name;
use tokio_util::sync::CancellationToken;

use super::stored::Stored;
use crate::telemetry::{ApiMetrics, Metrics};

/// The memory that an entry takes besides its head and its body.
const ENTRY_OVERHEAD: usize = 512;

pub(crate) struct Cache {
    /// It has the limit, and the bytes in use.
    metrics: Arc<Metrics>,
    apis: Mutex<Vec<Weak<ApiCache>>>,
}

/// The entries of one version of one Api.
pub(crate) struct ApiCache {
    cache: Arc<Cache>,
    api: Name,
    metrics: Arc<ApiMetrics>,
    entries: Mutex<Entries>,
}

pub(super) struct Entries {
    /// The entry that was used last is at the back.
    by_key: LinkedHashMap<CacheKey, Entry, foldhash::fast::RandomState>,
    bytes: usize,
    /// The keys that some call is fetching. The token is cancelled when it has done so, or given up.
    pub fetching: HashMap<CacheKey, CancellationToken>,
}

struct Entry {
    content: Content,
    expires: Instant,
    weight: usize,
}

#[derive(Clone)]
pub(super) enum Content {
    Response(Arc<Stored>),
    /// The responses are under other keys, by the values of these request headers.
    Varies(Arc<[HeaderName]>),
    /// The last response could not be stored, so it is no use to wait for another call's.
    Unstorable,
}

impl Cache {
    pub(crate) fn new(metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self { metrics, apis: Mutex::default() })
    }

    fn apis(&self) -> MutexGuard<'_, Vec<Weak<ApiCache>>> {
        self.apis.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn for_api(self: &Arc<Self>, api: &Name) -> Arc<ApiCache> {
        let by_key = LinkedHashMap::default();
        let entries = Mutex::new(Entries { by_key, bytes: 0, fetching: HashMap::new() });
        let (cache, metrics) = (self.clone(), self.metrics.api(api));
        let own = Arc::new(ApiCache { cache, api: api.clone(), metrics, entries });
        let mut apis = self.apis();
        apis.retain(|other| other.strong_count() > 0);
        apis.push(Arc::downgrade(&own));
        own
    }

    fn make_room(&self) {
        let limit = self.metrics.cache_limit.load(Relaxed);
        let is_full = || self.metrics.cache_bytes.load(Relaxed) > limit;
        if !is_full() {
            return;
        }
        let apis = self.apis();
        let apis: Vec<_> = apis.iter().filter_map(Weak::upgrade).collect();
        while is_full() {
            let sizes: Vec<_> = apis.iter().map(|api| (api, api.entries().bytes)).collect();
            let mut namespaces: HashMap<&str, usize> = HashMap::new();
            for (api, bytes) in &sizes {
                *namespaces.entry(api.api.namespace()).or_default() += bytes;
            }
            let largest =
                sizes.iter().max_by_key(|(api, own)| (namespaces[api.api.namespace()], own));
            match largest {
                // It frees a little more than is needed, so that this search is rare.
                Some((api, 1..)) => api.evict(limit / 128),
                _ => return,
            }
        }
    }
}

impl ApiCache {
    pub(super) fn entries(&self) -> MutexGuard<'_, Entries> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The largest body that it stores; 0 if the cache is turned off.
    pub(crate) fn body_limit(&self) -> usize {
        self.cache.metrics.cache_limit.load(Relaxed) / 4
    }

    /// An entry that has expired stays until it is replaced or evicted.
    pub(super) fn insert(&self, key: CacheKey, content: Content, expires: Instant) {
        let weight = ENTRY_OVERHEAD
            + match &content {
                Content::Response(stored) => stored.weight(),
                Content::Varies(names) => names.iter().map(|name| name.as_str().len() + 64).sum(),
                Content::Unstorable => 0,
            };
        let mut entries = self.entries();
        entries.bytes += weight;
        for total in [&self.cache.metrics.cache_bytes, &self.metrics.cache_bytes] {
            total.fetch_add(weight, Relaxed);
        }
        if let Some(replaced) = entries.by_key.insert(key, Entry { content, expires, weight }) {
            self.release(&mut entries, replaced);
        }
        drop(entries);
        self.cache.make_room();
    }

    /// Removes the entries that were used least lately, until more than `bytes` are free.
    fn evict(&self, bytes: usize) {
        let (mut entries, mut freed, now) = (self.entries(), 0, Instant::now());
        while freed <= bytes
            && let Some((_, entry)) = entries.by_key.pop_front()
        {
            freed += entry.weight;
            self.metrics.cache_evictions.fetch_add((now < entry.expires).into(), Relaxed);
            self.release(&mut entries, entry);
        }
        if entries.by_key.len() < entries.by_key.capacity() / 4 {
            entries.by_key.shrink_to_fit();
        }
    }

    fn release(&self, entries: &mut Entries, Entry { content, weight, .. }: Entry) {
        entries.bytes -= weight;
        for total in [&self.cache.metrics.cache_bytes, &self.metrics.cache_bytes] {
            total.fetch_sub(weight, Relaxed);
        }
        if let Content::Response(stored) = content {
            stored.evicted.get_or_init(|| self.cache.metrics.memory.count(weight));
        }
    }
}

impl Entries {
    pub(super) fn get(&mut self, key: &CacheKey, now: Instant) -> Option<&Content> {
        let entry = self.by_key.to_back(key)?;
        (now < entry.expires).then_some(&entry.content)
    }
}

impl Drop for ApiCache {
    fn drop(&mut self) {
        let mut entries = self.entries();
        while let Some((_, entry)) = entries.by_key.pop_front() {
            self.release(&mut entries, entry);
        }
    }
}
