//! The calls that store a revision.

use futures::future::OptionFuture;
use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use keygate_snapshot::{CONFIG_KEY, CONFIG_MAP, ShardId};
use kube::Api;
use kube::api::{DeleteParams, ObjectMeta, PostParams};

use super::api_server::call;
use super::credentials;
use super::election::Fence;
use crate::planner::CallError;

const IN_FLIGHT: usize = 8;

/// The root ConfigMap or a shard.
pub(super) struct StoredConfigMap {
    pub metadata: ObjectMeta,
    pub text: String,
}

impl From<ConfigMap> for StoredConfigMap {
    fn from(map: ConfigMap) -> Self {
        let text = map.data.and_then(|mut data| data.remove(CONFIG_KEY)).unwrap_or_default();
        Self { metadata: map.metadata, text }
    }
}

/// The credentials are written first. If that write fails, the ConfigMaps are still written.
pub(super) struct StoreJob {
    pub credentials: Option<credentials::CredentialsWrite>,
    pub maps: ConfigMapJob,
}

pub(super) struct StoreResult {
    /// `None` if the job had no credentials to write, and `Some(None)` if their write failed.
    pub credentials: Option<Option<credentials::StoredCredentials>>,
    pub maps: ConfigMapResult,
}

pub(super) enum ConfigMapJob {
    /// `replaces` is the stored root's metadata, with its `resourceVersion` and whatever other
    /// tools have added.
    Publish {
        shards: Vec<(ShardId, String)>,
        root: String,
        replaces: Box<ObjectMeta>,
    },
    Remove(Vec<ShardId>),
}

pub(super) enum ConfigMapResult {
    Published(ObjectMeta),
    /// Carries the root as it is now: `None` if the read failed, and `Some(None)` if there is no
    /// root.
    Failed(CallError, Option<Option<StoredConfigMap>>),
    Removed {
        left: Vec<ShardId>,
    },
}

pub(super) async fn perform(
    maps: Api<ConfigMap>,
    secrets: Api<Secret>,
    fence: Fence,
    job: StoreJob,
) -> StoreResult {
    let write = job.credentials.map(|write| credentials::perform(&secrets, &fence, write));
    let credentials = OptionFuture::from(write).await;
    StoreResult { credentials, maps: write_maps(maps, fence, job.maps).await }
}

async fn write_maps(maps: Api<ConfigMap>, fence: Fence, job: ConfigMapJob) -> ConfigMapResult {
    match job {
        ConfigMapJob::Publish { shards, root, replaces } => {
            match publish(&maps, &fence, shards, root, *replaces).await {
                Ok(stored) => ConfigMapResult::Published(stored.metadata),
                Err(error) => {
                    let root = call(maps.get_opt(CONFIG_MAP)).await.ok();
                    ConfigMapResult::Failed(error, root.map(|root| root.map(StoredConfigMap::from)))
                }
            }
        }
        ConfigMapJob::Remove(shards) => {
            let (maps, fence) = (&maps, &fence);
            let remove = |id: ShardId| async move {
                let deleted = async {
                    fence.check()?;
                    call(maps.delete(&id.config_map(), &DeleteParams::default())).await
                };
                (!matches!(deleted.await, Ok(_) | Err(CallError::Outdated))).then_some(id)
            };
            let left = futures::future::join_all(shards.into_iter().map(remove)).await;
            ConfigMapResult::Removed { left: left.into_iter().flatten().collect() }
        }
    }
}

/// Writes the shards first, because writing the root commits the revision.
async fn publish(
    maps: &Api<ConfigMap>,
    fence: &Fence,
    shards: Vec<(ShardId, String)>,
    root: String,
    replaces: ObjectMeta,
) -> Result<StoredConfigMap, CallError> {
    let params = PostParams::default();
    let write_shard = |(id, text): (ShardId, String)| async move {
        let (name, params) = (id.config_map(), PostParams::default());
        let shard = |metadata| config_map(&name, text.clone(), metadata);
        match call(maps.create(&params, &shard(ObjectMeta::default()))).await {
            Err(CallError::Outdated) => {
                let found = call(maps.get_metadata(&name)).await?.metadata;
                call(maps.replace(&name, &params, &shard(found))).await.map(drop)
            }
            created => created.map(drop),
        }
    };
    fence.check()?;
    stream::iter(shards).map(write_shard).buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
    fence.check()?;
    let root = config_map(CONFIG_MAP, root, replaces);
    match root.metadata.resource_version {
        Some(_) => call(maps.replace(CONFIG_MAP, &params, &root)).await,
        None => call(maps.create(&params, &root)).await,
    }
    .map(StoredConfigMap::from)
}

fn config_map(name: &str, text: String, mut metadata: ObjectMeta) -> ConfigMap {
    let labels = metadata.labels.get_or_insert_default();
    labels.entry("app.kubernetes.io/managed-by".into()).or_insert("keygate".into());
    ConfigMap {
        metadata: ObjectMeta { name: Some(name.into()), managed_fields: None, ..metadata },
        data: Some([(CONFIG_KEY.into(), text)].into()),
        ..ConfigMap::default()
    }
}
