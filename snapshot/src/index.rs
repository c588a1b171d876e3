use std::sync::Arc;

use keygate_core::KeyDigest;
use keygate_policy::spec::Policies;

use crate::entry::{Entry, SubscriptionEntry};
use crate::key_table::{Holder, KeyTable};
use crate::part::Part;
use crate::routing::Catalog;

/// One whole revision, indexed for the request path. It never changes once built.
pub struct Snapshot {
    revision: u64,
    catalog: Arc<Catalog>,
    parts: Vec<Arc<Part>>,
    keys: KeyTable,
}

impl Snapshot {
    /// Indexes a root's and its shards' entries. Whatever is unchanged since `previous` is shared with it.
    pub fn new(revision: u64, parts: Vec<Arc<Part>>, previous: Option<&Self>) -> Self {
        let mut others: Vec<_> = parts.iter().flat_map(|part| &part.others).cloned().collect();
        if parts.iter().any(|part| part.has_unreadable_global_policies) {
            // Global policies have no broken form, so the last readable ones stay.
            let last = previous.map(|previous| previous.catalog.global().clone());
            others.push(Entry::GlobalPolicies(last.unwrap_or_else(Policies::unavailable).into()));
        }
        others.sort_by_cached_key(Entry::id);
        let catalog = match previous {
            Some(previous) if previous.catalog.source == others => previous.catalog.clone(),
            _ => Arc::new(Catalog::new(others, previous.map(|previous| &*previous.catalog))),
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

    /// For each entry that this version could not read, and so has closed: its kind and name, and
    /// the error.
    #[doc(hidden)]
    pub fn unreadable_entries(&self) -> impl Iterator<Item = &str> {
        self.parts.iter().flat_map(|part| &part.unreadable).map(String::as_str)
    }

    pub fn holder(&self, digest: &KeyDigest) -> Option<Holder<'_>> {
        self.keys.holder(digest)
    }
}
