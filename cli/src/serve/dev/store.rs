//! The store under `dev`. It shows `dev`'s objects as an API server would.

use std::collections::BTreeMap;

use futures::FutureExt;
use futures::future::BoxFuture;
use jiff::Timestamp;
use keygate_operator::{LocalPlanner, Report};
use keygate_portal::{Kind, Request, Store, StoreError};
use keygate_snapshot::{Name, ShardId};
use kube::core::DynamicObject;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use crate::manifests::name_in;

type StoreResult = Result<Option<DynamicObject>, StoreError>;

/// A request from the portal, with the channel for its response.
pub(super) struct PendingRequest {
    pub kind: Kind,
    pub name: Name,
    pub request: Request,
    pub response: oneshot::Sender<StoreResult>,
}

/// Passes each request to the session.
pub(super) struct ChannelStore(mpsc::Sender<PendingRequest>);

pub(super) fn channel() -> (ChannelStore, mpsc::Receiver<PendingRequest>) {
    let (sender, receiver) = mpsc::channel(64);
    (ChannelStore(sender), receiver)
}

impl Store for ChannelStore {
    fn ask<'a>(
        &'a self,
        kind: Kind,
        name: &'a Name,
        request: Request,
    ) -> BoxFuture<'a, StoreResult> {
        let exchange = async move {
            let (response, receiver) = oneshot::channel();
            self.0.send(PendingRequest { kind, name: name.clone(), request, response }).await.ok();
            receiver.await.unwrap_or_else(|_| Err(StoreError::Away("keygate is stopping".into())))
        };
        exchange.boxed()
    }
}

/// The manifests of the objects that the portal reads. The planner has only their spec and status,
/// and the portal needs their metadata too.
pub(super) struct View {
    /// Used as the creation time of objects in files.
    started: Timestamp,
    manifests: BTreeMap<(Kind, Name), Value>,
}

fn kind_of(text: &str) -> Option<Kind> {
    Kind::FOLLOWED.into_iter().find(|kind| kind.to_string() == text)
}

impl View {
    pub(super) fn new() -> Self {
        Self { started: Timestamp::now(), manifests: BTreeMap::new() }
    }

    pub(super) fn set_manifests(&mut self, manifests: Vec<Value>) {
        self.manifests.clear();
        for mut manifest in manifests {
            let (Some(kind), name) =
                (manifest["kind"].as_str().and_then(kind_of), name_in(&manifest))
            else {
                continue;
            };
            if kind == Kind::ApiDocument {
                manifest["metadata"]["uid"] = json!(ShardId::of(&manifest["spec"].to_string()));
            }
            if manifest["metadata"]["creationTimestamp"].is_null() {
                manifest["metadata"]["creationTimestamp"] = json!(self.started);
            }
            self.manifests.entry((kind, name)).or_insert(manifest);
        }
    }

    fn with_status(&self, report: &Report) -> Option<(Kind, DynamicObject)> {
        let kind = kind_of(report.kind.as_str())?;
        let mut object =
            DynamicObject::deserialize(self.manifests.get(&(kind, report.name.clone()))?).ok()?;
        object.metadata.generation = Some(report.progress.observed_generation);
        object.data["status"] = report.object["status"].clone();
        Some((kind, object))
    }

    /// `is_wanted` is given a kind and a namespace.
    pub(super) fn all<'a>(
        &'a self,
        local: &'a LocalPlanner,
        is_wanted: impl Fn(Kind, &str) -> bool + 'a,
    ) -> impl Iterator<Item = (Kind, DynamicObject)> + 'a {
        let documents = self.manifests.iter().filter(|((kind, _), _)| *kind == Kind::ApiDocument);
        let documents = documents.filter_map(|((kind, _), found)| {
            Some((*kind, DynamicObject::deserialize(found).ok()?))
        });
        let wanted = local.reports().filter(move |report| {
            kind_of(report.kind.as_str())
                .is_some_and(|kind| is_wanted(kind, report.name.namespace()))
        });
        wanted.filter_map(|report| self.with_status(&report)).chain(documents)
    }

    pub(super) fn get(
        &self,
        local: &LocalPlanner,
        kind: Kind,
        name: &Name,
    ) -> Option<DynamicObject> {
        match kind {
            Kind::Secret => DynamicObject::deserialize(json!(local.secret(name)?)).ok(),
            Kind::ApiDocument => {
                DynamicObject::deserialize(self.manifests.get(&(kind, name.clone()))?).ok()
            }
            _ => {
                let named = local.reports().filter(|report| report.name == name);
                named
                    .filter_map(|report| self.with_status(&report))
                    .find(|found| found.0 == kind)
                    .map(|found| found.1)
            }
        }
    }
}
