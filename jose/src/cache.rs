//! The tokens whose signatures a worker has verified, so that it checks each token only once.

use std::sync::Arc;

use foldhash::HashMap;
use keygate_core::KeyDigest;
use keygate_policy::VerifiedToken;
use serde_json::Value;

/// The approximate memory limit for each of a worker's two generations.
const GENERATION_BYTES: usize = 4 * 1024 * 1024;

/// A key set's number, and the token's digest.
pub(crate) type Id = (u64, KeyDigest);

#[derive(Clone)]
pub(crate) struct CachedToken {
    /// The number of the key set's fetch that the token was checked against. After the next fetch,
    /// the token is checked again.
    pub fetch: u64,
    pub key_id: Option<Arc<Value>>,
    pub verified: Arc<VerifiedToken>,
    pub bytes: usize,
}

/// Two generations of verified tokens. When the new generation is full the old one is dropped, and a
/// hit moves a token to the new one.
#[derive(Default)]
pub struct TokenCache {
    new: HashMap<Id, CachedToken>,
    old: HashMap<Id, CachedToken>,
    new_bytes: usize,
}

impl TokenCache {
    pub(crate) fn get(&mut self, id: &Id) -> Option<CachedToken> {
        let new = self.new.get(id).cloned();
        new.or_else(|| self.old.remove(id).inspect(|token| self.add(*id, token.clone())))
    }

    pub(crate) fn add(&mut self, id: Id, token: CachedToken) {
        if self.new_bytes + token.bytes > GENERATION_BYTES {
            (self.old, self.new_bytes) = (std::mem::take(&mut self.new), 0);
        }
        self.new_bytes += token.bytes;
        self.new.insert(id, token);
    }
}

/// Roughly the bytes that a parsed value takes.
pub(crate) fn size_in_memory(value: &Value) -> usize {
    size_of::<Value>()
        + match value {
            Value::String(text) => text.len(),
            Value::Array(items) => {
                items.capacity() * size_of::<Value>()
                    + items.iter().map(size_in_memory).sum::<usize>()
            }
            Value::Object(fields) => {
                640 + fields
                    .iter()
                    .map(|(name, field)| 32 + name.len() + size_in_memory(field))
                    .sum::<usize>()
            }
            _ => 0,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_tokens_stays_within_bounds_and_does_not_evict_a_token_in_use() {
        let (mut all, id) = (TokenCache::default(), |n: u64| (n, KeyDigest::of(b"token")));
        let verified = Arc::new(VerifiedToken { claims: Value::Null, provider: None });
        for n in 0..1000 {
            all.add(
                id(n),
                CachedToken {
                    fetch: 1,
                    key_id: None,
                    verified: verified.clone(),
                    bytes: GENERATION_BYTES / 10,
                },
            );
            assert!(all.get(&id(0)).is_some() && all.new.len() + all.old.len() <= 20);
        }
        assert!(all.get(&id(1)).is_none());
    }
}
