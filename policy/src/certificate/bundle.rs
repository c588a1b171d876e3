//! The certificates in a `caBundle`, and the check of a caller's chain against them.

use std::time::Duration;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, TrustAnchor, UnixTime};
use sha2::{Digest, Sha256};
use webpki::{ALL_VERIFICATION_ALGS, EndEntityCert, RawPublicKeyEntity};
use x509_cert::der::oid::db::rfc5280::ID_KP_CLIENT_AUTH;
use x509_cert::der::{AnyRef, Decode, Encode};
use x509_cert::ext::pkix::{BasicConstraints, ExtendedKeyUsage, KeyUsage};
use x509_cert::{Certificate, Version};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum CertificateError {
    Untrusted,
    /// Or not valid yet.
    Expired,
    /// It was not issued for a TLS client.
    Usage,
}

pub(crate) struct Bundle {
    /// Tells it from any other bundle.
    pub(super) digest: [u8; 32],
    entries: Vec<Entry>,
}

struct Entry {
    der: CertificateDer<'static>,
    parsed: Certificate,
    /// `None` if it is no authority. Such an entry admits itself, and nothing that it signs.
    anchor: Option<TrustAnchor<'static>>,
}

impl Bundle {
    /// An error is a remedy.
    pub(crate) fn parse(pem: &str) -> Result<Self, String> {
        let pem = pem.trim_start_matches('\u{feff}');
        if pem.contains("PRIVATE KEY-----") {
            return Err("remove the private key: a manifest is no place for one".into());
        }
        let entry = |(at, der): (usize, Result<_, _>)| {
            let entry = der.ok().and_then(Entry::parse);
            entry.ok_or_else(|| format!("certificate {} cannot be read; paste it again", at + 1))
        };
        let all = CertificateDer::pem_slice_iter(pem.as_bytes()).enumerate().map(entry);
        let entries = all.collect::<Result<Vec<_>, _>>()?;
        if entries.is_empty() {
            return Err("give certificates as PEM text, not as base64 or as a file's name".into());
        }
        Ok(Self { digest: Sha256::digest(pem).into(), entries })
    }

    /// `leaf` is `chain[0]`, parsed. `now` is in Unix seconds.
    pub(super) fn verify(
        &self,
        leaf: &Certificate,
        chain: &[CertificateDer],
        now: u64,
    ) -> Result<(), CertificateError> {
        let (der, intermediates) = chain.split_first().ok_or(CertificateError::Untrusted)?;
        if !is_current(leaf, now) {
            return Err(CertificateError::Expired);
        }
        if !is_for_clients(leaf) {
            return Err(CertificateError::Usage);
        }
        if self.entries.iter().any(|entry| entry.der == *der) {
            return Ok(());
        }
        let current = self.entries.iter().filter(|entry| is_current(&entry.parsed, now));
        let mut authorities = current.filter(|entry| entry.anchor.is_some());
        if leaf.tbs_certificate().version() == Version::V1 {
            let is_signed = authorities.any(|own| own.has_signed_version_1(leaf).is_some());
            return if is_signed { Ok(()) } else { Err(CertificateError::Untrusted) };
        }
        let anchors = Vec::from_iter(authorities.filter_map(|entry| entry.anchor.clone()));
        let (time, usage) =
            (UnixTime::since_unix_epoch(Duration::from_secs(now)), webpki::KeyUsage::client_auth());
        let verified = EndEntityCert::try_from(der).and_then(|leaf| {
            let algorithms = ALL_VERIFICATION_ALGS;
            leaf.verify_for_usage(algorithms, &anchors, intermediates, time, usage, None, None)
                .map(drop)
        });
        verified.map_err(|error| match error {
            webpki::Error::CertExpired { .. } | webpki::Error::CertNotValidYet { .. } => {
                CertificateError::Expired
            }
            webpki::Error::RequiredEkuNotFoundContext(_) | webpki::Error::CaUsedAsEndEntity => {
                CertificateError::Usage
            }
            _ => CertificateError::Untrusted,
        })
    }
}

impl Entry {
    fn parse(der: CertificateDer<'static>) -> Option<Self> {
        let parsed = Certificate::from_der(&der).ok()?;
        let signed = parsed.tbs_certificate();
        let is_authority = match signed.get_extension::<BasicConstraints>().ok()? {
            Some((_, constraints)) => constraints.ca,
            // Version 1 has no way to say so.
            None => signed.version() == Version::V1 && signed.subject() == signed.issuer(),
        };
        let anchor = match is_authority {
            true => Some(webpki::anchor_from_trusted_cert(&der).ok()?.to_owned()),
            false => None,
        };
        Some(Self { der, parsed, anchor })
    }

    /// webpki reads no version 1 certificate, which is what `openssl x509 -req` made before 3.2.
    fn has_signed_version_1(&self, leaf: &Certificate) -> Option<()> {
        let (anchor, signed) = (self.anchor.as_ref()?, leaf.tbs_certificate());
        let is_plain = anchor.name_constraints.is_none() && signed.extensions().is_none();
        if !is_plain || signed.issuer() != self.parsed.tbs_certificate().subject() {
            return None;
        }
        let (key, named) = (webpki::spki_for_anchor(anchor), signed.signature().to_der().ok()?);
        let (key, named) =
            (RawPublicKeyEntity::try_from(&key).ok()?, AnyRef::from_der(&named).ok()?);
        let (message, signature) = (signed.to_der().ok()?, leaf.signature().as_bytes()?);
        let mut algorithms = (ALL_VERIFICATION_ALGS.iter())
            .filter(|algorithm| *algorithm.signature_alg_id() == *named.value());
        algorithms.find_map(|algorithm| key.verify_signature(*algorithm, &message, signature).ok())
    }
}

fn is_current(certificate: &Certificate, now: u64) -> bool {
    let validity = certificate.tbs_certificate().validity();
    let [start, end] = [validity.not_before, validity.not_after].map(|own| own.to_unix_duration());
    (start.as_secs()..=end.as_secs()).contains(&now)
}

/// A certificate that does not say what it is for is good for anything.
fn is_for_clients(certificate: &Certificate) -> bool {
    let signed = certificate.tbs_certificate();
    let may_sign = (signed.get_extension::<KeyUsage>())
        .is_ok_and(|usage| usage.is_none_or(|(_, usage)| usage.digital_signature()));
    let may_be_a_client = (signed.get_extension::<ExtendedKeyUsage>())
        .is_ok_and(|usage| usage.is_none_or(|(_, usage)| usage.0.contains(&ID_KP_CLIENT_AUTH)));
    may_sign && may_be_a_client
}
