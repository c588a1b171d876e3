//! Sends a visitor's request to the gateway, under one Api's path, and masks the subscription's
//! keys in the response.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, Method, StatusCode};
use keygate_snapshot::current::Entry;
use keygate_snapshot::{Key, Part, Path, Snapshot};
use tokio::sync::Semaphore;
use url::{Host, Url};

use crate::call::Call;
use crate::client;
use crate::directory::{Api, Catalogue, RouteStatus};
use crate::options::SetupError;
use crate::throttle::Throttle;

const MAX_BODY_BYTES: usize = 12 * 1024;
const MAX_HEADER_BYTES: usize = 4 * 1024;
const MAX_KEY_BYTES: usize = 256;
const CALLS_PER_MINUTE: u32 = 60;
const MAX_CONCURRENT_CALLS: usize = 64;

pub(crate) struct Console {
    client: reqwest::Client,
    url: Url,
    /// Whether every request to `url` reaches the gateway, whatever its `Host` header.
    is_direct: bool,
    throttle: Throttle,
    in_flight: Semaphore,
}

pub(crate) struct ConsoleResponse {
    pub status: StatusCode,
    pub time: Duration,
    pub headers: String,
    /// `None` if the body is not text.
    pub body: Option<String>,
    pub is_complete: bool,
}

/// Returns the full, normalised path to send, or `None` unless the gateway would route that path to
/// `api`.
pub(crate) fn path_within(
    catalogue: &Catalogue,
    api: &Api,
    host: &str,
    rest: &str,
) -> Option<String> {
    let entries = catalogue.apis.values().filter_map(|other| {
        let refused_hosts = match &other.route {
            Some(RouteStatus::Refused) => return None,
            Some(RouteStatus::Granted { refused_hosts }) => &refused_hosts[..],
            // It may get its route at any moment.
            None => &[],
        };
        let mut entry = other.spec.route(&other.name);
        entry.hosts.retain(|host| !refused_hosts.contains(host));
        Some(Entry::Api(Arc::new(entry)))
    });
    let routes = Snapshot::new(0, vec![Arc::new(Part::new(entries))], None);
    let full_path = format!("/{}{rest}", api.spec.path.trim_matches('/'));
    let path = Path::normalise(&full_path)?;
    let found = routes.catalog().find(host, &path).ok()?;
    (found.definition.name == api.name && api.route.is_some()).then(|| path.as_str().into())
}

pub(crate) struct Target<'a> {
    pub host: &'a str,
    /// From [`path_within`].
    pub path: &'a str,
    pub key_header: &'a str,
}

impl Console {
    pub(crate) fn new(gateway: Url, direct: Option<Url>) -> Result<Self, SetupError> {
        let is_internal_name = |name: &str| {
            name == "localhost" || name.trim_end_matches(".cluster.local").ends_with(".svc")
        };
        let is_direct = direct.is_some()
            || match gateway.host() {
                Some(Host::Domain(name)) => is_internal_name(name),
                Some(Host::Ipv4(address)) => address.is_loopback(),
                Some(Host::Ipv6(address)) => address.is_loopback(),
                None => false,
            };
        let url = direct.unwrap_or(gateway);
        let (throttle, in_flight) =
            (Throttle::new(CALLS_PER_MINUTE), Semaphore::new(MAX_CONCURRENT_CALLS));
        Ok(Self { client: client::new(true)?, url, is_direct, throttle, in_flight })
    }

    /// Whether the console may send a request for `host`. A publisher chooses an Api's hosts, and a
    /// shared load balancer could route such a host to another service.
    pub(crate) fn reaches(&self, host: &str) -> bool {
        self.is_direct || self.url.host_str() == Some(host)
    }

    /// An error is a message to show to the visitor.
    pub(crate) async fn send(
        &self,
        visitor: &str,
        target: Target<'_>,
        call: Call,
        keys: &[Key; 2],
    ) -> Result<ConsoleResponse, String> {
        if !self.throttle.admits(visitor) {
            return Err(format!(
                "The console sends {CALLS_PER_MINUTE} calls a minute for you. Wait a moment."
            ));
        }
        let _permit =
            self.in_flight.try_acquire().map_err(|_| "The console is busy. Try again.")?;
        if [Method::TRACE, Method::CONNECT].contains(&call.method) {
            return Err(format!("The console does not send {}.", call.method));
        }
        let url =
            format!("{}{}{}", self.url.as_str().trim_end_matches('/'), target.path, call.query);
        let mut request = self.client.request(call.method, url);
        for (name, value) in
            call.headers.iter().filter(|(name, _)| !name.eq_ignore_ascii_case(target.key_header))
        {
            request = request.header(name, value);
        }
        if self.url.host_str() != Some(target.host) {
            request = request.header(http::header::HOST, target.host);
        }
        if !call.body.is_empty() {
            request = request.body(call.body);
        }
        let started = Instant::now();
        let sent = request.header(target.key_header, keys[0].expose()).send().await;
        let mut response = sent.map_err(|error| match error.is_timeout() {
            true => format!("No answer came within {} seconds.", client::TIMEOUT.as_secs()),
            false => {
                tracing::warn!(
                    error = client::describe(error),
                    "the console cannot reach the gateway"
                );
                "The API could not be reached.".into()
            }
        })?;
        let (body, is_complete) =
            client::read_body(&mut response, MAX_BODY_BYTES + MAX_KEY_BYTES).await;
        let line = |(name, value): (_, &HeaderValue)| {
            format!("{name}: {}\n", String::from_utf8_lossy(value.as_bytes()))
        };
        let headers: String = response.headers().iter().map(line).collect();
        let text = String::from_utf8_lossy(&body);
        // A truncated body may end with part of a key, which masking would miss.
        let safe_bytes =
            if is_complete { text.len() } else { text.len().saturating_sub(MAX_KEY_BYTES) };
        Ok(ConsoleResponse {
            status: response.status(),
            time: started.elapsed(),
            headers: mask_keys(&headers, keys, MAX_HEADER_BYTES),
            body: (!text.contains('\0')).then(|| mask_keys(&text, keys, safe_bytes)),
            is_complete,
        })
    }
}

/// Returns at most `bytes` of `text`. Each key, in any letter case, is replaced with asterisks of
/// the same length.
fn mask_keys(text: &str, keys: &[Key; 2], bytes: usize) -> String {
    let (lower, mut shown) = (text.to_ascii_lowercase(), text.to_owned());
    for key in keys.iter().map(|key| key.expose().to_ascii_lowercase()) {
        for (at, _) in lower.match_indices(&key) {
            shown.replace_range(at..at + key.len(), &"*".repeat(key.len()));
        }
    }
    shown.truncate(shown.floor_char_boundary(bytes));
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_host_is_reached_only_over_a_direct_connection_to_the_gateway() {
        for (gateway, direct, reaches) in [
            ("https://api.example.com", None, false),
            ("http://192.0.2.1", None, false),
            ("https://orders.example.com", None, true),
            ("https://api.example.com", Some("http://keygate-gateway"), true),
            ("http://keygate-gateway.keygate-system.svc", None, true),
            ("http://127.0.0.1:8080", None, true),
        ] {
            let console =
                Console::new(gateway.parse().unwrap(), direct.map(|url| url.parse().unwrap()));
            assert_eq!(console.unwrap().reaches("orders.example.com"), reaches, "{gateway}");
        }
    }
}
