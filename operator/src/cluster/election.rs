//! Leader election. Every write to the Lease names the version that the write replaces, so two
//! operators cannot both win.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::StreamExt;
use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use kube::api::{PostParams, WatchParams};
use kube::{Api, Client, ResourceExt};
use tokio::time::Instant;

use super::Options;
use super::api_server::call;
use crate::planner::CallError;

const LEASE: &str = "keygate-operator";
const DURATION: Duration = Duration::from_secs(15);
const RENEW: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_millis(500);
/// The leader stops writing this long before its Lease ends. The margin allows for clock skew, and
/// for the time that a write takes after `Fence::check`.
const MARGIN: Duration = Duration::from_secs(4);

pub(super) struct Election {
    leases: Api<Lease>,
    identity: String,
    pub fence: Fence,
}

impl Election {
    pub(super) fn new(client: Client, options: &Options) -> Self {
        let leases = Api::namespaced(client, &options.settings.namespace);
        Self { leases, identity: options.identity.clone(), fence: Fence::default() }
    }

    /// Waits until the Lease is free, and takes it.
    pub(super) async fn acquire(&self) {
        loop {
            match self.attempt().await {
                Ok(true) => return,
                Ok(false) => {}
                Err(error) => {
                    log_error(&error);
                    tokio::time::sleep(RETRY).await;
                }
            }
        }
    }

    async fn attempt(&self) -> Result<bool, CallError> {
        let mut lease = self.read().await?;
        if let Some(left) = self.time_left(&lease) {
            tokio::time::timeout(left.min(RENEW), self.wait_for_change(&lease)).await.ok();
            return Ok(false);
        }
        let spec = lease.spec.get_or_insert_default();
        spec.acquire_time = Some(MicroTime(Timestamp::now()));
        spec.lease_transitions = Some(spec.lease_transitions.unwrap_or(0).wrapping_add(1));
        self.write_as_holder(lease).await.map(|()| true)
    }

    /// Renews the Lease, and returns when a read shows that this operator no longer holds it. While
    /// the API server is unreachable, it keeps retrying.
    pub(super) async fn keep_renewing(&self) {
        let mut due = Instant::now() + RENEW;
        loop {
            let renewed = match self.read().await {
                Ok(lease) if !self.is_ours(&lease) => return,
                // Watch between renewals, because an operator of an earlier release may take the
                // Lease before it expires.
                Ok(lease) if Instant::now() < due => {
                    tokio::time::timeout_at(due, self.wait_for_change(&lease)).await.ok();
                    Ok(())
                }
                Ok(lease) => {
                    self.write_as_holder(lease).await.map(|()| due = Instant::now() + RENEW)
                }
                Err(error) => Err(error),
            };
            if let Err(error) = renewed {
                log_error(&error);
                tokio::time::sleep(RETRY).await;
            }
        }
    }

    /// Releases the Lease if this operator holds it, so that the next leader need not wait for the
    /// Lease to expire.
    pub(super) async fn release(&self) {
        self.fence.set(Timestamp::MIN);
        let try_release = async || {
            let mut lease = self.read().await?;
            if !self.is_ours(&lease) {
                return Ok(());
            }
            let lease_transitions = lease.spec.and_then(|spec| spec.lease_transitions);
            lease.spec = Some(LeaseSpec { lease_transitions, ..LeaseSpec::default() });
            self.write(&lease).await
        };
        // A cancelled renewal may still reach the API server between the read and the write.
        let releasing = async { while try_release().await == Err(CallError::Outdated) {} };
        tokio::time::timeout(MARGIN, releasing).await.ok();
    }

    fn is_ours(&self, lease: &Lease) -> bool {
        lease.spec.as_ref().and_then(|spec| spec.holder_identity.as_ref()) == Some(&self.identity)
    }

    /// The time until another operator's Lease expires. `None` if this operator may take the Lease.
    fn time_left(&self, lease: &Lease) -> Option<Duration> {
        let spec = lease.spec.as_ref().filter(|_| !self.is_ours(lease))?;
        spec.holder_identity.as_ref().filter(|holder| !holder.is_empty())?;
        let duration = Duration::from_secs(spec.lease_duration_seconds?.try_into().ok()?);
        let end = spec.renew_time.as_ref()?.0.checked_add(duration).ok()?;
        end.duration_since(Timestamp::now()).try_into().ok()
    }

    async fn wait_for_change(&self, lease: &Lease) {
        let params = WatchParams::default().fields(&format!("metadata.name={LEASE}")).timeout(5);
        let version = lease.resource_version().unwrap_or_default();
        let event = match self.leases.watch(&params.disable_bookmarks(), &version).await {
            Ok(events) => events.boxed().next().await.and_then(Result::ok),
            Err(_) => None,
        };
        if event.is_none_or(|event| matches!(event, kube::core::WatchEvent::Error(_))) {
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn write_as_holder(&self, mut lease: Lease) -> Result<(), CallError> {
        let (spec, now) = (lease.spec.get_or_insert_default(), Timestamp::now());
        spec.holder_identity = Some(self.identity.clone());
        spec.lease_duration_seconds = Some(DURATION.as_secs() as i32);
        spec.renew_time = Some(MicroTime(now));
        self.write(&lease).await?;
        self.fence.set(now + (DURATION - MARGIN));
        Ok(())
    }

    /// A missing Lease is returned as a free Lease with no `resourceVersion`.
    async fn read(&self) -> Result<Lease, CallError> {
        let mut lease = call(self.leases.get_opt(LEASE)).await?.unwrap_or_default();
        lease.metadata.name = Some(LEASE.into());
        Ok(lease)
    }

    async fn write(&self, lease: &Lease) -> Result<(), CallError> {
        match lease.metadata.resource_version {
            Some(_) => call(self.leases.replace(LEASE, &PostParams::default(), lease)).await,
            None => call(self.leases.create(&PostParams::default(), lease)).await,
        }
        .map(drop)
    }
}

fn log_error(error: &CallError) {
    if *error != CallError::Outdated {
        tracing::warn!(error = %error, "cannot reach Lease {LEASE}");
    }
}

/// Blocks the writes of a leader that was frozen and does not yet know that it was replaced.
#[derive(Clone, Default)]
pub(super) struct Fence {
    safe_until: Arc<Mutex<Timestamp>>,
}

impl Fence {
    fn set(&self, until: Timestamp) {
        *self.safe_until.lock().unwrap_or_else(PoisonError::into_inner) = until;
    }

    pub(super) fn check(&self) -> Result<(), CallError> {
        if Timestamp::now() < *self.safe_until.lock().unwrap_or_else(PoisonError::into_inner) {
            return Ok(());
        }
        Err(CallError::Unavailable("this operator is not sure that it leads".into()))
    }
}
