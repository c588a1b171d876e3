//! The watches that fill the directory from the cluster.

use std::collections::HashSet;

use futures::future::join_all;
use keygate_snapshot::Name;
use keygate_store::{Cluster, Kind, Seen};

use crate::directory::SharedDirectory;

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
    let mut is_pending = true;
    let mut finish_list = |listed: HashSet<Name>, counts_as_listed: bool| {
        let mut directory = directory.write();
        let is_elsewhere = |name: &Name| scope.is_some_and(|scope| scope != name.namespace());
        directory.retain(kind, |name| is_elsewhere(name) || listed.contains(name));
        directory.pending_watches -=
            usize::from(counts_as_listed && std::mem::take(&mut is_pending));
    };
    // The portal becomes ready without ApiDocuments, or without one publisher's namespace.
    let is_optional = kind == Kind::ApiDocument || scope.is_some() && kind != Kind::Subscription;
    keygate_store::watch(cluster, kind, scope, |seen| match seen {
        Seen::Object(object) => directory.write().observe(kind, *object),
        Seen::Deleted(name) => directory.write().forget(kind, &name),
        Seen::Listed(listed) => finish_list(listed, true),
        Seen::Refused => finish_list(HashSet::new(), is_optional),
    })
    .await;
}
