//! The calls that store a revision.

use futures::{StreamExt, TryStreamExt, stream};
use k8s_openapi::api::core::v1::ConfigMap;
use keygate_snapshot::{CONFIG_KEY, CONFIG_MAP, ShardId};
use kube::Api;
use kube::api::{DeleteParams, ObjectMeta, PostParams};

use super::call;
use super::election::Fence;
use super::watch::Stored;
use crate::planner::Failure;

const IN_FLIGHT: usize = 8;

pub(super) enum Job {
    Publish { shards: Vec<(ShardId, String)>, root: String, version: Option<String> },
    Remove(Vec<ShardId>),
}

pub(super) enum Done {
    Published {
        version: String,
    },
    /// With the root as it is now, if that could be read.
    Failed(Failure, Option<Option<Stored>>),
    Removed {
        left: Vec<ShardId>,
    },
}

pub(super) async fn perform(maps: Api<ConfigMap>, fence: Fence, job: Job) -> Done {
    match job {
        Job::Publish { shards, root, version } => {
            match publish(&maps, &fence, shards, root, version).await {
                Ok(stored) => Done::Published { version: stored.version },
                Err(failure) => {
                    let root = call(maps.get_opt(CONFIG_MAP)).await.ok();
                    Done::Failed(failure, root.map(|root| root.map(Stored::from)))
                }
            }
        }
        Job::Remove(shards) => {
            let (maps, fence) = (&maps, &fence);
            let remove = |id: ShardId| async move {
                let deleted = async {
                    fence.check().await?;
                    call(maps.delete(&id.config_map(), &DeleteParams::default())).await
                };
                (!matches!(deleted.await, Ok(_) | Err(Failure::Outdated))).then_some(id)
            };
            let left = futures::future::join_all(shards.into_iter().map(remove)).await;
            Done::Removed { left: left.into_iter().flatten().collect() }
        }
    }
}

/// Shards first: writing the root is what commits.
async fn publish(
    maps: &Api<ConfigMap>,
    fence: &Fence,
    shards: Vec<(ShardId, String)>,
    root: String,
    version: Option<String>,
) -> Result<Stored, Failure> {
    let params = PostParams::default();
    let write_shard = |(id, text): (ShardId, String)| async move {
        let (name, params) = (id.config_map(), PostParams::default());
        let shard = config_map(&name, text, None);
        match call(maps.create(&params, &shard)).await {
            Err(Failure::Outdated) => call(maps.replace(&name, &params, &shard)).await.map(drop),
            created => created.map(drop),
        }
    };
    fence.check().await?;
    stream::iter(shards).map(write_shard).buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
    fence.check().await?;
    let root = config_map(CONFIG_MAP, root, version);
    match root.metadata.resource_version {
        Some(_) => call(maps.replace(CONFIG_MAP, &params, &root)).await,
        None => call(maps.create(&params, &root)).await,
    }
    .map(Stored::from)
}

fn config_map(name: &str, text: String, resource_version: Option<String>) -> ConfigMap {
    let labels = [("app.kubernetes.io/managed-by".into(), "keygate".into())].into();
    let (name, labels) = (Some(name.into()), Some(labels));
    ConfigMap {
        metadata: ObjectMeta { name, labels, resource_version, ..ObjectMeta::default() },
        data: Some([(CONFIG_KEY.into(), text)].into()),
        ..ConfigMap::default()
    }
}
