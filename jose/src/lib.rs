//! Signed tokens, and their issuers' keys. This crate serves the `keygate` command and offers no API.
//!
//! A [`Verifier`] parses a `token`, finds its issuer's `key_set`, and checks the signature with a
//! `public_key`. Each worker's [`TokenCache`] saves checking a signature twice. Keys are fetched
//! through the caller's own [`Http`] client. No claim is checked here.

mod cache;
mod fetch;
mod key_set;
#[cfg(any(test, fuzzing))]
pub mod properties;
mod public_key;
mod token;
mod verifier;

pub use cache::TokenCache;
pub use fetch::{FetchError, Http, parse_json};
pub use key_set::KeySets;
pub use verifier::{Verifier, signed_claims};
