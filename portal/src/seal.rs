//! Authenticated encryption of values that a browser keeps for the portal. The browser can neither
//! read nor change them.

use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM_SIV, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use aws_lc_rs::{digest, hkdf};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jiff::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) struct Sealer(LessSafeKey);

impl Sealer {
    /// Replicas with the same secret open each other's values.
    pub(crate) fn new(secret: &[u8]) -> Option<Self> {
        let material = hkdf::Salt::new(hkdf::HKDF_SHA256, b"keygate portal").extract(secret);
        let key = material.expand(&[b"seal 1"], &AES_256_GCM_SIV).ok()?;
        Some(Self(LessSafeKey::new(UnboundKey::from(key))))
    }

    /// Encrypts `value`. The result can be opened only with the same `purpose`, and only within
    /// `lifetime`.
    pub(crate) fn seal(&self, purpose: &str, value: &impl Serialize, lifetime: Duration) -> String {
        let expiry = Timestamp::now().as_second().saturating_add_unsigned(lifetime.as_secs());
        let mut bytes = serde_json::to_vec(&(expiry, value)).unwrap_or_default();
        let nonce: [u8; NONCE_LEN] = rand::random();
        let (unique_nonce, aad) = (Nonce::assume_unique_for_key(nonce), Aad::from(purpose));
        match self.0.seal_in_place_append_tag(unique_nonce, aad, &mut bytes) {
            Ok(()) => URL_SAFE_NO_PAD.encode([&nonce[..], &bytes].concat()),
            Err(_) => String::new(),
        }
    }

    pub(crate) fn open<T: DeserializeOwned>(&self, purpose: &str, sealed: &str) -> Option<T> {
        let mut bytes = URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let (nonce, rest) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let plaintext =
            self.0.open_in_place(Nonce::from(&*nonce), Aad::from(purpose), rest).ok()?;
        let (expiry, value): (i64, T) = serde_json::from_slice(plaintext).ok()?;
        (Timestamp::now().as_second() < expiry).then_some(value)
    }
}

/// 256 random bits, as text that is safe in a URL.
pub(crate) fn random_token() -> String {
    URL_SAFE_NO_PAD.encode(rand::random::<[u8; 32]>())
}

/// The first `digits` hex digits of a SHA-256 over `parts`.
pub(crate) fn digest_of(parts: &[&str], digits: usize) -> String {
    let json = serde_json::to_vec(parts).unwrap_or_default();
    hex::encode(digest::digest(&digest::SHA256, &json)).chars().take(digits).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_opens_only_unchanged_in_time_and_for_its_purpose() {
        let [sealer, replica, other] =
            ["one", "one", "two"].map(|s| Sealer::new(s.as_bytes()).unwrap());
        let sealed = sealer.seal("a", &7, Duration::from_secs(60));
        assert_eq!(replica.open("a", &sealed), Some(7));
        assert_eq!([other.open::<u8>("a", &sealed), sealer.open("b", &sealed)], [None; 2]);
        assert_eq!(sealer.open::<u8>("a", &sealer.seal("a", &7, Duration::ZERO)), None);
        for index in 0..sealed.len() {
            let flipped = if &sealed[index..=index] == "A" { "B" } else { "A" };
            let forged = [&sealed[..index], flipped, &sealed[index + 1..]].concat();
            assert_eq!(
                [sealer.open::<u8>("a", &forged), sealer.open("a", &sealed[..index])],
                [None; 2]
            );
        }
    }
}
