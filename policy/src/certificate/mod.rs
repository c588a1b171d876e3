//! Client certificates: what a caller has presented, and whether a `caBundle` vouches for it.

mod bundle;
mod fields;
mod presented;

pub(crate) use self::bundle::{Bundle, CertificateError};
pub(crate) use self::fields::CertificateFields;
pub use self::presented::ClientCertificate;
