use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use keygate_counters::Redis;

/// How a gateway runs. `keygate gateway --help` describes each setting.
pub struct Options {
    pub listen: SocketAddr,
    pub tls: Option<Tls>,
    pub workers: NonZeroUsize,
    pub limits: Limits,
    pub trusted_proxies: Vec<IpNet>,
    pub denied_ranges: Vec<IpNet>,
    /// Backend host names that resolve to a fixed address and port.
    pub resolve: Vec<(String, SocketAddr)>,
    /// A plain HTTP server that gets the requests for every backend.
    pub stand_in: Option<SocketAddr>,
    pub redis: Option<Redis>,
    pub access_log: bool,
    pub max_subscription_series: usize,
    pub max_staleness: Option<Duration>,
    pub shutdown_delay: Duration,
    pub drain_timeout: Duration,
}

pub struct Tls {
    pub listen: SocketAddr,
    pub certificate: PathBuf,
    pub key: PathBuf,
}

pub struct Limits {
    pub header_bytes: u32,
    pub headers: usize,
    pub url_bytes: usize,
    pub connections: u32,
    pub streams: u32,
    pub calls_per_api: u64,
    pub counters: usize,
    pub header_timeout: Duration,
    pub idle_timeout: Duration,
    pub stream_idle_timeout: Duration,
}
