//! What `validateJwt` asks of whoever checks signatures, and what it gets back.

use std::sync::Arc;

/// Where an issuer publishes its keys.
#[derive(Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct KeySource {
    pub url: String,
    pub is_discovery: bool,
}

pub type Verification = Result<Arc<VerifiedToken>, TokenError>;

/// A token whose signature is good. None of its claims has been checked.
pub struct VerifiedToken {
    pub claims: serde_json::Value,
    /// The issuer that the keys' discovery document names.
    pub provider: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TokenError {
    Missing,
    Malformed,
    Signature,
    Expired,
    Claims,
    KeysUnavailable,
}
