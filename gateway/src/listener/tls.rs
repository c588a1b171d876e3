use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ClientHello, NoClientAuth, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use super::client_auth::AnyCertificate;
use crate::options::Tls;
use crate::socket::{tls_builder, tls_provider};

/// Polling also sees the kubelet's swap of a symbolic link, which file watches miss.
const POLL: Duration = Duration::from_secs(1);

/// The certificate in a pair of mounted files, reloaded when they change.
#[derive(Debug)]
pub struct Certificate {
    chain: PathBuf,
    key: PathBuf,
    loaded: ArcSwap<CertifiedKey>,
}

impl Certificate {
    pub fn load(tls: &Tls) -> Result<Arc<Self>, String> {
        let loaded = ArcSwap::from_pointee(certified(read_chain(&tls.certificate)?, &tls.key)?);
        Ok(Arc::new(Self { chain: tls.certificate.clone(), key: tls.key.clone(), loaded }))
    }

    /// `protocols` are offered in this order.
    pub fn acceptor_for(self: &Arc<Self>, protocols: &[&str]) -> TlsAcceptor {
        self.acceptor(protocols, false)
    }

    pub(crate) fn acceptor(
        self: &Arc<Self>,
        protocols: &[&str],
        asks_for_one: bool,
    ) -> TlsAcceptor {
        let clients: Arc<dyn ClientCertVerifier> = match asks_for_one {
            true => Arc::new(AnyCertificate(tls_provider().signature_verification_algorithms)),
            false => Arc::new(NoClientAuth),
        };
        let mut config = tls_builder(ServerConfig::builder_with_provider)
            .with_client_cert_verifier(clients)
            .with_cert_resolver(self.clone());
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        Arc::new(config).into()
    }

    /// Keeps the last good pair while the files are half written or do not match.
    pub async fn renew(&self) {
        let mut last_error = None;
        loop {
            tokio::time::sleep(POLL).await;
            let renewed = read_chain(&self.chain).and_then(|chain| {
                if chain != self.loaded.load().cert {
                    self.loaded.store(Arc::new(certified(chain, &self.key)?));
                    tracing::info!("loaded a new TLS certificate");
                }
                Ok(())
            });
            if let Some(error) = renewed.as_ref().err().filter(|e| Some(*e) != last_error.as_ref())
            {
                tracing::warn!(error, "keeping the TLS certificate that is loaded");
            }
            last_error = renewed.err();
        }
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.loaded.load_full())
    }
}

fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
    chain.map_err(|error| format!("{}: {error}", path.display()))
}

fn certified(chain: Vec<CertificateDer<'static>>, key: &Path) -> Result<CertifiedKey, String> {
    let in_file = |error: &dyn std::fmt::Display| format!("{}: {error}", key.display());
    let key = PrivateKeyDer::from_pem_file(key).map_err(|error| in_file(&error))?;
    CertifiedKey::from_der(chain, key, &tls_provider()).map_err(|error| in_file(&error))
}
