//! Every change that the portal makes, each logged with the visitor who made it. Callers must check
//! that the visitor is allowed to make the change.

mod approvals;
mod subscriptions;

use keygate_crds::Reference;
use keygate_snapshot::Name;
use serde_json::{Value, json};

pub(crate) use self::subscriptions::SubscribeRequest;
use crate::directory::SubscriptionSummary;
use crate::portal::{Portal, Subscription};
use crate::visitor::Visitor;
use keygate_store::{Kind, Request, StoreError};

/// How often a change is tried while others change the same object.
const MAX_ATTEMPTS: usize = 5;
const API_VERSION: &str = "keygate.dev/v1alpha1";

impl Portal {
    async fn write(
        &self,
        visitor: &Visitor,
        action: &str,
        kind: Kind,
        name: &Name,
        request: Request,
    ) -> Result<(), StoreError> {
        let result = self.store.ask(kind, name, request).await.map(drop);
        let (user, who, email) = (&visitor.id, &visitor.name, &visitor.email);
        match &result {
            Ok(()) => tracing::info!(user, who, email, "{action}: {kind} {name}"),
            Err(StoreError::Missing | StoreError::Conflict) => {}
            Err(error) => {
                tracing::warn!(user, who, email, %error, "cannot {action}: {kind} {name}")
            }
        }
        result
    }

    /// Sets an annotation, unless the Subscription has changed since it was read. If replicas race to
    /// do one job, the one whose claim succeeds does it.
    pub(crate) async fn claim(
        &self,
        subscription: &Subscription,
        annotation: &str,
        value: Option<&str>,
    ) -> Result<(), StoreError> {
        let version = &subscription.metadata.resource_version;
        let metadata = json!({"resourceVersion": version, "annotations": {annotation: value}});
        let patch = Request::Patch(json!({"metadata": metadata}));
        self.store.ask(Kind::Subscription, &subscription.summary.name, patch).await.map(drop)
    }

    async fn annotate(
        &self,
        visitor: &Visitor,
        action: &str,
        subscription: &Name,
        annotations: Value,
    ) -> Result<(), StoreError> {
        let patch = Request::Patch(json!({"metadata": {"annotations": annotations}}));
        self.write(visitor, action, Kind::Subscription, subscription, patch).await
    }

    async fn wait_until_settled(
        &self,
        name: &Name,
        is_done: impl Fn(&SubscriptionSummary) -> bool,
    ) {
        self.wait_until(|directory| {
            directory.subscriptions.get(name).is_some_and(|s| s.is_settled && is_done(s))
        })
        .await;
    }
}

fn ignore_missing(result: Result<(), StoreError>) -> Result<(), StoreError> {
    result.or_else(|error| if matches!(error, StoreError::Missing) { Ok(()) } else { Err(error) })
}

fn reference(name: &Name) -> Reference {
    Reference { name: name.name().into(), namespace: Some(name.namespace().into()) }
}

fn manifest(kind: Kind, name: &Name, annotations: Value, spec: Value) -> Value {
    let metadata =
        json!({"namespace": name.namespace(), "name": name.name(), "annotations": annotations});
    json!({"apiVersion": API_VERSION, "kind": kind.to_string(), "metadata": metadata, "spec": spec})
}
