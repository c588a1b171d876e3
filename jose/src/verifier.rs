//! Checking a token's signature against its issuer's keys.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use keygate_core::KeyDigest;
use keygate_policy::{KeySource, TokenError, Verification, VerifiedToken};
use serde_json::Value;

use crate::cache::{CachedToken, Id, TokenCache, size_in_memory};
use crate::fetch::Http;
use crate::key_set::{KeySets, Keys};
use crate::public_key::PublicKey;
use crate::token::Token;

pub struct Verifier<'a, H> {
    pub key_sets: &'a KeySets,
    pub cache: &'a RefCell<TokenCache>,
    pub http: &'a Rc<H>,
}

impl<H: Http> Verifier<'_, H> {
    /// Uses the cached keys. `None` if keys have to be fetched first.
    pub fn verify(&self, source: &KeySource, text: &str) -> Option<Verification> {
        let Some(set) = self.key_sets.get(source) else {
            return Some(Err(TokenError::KeysUnavailable));
        };
        let id = (set.number, KeyDigest::of(text.as_bytes()));
        let cached = self.cache.borrow_mut().get(&id);
        if let Some(cached) = cached
            && set.cached_keys(cached.key_id.as_deref(), self.http)?.number == cached.fetch
        {
            return Some(Ok(cached.verified));
        }
        let Some(token) = Token::parse(text) else { return Some(Err(TokenError::Malformed)) };
        let keys = set.cached_keys(token.header.key_id.as_ref(), self.http)?;
        Some(self.check_signature(id, token, &keys))
    }

    pub async fn fetch_keys_and_verify(&self, source: &KeySource, text: &str) -> Verification {
        let set = self.key_sets.get(source).ok_or(TokenError::KeysUnavailable)?;
        let token = Token::parse(text).ok_or(TokenError::Malformed)?;
        let keys = set.cached_or_fetched(token.header.key_id.as_ref(), self.http).await;
        let keys = keys.ok_or(TokenError::KeysUnavailable)?;
        self.check_signature((set.number, KeyDigest::of(text.as_bytes())), token, &keys)
    }

    fn check_signature(&self, id: Id, token: Token, keys: &Keys) -> Verification {
        if !keys.have_signed(&token) {
            return Err(TokenError::Signature);
        }
        let (claims, provider) =
            (token.claims().ok_or(TokenError::Malformed)?, keys.issuer.clone());
        let key_id = token.header.key_id.map(Arc::new);
        let bytes = 256
            + size_in_memory(&claims)
            + key_id.as_deref().map_or(0, size_in_memory)
            + provider.as_ref().map_or(0, String::len);
        let verified = Arc::new(VerifiedToken { claims, provider });
        let cached = CachedToken { fetch: keys.number, key_id, verified: verified.clone(), bytes };
        self.cache.borrow_mut().add(id, cached);
        Ok(verified)
    }
}

/// The claims of `token`, if a key in this JSON Web Key Set has signed it. No claim is checked.
pub fn signed_claims(token: &str, key_set: &Value) -> Option<Value> {
    let token = Token::parse(token)?;
    let mut keys = key_set["keys"].as_array()?.iter().filter_map(PublicKey::read);
    keys.any(|key| key.has_signed(&token)).then(|| token.claims())?
}
