//! Sends a visitor's call to the gateway, under one Api's path, and keeps the key out of the answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, Method, StatusCode};
use keygate_snapshot::current::{ApiEntry, Entry, Inbound, Policies};
use keygate_snapshot::{Key, Part, Path, Snapshot};
use tokio::sync::Semaphore;
use url::{Host, Url};

use crate::call::Call;
use crate::client;
use crate::directory::{Api, Catalogue};
use crate::options::Error;
use crate::throttle::Throttle;

const MOST_BYTES: usize = 12 * 1024;
const MOST_HEADER_BYTES: usize = 4 * 1024;
const LONGEST_KEY: usize = 256;
const CALLS_A_MINUTE: u32 = 60;
const AT_ONCE: usize = 64;

pub(crate) struct Console {
    client: reqwest::Client,
    url: Url,
    /// Whether all that answers at `url` is the gateway, whatever the `Host`.
    is_direct: bool,
    throttle: Throttle,
    under_way: Semaphore,
}

pub(crate) struct Answer {
    pub status: StatusCode,
    pub time: Duration,
    pub headers: String,
    /// `None` if it is not text.
    pub body: Option<String>,
    pub is_whole: bool,
}

pub(crate) fn filters_addresses(policies: &Policies) -> bool {
    let goes_by_address = |text: &String| text.contains("clientIp");
    policies.inbound.iter().any(|item| match &item.policy {
        Inbound::IpFilter(_) => true,
        Inbound::SetVariable(variable) if goes_by_address(&variable.expression) => true,
        _ => item.when.as_ref().is_some_and(goes_by_address),
    })
}

/// The whole path to send, in normal form, if the gateway would give it to `api` and to no other.
pub(crate) fn path_within(
    catalogue: &Catalogue,
    api: &Api,
    host: &str,
    rest: &str,
) -> Option<String> {
    let own = api.spec.path.trim_matches('/');
    let has_lost_to_it = |other: &Api| {
        other.name != api.name
            && other.has_conflict
            && other.spec.path.trim_matches('/').eq_ignore_ascii_case(own)
    };
    let entries =
        catalogue.apis.values().filter(|a| a.holds_a_route && !has_lost_to_it(a)).map(|api| {
            let mut entry = ApiEntry::new(api.name.clone(), String::new(), api.spec.timeout);
            entry.path = api.spec.path.trim_matches('/').into();
            entry.hosts = api
                .spec
                .hosts
                .iter()
                .map(|h| h.trim_end_matches('.').to_ascii_lowercase())
                .collect();
            Entry::Api(Arc::new(entry))
        });
    let routes = Snapshot::new(0, vec![Arc::new(Part::new(entries))], None);
    let written = format!("/{own}{rest}");
    let path = Path::normalise(&written)?;
    let found = routes.catalog().find(host, &path).ok()?;
    (found.definition.name == api.name && !api.has_conflict).then(|| path.as_str().into())
}

pub(crate) struct Target<'a> {
    pub host: &'a str,
    /// From [`path_within`].
    pub path: &'a str,
    pub key_header: &'a str,
}

impl Console {
    pub(crate) fn new(gateway: Url, direct: Option<Url>) -> Result<Self, Error> {
        let is_own_name = |name: &str| {
            name == "localhost" || name.trim_end_matches(".cluster.local").ends_with(".svc")
        };
        let is_direct = direct.is_some()
            || match gateway.host() {
                Some(Host::Domain(name)) => is_own_name(name),
                Some(Host::Ipv4(address)) => address.is_loopback(),
                Some(Host::Ipv6(address)) => address.is_loopback(),
                None => false,
            };
        let url = direct.unwrap_or(gateway);
        let (throttle, under_way) = (Throttle::new(CALLS_A_MINUTE), Semaphore::new(AT_ONCE));
        Ok(Self { client: client::new(true)?, url, is_direct, throttle, under_way })
    }

    /// A publisher chooses an Api's hosts, and a shared load balancer could take one for another service.
    pub(crate) fn reaches(&self, host: &str) -> bool {
        self.is_direct || self.url.host_str() == Some(host)
    }

    /// An error is a sentence for the visitor.
    pub(crate) async fn send(
        &self,
        visitor: &str,
        to: Target<'_>,
        call: Call,
        keys: &[Key; 2],
    ) -> Result<Answer, String> {
        if !self.throttle.admits(visitor) {
            return Err(format!(
                "The console sends {CALLS_A_MINUTE} calls a minute for you. Wait a moment."
            ));
        }
        let _turn = self.under_way.try_acquire().map_err(|_| "The console is busy. Try again.")?;
        if [Method::TRACE, Method::CONNECT].contains(&call.method) {
            return Err(format!("The console does not send {}.", call.method));
        }
        let url = format!("{}{}{}", self.url.as_str().trim_end_matches('/'), to.path, call.query);
        let mut request = self.client.request(call.method, url);
        for (name, value) in
            call.headers.iter().filter(|(name, _)| !name.eq_ignore_ascii_case(to.key_header))
        {
            request = request.header(name, value);
        }
        if self.url.host_str() != Some(to.host) {
            request = request.header(http::header::HOST, to.host);
        }
        if !call.body.is_empty() {
            request = request.body(call.body);
        }
        let started = Instant::now();
        let sent = request.header(to.key_header, keys[0].expose()).send().await;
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
        let (body, is_whole) = client::read(&mut response, MOST_BYTES + LONGEST_KEY).await;
        let line = |(name, value): (_, &HeaderValue)| {
            format!("{name}: {}\n", String::from_utf8_lossy(value.as_bytes()))
        };
        let headers: String = response.headers().iter().map(line).collect();
        let text = String::from_utf8_lossy(&body);
        // An answer that was cut off may end in the middle of a key.
        let sound = if is_whole { text.len() } else { text.len().saturating_sub(LONGEST_KEY) };
        Ok(Answer {
            status: response.status(),
            time: started.elapsed(),
            headers: hidden(&headers, keys, MOST_HEADER_BYTES),
            body: (!text.contains('\0')).then(|| hidden(&text, keys, sound)),
            is_whole,
        })
    }
}

/// At most `bytes` of `text`, with each key, in any letter case, under as many asterisks.
fn hidden(text: &str, keys: &[Key; 2], bytes: usize) -> String {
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
    fn another_host_is_named_only_to_an_address_that_is_the_gateways_own() {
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
