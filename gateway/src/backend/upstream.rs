use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::SystemTime;

use http::HeaderValue;
use keygate_snapshot::current::Backend;
use keygate_snapshot::request::SecretBytes;
use keygate_snapshot::{FieldError, ServiceUrl};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;

use super::keep_alive::KeepAlive;
use super::resolve::LastGood;
use super::trust;

/// A backend's address and TLS settings. Apis with the same address and settings share connections.
#[derive(Clone)]
pub(crate) struct Upstream {
    pub(super) id: u64,
    pub(super) name: String,
    pub(super) port: u16,
    pub(super) tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    /// When the client certificate expires.
    pub(super) expiry: Option<SystemTime>,
    /// The `Host` header that the backend gets.
    pub host: HeaderValue,
    pub(super) last_good: Arc<LastGood>,
    pub(super) keep_alive: Arc<KeepAlive>,
}

impl Upstream {
    pub(crate) fn new(
        url: &ServiceUrl,
        backend: &Backend,
        certificate: Option<&[SecretBytes; 2]>,
    ) -> Result<Self, FieldError> {
        static IDS: AtomicU64 = AtomicU64::new(0);
        let tls = url.tls.then(|| {
            let name = backend.server_name.as_deref().unwrap_or(url.host()).to_owned();
            let name = name.try_into().map_err(|why| FieldError::new("backend.serverName", why))?;
            Ok::<_, FieldError>((trust::config(backend, certificate)?, name))
        });
        Ok(Self {
            id: IDS.fetch_add(1, Relaxed),
            name: url.host().to_ascii_lowercase(),
            port: url.port(),
            tls: tls.transpose()?,
            expiry: certificate.and_then(|[chain, _]| trust::expiry(chain.reveal())),
            host: url
                .authority
                .as_str()
                .parse()
                .map_err(|why| FieldError::new("serviceUrl", why))?,
            last_good: Arc::default(),
            keep_alive: Arc::default(),
        })
    }

    pub(crate) fn is_tls(&self) -> bool {
        self.tls.is_some()
    }
}

/// Calls share connections if all of this is equal. The last item is the client certificate.
type UpstreamKey = (ServiceUrl, Backend, Option<[SecretBytes; 2]>);

/// Returns the same [`Upstream`] from one snapshot to the next, so that pools outlive a change.
pub(crate) struct Upstreams {
    known: HashMap<UpstreamKey, Arc<Upstream>>,
    stand_in: Option<SocketAddr>,
}

impl Upstreams {
    pub(crate) fn new(stand_in: Option<SocketAddr>) -> Self {
        Self { known: HashMap::new(), stand_in }
    }

    pub(crate) fn get(
        &mut self,
        url: &ServiceUrl,
        backend: &Backend,
        certificate: Option<&[SecretBytes; 2]>,
    ) -> Result<Arc<Upstream>, FieldError> {
        let mut settings = backend.clone();
        (settings.retry, settings.circuit_breaker) = (None, None);
        let origin = ServiceUrl { base_path: String::new(), ..url.clone() };
        let key = (origin, settings, certificate.cloned());
        if let Some(known) = self.known.get(&key) {
            return Ok(known.clone());
        }
        let mut upstream = Upstream::new(url, backend, certificate)?;
        if let Some(address) = self.stand_in {
            (upstream.name, upstream.port, upstream.tls) =
                (address.ip().to_string(), address.port(), None);
        }
        Ok(self.known.entry(key).or_insert(Arc::new(upstream)).clone())
    }

    pub(crate) fn forget_unused(&mut self) {
        self.known.retain(|_, upstream| Arc::strong_count(upstream) > 1);
    }
}
