//! The planner's I/O. `watch` feeds the planner at all times. An operator is a `standby` until it
//! wins the `election`. During its `term` as leader, `publisher` stores each draft of the snapshot
//! and `tasks` makes the other calls to the API server.

mod all_access;
mod api_server;
mod budget;
mod credentials;
mod documents;
mod earlier_policies;
mod election;
mod gateway_leases;
mod list_watch;
mod options;
mod publisher;
mod revocation_priority;
mod standby;
mod storage;
mod tasks;
mod term;
mod tokens;
mod watch;

use std::sync::atomic::Ordering;
use std::time::Duration;

use kube::{Client, Config};
use tokio_util::sync::CancellationToken;

pub(crate) use self::all_access::all_access;
use self::election::Election;
pub use self::options::Options;
use self::standby::Standby;
use self::tasks::TaskRunner;

#[derive(Debug, thiserror::Error)]
#[error("cannot set up a Kubernetes client: {0}")]
pub struct ClientError(#[from] kube::Error);

/// Reconciles until `stop` is cancelled. While the API server is unreachable, it keeps retrying.
pub async fn run(
    mut config: Config,
    options: Options,
    stop: CancellationToken,
) -> Result<(), ClientError> {
    // The planner retries writes itself, since only the planner knows when a write is no longer
    // wanted.
    config.default_retry = false;
    config.reset_reader_on_write = true;
    config.read_timeout = Some(Duration::from_secs(60));
    let client = Client::try_from(config.clone())?;
    config.read_timeout = Some(Duration::from_secs(4));
    let election = Election::new(Client::try_from(config)?, &options);
    while let Some(standby) = stop.run_until_cancelled(stand_by(&client, &options, &election)).await
    {
        let (fence, metrics) = (election.fence.clone(), options.metrics.clone());
        let lead = async {
            let Some(Some(standby)) = stop.run_until_cancelled(standby.catch_up()).await else {
                return;
            };
            metrics.leader.set(1);
            let runner = TaskRunner { client: client.clone(), fence, metrics };
            term::serve(standby, &options, runner, &stop).await;
        };
        tokio::select! {
            () = election.keep_renewing() => tracing::warn!("lost the lead"),
            () = lead => {}
        }
        options.metrics.clear_leader_metrics();
        stop.run_until_cancelled(election.release()).await;
    }
    election.release().await;
    Ok(())
}

/// Runs as a standby, and returns once this operator holds the Lease.
async fn stand_by(client: &Client, options: &Options, election: &Election) -> Standby {
    let mut standby = Standby::list(client, options).await;
    options.ready.store(true, Ordering::Relaxed);
    tokio::select! {
        () = election.acquire() => tracing::info!("leading"),
        () = standby.follow() => {}
    }
    standby
}
