use std::ops::Range;
use std::sync::Arc;

use keygate_snapshot::{EntryId, Name, Progress, Scope, State, SubscriptionEntry};

use super::*;
use crate::Settings;

const ALL: Range<usize> = 0..2000;

/// A publisher whose clock stands still, of subscriptions that are large enough to take 4 MiB.
struct Bench {
    planner: Planner,
    publisher: Publisher,
    now: Instant,
}

impl Bench {
    fn new() -> Self {
        let settings = Settings::new("system".into(), Vec::new(), Default::default()).unwrap();
        let (mut planner, now) = (Planner::new(settings, Box::new(|| [0; 16])), Instant::now());
        let publisher =
            Publisher::resume(PublishedSnapshot::default(), &mut planner, Metrics::default(), now);
        let mut bench = Self { planner, publisher, now };
        bench.change(ALL, State::Active, "a");
        assert!(bench.publish().unwrap() > 64);
        bench
    }

    fn change(&mut self, numbers: Range<usize>, state: State, owner: &str) {
        let ledger = self.planner.ledger_mut();
        for number in numbers.clone() {
            let entry = Entry::Subscription(Arc::new(SubscriptionEntry {
                name: Name::new("team", &format!("s{number}")),
                scope: Scope::AllApis,
                state,
                keys: [None; 2],
                start: 0,
                expires_at: None,
                owner: owner.repeat(2048).into(),
                keeps_place: false,
            }));
            let id = entry.id();
            ledger.set(&id, Some(entry));
            if numbers.len() == 1 {
                ledger.line_up(&id);
            }
        }
    }

    /// The number of shards that are written at once, or else the seconds to wait.
    fn publish(&mut self) -> Result<usize, u64> {
        loop {
            match self.publisher.next(&mut self.planner, 0, self.now) {
                Ok(StoreJob { maps: ConfigMapJob::Publish { shards, .. }, .. }) => {
                    return Ok(shards.len());
                }
                Ok(_) => {}
                Err(due) => return Err((due.unwrap() - self.now).as_secs()),
            }
        }
    }

    fn is_waiting(&self, number: usize) -> bool {
        let id = EntryId::Subscription(Name::new("team", &format!("s{number}")));
        self.planner.ledger().progress(&id) == Progress::Waiting
    }

    fn count(&self, state: State) -> usize {
        let has_it = |entry: &&Entry| matches!(entry, Entry::Subscription(s) if s.state == state);
        self.planner.ledger().entries().filter(has_it).count()
    }
}

#[test]
fn a_suspension_waits_neither_for_a_large_write_nor_behind_the_next() {
    let mut bench = Bench::new();
    bench.change(0..1, State::Suspended, "a");
    assert_eq!(bench.publish(), Ok(1));
    bench.change(2..ALL.end, State::Active, "b");
    assert_eq!(bench.publish(), Err(3));
    bench.change(1..2, State::Suspended, "a");
    assert_eq!(bench.publish(), Ok(1));
    assert_eq!((bench.publish(), bench.planner.ledger().waiting_changes()), (Err(3), 1998));

    bench.now += Duration::from_secs(4);
    assert_eq!(bench.publish(), Ok(0));
    assert!(bench.publish().unwrap() > 64, "another owner is no revocation, and is not sliced");
}

#[test]
fn a_suspension_goes_with_the_next_slice_of_a_large_revocation() {
    let mut bench = Bench::new();
    bench.change(1000..ALL.end, State::Submitted, "a");
    assert_eq!(bench.publish(), Err(3));

    bench.now += Duration::from_secs(10);
    let mut slices = 0;
    while bench.count(State::Submitted) < 1000 {
        bench.change(slices..slices + 1, State::Suspended, "a");
        assert!(bench.publish().unwrap() < 24);
        slices += 1;
        assert_eq!(bench.count(State::Suspended), slices);
    }
    assert!((7..12).contains(&slices), "{slices}");

    bench.change(99..100, State::Suspended, "a");
    assert_eq!(bench.publish(), Ok(1));
    bench.change(100..1000, State::Cancelled, "a");
    assert_eq!(bench.publish(), Err(3), "the next large change waits for the budget");
}

#[test]
fn grants_and_what_cannot_go_apart_go_with_the_last_slice() {
    for (number, owner) in [(0, "b"), (ALL.end, "a")] {
        let mut bench = Bench::new();
        bench.change(1..ALL.end, State::Submitted, "a");
        bench.change(number..number + 1, State::Active, owner);
        bench.now += Duration::from_secs(10);
        while bench.count(State::Submitted) < ALL.end - 1 {
            assert!(bench.is_waiting(number) && bench.publish().unwrap() < 24);
        }
        if bench.is_waiting(number) {
            assert!(bench.planner.ledger().is_slicing() && bench.publish().is_ok());
        }
        assert!(!bench.is_waiting(number));
    }
}

#[test]
fn a_second_large_change_gets_its_own_slices_but_a_third_holds_up_nothing() {
    let mut bench = Bench::new();
    bench.change(0..1, State::Active, "b");
    bench.change(1..600, State::Submitted, "a");
    let mut sizes = Vec::new();
    for more in [600..1300, 1300..ALL.end] {
        assert!(bench.is_waiting(0));
        bench.now += Duration::from_secs(10);
        sizes.extend((0..4).map(|_| bench.publish().unwrap()));
        bench.change(more, State::Submitted, "a");
        while bench.planner.ledger().is_slicing() {
            sizes.push(bench.publish().unwrap());
        }
    }
    assert!(sizes.pop().unwrap() > 24 && sizes.iter().all(|size| *size < 24), "{sizes:?}");
    assert_eq!(bench.planner.ledger().waiting_changes(), 0);
}

#[test]
fn a_slice_that_fails_is_written_again_with_the_next() {
    let mut bench = Bench::new();
    bench.change(ALL, State::Submitted, "a");
    bench.now += Duration::from_secs(10);
    let failed = (0..4).map(|_| bench.publish().unwrap()).last().unwrap();
    let maps = ConfigMapResult::Failed(CallError::Unavailable("away".into()), None);
    let result = StoreResult { credentials: None, maps };
    bench.publisher.finish(result, &mut bench.planner, bench.now);
    bench.now += RETRY;
    assert!((failed + 1..failed + 24).contains(&bench.publish().unwrap()));
}
