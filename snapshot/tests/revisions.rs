//! Building a snapshot from the previous one.

use std::sync::Arc;

use keygate_snapshot::current::Entry;
use keygate_snapshot::{KeyDigest, KeySlot, Name, Part, Scope, Snapshot, State, SubscriptionEntry};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

const SHARDS: usize = 8;
const LARGEST: usize = 12;

fn key(shard: usize, number: usize, slot: KeySlot) -> KeyDigest {
    KeyDigest::of(format!("{shard} {number} {}", slot.as_str()).as_bytes())
}

/// A shard whose subscriptions have `revision` as their start, and no secondary key if `revision`
/// is odd.
fn shard(shard: usize, size: usize, revision: u64) -> Arc<Part> {
    let entry = |number| SubscriptionEntry {
        name: Name::new(&shard.to_string(), &format!("s{number}")),
        scope: Scope::AllApis,
        state: State::Active,
        keys: KeySlot::BOTH.map(|slot| {
            let is_there = slot == KeySlot::Primary || revision.is_multiple_of(2);
            is_there.then(|| key(shard, number, slot))
        }),
        start: revision.cast_signed(),
        expires_at: None,
        owner: "".into(),
        keeps_place: false,
    };
    Arc::new(Part::new((0..size).map(entry).map(Arc::new).map(Entry::Subscription)))
}

fn assert_finds_exactly_its_keys(snapshot: &Snapshot) {
    for (shard, number) in (0..SHARDS).flat_map(|shard| (0..LARGEST).map(move |n| (shard, n))) {
        for slot in KeySlot::BOTH {
            let key = key(shard, number, slot);
            let own = snapshot.subscriptions().find(|entry| entry.keys[slot.index()] == Some(key));
            let found = snapshot.holder(&key).map(|holder| (holder.subscription, holder.slot));
            assert_eq!(found, own.map(|entry| (entry, slot)));
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 20, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn each_key_finds_its_current_subscription_after_any_changes(
        changes in prop::collection::vec((0..SHARDS, prop::option::of(0..=LARGEST)), 60),
    ) {
        let (mut shards, mut last) = (vec![None; SHARDS], Snapshot::new(0, Vec::new(), None));
        for (revision, (at, size)) in (1..).zip(changes) {
            let replaced = shards[at].as_ref().map(Arc::downgrade);
            shards[at] = size.map(|size| shard(at, size, revision));
            let parts = shards.iter().flatten().cloned().collect();
            last = Snapshot::new(revision, parts, Some(&last));
            assert_finds_exactly_its_keys(&last);
            prop_assert!(replaced.is_none_or(|part| part.strong_count() == 0), "it is not freed");
        }
    }
}
