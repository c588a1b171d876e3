use std::time::Duration;

use k8s_openapi::api::core::v1::ConfigMap;
use keygate_crds::{Subscription, SubscriptionScope, SubscriptionSpec};
use kube::api::{ObjectMeta, PostParams};
use kube::{Api, Client};

use super::api_server::call;
use crate::planner::CallError;

/// This ConfigMap records that `all-access` was created, so that the operator does not create the
/// Subscription again after someone deletes it.
const BOOTSTRAP_CONFIG_MAP: &str = "keygate-bootstrap";

pub(crate) fn all_access(namespace: &str) -> Subscription {
    let spec = SubscriptionSpec {
        display_name: "Built-in all-access subscription".into(),
        scope: SubscriptionScope::AllApis {},
        ..SubscriptionSpec::default()
    };
    let mut subscription = Subscription::new("all-access", spec);
    subscription.metadata.namespace = Some(namespace.into());
    subscription
}

pub(super) async fn create_once(client: Client, namespace: String) {
    while let Err(error) = attempt(&client, &namespace).await {
        tracing::warn!(%error, "cannot create the Subscription all-access");
        tokio::time::sleep(Duration::from_secs(2)).await;
    }
}

async fn attempt(client: &Client, namespace: &str) -> Result<(), CallError> {
    let records = Api::<ConfigMap>::namespaced(client.clone(), namespace);
    if call(records.get_opt(BOOTSTRAP_CONFIG_MAP)).await?.is_some() {
        return Ok(());
    }
    let subscriptions = Api::<Subscription>::namespaced(client.clone(), namespace);
    if call(subscriptions.get_metadata_opt("all-access")).await?.is_none() {
        call(subscriptions.create(&PostParams::default(), &all_access(namespace))).await?;
    }
    let record = ConfigMap {
        metadata: ObjectMeta { name: Some(BOOTSTRAP_CONFIG_MAP.into()), ..ObjectMeta::default() },
        data: Some([("allAccessCreated".into(), "true".into())].into()),
        ..ConfigMap::default()
    };
    call(records.create(&PostParams::default(), &record)).await.map(drop)
}
