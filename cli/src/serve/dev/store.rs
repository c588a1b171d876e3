//! `dev` as the portal's store: its objects as an API server would show them.

use std::collections::BTreeMap;

use futures::FutureExt;
use futures::future::BoxFuture;
use jiff::Timestamp;
use keygate_operator::{Local, Report};
use keygate_portal::{Failure, Kind, Request, Store};
use keygate_snapshot::{Name, ShardId};
use kube::core::DynamicObject;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{mpsc, oneshot};

use crate::manifests::name_in;

type Answer = Result<Option<DynamicObject>, Failure>;

pub(super) struct Asked {
    pub kind: Kind,
    pub name: Name,
    pub request: Request,
    pub answer: oneshot::Sender<Answer>,
}

/// Passes each request to the session.
pub(super) struct Channel(mpsc::Sender<Asked>);

pub(super) fn channel() -> (Channel, mpsc::Receiver<Asked>) {
    let (sender, receiver) = mpsc::channel(64);
    (Channel(sender), receiver)
}

impl Store for Channel {
    fn ask<'a>(&'a self, kind: Kind, name: &'a Name, request: Request) -> BoxFuture<'a, Answer> {
        let asking = async move {
            let (answer, answered) = oneshot::channel();
            self.0.send(Asked { kind, name: name.clone(), request, answer }).await.ok();
            answered.await.unwrap_or_else(|_| Err(Failure::Away("keygate is stopping".into())))
        };
        asking.boxed()
    }
}

/// What the portal needs of the manifests, beyond the spec and the status that the planner has.
pub(super) struct View {
    portal_namespace: String,
    /// Stands for the creation of objects in files.
    started: Timestamp,
    manifests: BTreeMap<(Kind, Name), Value>,
}

fn kind_of(text: &str) -> Option<Kind> {
    Kind::FOLLOWED.into_iter().find(|kind| kind.to_string() == text)
}

impl View {
    pub(super) fn new(portal_namespace: &str) -> Self {
        Self {
            portal_namespace: portal_namespace.into(),
            started: Timestamp::now(),
            manifests: BTreeMap::new(),
        }
    }

    pub(super) fn take(&mut self, manifests: Vec<Value>) {
        self.manifests.clear();
        for mut manifest in manifests {
            let (Some(kind), name) =
                (manifest["kind"].as_str().and_then(kind_of), name_in(&manifest))
            else {
                continue;
            };
            if kind == Kind::Subscription && name.namespace() != self.portal_namespace {
                continue;
            }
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

    pub(super) fn all<'a>(
        &'a self,
        local: &'a Local,
    ) -> impl Iterator<Item = (Kind, DynamicObject)> + 'a {
        let documents = self.manifests.iter().filter(|((kind, _), _)| *kind == Kind::ApiDocument);
        let documents = documents.filter_map(|((kind, _), found)| {
            Some((*kind, DynamicObject::deserialize(found).ok()?))
        });
        local.reports().filter_map(|report| self.with_status(&report)).chain(documents)
    }

    pub(super) fn get(&self, local: &Local, kind: Kind, name: &Name) -> Option<DynamicObject> {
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
