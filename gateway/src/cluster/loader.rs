use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use k8s_openapi::api::core::v1::ConfigMap;
use keygate_snapshot::{CONFIG_KEY, CONFIG_MAP, Part, Root, ShardId, Snapshot};
use kube::Api;
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{self, watcher};
use tokio::sync::watch;

use super::api_server::{ClusterError, RETRY_PAUSE, with_deadline};
use super::credentials::Credentials;
use crate::config::Feed;

/// How often the loader asks the API server whether the watch has missed anything.
const CHECK_INTERVAL: Duration = Duration::from_secs(4);
/// How long a revision waits for its credentials before it is loaded without them.
const CREDENTIALS_WAIT: Duration = Duration::from_millis(500);
const IN_FLIGHT: usize = 8;

/// Watches the root, fetches the shards that are not yet loaded, and loads each revision whole or
/// not at all.
pub(super) struct Loader {
    maps: Api<ConfigMap>,
    credentials: Credentials,
    feed: Feed,
    loaded: watch::Sender<u64>,
    /// The `resourceVersion` of the root that is loaded.
    version: Option<String>,
    shards: HashMap<ShardId, Arc<Part>>,
    last_error: Option<String>,
}

impl Loader {
    pub(super) fn new(
        maps: Api<ConfigMap>,
        credentials: Credentials,
        feed: Feed,
        loaded: watch::Sender<u64>,
    ) -> Self {
        Self {
            maps,
            credentials,
            feed,
            loaded,
            version: None,
            shards: HashMap::new(),
            last_error: None,
        }
    }

    /// After any error, the last good snapshot stays, and a new watch begins with a new read.
    pub(super) async fn run(mut self) {
        loop {
            let Err(error) = self.watch().await.map_err(|error| error.to_string()) else {
                continue;
            };
            if self.last_error.as_ref() != Some(&error) {
                tracing::warn!(
                    error,
                    "cannot follow ConfigMap {CONFIG_MAP}; keeping what is loaded"
                );
            }
            self.last_error = Some(error);
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Returns `Ok` if the watch has fallen behind.
    async fn watch(&mut self) -> Result<(), ClusterError> {
        let config = watcher::Config::default().fields(&format!("metadata.name={CONFIG_MAP}"));
        let mut roots = std::pin::pin!(watcher(self.maps.clone(), config).applied_objects());
        let period =
            self.feed.0.max_staleness.map_or(CHECK_INTERVAL, |limit| CHECK_INTERVAL.min(limit / 4));
        let mut checks = tokio::time::interval_at(tokio::time::Instant::now() + period, period);
        checks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                Some(mut root) = roots.next() => {
                    // If several roots have queued up, only the latest matters.
                    while let Some(Some(later)) = roots.next().now_or_never() {
                        root = later;
                    }
                    let root = root?;
                    if root.metadata.resource_version != self.version {
                        let loaded = self.load(root).await;
                        let failures = &self.feed.0.metrics.load_failures;
                        failures.fetch_add(loaded.is_err().into(), Relaxed);
                        loaded?;
                    }
                }
                _ = checks.tick() => {
                    let sent_at = Instant::now();
                    let stored = with_deadline(self.maps.get_metadata(CONFIG_MAP)).await?.metadata;
                    if stored.resource_version != self.version {
                        return Ok(());
                    }
                    self.feed.0.metrics.confirm(sent_at);
                    if !self.credentials.is_complete() {
                        self.load(with_deadline(self.maps.get(CONFIG_MAP)).await?).await?;
                    }
                    self.last_error = None;
                }
            }
        }
    }

    async fn load(&mut self, map: ConfigMap) -> Result<(), ClusterError> {
        let Root { revision, shards, inline, .. } = Root::parse(text(&map))?;
        let missing: Vec<_> =
            shards.iter().filter(|id| !self.shards.contains_key(id)).copied().collect();
        let fetch = |id: ShardId| {
            let maps = self.maps.clone();
            async move {
                let shard = with_deadline(maps.get(&id.config_map())).await?;
                Ok::<_, ClusterError>((id, Arc::new(Part::parse_shard(id, text(&shard))?)))
            }
        };
        // Fetched shards are kept even if others fail, so a first load catches up with a busy operator.
        let mut fetched = stream::iter(missing).map(fetch).buffer_unordered(IN_FLIGHT);
        let wanted: foldhash::HashSet<_> = shards.iter().collect();
        self.shards.retain(|id, _| wanted.contains(id));
        while let Some((id, shard)) = fetched.try_next().await? {
            self.shards.insert(id, shard);
        }
        let parts: Vec<_> =
            shards.iter().map(|id| self.shards[id].clone()).chain([Arc::new(inline)]).collect();
        let previous = self.feed.0.config.load_full();
        let before = previous.as_ref().map(|config| &config.snapshot);
        let snapshot = Snapshot::new(revision, parts.clone(), before);
        if !before.is_some_and(|before| Arc::ptr_eq(before.catalog(), snapshot.catalog())) {
            self.credentials.select_for(snapshot.catalog());
        }
        // A slow credential must not delay a revocation. A gateway that is starting has no
        // revocation to delay, and is not ready without its credentials.
        let wait = if previous.is_some() { CREDENTIALS_WAIT } else { Duration::MAX };
        let mut fetched = tokio::time::timeout(wait, self.credentials.fetch_missing()).await.ok();
        self.feed.load_with(snapshot, self.credentials.store.clone());
        if fetched.is_none() {
            fetched = Some(self.credentials.fetch_missing().await);
            let loaded = self.feed.0.config.load_full();
            let again =
                Snapshot::new(revision, parts, loaded.as_ref().map(|config| &config.snapshot));
            self.feed.load_with(again, self.credentials.store.clone());
        }
        self.version = map.metadata.resource_version;
        if let Some(Err(error)) = fetched {
            tracing::error!(%error, "no change is Ready until it can be read");
            return Ok(());
        }
        if previous.is_none() || self.last_error.take().is_some() {
            tracing::info!(revision, "loaded the snapshot");
        }
        self.loaded.send_if_modified(|last| std::mem::replace(last, revision) != revision);
        Ok(())
    }
}

fn text(map: &ConfigMap) -> &str {
    map.data.as_ref().and_then(|data| data.get(CONFIG_KEY)).map_or("", String::as_str)
}
