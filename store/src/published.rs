//! Reads the snapshot that the gateways read.

use std::collections::HashMap;
use std::sync::Arc;

use futures::future::try_join_all;
use k8s_openapi::api::core::v1::ConfigMap;
use keygate_snapshot::{CONFIG_KEY, CONFIG_MAP, Part, Root, ShardId, Snapshot};
use kube::{Api, Client};

const SHARDS_AT_ONCE: usize = 16;

#[derive(Debug, thiserror::Error)]
pub enum PublishedError {
    #[error("cannot read ConfigMap {0}")]
    Read(String, #[source] Box<kube::Error>),
    #[error("{0}")]
    Parse(String),
}

/// Keeps what it has read, so that the next read fetches only the shards that have changed.
pub struct Published {
    maps: Api<ConfigMap>,
    shards: HashMap<ShardId, Arc<Part>>,
    last: Option<Arc<Snapshot>>,
}

impl Published {
    /// `namespace` is the one where keygate is installed.
    pub fn new(client: Client, namespace: &str) -> Self {
        Self { maps: Api::namespaced(client, namespace), shards: HashMap::new(), last: None }
    }

    async fn text(&self, name: &str) -> Result<String, PublishedError> {
        let whole_name = || format!("{}/{name}", self.maps.namespace().unwrap_or_default());
        let map = self.maps.get(name).await;
        let map = map.map_err(|error| PublishedError::Read(whole_name(), error.into()))?;
        Ok(map.data.and_then(|mut data| data.remove(CONFIG_KEY)).unwrap_or_default())
    }

    async fn shard(&self, id: ShardId) -> Result<(ShardId, Arc<Part>), PublishedError> {
        if let Some(known) = self.shards.get(&id) {
            return Ok((id, known.clone()));
        }
        let part = Part::parse_shard(id, &self.text(&id.config_map()).await?);
        Ok((id, Arc::new(part.map_err(|error| PublishedError::Parse(error.to_string()))?)))
    }

    pub async fn read(&mut self) -> Result<Arc<Snapshot>, PublishedError> {
        let root = Root::parse(&self.text(CONFIG_MAP).await?);
        let Root { revision, shards: ids, inline, .. } =
            root.map_err(|error| PublishedError::Parse(error.to_string()))?;
        let mut shards = Vec::new();
        for batch in ids.chunks(SHARDS_AT_ONCE) {
            shards.extend(try_join_all(batch.iter().map(|id| self.shard(*id))).await?);
        }
        let parts =
            [Arc::new(inline)].into_iter().chain(shards.iter().map(|(_, part)| part.clone()));
        let snapshot = Snapshot::new(revision, parts.collect(), self.last.as_deref());
        self.shards = shards.into_iter().collect();
        Ok(self.last.insert(Arc::new(snapshot)).clone())
    }
}
