//! TLS to backends: which server certificates are trusted, and which client certificate is presented.

use std::path::Path;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::SystemTime;

use keygate_snapshot::FieldError;
use keygate_snapshot::current::Backend;
use keygate_snapshot::request::SecretBytes;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;

use crate::socket::{tls_builder, tls_provider};

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
    LazyLock::new(|| Arc::new(roots(rustls_native_certs::load_native_certs().certs)));

/// Trusts the system's authorities.
pub(crate) fn system_trust() -> ClientConfig {
    let builder = tls_builder(ClientConfig::builder_with_provider);
    builder.with_root_certificates(SYSTEM_ROOTS.clone()).with_no_client_auth()
}

/// Trusts the authorities in a PEM file.
pub(crate) fn trust_in_file(file: &Path) -> Result<ClientConfig, String> {
    let pem = std::fs::read(file).map_err(|error| format!("{}: {error}", file.display()))?;
    let roots = Some(roots(certificates(&pem))).filter(|roots| !roots.is_empty());
    let roots = roots.ok_or_else(|| format!("{}: give certificates as PEM", file.display()))?;
    let builder = tls_builder(ClientConfig::builder_with_provider);
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
}

/// Trusts the certificates in the backend's `caBundle` and any that they have signed, or else the system's
/// authorities. `certificate` is the client certificate and its key, as PEM.
///
/// A configuration with a client certificate is never shared, since a resumed session keeps its
/// identity.
pub(super) fn config(
    backend: &Backend,
    certificate: Option<&[SecretBytes; 2]>,
) -> Result<Arc<ClientConfig>, FieldError> {
    let builder = || tls_builder(ClientConfig::builder_with_provider);
    let verified_by =
        |own: Verifier| builder().dangerous().with_custom_certificate_verifier(Arc::new(own));
    let builder = match (&backend.ca_bundle, certificate) {
        _ if backend.insecure_skip_verify => verified_by(Verifier::Any),
        (None, None) => {
            static PLAIN: OnceLock<Arc<ClientConfig>> = OnceLock::new();
            return Ok(PLAIN.get_or_init(|| Arc::new(system_trust())).clone());
        }
        (None, Some(_)) => builder().with_root_certificates(SYSTEM_ROOTS.clone()),
        (Some(pem), _) => {
            let listed = certificates(pem.as_bytes());
            let roots = Arc::new(roots(listed.clone()));
            let chains = WebPkiServerVerifier::builder_with_provider(roots, tls_provider()).build();
            let chains = chains.map_err(|_| FieldError::new("caBundle", "holds no certificate"))?;
            verified_by(Verifier::Bundle { listed, chains })
        }
    };
    let Some([chain, key]) = certificate else {
        return Ok(Arc::new(builder.with_no_client_auth()));
    };
    // The operator has checked that the key matches the certificate. rustls's own check would
    // refuse a version 1 certificate.
    let key = PrivateKeyDer::from_pem_slice(key.reveal()).ok();
    let key = key.and_then(|key| tls_provider().key_provider.load_private_key(key).ok());
    let key = key.ok_or_else(|| FieldError::new("clientCertificate", "its key cannot be used"))?;
    let presented = SingleCertAndKey::from(CertifiedKey::new(certificates(chain.reveal()), key));
    Ok(Arc::new(builder.with_client_cert_resolver(Arc::new(presented))))
}

/// When the first certificate in `pem` expires.
pub(super) fn expiry(pem: &[u8]) -> Option<SystemTime> {
    let certificate = Certificate::from_der(certificates(pem).first()?).ok()?;
    Some(
        SystemTime::UNIX_EPOCH
            + certificate.tbs_certificate().validity().not_after.to_unix_duration(),
    )
}

fn certificates(pem: &[u8]) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem).flatten().collect()
}

fn roots(authorities: Vec<CertificateDer<'static>>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    roots
}

#[derive(Debug)]
enum Verifier {
    /// Also accepts a server certificate that is itself in the bundle. webpki alone refuses a server
    /// that presents a CA certificate, which is what `openssl req -x509` makes.
    Bundle { listed: Vec<CertificateDer<'static>>, chains: Arc<WebPkiServerVerifier> },
    /// Checks no signature either. That would prove nothing, and webpki cannot read the version 1
    /// certificates that old devices have.
    Any,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let Self::Bundle { listed, chains } = self else {
            return Ok(ServerCertVerified::assertion());
        };
        let chained = chains.verify_server_cert(presented, intermediates, name, ocsp, now);
        if chained.is_ok() || !listed.contains(presented) {
            return chained;
        }
        check_listed(presented, name, now).map(|()| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self {
            Self::Bundle { chains, .. } => {
                chains.verify_tls12_signature(message, presented, signed)
            }
            Self::Any => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        presented: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        match self {
            Self::Bundle { chains, .. } => {
                chains.verify_tls13_signature(message, presented, signed)
            }
            Self::Any => Ok(HandshakeSignatureValid::assertion()),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        tls_provider().signature_verification_algorithms.supported_schemes()
    }
}

/// A certificate from the bundle still has to be valid now, and for this name. If it has no subject
/// alternative names, its common name is used.
fn check_listed(presented: &CertificateDer, name: &ServerName, now: UnixTime) -> Result<(), Error> {
    let certificate =
        Certificate::from_der(presented).map_err(|_| CertificateError::BadEncoding)?;
    let (fields, validity) =
        (certificate.tbs_certificate(), certificate.tbs_certificate().validity());
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    }
    match (fields.get_extension::<SubjectAltName>(), fields.subject().common_name()) {
        (Ok(None), Ok(Some(common))) if common.value().eq_ignore_ascii_case(&name.to_str()) => {
            Ok(())
        }
        _ => verify_server_name(&presented.try_into()?, name),
    }
}
