//! `keygate management`: Azure's REST API for subscriptions.

mod listener;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Context;
use keygate_management::{InCluster, Options, Service, SharedDirectory};
use keygate_snapshot::Period;
use keygate_store::Cluster;
use prometheus_client::registry::Registry;

pub(super) use self::listener::Listener;
use super::shutdown::ShutdownFlags;
use super::usage_flags::MeterFlags;
use crate::exit::Exit;
use crate::logging::Logging;
use crate::settings::OWN_NAMESPACE;

#[derive(clap::Args)]
pub(crate) struct Management {
    /// The namespace where keygate is installed
    #[arg(long, default_value = OWN_NAMESPACE, value_name = "NS")]
    namespace: String,
    /// Serve only this namespace and keygate's own. Default: all
    #[arg(long, value_name = "NS", value_delimiter = ',')]
    watch_namespace: Vec<String>,
    /// Where to serve the API
    #[arg(long, default_value = "0.0.0.0:8443", value_name = "ADDR")]
    listen: SocketAddr,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, default_value = "0.0.0.0:9093", value_name = "ADDR")]
    admin_listen: SocketAddr,
    /// The certificate chain, as PEM. It is read again when it changes. Default: plain HTTP
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The private key, as PEM
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// How long a call waits for every gateway to enforce its change, before it gets 504
    #[arg(long, default_value = "30s", value_name = "DURATION")]
    timeout: Period,
    #[command(flatten)]
    meter: MeterFlags,
    #[command(flatten)]
    shutdown: ShutdownFlags,
    #[command(flatten)]
    logging: Logging,
}

impl Management {
    pub(crate) async fn run(mut self) -> anyhow::Result<Exit> {
        let _log = self.logging.start();
        let (stop, config) = (super::stop_signal()?, super::cluster_config()?);
        let listener = Listener::bind(self.listen, self.tls_cert.zip(self.tls_key)).await?;
        if !listener.is_secure() && !self.listen.ip().is_loopback() {
            tracing::warn!(
                "tokens and keys travel in plain HTTP; give --tls-cert and --tls-key, unless a mesh encrypts them"
            );
        }
        let no_client = "cannot set up a Kubernetes client";
        let (directory, mut registry) = (SharedDirectory::default(), Registry::default());
        let options = Options {
            backend: Arc::new(InCluster::new(config.clone(), &self.namespace).context(no_client)?),
            directory: directory.clone(),
            meter: self.meter.meter()?,
            timeout: self.timeout.duration(),
            is_secure: listener.is_secure(),
        };
        let (service, listen) = (Service::new(options, &mut registry), listener.address());
        let (followed, stopping) = (directory.clone(), stop.clone());
        let is_ready = move || followed.is_ready() && !stopping.is_cancelled();
        let admin = super::admin::serve(self.admin_listen, registry, is_ready).await?;
        tracing::info!(%listen, %admin, version = env!("CARGO_PKG_VERSION"), "the management API is starting");

        if !self.watch_namespace.is_empty() {
            self.watch_namespace.push(self.namespace);
        }
        let cluster = Cluster::new(config).context(no_client)?;
        tokio::spawn(keygate_management::follow(cluster, directory, self.watch_namespace));
        listener.serve(service, self.shutdown.withdrawn_after(stop)).await;
        Ok(Exit::Done)
    }
}
