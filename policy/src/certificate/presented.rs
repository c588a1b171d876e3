use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use rustls_pki_types::CertificateDer;
use rustls_pki_types::pem::PemObject;
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::bundle::{Bundle, CertificateError};
use super::fields::CertificateFields;

/// A longer chain is cut off here, which bounds the search for a path through it.
const LONGEST_CHAIN: usize = 6;
const MOST_VERDICTS: usize = 8;

type Verdict = Result<Arc<CertificateFields>, CertificateError>;
type BundleDigest = [u8; 32];

/// A chain of certificates whose caller has shown that it holds the first one's key. Nothing else
/// about it has been checked.
pub struct ClientCertificate {
    chain: Vec<CertificateDer<'static>>,
    fields: OnceLock<Arc<CertificateFields>>,
    /// A Unix second, and what each bundle has said in it. A connection's calls thus cost one check
    /// a second, and none outlasts a date or a change of bundle.
    verdicts: Mutex<(u64, Vec<(BundleDigest, Verdict)>)>,
}

impl ClientCertificate {
    /// `chain` is in DER, and starts with the caller's own certificate. `None` if it is empty.
    pub fn new(chain: impl IntoIterator<Item = Vec<u8>>) -> Option<Arc<Self>> {
        let chain = Vec::from_iter(chain.into_iter().take(LONGEST_CHAIN).map(CertificateDer::from));
        let (fields, verdicts) = Default::default();
        (!chain.is_empty()).then(|| Arc::new(Self { chain, fields, verdicts }))
    }

    pub fn from_pem(pem: &[u8]) -> Option<Arc<Self>> {
        Self::new(CertificateDer::pem_slice_iter(pem).map_while(|der| Some(der.ok()?.to_vec())))
    }

    /// About how much memory it takes once it has been checked.
    pub fn bytes(&self) -> usize {
        self.chain.iter().chain(self.chain.first()).map(|der| der.len()).sum::<usize>() + 1024
    }

    /// `now` is in Unix milliseconds.
    pub(crate) fn verify(&self, bundle: &Bundle, now: i64) -> Verdict {
        let now = u64::try_from(now / 1000).unwrap_or_default();
        let (second, known) = &mut *self.verdicts.lock().unwrap_or_else(PoisonError::into_inner);
        if std::mem::replace(second, now) != now || known.len() >= MOST_VERDICTS {
            known.clear();
        }
        if let Some((_, verdict)) = known.iter().find(|(digest, _)| *digest == bundle.digest) {
            return verdict.clone();
        }
        let verdict = self.verify_afresh(bundle, now);
        known.push((bundle.digest, verdict.clone()));
        verdict
    }

    fn verify_afresh(&self, bundle: &Bundle, now: u64) -> Verdict {
        let der = &self.chain[0];
        let leaf = Certificate::from_der(der).map_err(|_| CertificateError::Untrusted)?;
        bundle.verify(&leaf, &self.chain, now)?;
        Ok(self.fields.get_or_init(|| Arc::new(CertificateFields::of(&leaf, der))).clone())
    }
}
