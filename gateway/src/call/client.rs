//! Who is calling. Forwarding headers count only if a trusted proxy sent them.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;

use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

use super::timer::Timer;
use crate::listener::Activity;
use crate::worker::Worker;

const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

/// The other end of a connection.
pub(crate) struct Client {
    pub worker: Rc<Worker>,
    pub activity: Rc<Activity>,
    pub peer: IpAddr,
    pub(super) timer: Timer,
    peer_text: HeaderValue,
    trusted: bool,
    tls: bool,
}

impl Client {
    pub(crate) fn new(peer: IpAddr, tls: bool, activity: Rc<Activity>, worker: Rc<Worker>) -> Self {
        let peer = peer.to_canonical();
        let trusted = worker.shared.options.trusted_proxies.iter().any(|net| net.contains(&peer));
        let peer_text = peer.to_string().parse().unwrap_or(HeaderValue::from_static("unknown"));
        Self { worker, activity, timer: Timer::default(), peer, peer_text, trusted, tls }
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.trusted
    }

    /// `None` if a trusted proxy named the client in a way that cannot be read.
    pub(super) fn address(&self, headers: &HeaderMap) -> Option<IpAddr> {
        if !self.trusted {
            return Some(self.peer);
        }
        behind(self.peer, headers, &self.worker.shared.options.trusted_proxies)
    }

    pub(super) fn scheme(&self, headers: &HeaderMap) -> &'static str {
        let forwarded = self.trusted.then(|| headers.get(PROTO)).flatten();
        let is_https =
            |proto: &HeaderValue| proto.as_bytes().to_ascii_lowercase().starts_with(b"https");
        if forwarded.map_or(self.tls, is_https) { "https" } else { "http" }
    }

    /// Sets `X-Forwarded-*`. What an untrusted client sent has been removed already.
    pub(super) fn introduce(
        &self,
        headers: &mut HeaderMap,
        scheme: &'static str,
        host: HeaderValue,
    ) {
        let mut hops = self.peer_text.clone();
        if self.trusted {
            let all: Vec<_> =
                headers.get_all(FOR).iter().chain([&hops]).map(HeaderValue::as_bytes).collect();
            hops = HeaderValue::from_bytes(&all.join(&b", "[..])).unwrap_or(hops);
        }
        headers.insert(FOR, hops);
        headers.insert(PROTO, HeaderValue::from_static(scheme));
        headers.entry(HOST).or_insert(host);
    }
}

/// Walks back through the proxies. Whatever comes before the first stranger, that one wrote.
fn behind(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> Option<IpAddr> {
    let lines = headers.get_all(FOR).into_iter().rev();
    let mut address = peer;
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b',')) {
        let hop = str::from_utf8(hop).ok()?.trim();
        let with_port = || hop.parse().ok().map(|with_port: SocketAddr| with_port.ip());
        address = hop.parse().ok().or_else(with_port)?.to_canonical();
        if !trusted.iter().any(|net| net.contains(&address)) {
            break;
        }
    }
    Some(address)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_the_last_hop_that_is_not_a_trusted_proxy() {
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        for (lines, client) in [
            (&[][..], Some("10.0.0.1")),
            (&["192.0.2.1"], Some("192.0.2.1")),
            (&["junk, 198.51.100.9, 192.0.2.1, 10.0.0.2"], Some("192.0.2.1")),
            (&["198.51.100.9", "192.0.2.1:443", "10.0.0.2"], Some("192.0.2.1")),
            (&["[2001:db8::1]:443"], Some("2001:db8::1")),
            (&["::ffff:192.0.2.1"], Some("192.0.2.1")),
            (&["192.0.2.1, junk"], None),
        ] {
            let headers = lines.iter().map(|line| (FOR, line.parse().unwrap())).collect();
            let found = behind("10.0.0.1".parse().unwrap(), &headers, &trusted);
            assert_eq!(found, client.map(|client| client.parse().unwrap()), "{lines:?}");
        }
    }
}
