use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use keygate_operator::{Metrics, Options};
use keygate_snapshot::Period;
use prometheus_client::registry::Registry;

use crate::exit::Exit;
use crate::logging::Logging;
use crate::settings::OperatorFlags;

#[derive(clap::Args)]
pub(crate) struct Operator {
    #[command(flatten)]
    flags: OperatorFlags,
    /// Watch only this namespace, keygate's own and the portal's. Default: all
    #[arg(long, value_name = "NS", value_delimiter = ',')]
    watch_namespace: Vec<String>,
    /// How often to renew the ServiceAccounts' tokens for oauth2.federated. Each is good for an hour
    #[arg(long, default_value = "20m", value_name = "DURATION")]
    token_renewal: Period,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, default_value = "0.0.0.0:9091", value_name = "ADDR")]
    admin_listen: SocketAddr,
    #[command(flatten)]
    logging: Logging,
}

impl Operator {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let _log = self.logging.start();
        let (stop, settings) = (super::stop_signal()?, self.flags.settings_in_cluster()?);
        let settings = settings.with_token_renewal(self.token_renewal.duration());
        let mut registry = Registry::default();
        let metrics = Metrics::register(&mut registry);
        let ready = Arc::new(AtomicBool::new(false));
        let ready_flag = ready.clone();
        let admin = super::admin::serve(self.admin_listen, registry, move || {
            ready_flag.load(Ordering::Relaxed)
        })
        .await?;
        tracing::info!(%admin, version = env!("CARGO_PKG_VERSION"), "the operator is starting");
        // No two running operators have the same identity, and an operator that restarts takes its
        // own Lease back.
        let identity = format!("{}_{admin}", super::host_name());
        let options =
            Options { settings, watch_namespaces: self.watch_namespace, identity, metrics, ready };
        keygate_operator::run(super::cluster_config()?, options, stop).await?;
        Ok(Exit::Done)
    }
}
