//! The gateway's flags, which `dev` takes too.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use ipnet::IpNet;
use keygate_gateway::{Gateway, Limits, Options, Redis, Tls};
use keygate_snapshot::Period;
use keygate_snapshot::policy::parse_network;
use prometheus_client::registry::Registry;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Link-local addresses, where clouds serve a machine's credentials.
const LINK_LOCAL: &str = "169.254.0.0/16,fe80::/10,fd00:ec2::254";

#[derive(clap::Args)]
pub(super) struct ProxyFlags {
    /// Worker threads. Default: one for each available core
    #[arg(long, value_name = "N")]
    workers: Option<NonZeroUsize>,
    /// A JSON line on standard output for each call
    #[arg(long, default_value = "on", value_parser = ["on", "off"])]
    access_log: String,
    /// The most metric series by subscription and key slot; further subscriptions count as "other"
    #[arg(long, default_value_t = 4000, value_name = "N")]
    max_subscription_series: usize,
    /// A proxy whose X-Forwarded-* headers are trusted
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = parse_network)]
    trusted_proxy: Vec<IpNet>,
    /// A range that backends and token issuers may not be in. Giving any replaces the default
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = parse_network)]
    #[arg(default_value = LINK_LOCAL)]
    deny_range: Vec<IpNet>,
    /// Like --deny-range, but adds to the default
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = parse_network)]
    extra_deny_range: Vec<IpNet>,
    /// Connect to this address and port for a backend with this host name
    #[arg(long, value_name = "HOST=ADDR", value_delimiter = ',', value_parser = fixed_address)]
    resolve: Vec<(String, SocketAddr)>,
    /// Where to answer Envoy, nginx and Traefik, which ask whether a call may pass. This port
    /// believes what it is told, so let only them reach it
    #[arg(long, value_name = "ADDR")]
    authz_listen: Option<SocketAddr>,

    /// Where to serve HTTPS
    #[arg(long, value_name = "ADDR", help_heading = "TLS", requires_all = ["tls_cert", "tls_key"])]
    tls_listen: Option<SocketAddr>,
    /// The certificate chain, as PEM. It is read again when it changes
    #[arg(long, value_name = "FILE", help_heading = "TLS", requires = "tls_listen")]
    tls_cert: Option<PathBuf>,
    /// The private key, as PEM
    #[arg(long, value_name = "FILE", help_heading = "TLS", requires = "tls_listen")]
    tls_key: Option<PathBuf>,
    /// Ask TLS clients for a certificate, for validateClientCertificate. A client may have none
    #[arg(long, help_heading = "TLS", requires = "tls_listen")]
    tls_client_certificates: bool,
    /// Take the caller's certificate from a trusted proxy's Client-Cert header (RFC 9440). The
    /// proxy has to remove any that its own client sends
    #[arg(long, help_heading = "TLS", requires = "trusted_proxy")]
    client_cert_header: bool,

    /// Redis or Valkey, to share counters: redis://:PASSWORD@HOST:6379/0, or rediss:// for TLS.
    /// Redis Cluster is detected. For Sentinel:
    /// redis+sentinel://:PASSWORD@HOST:26379,HOST:26379/NAME
    #[arg(long, value_name = "URL", help_heading = "Redis")]
    redis_url: Option<String>,
    /// The CA certificate to trust for rediss://, as PEM. Default: the system's
    #[arg(long, value_name = "FILE", help_heading = "Redis", requires = "redis_url")]
    redis_ca_file: Option<PathBuf>,
    /// How long a call waits for Redis
    #[arg(long, default_value_t = 250, value_name = "MS", help_heading = "Redis")]
    redis_timeout_ms: u64,
    /// While Redis is unavailable, count limited calls in this process or refuse them with 503
    #[arg(long, default_value = "local", value_parser = ["local", "refuse"], help_heading = "Redis")]
    redis_fallback: String,

    #[command(flatten)]
    limits: LimitFlags,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
struct LimitFlags {
    /// The size of a request's head (431)
    #[arg(long, default_value_t = 65536, value_name = "BYTES", value_parser = value_parser!(u32).range(1024..=400_000))]
    max_header_bytes: u32,
    /// Headers in a request (431)
    #[arg(long, default_value_t = 100, value_name = "N", value_parser = value_parser!(u16).range(1..=10_000))]
    max_headers: u16,
    /// The length of a path and query (414)
    #[arg(long, default_value_t = 16384, value_name = "BYTES")]
    max_url_bytes: u16,
    /// Client connections (503)
    #[arg(long, default_value_t = 16384, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    max_connections: u32,
    /// Concurrent streams on an HTTP/2 connection
    #[arg(long, default_value_t = 128, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    max_streams: u32,
    /// Calls in progress to one Api (503)
    #[arg(long, default_value_t = 4096, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_calls_per_api: u64,
    /// The memory that connections and calls may hold together (503)
    #[arg(long, default_value_t = 256, value_name = "MIB", value_parser = value_parser!(u32).range(1..))]
    traffic_memory_mib: u32,
    /// The memory that cached responses may take; 0 turns the cache off
    #[arg(long, default_value_t = 64, value_name = "MIB")]
    cache_mib: u32,
    /// In-process counters by subscription, and as many again by owner and by client address
    #[arg(long, default_value_t = 500_000, value_name = "N")]
    max_counters: usize,
    /// The time to send a request's head (408)
    #[arg(long, default_value = "10s", value_name = "DURATION")]
    header_timeout: Period,
    /// How long a connection with no call stays open
    #[arg(long, default_value = "75s", value_name = "DURATION")]
    idle_timeout: Period,
    /// How long a connection with an open call may transfer no bytes
    #[arg(long, default_value = "1h", value_name = "DURATION")]
    stream_idle_timeout: Period,
}

