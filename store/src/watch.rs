//! Follows the objects of one kind.

use std::collections::HashSet;
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use keygate_crds::name_of;
use keygate_snapshot::Name;
use kube::core::DynamicObject;
use kube::runtime::watcher::{self, Event, watcher};

use crate::cluster::Cluster;
use crate::request::Kind;

const RETRY_DELAY: Duration = Duration::from_secs(1);
/// How many refusals in a row hide a watch's objects. One is not enough, because an API server that
/// is starting refuses everyone for a moment.
const MAX_REFUSALS: u32 = 3;

pub enum Seen {
    Object(Box<DynamicObject>),
    Deleted(Name),
    /// A list has ended. Any other object that was seen before is gone.
    Listed(HashSet<Name>),
    /// The watch is not allowed, so nothing that was seen can be relied on. It is tried again.
    Refused,
}

/// Never returns. `scope` is a namespace, or `None` for all.
pub async fn watch(cluster: &Cluster, kind: Kind, scope: Option<&str>, mut see: impl FnMut(Seen)) {
    let page_size = if kind == Kind::ApiDocument { 8 } else { 250 };
    let config = watcher::Config::default().timeout(25).page_size(page_size);
    let mut errors = 0_u64;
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
                    see(Seen::Object(object.into()));
                }
                Ok(Event::InitDone) => {
                    errors = 0;
                    see(Seen::Listed(std::mem::take(&mut listed)));
                }
                Ok(Event::Apply(object)) => see(Seen::Object(object.into())),
                Ok(Event::Delete(object)) => see(Seen::Deleted(name_of(&object))),
                Err(error) => {
                    if errors.is_multiple_of(60) {
                        tracing::warn!(%error, namespace = scope, "cannot watch {kind} objects");
                    }
                    errors += 1;
                    refusals = if is_refusal(&error) { refusals + 1 } else { 0 };
                    tokio::time::sleep(RETRY_DELAY).await;
                }
            }
        }
        see(Seen::Refused);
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
