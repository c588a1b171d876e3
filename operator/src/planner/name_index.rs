use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

use keygate_snapshot::Name;

/// An index from a key to the names of the objects that refer to the key.
pub(super) struct NameIndex<K>(BTreeMap<K, Names>);

/// Most keys have one name, and a set would take ten times the memory for that name.
enum Names {
    One(Name),
    #[expect(clippy::box_collection, reason = "so it takes no more room than one name")]
    Many(Box<BTreeSet<Name>>),
}

impl<K> Default for NameIndex<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord> NameIndex<K> {
    pub(super) fn add(&mut self, key: K, name: &Name) {
        let names = self.0.entry(key).or_insert_with(|| Names::One(name.clone()));
        match names {
            Names::One(one) if one == name => {}
            Names::One(one) => *names = Names::Many(Box::new([one.clone(), name.clone()].into())),
            Names::Many(many) => drop(many.insert(name.clone())),
        }
    }

    pub(super) fn remove(&mut self, key: K, name: &Name) {
        let Entry::Occupied(mut entry) = self.0.entry(key) else { return };
        let was_last = match entry.get_mut() {
            Names::One(one) => one == name,
            Names::Many(many) => many.remove(name) && many.is_empty(),
        };
        if was_last {
            entry.remove();
        }
    }

    pub(super) fn contains(&self, key: &K, name: &Name) -> bool {
        self.0.get(key).is_some_and(|names| match names {
            Names::One(one) => one == name,
            Names::Many(many) => many.contains(name),
        })
    }

    /// The names under `key`, sorted.
    pub(super) fn of(&self, key: &K) -> impl Iterator<Item = &Name> + use<'_, K> {
        let (one, many) = match self.0.get(key) {
            None => (None, None),
            Some(Names::One(one)) => (Some(one), None),
            Some(Names::Many(many)) => (None, Some(many.iter())),
        };
        one.into_iter().chain(many.into_iter().flatten())
    }

    /// Replaces the index's copy of `key` with this copy, so that the index shares the caller's
    /// allocation.
    pub(super) fn share(&mut self, key: K) {
        if let Some(names) = self.0.remove(&key) {
            self.0.insert(key, names);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_has_each_name_once_and_is_removed_with_its_last_name() {
        let (mut index, [a, b]) = (NameIndex::default(), ["a", "b"].map(|n| Name::new("n", n)));
        for (key, name) in [(1, &b), (1, &b), (1, &a), (2, &b)] {
            index.add(key, name);
        }
        index.share(1);
        index.remove(2, &a);
        assert_eq!(index.of(&1).collect::<Vec<_>>(), [&a, &b]);
        assert_eq!(
            [index.contains(&1, &a), index.contains(&2, &a), index.contains(&2, &b)],
            [true, false, true]
        );
        for (key, name) in [(1, &a), (1, &b), (2, &b)] {
            index.remove(key, name);
        }
        assert!(index.0.is_empty());
        assert_eq!(size_of::<Names>(), size_of::<Name>());
    }
}