impl ProxyFlags {
    /// Binds a gateway with these flags, whose options `adjust` may change first. Also returns where
    /// it answers other proxies.
    pub(super) fn bind(
        self,
        listen: SocketAddr,
        adjust: impl FnOnce(&mut Options),
        registry: &mut Registry,
    ) -> anyhow::Result<(Gateway, Option<SocketAddr>)> {
        let [traffic, cache] = [self.limits.traffic_memory_mib, self.limits.cache_mib]
            .map(|mib| (mib as usize).saturating_mul(1 << 20));
        let Self { authz_listen, tls_client_certificates, client_cert_header, .. } = self;
        let mut options = self.options(listen);
        adjust(&mut options);
        let mut gateway =
            Gateway::bind(options, registry)?.with_traffic_memory(traffic).with_cache_memory(cache);
        gateway.take_client_certificates(tls_client_certificates, client_cert_header);
        // A cluster may give these variables to every pod, so one that does not fit stops no gateway.
        match gateway.send_traces(&|name| std::env::var(name).ok()) {
            Ok(true) => tracing::info!("traces are sent by OTLP"),
            Ok(false) => {}
            Err(why) => tracing::error!("no traces are sent: {why}"),
        }
        let authz = authz_listen.map(|address| gateway.listen_for_checks(address)).transpose()?;
        Ok((gateway, authz))
    }

    fn denied_ranges(&self) -> Vec<IpNet> {
        [&self.deny_range[..], &self.extra_deny_range].concat()
    }

    /// Options for a gateway that stops at once and never goes stale.
    fn options(self, listen: SocketAddr) -> Options {
        // A call takes two file descriptors, and the usual soft limit is 1024.
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).ok();
        let denied_ranges = self.denied_ranges();
        if let open @ [_, ..] = &open_link_local(&denied_ranges)[..] {
            tracing::warn!(
                "--deny-range has replaced the default, so Apis may reach {}, where clouds serve \
                 credentials; use --extra-deny-range to add to the default",
                open.join(", ")
            );
        }
        let tls = self.tls_listen.zip(self.tls_cert.zip(self.tls_key));
        let cores = || std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        let limits = self.limits;
        Options {
            listen,
            tls: tls.map(|(listen, (certificate, key))| Tls { listen, certificate, key }),
            workers: self.workers.unwrap_or_else(cores),
            limits: Limits {
                header_bytes: limits.max_header_bytes,
                headers: limits.max_headers.into(),
                url_bytes: limits.max_url_bytes.into(),
                connections: limits.max_connections,
                streams: limits.max_streams,
                calls_per_api: limits.max_calls_per_api,
                counters: limits.max_counters,
                header_timeout: limits.header_timeout.duration(),
                idle_timeout: limits.idle_timeout.duration(),
                stream_idle_timeout: limits.stream_idle_timeout.duration(),
            },
            trusted_proxies: self.trusted_proxy,
            denied_ranges,
            resolve: self.resolve,
            stand_in: None,
            redis: self.redis_url.map(|url| Redis {
                url,
                ca_file: self.redis_ca_file,
                timeout: Duration::from_millis(self.redis_timeout_ms),
                required: self.redis_fallback == "refuse",
            }),
            access_log: self.access_log == "on",
            max_subscription_series: self.max_subscription_series,
            max_staleness: None,
            shutdown_delay: Duration::ZERO,
            drain_timeout: Duration::ZERO,
        }
    }
}

fn open_link_local(denied: &[IpNet]) -> Vec<&'static str> {
    let denied = IpNet::aggregate(&denied.to_vec());
    let is_denied = |range: IpNet| denied.iter().any(|wider| wider.contains(&range));
    LINK_LOCAL.split(',').filter(|range| !parse_network(range).is_ok_and(is_denied)).collect()
}

fn fixed_address(text: &str) -> Result<(String, SocketAddr), &'static str> {
    let parsed = text.split_once('=').and_then(|(host, to)| Some((host.into(), to.parse().ok()?)));
    parsed.ok_or("write it like weather.default.svc=127.0.0.1:8081")
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command, FromArgMatches};

    use super::*;

    #[test]
    fn link_local_addresses_are_denied_unless_other_ranges_are_given() {
        let denies = |flags: &[&str], address: &str| {
            let command = ProxyFlags::augment_args(Command::new("keygate").no_binary_name(true));
            let flags = ProxyFlags::from_arg_matches(&command.get_matches_from(flags)).unwrap();
            let address: std::net::IpAddr = address.parse().unwrap();
            flags.denied_ranges().iter().any(|range| range.contains(&address))
        };
        let addresses = ["169.254.169.254", "fe80::1", "fd00:ec2::254", "10.0.0.1"];
        assert_eq!(addresses.map(|address| denies(&[], address)), [true, true, true, false]);
        let given = ["--deny-range=10.0.0.0/8"];
        assert_eq!(addresses.map(|address| denies(&given, address)), [false, false, false, true]);
        let added = ["--extra-deny-range=10.0.0.0/8"];
        assert_eq!(addresses.map(|address| denies(&added, address)), [true; 4]);
    }

    #[test]
    fn link_local_ranges_that_are_left_open_are_found() {
        let open = |denied: &str| {
            open_link_local(
                &denied.split(',').map(|range| parse_network(range).unwrap()).collect::<Vec<_>>(),
            )
        };
        assert_eq!(open(LINK_LOCAL), [""; 0]);
        assert_eq!(open("169.254.0.0/17,169.254.128.0/17,fc00::/7"), ["fe80::/10"]);
        assert_eq!(open("169.254.1.0/24,::/0"), ["169.254.0.0/16"]);
    }
}
