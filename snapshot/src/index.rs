use std::sync::Arc;

use crate::key_table::{Holder, KeyTable};
use crate::{Catalog, KeyDigest, Part, SubscriptionEntry};

/// One whole revision, indexed for the request path. It never changes once built.
pub struct Snapshot {
    revision: u64,
    catalog: Arc<Catalog>,
    parts: Vec<Arc<Part>>,
    keys: KeyTable,
}

impl Snapshot {
    /// Indexes a root's and its shards' entries. What is the same in `previous` is not done again.
    pub fn new(revision: u64, parts: Vec<Arc<Part>>, previous: Option<&Self>) -> Self {
        let mut others: Vec<_> = parts.iter().flat_map(|part| &part.others).cloned().collect();
        others.sort_by_cached_key(crate::entry::Entry::id);
        let catalog = match previous {
            Some(previous) if previous.catalog.source == others => previous.catalog.clone(),
            _ => Arc::new(Catalog::new(others)),
        };
        let keys = KeyTable::new(&parts, previous.map(|previous| &previous.keys));
        Self { revision, catalog, parts, keys }
    }

    pub fn revision(&self) -> u64 {
        self.revision
    }

    pub fn catalog(&self) -> &Arc<Catalog> {
        &self.catalog
    }

    pub fn subscriptions(&self) -> impl Iterator<Item = &SubscriptionEntry> {
        self.parts.iter().flat_map(|part| &part.subscriptions)
    }

    pub fn holder(&self, digest: &KeyDigest) -> Option<Holder<'_>> {
        self.keys.holder(digest)
    }
}
