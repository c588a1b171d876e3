use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use keygate_policy::FEATURE_LEVEL;
use keygate_snapshot::{LEASE_FEATURE_LEVEL, LEASE_LABEL, LEASE_REVISION};
use kube::Api;
use kube::api::{DeleteParams, ObjectMeta, PostParams};
use tokio::sync::watch;

use super::api_server::{ClusterError, RETRY_PAUSE, with_deadline};

const DURATION_SECONDS: i32 = 15;
const RENEW_INTERVAL: Duration = Duration::from_secs(4);

/// Renews this gateway's Lease, which gives the revision that it enforces and its feature level.
pub(super) struct LeaseReporter {
    leases: Api<Lease>,
    identity: String,
    name: String,
    /// The Lease's version and whatever other tools added to it. `None` if it has to be read again.
    metadata: Option<ObjectMeta>,
    is_failing: bool,
}

impl LeaseReporter {
    pub(super) fn new(leases: Api<Lease>, identity: &str) -> Self {
        let name = format!("keygate-gateway-{identity}");
        Self { leases, identity: identity.into(), name, metadata: None, is_failing: false }
    }

    pub(super) async fn register(&mut self) {
        while !self.report(0).await {
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    pub(super) async fn keep_renewing(&mut self, mut revisions: watch::Receiver<u64>) {
        let mut pause = RENEW_INTERVAL;
        loop {
            tokio::time::timeout(pause, revisions.changed()).await.ok();
            let revision = *revisions.borrow_and_update();
            pause = if self.report(revision).await { RENEW_INTERVAL } else { RETRY_PAUSE };
        }
    }

    pub(super) async fn withdraw(&self) {
        if let Err(error) =
            with_deadline(self.leases.delete(&self.name, &DeleteParams::default())).await
        {
            tracing::warn!(%error, "cannot delete Lease {}", self.name);
        }
    }

    async fn report(&mut self, revision: u64) -> bool {
        let written = self.write(revision).await;
        if let Some(error) = written.as_ref().err().filter(|_| !self.is_failing) {
            tracing::warn!(%error, "cannot write Lease {}; trying again", self.name);
        }
        self.is_failing = written.is_err();
        written.is_ok()
    }

    async fn write(&mut self, revision: u64) -> Result<(), ClusterError> {
        let mut metadata = match self.metadata.take() {
            Some(metadata) => metadata,
            None => {
                with_deadline(self.leases.get_opt(&self.name)).await?.unwrap_or_default().metadata
            }
        };
        metadata.labels.get_or_insert_default().insert(LEASE_LABEL.into(), "true".into());
        let annotations = metadata.annotations.get_or_insert_default();
        annotations.insert(LEASE_REVISION.into(), revision.to_string());
        annotations.insert(LEASE_FEATURE_LEVEL.into(), FEATURE_LEVEL.to_string());
        let lease = Lease {
            metadata: ObjectMeta {
                name: Some(self.name.clone()),
                managed_fields: None,
                ..metadata
            },
            spec: Some(LeaseSpec {
                holder_identity: Some(self.identity.clone()),
                lease_duration_seconds: Some(DURATION_SECONDS),
                renew_time: Some(MicroTime(Timestamp::now())),
                ..LeaseSpec::default()
            }),
        };
        let written = match lease.metadata.resource_version {
            Some(_) => {
                with_deadline(self.leases.replace(&self.name, &PostParams::default(), &lease)).await
            }
            None => with_deadline(self.leases.create(&PostParams::default(), &lease)).await,
        };
        self.metadata = Some(written?.metadata);
        Ok(())
    }
}
