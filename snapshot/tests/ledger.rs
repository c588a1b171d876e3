use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use keygate_snapshot::{
    Entry, EntryId, FormatError, KeyDigest, Ledger, Name, Part, Progress, Root, Scope, State,
    SubscriptionEntry,
};

fn entry(number: usize, state: State) -> Entry {
    Entry::Subscription(Arc::new(SubscriptionEntry {
        name: Name::new("team", &format!("s{number}")),
        scope: Scope::Product(Name::new("shop", "starter")),
        state,
        keys: ["a", "b"].map(|slot| Some(KeyDigest::of(format!("{slot}{number}").as_bytes()))),
        start: 1_800_000_000,
        expires_at: None,
        owner: "".into(),
        keeps_place: false,
    }))
}

fn changed(number: usize, change: &dyn Fn(&mut SubscriptionEntry)) -> Entry {
    let Entry::Subscription(mut own) = entry(number, State::Active) else { unreachable!() };
    change(Arc::make_mut(&mut own));
    Entry::Subscription(own)
}

fn set(ledger: &mut Ledger, entry: Entry) -> EntryId {
    let id = entry.id();
    ledger.set(&id, Some(entry));
    id
}

/// What a gateway would read.
fn stored(ledger: &Ledger) -> BTreeMap<EntryId, Entry> {
    let root = Root::parse(&ledger.publication().root).unwrap();
    let shards =
        root.shards.iter().map(|id| Part::parse_shard(*id, &ledger.shard(*id).unwrap()).unwrap());
    let parts: Vec<_> = shards.chain([root.inline]).collect();
    parts.iter().flat_map(Part::entries).map(|entry| (entry.id(), entry)).collect()
}

#[test]
fn grants_go_in_small_batches_and_end_in_the_same_shards_as_all_at_once() {
    let all = || (0..3000).map(|number| entry(number, State::Active));
    let mut ledger = Ledger::resume(0, []);
    all().rev().for_each(|entry| drop(set(&mut ledger, entry)));
    while ledger.waiting_changes() > 0 {
        let before = ledger.publication().shards;
        assert!(!ledger.draft(ledger.revision() + 1, 64 * 1024).is_empty());
        let new = ledger.publication().shards.into_iter().filter(|id| !before.contains(id));
        assert!(new.map(|id| ledger.shard(id).unwrap().len()).sum::<usize>() < 200 * 1024);
    }
    assert!(ledger.revision() > 4);
    assert_eq!(ledger.publication(), Ledger::resume(ledger.revision(), all()).publication());
    assert_eq!(stored(&ledger), all().map(|entry| (entry.id(), entry)).collect());
    for id in ledger.publication().shards {
        assert!((16 * 1024..66 * 1024).contains(&ledger.shard(id).unwrap().len()));
    }
}

#[test]
fn a_revocation_goes_ahead_of_grants_and_changes_one_shard() {
    let mut ledger = Ledger::resume(7, (0..3000).map(|number| entry(number, State::Active)));
    let before: HashSet<_> = ledger.publication().shards.into_iter().collect();
    let grant = set(&mut ledger, entry(5000, State::Active));
    assert!(!ledger.has_urgent_changes());
    let revoked = set(&mut ledger, entry(1, State::Suspended));
    assert!(ledger.has_urgent_changes());

    assert_eq!(ledger.draft(8, 0), std::slice::from_ref(&revoked));
    assert_eq!(
        [&revoked, &grant].map(|id| ledger.progress(id)),
        [Progress::Drafted(8), Progress::Waiting]
    );
    assert_eq!(ledger.publication().shards.iter().filter(|id| !before.contains(id)).count(), 1);
    assert_eq!(stored(&ledger)[&revoked], entry(1, State::Suspended));

    set(&mut ledger, entry(1, State::Active));
    assert!(!ledger.has_urgent_changes(), "resuming is a grant");
    ledger.set(&revoked, None);
    assert_eq!((ledger.has_urgent_changes(), ledger.get(&revoked)), (true, None));
    ledger.draft(9, 0);
    assert_eq!(ledger.progress(&revoked), Progress::Drafted(9));
}

#[test]
fn a_change_that_is_undone_in_time_is_never_published() {
    let mut ledger = Ledger::resume(1, [entry(1, State::Active)]);
    set(&mut ledger, entry(1, State::Suspended));
    let id = set(&mut ledger, entry(1, State::Active));
    assert_eq!(
        (ledger.waiting_changes(), ledger.has_urgent_changes(), ledger.progress(&id)),
        (0, false, Progress::Drafted(1))
    );
}

#[test]
fn a_shard_whose_content_does_not_match_its_name_is_refused() {
    let ledger = Ledger::resume(1, (0..400).map(|number| entry(number, State::Suspended)));
    let id = ledger.publication().shards[0];
    let garbled = ledger.shard(id).unwrap().replacen("Suspended", "Active", 1);
    assert!(matches!(Part::parse_shard(id, &garbled), Err(FormatError::Garbled(_))));
}

