//! Who is calling. Forwarding headers count only if a trusted proxy sent them.

use std::borrow::Cow;
use std::net::IpAddr;
use std::rc::Rc;

use http::{HeaderMap, HeaderValue, Method};
use keygate_policy::Facts;
use keygate_snapshot::Denial;

use super::additions::Additions;
use super::forwarded::{self, FOR, HOST, PROTO};
use super::timer::Timer;
use crate::activity::Activity;
use crate::worker::Worker;

/// The other end of a connection.
pub(crate) struct Client {
    pub worker: Rc<Worker>,
    pub activity: Rc<Activity>,
    pub peer: IpAddr,
    pub(super) timer: Timer,
    pub(super) peer_text: String,
    trusted: bool,
    tls: bool,
}

/// Who made one call: the client itself, or the client of a trusted proxy.
#[derive(Clone, Copy)]
pub(super) struct Caller {
    /// `None` if a trusted proxy gave an address that cannot be parsed.
    pub address: Option<IpAddr>,
    pub scheme: &'static str,
}

impl Caller {
    /// What policies know of the call before it has been routed.
    pub(super) fn facts(self, method: Method, host: HeaderValue, now: i64) -> Facts {
        Facts::new(method, self.scheme, host, self.address, now)
    }
}

/// The gateway's address, as the caller knows it.
pub(super) struct PublicOrigin {
    pub scheme: &'static str,
    pub host: HeaderValue,
}

impl Client {
    pub(crate) fn new(peer: IpAddr, tls: bool, activity: Rc<Activity>, worker: Rc<Worker>) -> Self {
        let peer = peer.to_canonical();
        let trusted = worker.shared.options.trusted_proxies.iter().any(|net| net.contains(&peer));
        let peer_text = peer.to_string();
        Self { worker, activity, timer: Timer::default(), peer, peer_text, trusted, tls }
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.trusted
    }

    pub(super) fn caller(&self, headers: &HeaderMap) -> Caller {
        let proxies = &self.worker.shared.options.trusted_proxies;
        let (address, is_secure) = match self.trusted {
            true => (
                forwarded::address(self.peer, headers, proxies),
                forwarded::is_secure(headers, proxies),
            ),
            false => (Some(self.peer), None),
        };
        Caller { address, scheme: if is_secure.unwrap_or(self.tls) { "https" } else { "http" } }
    }

    /// Sets `X-Forwarded-*`. Any such headers from an untrusted client have been removed already.
    pub(super) fn add_forwarding_headers(
        &self,
        headers: &mut HeaderMap,
        additions: &mut Additions,
        caller: Caller,
        host: &HeaderValue,
    ) -> Result<PublicOrigin, Denial> {
        let (mut hops, mut host) = (Cow::Borrowed(self.peer_text.as_bytes()), host.clone());
        if self.trusted {
            let proxies = &self.worker.shared.options.trusted_proxies;
            host = forwarded::host(headers, proxies).unwrap_or(host);
            let named_elsewhere =
                caller.address.filter(|a| *a != self.peer && !headers.contains_key(FOR));
            let named_elsewhere = named_elsewhere.map(|address| address.to_string());
            let earlier = headers.get_all(FOR).iter().map(HeaderValue::as_bytes);
            let all: Vec<_> = named_elsewhere
                .iter()
                .map(String::as_bytes)
                .chain(earlier)
                .chain([&*hops])
                .collect();
            hops = all.join(&b", "[..]).into();
            headers.remove(FOR);
            headers.remove(PROTO);
        }
        additions.add(headers, &FOR, &hops)?;
        additions.add(headers, &PROTO, caller.scheme.as_bytes())?;
        if !self.trusted || !headers.contains_key(HOST) {
            additions.add(headers, &HOST, host.as_bytes())?;
        }
        let with_port = self.trusted.then(|| forwarded::with_port(&host, headers)).flatten();
        Ok(PublicOrigin { scheme: caller.scheme, host: with_port.unwrap_or(host) })
    }
}
