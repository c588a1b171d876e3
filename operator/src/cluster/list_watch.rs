//! Lists the objects of one kind, then watches for changes. kube's own watcher is not used, because
//! it cannot be asked to catch up.

use std::collections::HashSet;
use std::fmt::Debug;
use std::time::Duration;

use futures::StreamExt;
use k8s_openapi::api::core::v1::Namespace;
use keygate_crds::name_of;
use keygate_snapshot::Name;
use kube::api::{ListParams, WatchEvent, WatchParams};
use kube::{Api, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::api_server::call;

/// Each watch is reopened this often, so a watch that has stalled is noticed 5 s later.
const WATCH_SECONDS: u32 = 15;
const STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// A new watch first sends every event that was missed. The watch counts as caught up once it is
/// quiet for this long, plus the time that the API server took to open the watch.
const CATCH_UP_QUIET: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_secs(1);
/// How many 403 responses in a row make a watch unreadable. One is not enough: the Role may be
/// about to be created, and a starting API server refuses everyone for a moment.
const REFUSAL_LIMIT: u32 = 3;

pub(super) enum WatchUpdate<K> {
    /// An object was created, changed or (with `None`) deleted.
    Object(Name, Option<K>),
    /// Every change up to now has been sent. This follows the first list, and comes once more after
    /// `catch_up` is cancelled.
    CaughtUp,
    /// The watch has failed, and is trying again.
    Interrupted,
    /// Whether RBAC allows the watch. Sent only when that changes.
    Readable(bool),
}

/// One list and watch. `observe` converts each update, and the result goes to `sender`.
pub(super) struct ListWatch<K, O, F> {
    pub kind: &'static str,
    pub api: Api<K>,
    pub params: ListParams,
    /// Whether the operator can run without this watch, by refusing the keys and Apis of the
    /// watch's namespace.
    pub is_optional: bool,
    pub catch_up: CancellationToken,
    pub observe: F,
    pub sender: mpsc::Sender<O>,
}

#[derive(Default)]
struct WatchState {
    known: HashSet<Name>,
    /// The `resourceVersion` that the next watch starts from. `None` if a list has to come first.
    version: Option<String>,
    owes_caught_up: bool,
    catch_up_requested: bool,
    refusals: u32,
    is_unreadable: bool,
}

impl<K, O, F> ListWatch<K, O, F>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
    F: Fn(WatchUpdate<K>) -> Option<O>,
{
    pub(super) async fn run(self) {
        let mut state = WatchState { owes_caught_up: true, ..WatchState::default() };
        loop {
            if !state.catch_up_requested && self.catch_up.is_cancelled() {
                (state.catch_up_requested, state.owes_caught_up) = (true, true);
            }
            let followed = match state.version.clone() {
                None => self.list(&mut state).await,
                Some(version) => self.watch(&mut state, &version).await,
            };
            if let Err(error) = followed {
                self.handle_error(&mut state, &error).await;
                let pause = tokio::time::sleep(RETRY);
                match state.catch_up_requested {
                    true => pause.await,
                    false => drop(self.catch_up.run_until_cancelled(pause).await),
                }
            }
        }
    }

    /// A known object that the new list lacks was deleted while the watch was down.
    async fn list(&self, state: &mut WatchState) -> kube::Result<()> {
        let (mut params, mut unlisted) = (self.params.clone(), state.known.clone());
        let version = loop {
            let page = self.api.list(&params).await?;
            for object in page.items {
                unlisted.remove(&name_of(&object));
                self.handle_object(state, object).await;
            }
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                break page.metadata.resource_version;
            }
        };
        state.version = version;
        self.end_list(state, unlisted).await;
        Ok(())
    }

    async fn end_list(&self, state: &mut WatchState, gone: HashSet<Name>) {
        for name in gone {
            state.known.remove(&name);
            self.send(WatchUpdate::Object(name, None)).await;
        }
        self.send_caught_up(state).await;
    }

    async fn watch(&self, state: &mut WatchState, version: &str) -> kube::Result<()> {
        let params = WatchParams {
            label_selector: self.params.label_selector.clone(),
            ..WatchParams::default().timeout(WATCH_SECONDS)
        };
        let (is_catching_up, started) = (state.owes_caught_up, Instant::now());
        let open = async {
            // A busy watch is never quiet, so it also counts as caught up when it passes the
            // current `resourceVersion`.
            let current_version = match is_catching_up {
                true => self.api.list_metadata(&ListParams::default().limit(1)).await?.metadata,
                false => Default::default(),
            };
            let events = self.api.watch(&params, version).await?.boxed();
            Ok::<_, kube::Error>((parse_version(&current_version.resource_version), events))
        };
        let Some(opened) =
            self.unless_catch_up_requested(state, timeout(STALL_TIMEOUT, open)).await
        else {
            return Ok(());
        };
        let (current_version, mut events) =
            opened.map_err(|late| kube::Error::Service(late.into()))??;
        let quiet = CATCH_UP_QUIET + started.elapsed();
        state.refusals = 0;
        self.set_readable(state, true).await;
        loop {
            if state.owes_caught_up
                && current_version.is_some()
                && parse_version(&state.version) >= current_version
            {
                self.send_caught_up(state).await;
            }
            let wait_limit = if state.owes_caught_up { quiet } else { STALL_TIMEOUT };
            match self.unless_catch_up_requested(state, timeout(wait_limit, events.next())).await {
                Some(Ok(Some(event))) => self.handle_event(state, event?).await?,
                Some(Err(_)) if state.owes_caught_up => self.send_caught_up(state).await,
                Some(Ok(None)) if started.elapsed() < RETRY => {
                    return Err(kube::Error::Service("the watch ended at once".into()));
                }
                _ => return Ok(()),
            }
        }
    }

    /// Awaits `wait`, or returns `None` at the request to catch up. The open watch may have
    /// stalled, so catching up starts with a new watch.
    async fn unless_catch_up_requested<T>(
        &self,
        state: &WatchState,
        wait: impl Future<Output = T>,
    ) -> Option<T> {
        if state.catch_up_requested {
            Some(wait.await)
        } else {
            self.catch_up.run_until_cancelled(wait).await
        }
    }

    async fn handle_event(&self, state: &mut WatchState, event: WatchEvent<K>) -> kube::Result<()> {
        match event {
            WatchEvent::Added(object) | WatchEvent::Modified(object) => {
                state.version = object.resource_version();
                self.handle_object(state, object).await;
            }
            WatchEvent::Deleted(object) => {
                state.version = object.resource_version();
                let name = name_of(&object);
                state.known.remove(&name);
                self.send(WatchUpdate::Object(name, None)).await;
            }
            WatchEvent::Bookmark(mark) => state.version = Some(mark.metadata.resource_version),
            WatchEvent::Error(status) => return Err(kube::Error::Api(status)),
        }
        Ok(())
    }

    async fn handle_object(&self, state: &mut WatchState, object: K) {
        let name = name_of(&object);
        let name = state.known.take(&name).unwrap_or(name);
        state.known.insert(name.clone());
        self.send(WatchUpdate::Object(name, Some(object))).await;
    }

    async fn handle_error(&self, state: &mut WatchState, error: &kube::Error) {
        let code = if let kube::Error::Api(status) = error { status.code } else { 0 };
        if code == 410 {
            state.version = None;
        }
        let exists = match self.api.namespace().filter(|_| self.is_optional) {
            _ if code != 403 => None,
            Some(namespace) => self.exists(namespace).await,
            None => Some(true),
        };
        state.refusals = if exists == Some(true) { state.refusals.saturating_add(1) } else { 0 };
        if exists == Some(false) {
            // Deleting a namespace deletes the operator's Role there, so the watch gets 403 where
            // an empty list would be true.
            state.version = None;
            self.end_list(state, state.known.clone()).await;
            self.set_readable(state, true).await;
        } else if state.refusals >= REFUSAL_LIMIT || state.is_unreadable {
            state.version = None;
            self.set_readable(state, false).await;
            if self.is_optional {
                self.send_caught_up(state).await;
            }
        } else {
            tracing::warn!(%error, "cannot watch {} objects", self.kind);
            self.send(WatchUpdate::Interrupted).await;
        }
    }

    async fn exists(&self, namespace: &str) -> Option<bool> {
        let named = ListParams::default().fields(&format!("metadata.name={namespace}"));
        let namespaces = Api::<Namespace>::all(self.api.clone().into_client());
        call(namespaces.list(&named)).await.ok().map(|found| !found.items.is_empty())
    }

    async fn set_readable(&self, state: &mut WatchState, is_readable: bool) {
        if std::mem::replace(&mut state.is_unreadable, !is_readable) == is_readable {
            self.send(WatchUpdate::Readable(is_readable)).await;
        }
    }

    async fn send_caught_up(&self, state: &mut WatchState) {
        if std::mem::take(&mut state.owes_caught_up) {
            self.send(WatchUpdate::CaughtUp).await;
        }
    }

    async fn send(&self, update: WatchUpdate<K>) {
        if let Some(observation) = (self.observe)(update) {
            self.sender.send(observation).await.ok();
        }
    }
}

fn parse_version(version: &Option<String>) -> Option<u128> {
    version.as_ref()?.parse().ok()
}
