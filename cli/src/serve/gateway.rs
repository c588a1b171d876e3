use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use keygate_counters::UsageStorage;
use keygate_gateway::Options;
use keygate_snapshot::Period;
use prometheus_client::registry::Registry;
use tokio_util::sync::CancellationToken;

use super::duration_or_zero;
use super::proxy_flags::ProxyFlags;
use super::shutdown::ShutdownFlags;
use super::usage_flags::UsageFlags;
use crate::exit::Exit;
use crate::logging::Logging;
use crate::settings::OWN_NAMESPACE;

#[derive(clap::Args)]
pub(crate) struct Gateway {
    /// The namespace where keygate is installed
    #[arg(long, default_value = OWN_NAMESPACE, value_name = "NS")]
    namespace: String,
    /// Where to serve HTTP
    #[arg(long, default_value = "0.0.0.0:8080", value_name = "ADDR")]
    listen: SocketAddr,
    /// Where to serve /healthz, /readyz and /metrics
    #[arg(long, default_value = "0.0.0.0:9090", value_name = "ADDR")]
    admin_listen: SocketAddr,
    /// Respond with 503 once the snapshot has not been confirmed for this long. Default: never
    #[arg(long, value_name = "DURATION")]
    max_staleness: Option<Period>,
    #[command(flatten)]
    shutdown: ShutdownFlags,
    /// After that delay, how long open calls get to finish
    #[arg(long, default_value = "20s", value_name = "DURATION", value_parser = duration_or_zero)]
    drain_timeout: Duration,
    #[command(flatten)]
    logging: Logging,
    #[command(flatten)]
    proxy: ProxyFlags,
    #[command(flatten)]
    usage: UsageFlags,
}

impl Gateway {
    pub(crate) async fn run(self) -> anyhow::Result<Exit> {
        let _log = self.logging.start();
        let (stop, config) = (super::stop_signal()?, super::cluster_config()?);
        let adjust = |options: &mut Options| {
            options.max_staleness = self.max_staleness.map(Period::duration);
            options.shutdown_delay = self.shutdown.shutdown_delay;
            options.drain_timeout = self.drain_timeout;
        };
        let (mut registry, usage) = (Registry::default(), self.usage.is_on());
        let (mut gateway, authz) = self.proxy.bind(self.listen, adjust, &mut registry)?;
        if usage == Some(true) && gateway.record_usage(UsageStorage::InRedis).is_none() {
            tracing::info!("usage is not recorded, since there is no --redis-url to write it to");
        }
        self.usage.send_events(&mut gateway)?;
        let (feed, listen) = (gateway.feed(), gateway.address());
        let admin =
            super::admin::serve(self.admin_listen, registry, move || feed.is_ready()).await?;
        let authz = authz.map(tracing::field::display);
        tracing::info!(%listen, %admin, authz, version = env!("CARGO_PKG_VERSION"), "the gateway is starting");

        let identity = format!("{}-{:08x}", super::host_name(), rand::random::<u32>());
        let drained = CancellationToken::new();
        let following = keygate_gateway::follow(
            config,
            &self.namespace,
            &identity,
            gateway.feed(),
            drained.clone(),
        );
        let serving = async {
            let _drained = drained.drop_guard();
            anyhow::Ok(gateway.serve(stop).await?)
        };
        tokio::try_join!(
            async { following.await.context("cannot set up a Kubernetes client") },
            serving
        )?;
        Ok(Exit::Done)
    }
}