/// The sample holds every field of the format, as a release wrote it. Never edit the sample.
#[test]
fn format_1_reads_whole_and_is_written_the_same() {
    let sample = include_str!("format-1.json").replace("\r\n", "\n");
    let root = Root::parse(&sample).unwrap();
    assert_eq!(Ledger::resume(root.revision, root.inline.entries()).publication().root, sample);
}

#[test]
fn a_revocation_can_go_ahead_of_a_large_change_unless_it_depends_on_that() {
    let mut ledger = Ledger::resume(1, (0..3000).map(|number| entry(number, State::Active)));
    let mut expected = stored(&ledger);
    for number in 10..3000 {
        set(&mut ledger, changed(number, &|own| (own.keys, own.start) = ([None; 2], 1)));
    }
    assert!(!ledger.urgent_changes_fit(256 * 1024) && !ledger.can_draft_ahead());

    let with_key = |number, key: &str| {
        changed(number, &|own| own.keys[0] = Some(KeyDigest::of(key.as_bytes())))
    };
    for (number, new, goes_ahead) in [
        (0, Some(entry(0, State::Suspended)), true),
        (1, None, true),
        (2, Some(with_key(2, "regenerated")), true),
        (3, Some(with_key(3, "a10")), false),
        (4, Some(changed(4, &|own| own.scope = Scope::AllApis)), false),
        (6, Some(changed(6, &|own| own.expires_at = Some(1))), true),
        (6, Some(changed(6, &|own| own.expires_at = Some(2))), false),
    ] {
        let (id, before) = (entry(number, State::Active).id(), ledger.publication().shards);
        ledger.set(&id, new.clone());
        ledger.line_up(&id);
        assert_eq!(ledger.draft_ahead(ledger.revision() + 1).is_empty(), !goes_ahead, "{number}");
        if goes_ahead {
            expected.remove(&id);
            expected.extend(new.map(|new| (id.clone(), new)));
            assert_eq!(ledger.progress(&id), Progress::Drafted(ledger.revision()));
        }
        assert!(stored(&ledger) == expected, "{number}");
        let written = ledger.publication().shards.into_iter().filter(|id| !before.contains(id));
        assert_eq!(written.count(), usize::from(goes_ahead));
    }
    assert_eq!((ledger.draft(99, 0).len(), ledger.waiting_changes()), (2993, 0));
    set(&mut ledger, entry(5, State::Suspended));
    assert!(ledger.urgent_changes_fit(256 * 1024));
}

#[test]
fn slices_take_only_revocations_and_end_in_the_same_shards_as_all_at_once() {
    let mut ledger = Ledger::resume(1, (0..3000).map(|number| entry(number, State::Active)));
    let key = Some(KeyDigest::of(b"a2"));
    let held_back = [
        changed(0, &|own| own.scope = Scope::AllApis),
        changed(1, &|own| own.keys[0] = key),
        entry(3000, State::Active),
    ];
    let revoked = || (2..3000).map(|number| changed(number, &|own| own.keys = [None; 2]));
    held_back.iter().cloned().chain(revoked()).for_each(|entry| drop(set(&mut ledger, entry)));
    assert!(!ledger.can_draft_ahead());

    let mut slices = 0;
    while slices == 0 || ledger.is_slicing() {
        let before = ledger.publication().shards;
        ledger.draft_slice(ledger.revision() + 1, 128 * 1024);
        let new = ledger.publication().shards.into_iter().filter(|id| !before.contains(id));
        assert!(new.map(|id| ledger.shard(id).unwrap().len()).sum::<usize>() < 256 * 1024);
        let holders = stored(&ledger).into_values().filter(|entry| match entry {
            Entry::Subscription(own) => own.keys.contains(&key),
            _ => false,
        });
        assert!(holders.count() <= 1, "a key that changes hands is never in two places");
        slices += 1;
    }
    assert!(slices > 4);
    assert!(revoked().all(|entry| ledger.progress(&entry.id()) != Progress::Waiting));
    for waiting in [&held_back[0], &held_back[2]] {
        assert_eq!(ledger.progress(&waiting.id()), Progress::Waiting);
    }
    ledger.draft(99, usize::MAX);
    let whole = Ledger::resume(99, held_back.into_iter().chain(revoked()));
    assert_eq!(ledger.publication(), whole.publication());
}

#[test]
fn a_revocation_keeps_its_place_in_line_when_a_large_change_reaches_it() {
    let mut ledger = Ledger::resume(1, (0..100).map(|number| entry(number, State::Active)));
    let latest = set(&mut ledger, entry(0, State::Submitted));
    ledger.line_up(&latest);
    (0..100).for_each(|number| drop(set(&mut ledger, entry(number, State::Suspended))));
    assert_eq!(ledger.draft_ahead(2), [latest]);
    assert!(ledger.urgent_changes_fit(32 * 1024), "changes to one shard pay for it once");
}
