//! Sends a visitor's request to the gateway, under one Api's path, and masks the subscription's
//! keys in the response.

mod content;

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderValue, Method, StatusCode};
use keygate_snapshot::current::Entry;
use keygate_snapshot::{Key, Part, Path, Snapshot};
use tokio::sync::Semaphore;
use url::{Host, Url};

use self::content::mask_keys;
pub(crate) use self::content::{Content, MAX_BODY_BYTES};
use crate::call::{Call, CallBody, multipart};
use crate::client::{self, Ending};
use crate::directory::{Api, Catalogue, RouteStatus};
use crate::options::SetupError;
use crate::text::truncate;
use crate::throttle::Throttle;

const MAX_HEADER_CHARS: usize = 8 * 1024;
const CALLS_PER_MINUTE: u32 = 60;
const MAX_CONCURRENT_CALLS: usize = 64;

pub(crate) const MAY_HAVE_TAKEN_EFFECT: &str =
    "The call may have taken effect. Check that before you send it again.";

/// An error is a message to show to the visitor.
pub(crate) type ConsoleResult = Result<Arc<ConsoleResponse>, String>;

pub(crate) struct Console {
    client: reqwest::Client,
    url: Url,
    /// Whether every request to `url` reaches the gateway, whatever its `Host` header.
    is_direct: bool,
    throttle: Throttle,
    in_flight: Semaphore,
    /// The last calls that must not be sent twice, by their IDs. The newest is last.
    recent: Mutex<VecDeque<(String, SharedResult)>>,
}

type SharedResult = Shared<BoxFuture<'static, ConsoleResult>>;

pub(crate) struct ConsoleResponse {
    pub status: StatusCode,
    pub time: Duration,
    pub headers: String,
    pub content: Content,
    pub ending: Ending,
    /// The bytes that were read, and the body's length if the response has stated it.
    pub bytes_read: u64,
    pub length: Option<u64>,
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

pub(crate) struct Target {
    pub host: String,
    /// From [`path_within`].
    pub path: String,
    pub key_header: String,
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
        Ok(Self {
            client: client::new(true)?,
            url,
            is_direct,
            throttle,
            in_flight,
            recent: Mutex::default(),
        })
    }

    /// Whether the console may send a request for `host`. A publisher chooses an Api's hosts, and a
    /// shared load balancer could route such a host to another service.
    pub(crate) fn reaches(&self, host: &str) -> bool {
        self.is_direct || self.url.host_str() == Some(host)
    }

    /// Counts one of the visitor's calls. An error is a message to show to the visitor.
    pub(crate) fn admit(&self, visitor: &str) -> Result<(), String> {
        self.throttle.admits(visitor).then_some(()).ok_or_else(|| {
            format!("The console sends {CALLS_PER_MINUTE} calls a minute for you. Wait a moment.")
        })
    }

    /// Runs `sending`, unless a call with this `id` was sent lately, whose result is then returned.
    /// A second click makes the browser drop the first request, so the call runs in its own task.
    pub(crate) fn once(
        &self,
        id: String,
        sending: impl Future<Output = ConsoleResult> + Send + 'static,
    ) -> SharedResult {
        let mut recent = self.recent.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some((_, result)) = recent.iter().find(|(earlier, _)| *earlier == id) {
            return result.clone();
        }
        let task = tokio::spawn(sending);
        let result = task.map(|ended| ended.unwrap_or(Err(MAY_HAVE_TAKEN_EFFECT.into())));
        let result = result.boxed().shared();
        if recent.len() == MAX_CONCURRENT_CALLS {
            recent.pop_front();
        }
        recent.push_back((id, result.clone()));
        result
    }

    pub(crate) async fn send(&self, target: Target, call: Call, keys: &[Key; 2]) -> ConsoleResult {
        let _permit =
            self.in_flight.try_acquire().map_err(|_| "The console is busy. Try again.")?;
        if [Method::TRACE, Method::CONNECT].contains(&call.method) {
            return Err(format!("The console does not send {}.", call.method));
        }
        let (is_safe, started) = (call.method.is_safe(), Instant::now());
        let sent = self.request(&target, call).header(&target.key_header, keys[0].expose()).send();
        let mut response = sent.await.map_err(|error| describe_failure(error, is_safe))?;
        let length = response.content_length();
        let (body, ending) = client::read_body(&mut response, MAX_BODY_BYTES).await;
        let line = |(name, value): (_, &HeaderValue)| {
            format!("{name}: {}\n", String::from_utf8_lossy(value.as_bytes()))
        };
        let headers = mask_keys(response.headers().iter().map(line).collect(), keys);
        let (bytes_read, time) = (body.len() as u64, started.elapsed());
        let (content, ending) = Content::read(response.headers(), body, ending, keys);
        let (status, headers) = (response.status(), truncate(&headers, MAX_HEADER_CHARS).into());
        Ok(Arc::new(ConsoleResponse { status, time, headers, content, ending, bytes_read, length }))
    }

    fn request(&self, target: &Target, call: Call) -> reqwest::RequestBuilder {
        let url =
            format!("{}{}{}", self.url.as_str().trim_end_matches('/'), target.path, call.query);
        let mut request = self.client.request(call.method, url);
        for (name, value) in
            call.headers.iter().filter(|(name, _)| !name.eq_ignore_ascii_case(&target.key_header))
        {
            request = request.header(name, value);
        }
        if self.url.host_str() != Some(&target.host) {
            request = request.header(HOST, &target.host);
        }
        match call.body {
            CallBody::Empty => request,
            CallBody::Text(text) => request.body(text),
            CallBody::Multipart(parts) => {
                let (content_type, body) = multipart::encode(&parts);
                request.header(CONTENT_TYPE, content_type).body(body)
            }
        }
    }
}

/// Tells the visitor why no response came.
fn describe_failure(error: reqwest::Error, is_safe: bool) -> String {
    let (was_sent, is_timeout) = (!error.is_connect() && !error.is_builder(), error.is_timeout());
    if !was_sent || !is_timeout {
        tracing::warn!(error = client::describe(error), "the console cannot reach the gateway");
    }
    let what = match (was_sent, is_timeout) {
        (false, _) => return "The API could not be reached, so nothing was sent.".into(),
        (true, true) => format!("No answer came within {} seconds.", client::TIMEOUT.as_secs()),
        (true, false) => "The connection broke before an answer came.".into(),
    };
    if is_safe { what } else { format!("{what} {MAY_HAVE_TAKEN_EFFECT}") }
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
