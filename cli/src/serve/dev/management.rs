//! The management API under `dev`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use keygate_counters::Meter;
use keygate_management::{Local, Options, Service, SharedDirectory};
use keygate_store::Store;
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;

use crate::output;
use crate::serve::management::Listener;

const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[command(next_help_heading = "Management API")]
pub(super) struct ManagementFlags {
    /// Where to serve Azure's REST API for subscriptions, on loopback and to any bearer token. Default: nowhere
    #[arg(long, value_name = "ADDR")]
    management_listen: Option<SocketAddr>,
    /// Its certificate chain, as PEM. Default: that of --tls-cert, or else plain HTTP
    #[arg(long, value_name = "FILE", requires_all = ["management_listen", "management_tls_key"])]
    management_tls_cert: Option<PathBuf>,
    /// Its private key, as PEM
    #[arg(long, value_name = "FILE", requires = "management_tls_cert")]
    management_tls_key: Option<PathBuf>,
}

impl ManagementFlags {
    /// Serves in the background, if that is asked for. The result has to be told of every change.
    pub(super) async fn start(
        self,
        gateway_certificate: Option<(PathBuf, PathBuf)>,
        (store, meter): (Arc<dyn Store>, Option<Meter>),
        registry: &mut Registry,
        stop: CancellationToken,
    ) -> anyhow::Result<Option<Arc<Local>>> {
        let Some(address) = self.management_listen else { return Ok(None) };
        ensure!(
            address.ip().is_loopback(),
            "--management-listen: dev gives keys to any token; write a loopback address, like 127.0.0.1:{}",
            address.port()
        );
        let certificate =
            self.management_tls_cert.zip(self.management_tls_key).or(gateway_certificate);
        let listener = Listener::bind(address, certificate).await?.only_for_this_machine();
        let (directory, is_secure) = (SharedDirectory::default(), listener.is_secure());
        let backend = Arc::new(Local::new(store, directory.clone()));
        let options =
            Options { backend: backend.clone(), directory, meter, timeout: TIMEOUT, is_secure };
        let scheme = if is_secure { "https" } else { "http" };
        output::print(format!("The management API is at {scheme}://{}", listener.address()));
        tokio::spawn(listener.serve(Service::new(options, registry), stop));
        Ok(Some(backend))
    }
}
