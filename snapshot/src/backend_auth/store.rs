//! Credentials reach gateways as entries of one Secret. Each entry is named after the version of
//! the Secret that it was copied from. An entry's value never changes, so no revision can be paired
//! with a wrong value.

use std::collections::BTreeMap;
use std::sync::Arc;

/// The operator's Secret, in keygate's own namespace.
pub const CREDENTIALS_SECRET: &str = "keygate-credentials";
/// A Secret that has this label with the value `true` may be used by the Apis in its namespace.
pub const CREDENTIAL_LABEL: &str = "keygate.dev/credential";

/// A credential's bytes. It has no `Debug`, so that no log can show it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SecretBytes(Arc<[u8]>);

impl SecretBytes {
    /// Trims the byte-order mark and the white space that editors and `echo` add.
    pub fn new(bytes: &[u8]) -> Self {
        Self(bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes).trim_ascii().into())
    }

    pub fn reveal(&self) -> &[u8] {
        &self.0
    }
}

/// The entries of [`CREDENTIALS_SECRET`].
pub type CredentialStore = BTreeMap<String, SecretBytes>;
