use std::collections::BTreeSet;

use keygate_snapshot::Name;

/// An index from a key to the objects that refer to it.
pub(super) struct NameIndex<K>(BTreeSet<(K, Option<Name>)>);

impl<K> Default for NameIndex<K> {
    fn default() -> Self {
        Self(BTreeSet::new())
    }
}

impl<K: Ord + Clone> NameIndex<K> {
    pub(super) fn add(&mut self, key: K, name: &Name) {
        self.0.insert((key, Some(name.clone())));
    }

    pub(super) fn remove(&mut self, key: K, name: &Name) {
        self.0.remove(&(key, Some(name.clone())));
    }

    pub(super) fn has(&self, key: &K, name: &Name) -> bool {
        self.0.contains(&(key.clone(), Some(name.clone())))
    }

    pub(super) fn of(&self, key: &K) -> impl Iterator<Item = &Name> + use<'_, K> {
        let key = key.clone();
        // `None` sorts before every name.
        let from_key = self.0.range((key.clone(), None)..);
        from_key.map_while(move |(found, name)| name.as_ref().filter(|_| *found == key))
    }
}
