//! Stopping a pod without losing the calls that are still on their way to it.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::duration_or_zero;

#[derive(clap::Args)]
pub(super) struct ShutdownFlags {
    /// After SIGTERM, how long to go on accepting while endpoints are withdrawn
    #[arg(long, default_value = "5s", value_name = "DURATION", value_parser = duration_or_zero)]
    pub shutdown_delay: Duration,
}

impl ShutdownFlags {
    /// A token that is cancelled that long after `stop`.
    pub(super) fn withdrawn_after(&self, stop: CancellationToken) -> CancellationToken {
        let (withdrawn, delay) = (CancellationToken::new(), self.shutdown_delay);
        let cancel = withdrawn.clone();
        tokio::spawn(async move {
            stop.cancelled().await;
            tokio::time::sleep(delay).await;
            cancel.cancel();
        });
        withdrawn
    }
}
