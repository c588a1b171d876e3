//! The cluster as the backend, and the watches that fill the directory from it.

use std::collections::HashSet;
use std::sync::Arc;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use http::StatusCode;
use keygate_crds::name_of;
use keygate_snapshot::{Name, Snapshot};
use keygate_store::{Cluster, Kind, Published, Request, Seen};
use kube::core::DynamicObject;
use serde_json::json;
use tokio::sync::Mutex;

use crate::backend::{Action, Backend, Token};
use crate::directory::SharedDirectory;
use crate::error::{Error, Result};

const ACCESS_REVIEWS: &str = "/apis/authorization.k8s.io/v1/selfsubjectaccessreviews";

pub struct InCluster {
    /// Has no rights, so that a request that lacks the caller's token can do nothing.
    anonymous: Cluster,
    published: Mutex<Published>,
}

impl InCluster {
    /// `namespace` is the one where keygate is installed.
    pub fn new(config: kube::Config, namespace: &str) -> kube::Result<Self> {
        let published = Published::new(Cluster::new(config.clone())?.client(), namespace).into();
        Ok(Self { anonymous: Cluster::anonymous(config, "keygate-management")?, published })
    }
}

impl From<kube::Error> for Error {
    fn from(error: kube::Error) -> Self {
        let kube::Error::Api(status) = error else {
            return Self::unavailable(format!(
                "The Kubernetes API server cannot be reached: {error}"
            ));
        };
        match status.code {
            401 => Self::unauthenticated(
                "Kubernetes does not accept the token. Send a ServiceAccount's, for the API server's audience.",
            ),
            403 => Self::forbidden(status.message),
            404 => Self::new(StatusCode::NOT_FOUND, "ResourceNotFound", status.message),
            409 => Self::conflict(status.message),
            400 | 413 | 422 => Self::refused(status.message),
            _ => Self::unavailable(status.message),
        }
    }
}

impl Backend for InCluster {
    fn ask<'a>(
        &'a self,
        token: &'a Token,
        kind: Kind,
        name: &'a Name,
        request: Request,
    ) -> BoxFuture<'a, Result<Option<DynamicObject>>> {
        async move { Ok(self.anonymous.as_caller(&token.0).send(kind, name, request).await?) }
            .boxed()
    }

    fn delete<'a>(
        &'a self,
        token: &'a Token,
        kind: Kind,
        object: &'a DynamicObject,
    ) -> BoxFuture<'a, Result<()>> {
        let (name, version) = (name_of(object), object.metadata.resource_version.clone());
        async move { Ok(self.anonymous.as_caller(&token.0).delete(kind, &name, version).await?) }
            .boxed()
    }

    fn allows<'a>(&'a self, token: &'a Token, action: Action<'a>) -> BoxFuture<'a, Result<bool>> {
        let (Action { verb, namespace, name, .. }, resource) = (action, action.kind.resource());
        let attributes = json!({
            "verb": verb, "group": resource.group, "resource": resource.plural, "namespace": namespace, "name": name,
        });
        let review = json!({
            "apiVersion": "authorization.k8s.io/v1",
            "kind": "SelfSubjectAccessReview",
            "spec": {"resourceAttributes": attributes},
        });
        async move {
            let reviewed = self.anonymous.as_caller(&token.0).post(ACCESS_REVIEWS, &review).await?;
            Ok(reviewed.data["status"]["allowed"] == true)
        }
        .boxed()
    }

    fn snapshot(&self) -> BoxFuture<'_, Result<Arc<Snapshot>>> {
        async {
            let published = &mut *self.published.lock().await;
            // The operator may delete a shard just after the root that names it has been read.
            let read = match published.read().await {
                Err(_) => published.read().await,
                read => read,
            };
            read.map_err(|error| {
                Error::unavailable(format!("It cannot be told whether a key is taken: {error}"))
            })
        }
        .boxed()
    }
}

/// Keeps `directory` up to date with `namespaces`, or with all if there are none. Never returns.
pub async fn follow(cluster: Cluster, directory: SharedDirectory, namespaces: Vec<String>) {
    let mut scopes: HashSet<_> = namespaces.iter().map(|namespace| Some(&**namespace)).collect();
    scopes.extend(namespaces.is_empty().then_some(None));
    let kinds = [Kind::Api, Kind::Approval, Kind::Product, Kind::Subscription];
    let watches = scopes.iter().flat_map(|scope| kinds.map(|kind| (kind, *scope)));
    watches.clone().for_each(|(kind, scope)| directory.write().expect(kind, scope));
    let (cluster, directory) = (&cluster, &directory);
    join_all(watches.map(|(kind, scope)| {
        keygate_store::watch(cluster, kind, scope, move |seen| match seen {
            Seen::Object(object) => directory.write().observe(kind, &object),
            Seen::Deleted(name) => directory.write().forget(kind, &name),
            Seen::Listed(listed) => directory.write().finish_list(kind, scope, Some(&listed)),
            Seen::Refused => directory.write().finish_list(kind, scope, None),
        })
    }))
    .await;
}
