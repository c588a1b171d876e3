use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use super::{Options, call};
use crate::planner::Failure;

const LEASE: &str = "keygate-operator";
const DURATION_SECONDS: u64 = 15;
/// The Lease is renewed this long before it would end.
const GRACE_SECONDS: u64 = 10;
/// For clocks that differ, and for the write that follows the check.
const MARGIN: Duration = Duration::from_secs(4);

pub(super) struct Election {
    leading: watch::Receiver<bool>,
    task: JoinHandle<kube_lease_manager::Result<LeaseManager>>,
    fence: Fence,
}

impl Election {
    pub(super) async fn join(client: Client, options: &Options) -> Self {
        let namespace = &options.settings.namespace;
        loop {
            let manager = LeaseManagerBuilder::new(client.clone(), LEASE)
                .with_namespace(namespace)
                .with_identity(&options.identity)
                .with_duration(DURATION_SECONDS)
                .with_grace(GRACE_SECONDS);
            match manager.build().await {
                Ok(manager) => {
                    let (leading, task) = manager.watch().await;
                    let fence = Fence {
                        leases: Api::namespaced(client, namespace),
                        identity: options.identity.as_str().into(),
                        safe_until: Arc::default(),
                    };
                    return Self { leading, task, fence };
                }
                Err(error) => tracing::warn!(%error, "cannot reach Lease {namespace}/{LEASE}"),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    pub(super) async fn won(&mut self) -> Fence {
        if self.leading.wait_for(|leading| *leading).await.is_err() {
            std::future::pending::<()>().await;
        }
        self.fence.clone()
    }

    /// Any news at all: having lost and won again, it may have missed another leader's term.
    pub(super) async fn lost(&mut self) {
        self.leading.changed().await.ok();
    }

    /// Gives the Lease up, so that the next operator need not wait for it to end.
    pub(super) async fn leave(self) {
        drop(self.leading);
        tokio::time::timeout(MARGIN, self.task).await.ok();
    }
}

/// Stops the writes of a leader that was frozen, and has yet to learn that it was replaced.
#[derive(Clone)]
pub(super) struct Fence {
    leases: Api<Lease>,
    identity: Arc<str>,
    safe_until: Arc<Mutex<Timestamp>>,
}

impl Fence {
    pub(super) async fn check(&self) -> Result<(), Failure> {
        let safe_until = || self.safe_until.lock().unwrap_or_else(PoisonError::into_inner);
        if Timestamp::now() >= *safe_until() {
            let lease = call(self.leases.get(LEASE)).await?.spec.unwrap_or_default();
            let is_ours = lease.holder_identity.as_deref() == Some(&*self.identity);
            let renewed = lease.renew_time.filter(|_| is_ours).map(|time| time.0);
            let held_for = Duration::from_secs(DURATION_SECONDS) - MARGIN;
            *safe_until() =
                renewed.and_then(|time| time.checked_add(held_for).ok()).unwrap_or_default();
        }
        if Timestamp::now() < *safe_until() {
            return Ok(());
        }
        Err(Failure::Unavailable("this operator is not sure that it leads".into()))
    }
}
