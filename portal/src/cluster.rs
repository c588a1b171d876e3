//! The cluster as the store, and the watches that fill the directory from it.

use std::collections::HashSet;
use std::pin::pin;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use futures::{FutureExt, StreamExt};
use k8s_openapi::api::core::v1::Secret;
use keygate_crds::{Subscription, name_of, v1alpha1};
use keygate_snapshot::Name;
use kube::api::{Patch, PatchParams, PostParams};
use kube::core::{ApiResource, DynamicObject};
use kube::runtime::watcher::{self, Event, watcher};
use kube::{Api, Client};

use crate::directory::SharedDirectory;
use crate::store::{Kind, Request, Store, StoreError};

const FIELD_MANAGER: &str = "keygate-portal";
const DEADLINE: Duration = Duration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How many refusals in a row hide a watch's objects. One is not enough, because an API server that
/// is starting refuses everyone for a moment.
const MAX_REFUSALS: u32 = 3;

#[derive(Clone)]
pub struct Cluster(Client);

impl Cluster {
    pub fn new(mut config: kube::Config) -> kube::Result<Self> {
        (config.default_retry, config.reset_reader_on_write) = (false, true);
        config.read_timeout = Some(Duration::from_secs(60));
        config.try_into().map(Self)
    }

    fn api(&self, kind: Kind, namespace: Option<&str>) -> Api<DynamicObject> {
        let resource = match kind {
            Kind::Api => ApiResource::erase::<v1alpha1::Api>(&()),
            Kind::ApiDocument => ApiResource::erase::<v1alpha1::ApiDocument>(&()),
            Kind::Approval => ApiResource::erase::<v1alpha1::Approval>(&()),
            Kind::Product => ApiResource::erase::<v1alpha1::Product>(&()),
            Kind::Secret => ApiResource::erase::<Secret>(&()),
            Kind::Subscription => ApiResource::erase::<Subscription>(&()),
        };
        match namespace {
            Some(namespace) => Api::namespaced_with(self.0.clone(), namespace, &resource),
            None => Api::all_with(self.0.clone(), &resource),
        }
    }

    async fn send(
        &self,
        kind: Kind,
        name: &Name,
        request: Request,
    ) -> kube::Result<Option<DynamicObject>> {
        let (api, field_manager) =
            (self.api(kind, Some(name.namespace())), Some(FIELD_MANAGER.into()));
        match request {
            Request::Get => api.get(name.name()).await.map(Some),
            Request::Create(object) => {
                let object = serde_json::from_value(object).map_err(kube::Error::SerdeError)?;
                api.create(&PostParams { field_manager, dry_run: false }, &object).await.map(Some)
            }
            Request::Patch(patch) => {
                let params = PatchParams { field_manager, ..PatchParams::default() };
                api.patch(name.name(), &params, &Patch::Merge(patch)).await.map(Some)
            }
            Request::Delete => api.delete(name.name(), &Default::default()).await.map(|_| None),
        }
    }
}

impl Store for Cluster {
    fn ask<'a>(
        &'a self,
        kind: Kind,
        name: &'a Name,
        request: Request,
    ) -> BoxFuture<'a, Result<Option<DynamicObject>, StoreError>> {
        let to_store_result = |response| match response {
            Ok(Ok(object)) => Ok(object),
            Ok(Err(kube::Error::Api(status))) => Err(match status.code {
                404 => StoreError::Missing,
                409 => StoreError::Conflict,
                400 | 403 | 413 | 422 => StoreError::Refused(status.message),
                _ => StoreError::Away(status.message),
            }),
            Ok(Err(error)) => Err(StoreError::Away(error.to_string())),
            Err(_) => Err(StoreError::Away("the API server did not answer in time".into())),
        };
        tokio::time::timeout(DEADLINE, self.send(kind, name, request)).map(to_store_result).boxed()
    }
}

/// Keeps `directory` up to date, and never returns. `namespaces` lists the publishers' namespaces.
/// An empty list means all namespaces.
pub async fn follow(cluster: Cluster, directory: SharedDirectory, namespaces: Vec<String>) {
    let portal_namespace = directory.read().namespace().to_owned();
    let mut watches = HashSet::from([(Kind::Subscription, Some(&*portal_namespace))]);
    for kind in [Kind::Api, Kind::ApiDocument, Kind::Approval, Kind::Product] {
        watches.extend(namespaces.iter().map(|namespace| (kind, Some(&**namespace))));
        watches.insert((kind, (!namespaces.is_empty()).then_some(&*portal_namespace)));
    }
    directory.write().pending_watches = watches.len();
    join_all(watches.into_iter().map(|(kind, scope)| watch(&cluster, &directory, kind, scope)))
        .await;
}

async fn watch(cluster: &Cluster, directory: &SharedDirectory, kind: Kind, scope: Option<&str>) {
    let page_size = if kind == Kind::ApiDocument { 8 } else { 250 };
    let config = watcher::Config::default().timeout(25).page_size(page_size);
    let (mut is_pending, mut errors) = (true, 0);
    let mut finish_list = |listed: HashSet<Name>, counts_as_listed: bool| {
        let mut directory = directory.write();
        let is_elsewhere = |name: &Name| scope.is_some_and(|scope| scope != name.namespace());
        directory.retain(kind, |name| is_elsewhere(name) || listed.contains(name));
        directory.pending_watches -=
            usize::from(counts_as_listed && std::mem::take(&mut is_pending));
    };
    loop {
        let mut events = pin!(watcher(cluster.api(kind, scope), config.clone()));
        let (mut listed, mut refusals) = (HashSet::new(), 0);
        while refusals < MAX_REFUSALS
            && let Some(event) = events.next().await
        {
            match event {
                Ok(Event::Init) => listed.clear(),
                Ok(Event::InitApply(object)) => {
                    listed.insert(name_of(&object));
                    directory.write().observe(kind, object);
                }
                Ok(Event::InitDone) => {
                    errors = 0;
                    finish_list(std::mem::take(&mut listed), true);
                }
                Ok(Event::Apply(object)) => directory.write().observe(kind, object),
                Ok(Event::Delete(object)) => directory.write().forget(kind, &name_of(&object)),
                Err(error) => {
                    if errors % 60 == 0 {
                        tracing::warn!(%error, namespace = scope, "cannot watch {kind} objects");
                    }
                    errors += 1_u64;
                    refusals = if is_refusal(&error) { refusals + 1 } else { 0 };
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
        // The watch is refused, so its objects are hidden. The portal still becomes ready without
        // ApiDocuments, or without one publisher's namespace.
        let is_optional =
            kind == Kind::ApiDocument || scope.is_some() && kind != Kind::Subscription;
        finish_list(HashSet::new(), is_optional);
    }
}

fn is_refusal(error: &watcher::Error) -> bool {
    use watcher::Error::{InitialListFailed, WatchError, WatchFailed, WatchStartFailed};
    match error {
        InitialListFailed(kube::Error::Api(status))
        | WatchStartFailed(kube::Error::Api(status))
        | WatchFailed(kube::Error::Api(status))
        | WatchError(status) => matches!(status.code, 403 | 404),
        _ => false,
    }
}
