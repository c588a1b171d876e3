//! Which subscription has each key.
//!
//! A revision shares most of its parts with the one before. So a new table starts as a copy of the
//! previous table, and a revocation waits only for the changed parts to be indexed.

use std::collections::HashSet;
use std::sync::Arc;

use hashbrown::HashTable;
use keygate_core::{KeyDigest, KeySlot};

use crate::entry::SubscriptionEntry;
use crate::part::Part;

#[derive(Clone)]
pub(crate) struct KeyTable {
    /// A part keeps its position here for as long as it is in use.
    parts: Vec<Option<Arc<Part>>>,
    keys: HashTable<Position>,
}

/// Where a key's subscription is. Eight bytes, since there are two for each subscription.
#[derive(Clone, Copy)]
struct Position {
    part: u32,
    subscription: u32,
}

/// The subscription that a key belongs to, in whatever state.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Holder<'a> {
    pub subscription: &'a SubscriptionEntry,
    pub slot: KeySlot,
}

fn max_keys(part: &Arc<Part>) -> usize {
    2 * part.subscriptions.len()
}

impl KeyTable {
    pub(crate) fn new(parts: &[Arc<Part>], previous: Option<&Self>) -> Self {
        let needed = parts.iter().map(max_keys).sum();
        // A position does not hold its key's hash, so a table cannot be resized. A new table is
        // built instead.
        let fits = |table: &Self| (needed..=4 * needed).contains(&table.keys.capacity());
        let mut table = (previous.map(|previous| previous.retaining(parts)).filter(fits))
            .unwrap_or_else(|| Self { parts: Vec::new(), keys: HashTable::with_capacity(needed) });
        let mut known: HashSet<_> = table.parts.iter().flatten().map(Arc::as_ptr).collect();
        let mut index = 0;
        for part in parts.iter().filter(|part| known.insert(Arc::as_ptr(part))) {
            index += table.parts[index..].iter().take_while(|taken| taken.is_some()).count();
            table.add(part, index);
        }
        table
    }

    /// A copy of the table with only the keys that are in `parts`.
    fn retaining(&self, parts: &[Arc<Part>]) -> Self {
        let kept: HashSet<_> = parts.iter().map(Arc::as_ptr).collect();
        let Self { mut parts, mut keys } = self.clone();
        for slot in &mut parts {
            slot.take_if(|part| !kept.contains(&Arc::as_ptr(part)));
        }
        keys.retain(|position| parts[position.part as usize].is_some());
        Self { parts, keys }
    }

    fn add(&mut self, part: &Arc<Part>, index: usize) {
        self.parts.resize(self.parts.len().max(index + 1), None);
        self.parts[index] = Some(part.clone());
        for (subscription, entry) in (0..).zip(&part.subscriptions) {
            let position = Position { part: index as u32, subscription };
            for digest in entry.keys.iter().flatten() {
                // The table has enough capacity, so it never calls this rehash function.
                self.keys.insert_unique(digest.table_hash(), position, |_| 0);
            }
        }
    }

    pub(crate) fn holder(&self, digest: &KeyDigest) -> Option<Holder<'_>> {
        self.keys.iter_hash(digest.table_hash()).find_map(|position| {
            let part = self.parts[position.part as usize].as_ref()?;
            let subscription = &part.subscriptions[position.subscription as usize];
            let holds = |slot: &KeySlot| subscription.keys[slot.index()].as_ref() == Some(digest);
            KeySlot::BOTH.into_iter().find(holds).map(|slot| Holder { subscription, slot })
        })
    }
}
