//! The planner's I/O. `watch` feeds the planner all along. An operator is a `standby` until it wins
//! the `election`. For that `term`, `publisher` stores the drafts and `tasks` makes the other calls.

mod all_access;
mod budget;
mod credentials;
mod documents;
mod election;
mod fleet;
mod follower;
mod publisher;
mod right_of_way;
mod standby;
mod storage;
mod tasks;
mod term;
mod watch;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use kube::{Client, Config};
use tokio_util::sync::CancellationToken;

pub(crate) use self::all_access::all_access;
use self::election::Election;
use self::standby::Standby;
use self::tasks::Hands;
use crate::planner::Failure;
use crate::{Metrics, Settings};

/// kube has no timeout of its own.
const DEADLINE: Duration = Duration::from_secs(10);

pub struct Options {
    pub settings: Settings,
    /// The namespaces to watch besides the operator's own and the portal's. Empty: all.
    pub watch_namespaces: Vec<String>,
    /// Tells this operator from others in the election.
    pub identity: String,
    pub metrics: Metrics,
    /// Set once the operator has listed everything, whether it leads or not.
    pub ready: Arc<AtomicBool>,
}

#[derive(Debug, thiserror::Error)]
#[error("cannot set up a Kubernetes client: {0}")]
pub struct Error(#[from] kube::Error);

/// Reconciles until `stop` is cancelled. It waits out an API server that is away.
pub async fn run(
    mut config: Config,
    options: Options,
    stop: CancellationToken,
) -> Result<(), Error> {
    // The planner does the retrying, since it knows when a write is not wanted any more.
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
            let hands = Hands { client: client.clone(), fence, metrics };
            term::serve(standby, &options, hands, &stop).await;
        };
        tokio::select! {
            () = election.keep() => tracing::warn!("lost the lead"),
            () = lead => {}
        }
        options.metrics.stand_down();
        stop.run_until_cancelled(election.leave()).await;
    }
    election.leave().await;
    Ok(())
}

/// Returns once it holds the Lease.
async fn stand_by(client: &Client, options: &Options, election: &Election) -> Standby {
    let mut standby = Standby::list(client, options).await;
    options.ready.store(true, Ordering::Relaxed);
    tokio::select! {
        () = election.win() => tracing::info!("leading"),
        () = standby.follow() => {}
    }
    standby
}

pub(crate) fn random_bytes() -> [u8; 16] {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("no key can be made without the system's random source");
    bytes
}

/// Makes one call to the API server, under a deadline.
async fn call<T>(request: impl Future<Output = kube::Result<T>>) -> Result<T, Failure> {
    match tokio::time::timeout(DEADLINE, request).await {
        Ok(Ok(answer)) => Ok(answer),
        Ok(Err(kube::Error::Api(status))) => Err(match status.code {
            404 | 409 => Failure::Outdated,
            400 | 403 | 413 | 422 => Failure::Refused(status.message),
            _ => Failure::Unavailable(status.message),
        }),
        Ok(Err(error)) => Err(Failure::Unavailable(error.to_string())),
        Err(_) => Err(Failure::Unavailable("the API server did not answer in time".into())),
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Outdated => f.write_str("it or its namespace is missing, or has changed"),
            Self::Refused(why) | Self::Unavailable(why) => f.write_str(why),
        }
    }
}
