//! Where a gateway's usage goes, and where the portal and the management API read it.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow};
use keygate_counters::{Meter, Redis};
use keygate_gateway::Gateway;
use keygate_snapshot::Period;
use url::Url;

#[derive(clap::Args)]
#[command(next_help_heading = "Usage")]
pub(super) struct UsageFlags {
    /// Write each subscription's usage by day to Redis, for the portal and for reports. Default: off, and dev keeps it in memory
    #[arg(long, value_parser = ["on", "off"], num_args = 0..=1, default_missing_value = "on")]
    usage: Option<String>,
    /// Post usage here, as batches of CloudEvents. This needs neither --usage nor Redis
    #[arg(long, value_name = "URL", hide_env_values = true)]
    usage_events_url: Option<String>,
    /// A file with the bearer token for that URL. It is read again for each batch
    #[arg(long, value_name = "FILE", requires = "usage_events_url")]
    usage_events_token_file: Option<PathBuf>,
    /// The time between two rounds of events
    #[arg(long, default_value = "10s", value_name = "DURATION")]
    usage_events_interval: Period,
}

impl UsageFlags {
    pub(super) fn is_on(&self) -> Option<bool> {
        self.usage.as_ref().map(|usage| usage == "on")
    }

    pub(super) fn send_events(self, gateway: &mut Gateway) -> anyhow::Result<()> {
        let Some(url) = self.usage_events_url else { return Ok(()) };
        // The URL may hold a secret, so no error quotes it.
        let url =
            Url::parse(url.trim()).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let url =
            url.context("--usage-events-url: write a URL that starts with http:// or https://")?;
        let interval = self.usage_events_interval.duration();
        let started = gateway.send_usage_events(url, self.usage_events_token_file, interval);
        started.map_err(|why| anyhow!("cannot send usage events: {why}"))
    }
}

#[derive(clap::Args)]
pub(super) struct MeterFlags {
    /// The gateways' Redis, to show usage
    #[arg(long, value_name = "URL")]
    redis_url: Option<String>,
    /// The CA certificate to trust for rediss://, as PEM. Default: the system's
    #[arg(long, value_name = "FILE", requires = "redis_url")]
    redis_ca_file: Option<PathBuf>,
}

impl MeterFlags {
    pub(super) fn meter(self) -> anyhow::Result<Option<Meter>> {
        let Some(url) = self.redis_url else { return Ok(None) };
        let redis =
            Redis { url, ca_file: self.redis_ca_file, timeout: Duration::ZERO, required: false };
        Meter::of_redis(&redis)
            .map(Some)
            .map_err(|why| anyhow!("cannot use the Redis settings: {why}"))
    }
}
