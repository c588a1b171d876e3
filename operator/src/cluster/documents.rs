//! The leader's watch on ApiDocuments. No other work waits for this watch, so the operator also
//! runs in a cluster that lacks the ApiDocument CRD.

use std::collections::HashSet;
use std::pin::pin;
use std::time::Duration;

use futures::future::Either;
use futures::{StreamExt, stream};
use jiff::Timestamp;
use keygate_crds::name_of;
use keygate_crds::v1alpha1::{self, ApiDocument};
use keygate_snapshot::Name;
use kube::core::{ApiResource, PartialObjectMeta};
use kube::runtime::WatchStreamExt;
use kube::runtime::watcher::{Config, Event, watcher};
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use super::tasks::TaskRunner;
use super::watch::api_in;
use crate::documents::{self, Documents};
use crate::planner::CallError;

/// How long changes are gathered before statuses are written.
const BATCH_DELAY: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(5);

/// Keeps the statuses of the ApiDocuments in `namespace` up to date. `None` means all namespaces.
pub(super) async fn follow(runner: TaskRunner, namespace: Option<String>) {
    let (client, scope) = (&runner.client, namespace.as_deref());
    let config = Config::default().timeout(50);
    let documents = watcher(api_in::<ApiDocument>(client, scope), config.clone().page_size(8));
    let apis = watcher(api_in::<PartialObjectMeta<v1alpha1::Api>>(client, scope), config);
    let mut events = pin!(stream::select(
        documents.default_backoff().map(|event| event.map(Either::Left)),
        apis.default_backoff().map(|event| event.map(Either::Right)),
    ));
    let (mut state, mut due, mut has_warned) = (State::default(), None, false);
    loop {
        let next = match due {
            Some(due) => timeout_at(due, events.next()).await,
            None => Ok(events.next().await),
        };
        let soon = Instant::now() + BATCH_DELAY;
        due = Some(due.map_or(soon, |due| soon.min(due)));
        match next {
            Ok(Some(Ok(Either::Left(event)))) => state.on_document(event).await,
            Ok(Some(Ok(Either::Right(event)))) => state.on_api(event),
            Ok(Some(Err(error))) if !std::mem::replace(&mut has_warned, true) => {
                tracing::warn!(%error, "cannot watch ApiDocuments, so they get no status");
            }
            Ok(Some(Err(_))) => {}
            Ok(None) => return,
            Err(_) => due = (!state.report(&runner).await).then(|| Instant::now() + RETRY),
        }
    }
}

#[derive(Default)]
struct State {
    documents: Documents,
    /// The names that an unfinished list has returned so far: first of ApiDocuments, then of Apis.
    listing: [HashSet<Name>; 2],
    is_listed: [bool; 2],
}

impl State {
    async fn on_document(&mut self, event: Event<ApiDocument>) {
        match event {
            Event::Init => (self.is_listed[0], self.listing[0]) = Default::default(),
            Event::InitApply(document) => {
                self.listing[0].insert(name_of(&document));
                self.read(document).await;
            }
            Event::InitDone => {
                self.documents.all.retain(|name, _| self.listing[0].contains(name));
                self.is_listed[0] = true;
            }
            Event::Apply(document) => self.read(document).await,
            Event::Delete(document) => drop(self.documents.all.remove(&name_of(&document))),
        }
    }

    async fn read(&mut self, mut document: ApiDocument) {
        let parsed = match self.documents.cached_result(&document) {
            Some(parsed) => Ok(parsed),
            None => {
                let spec = std::mem::take(&mut document.spec);
                document.spec.api = spec.api.clone();
                tokio::task::spawn_blocking(move || documents::count_operations(&spec)).await
            }
        };
        if let Ok(parsed) = parsed {
            self.documents.observe(document, parsed);
        }
    }

    fn on_api(&mut self, event: Event<PartialObjectMeta<v1alpha1::Api>>) {
        match event {
            Event::Init => (self.is_listed[1], self.listing[1]) = Default::default(),
            Event::InitApply(api) => drop(self.listing[1].insert(name_of(&api))),
            Event::InitDone => {
                (self.documents.apis, self.is_listed[1]) =
                    (std::mem::take(&mut self.listing[1]), true);
            }
            Event::Apply(api) => drop(self.documents.apis.insert(name_of(&api))),
            Event::Delete(api) => drop(self.documents.apis.remove(&name_of(&api))),
        }
    }

    /// Writes the statuses that have changed. Returns `false` if a write has to be retried.
    async fn report(&self, runner: &TaskRunner) -> bool {
        let (resource, mut is_done) = (ApiResource::erase::<ApiDocument>(&()), true);
        let wanted = self.documents.statuses(Timestamp::now());
        for (name, status) in wanted.into_iter().filter(|_| self.is_listed == [true; 2]) {
            let known = &self.documents.all[name];
            if status == known.status {
                continue;
            }
            match runner.write_status(&resource, name, &known.version, json!(status)).await {
                Ok(()) | Err(CallError::Outdated) => {}
                Err(error) => {
                    tracing::warn!(%error, "cannot write the status of ApiDocument {name}");
                    is_done = false;
                }
            }
        }
        is_done
    }
}
