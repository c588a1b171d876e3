//! The name of a cache entry. It is a digest, so the cache holds no token and no cookie.

use sha2::{Digest, Sha256};

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct CacheKey([u8; 32]);

/// No two sequences of parts give the same key.
#[derive(Default)]
pub struct CacheKeyBuilder(Sha256);

impl CacheKey {
    /// Starts the key of one of this entry's variants.
    pub fn variant(&self) -> CacheKeyBuilder {
        let mut builder = CacheKeyBuilder::default();
        builder.part(self.0);
        builder
    }
}

impl CacheKeyBuilder {
    pub fn part(&mut self, part: impl AsRef<[u8]>) -> &mut Self {
        let part = part.as_ref();
        self.0.update((part.len() as u32).to_le_bytes());
        self.0.update(part);
        self
    }

    /// Any number of parts, such as a header's lines.
    pub fn list(&mut self, parts: impl IntoIterator<Item: AsRef<[u8]>>) -> &mut Self {
        parts.into_iter().for_each(|part| _ = self.part(part));
        self.0.update(u32::MAX.to_le_bytes());
        self
    }

    pub fn finish(self) -> CacheKey {
        CacheKey(self.0.finalize().into())
    }
}
