//! Who is calling. Forwarding headers count only if a trusted proxy sent them.

use std::borrow::Cow;
use std::net::IpAddr;
use std::rc::Rc;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, StatusCode};
use keygate_policy::{ClientCertificate, Facts};
use keygate_snapshot::Denial;
use keygate_snapshot::request::Asker;

use super::additions::Additions;
use super::certificate;
use super::timer::Timer;
use crate::activity::Activity;
use crate::authz::Expected;
use crate::forwarded::{self, FOR, HOST, PROTO};
use crate::worker::Worker;

/// Which listener a connection has come to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Port {
    Plain,
    Tls,
    /// Where other proxies ask about their calls.
    Authz,
}

/// The other end of a connection: one of the gateway's own, or one that another proxy has reported.
pub(crate) struct Client {
    pub worker: Rc<Worker>,
    pub activity: Rc<Activity>,
    /// From the TLS handshake.
    pub certificate: Option<Arc<ClientCertificate>>,
    /// `None` if another proxy has not said.
    pub(super) peer: Option<IpAddr>,
    pub(super) peer_text: String,
    pub(super) port: Port,
    pub(super) timer: Timer,
    trusted: bool,
    tls: bool,
    asked: Option<Asked>,
}

/// How another proxy has asked about its client's call.
pub(super) struct Asked {
    pub asker: Asker,
    pub api: Expected,
    is_trusted: bool,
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
    pub(crate) fn new(
        peer: Option<IpAddr>,
        port: Port,
        activity: Rc<Activity>,
        worker: Rc<Worker>,
    ) -> Self {
        let (peer, proxies) =
            (peer.map(|own| own.to_canonical()), &worker.shared.options.trusted_proxies);
        let trusted = peer.is_some_and(|peer| proxies.iter().any(|net| net.contains(&peer)));
        let peer_text = peer.map_or_else(|| "unknown".into(), |peer| peer.to_string());
        let (timer, tls, certificate, asked) = (Timer::default(), port == Port::Tls, None, None);
        Self { worker, activity, certificate, peer, peer_text, port, timer, trusted, tls, asked }
    }

    /// The client whose call this proxy asks about.
    pub(super) fn reported(
        &self,
        asker: Asker,
        api: Expected,
        address: Option<IpAddr>,
        tls: bool,
        certificate: Option<Arc<ClientCertificate>>,
    ) -> Self {
        let asked = Some(Asked { asker, api, is_trusted: self.trusted });
        let client = Self::new(address, Port::Authz, self.activity.clone(), self.worker.clone());
        Self { tls, certificate, asked, ..client }
    }

    pub(super) fn asked(&self) -> Option<&Asked> {
        self.asked.as_ref()
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.trusted
    }

    /// Whether the sampled flag in its `traceparent` counts.
    pub(super) fn decides_sampling(&self) -> bool {
        self.asked().map_or(self.trusted, |asked| asked.is_trusted)
    }

    /// A proxy that asks would take a 2xx for consent, unless it can be told otherwise.
    pub(super) fn can_be_refused_with(&self, status: StatusCode) -> bool {
        self.port != Port::Authz
            || !status.is_success()
            || self.asked().is_some_and(|asked| asked.asker.can_respond_with_success())
    }

    pub(super) fn caller(&self, headers: &HeaderMap) -> Caller {
        let proxies = &self.worker.shared.options.trusted_proxies;
        let (address, is_secure) = match self.peer.filter(|_| self.trusted) {
            Some(peer) => {
                (forwarded::address(peer, headers, proxies), forwarded::is_secure(headers, proxies))
            }
            None => (self.peer, None),
        };
        Caller { address, scheme: if is_secure.unwrap_or(self.tls) { "https" } else { "http" } }
    }

    /// A trusted proxy's own certificate is not its caller's.
    pub(super) fn callers_certificate(
        &self,
        headers: &HeaderMap,
    ) -> Option<Arc<ClientCertificate>> {
        let reads_header = self.worker.shared.client_certificates.in_header;
        match reads_header && self.trusted && self.asked.is_none() {
            true => certificate::read(headers),
            false => self.certificate.clone(),
        }
    }

    /// Once the gateway takes client certificates, a backend may believe `Client-Cert`.
    pub(super) fn remove_forged_certificate(&self, headers: &mut HeaderMap) {
        if self.worker.shared.client_certificates != Default::default() {
            certificate::remove_forged(headers, self.trusted);
        }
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
                caller.address.filter(|a| Some(*a) != self.peer && !headers.contains_key(FOR));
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
