use std::sync::Arc;

use keygate_core::Name;
use keygate_policy::{Charge, Cost, Counter, Span, Subject};
use proptest::test_runner::{Config, RngSeed};

use super::stripe::GUARANTEED_PER_OBJECT;
use super::table::{STRIPES, Table};
use crate::receipt::Verdict;

fn charge(limit: &Arc<str>, client: u32, calls: u64, period: i64) -> Charge {
    let subject = Subject::Address(std::net::Ipv4Addr::from(client).into());
    let counter = Counter { limit: limit.clone(), subject };
    Charge::new(counter, calls, Span::FromFirstCall { period }, Cost::Known(1))
}

fn with_span(mut charge: Charge, span: Span) -> Charge {
    charge.span = span;
    charge
}

#[test]
fn a_window_reopens_when_it_ends_and_an_edit_keeps_its_count() {
    let (table, limit) = (Table::new(100, false), Arc::from("limit"));
    for (now, calls, period, charged) in [
        (0, 1, 1000, true),
        (999, 1, 1000, false),
        (1000, 1, 1000, true),
        (1001, 2, 1000, true),
        (1002, 2, 5000, false),
        (6001, 2, 5000, false),
        (6002, 2, 5000, true),
    ] {
        assert_eq!(
            table.take(&mut [charge(&limit, 1, calls, period)], now).charged,
            charged,
            "at {now}"
        );
    }
}

#[test]
fn a_flood_of_clients_neither_grows_the_table_nor_frees_a_counter() {
    let (table, limit) = (Table::new(STRIPES * 4, false), Arc::from("limit"));
    for client in 0..20_000 {
        table.take(&mut [charge(&limit, client, 1, 60_000)], 0);
    }
    let size: usize = table.stripes.iter().map(|stripe| stripe.lock().unwrap().windows.len()).sum();
    assert!((STRIPES * 4..=STRIPES * 4 + 1).contains(&size), "{size}");
    assert!(!table.take(&mut [charge(&limit, 0, 1, 60_000)], 1).charged);
    assert!(table.take(&mut [charge(&limit, 30_000, 1, 60_000)], 60_000).charged);
}

#[test]
fn a_refund_goes_only_to_the_window_that_was_charged() {
    let (table, mut charges) = (Table::new(100, false), [charge(&Arc::from("limit"), 1, 1, 1000)]);
    let first = table.take(&mut charges, 0);
    table.settle(&charges[0], &first.usage[0], 0, 500);
    let second = table.take(&mut charges, 600);
    assert!(second.charged && table.take(&mut charges, 1600).charged);
    table.settle(&charges[0], &second.usage[0], 0, 1700);
    assert!(!table.take(&mut charges, 1800).charged);
}

#[test]
fn a_reserve_is_held_until_it_is_settled_even_past_a_sliding_period() {
    let mut call = with_span(charge(&Arc::from("limit"), 1, 10, 0), Span::Sliding { period: 1000 });
    call.cost = Cost::Reserve(10);
    let table = Table::new(100, false);
    let take = |now| table.take(&mut [call.clone()], now).usage[0];
    let held = take(0);
    assert_eq!([held.verdict, take(5000).verdict], [Verdict::Fits, Verdict::Held]);
    table.settle(&call, &held, 12, 6000);
    assert_eq!([take(7000).verdict, take(7001).verdict], [Verdict::UsedUp, Verdict::Fits]);
}

#[test]
fn a_flood_of_keys_on_some_apis_leaves_capacity_for_other_apis() {
    let table = Table::new(STRIPES * 300, false);
    let call = |api: &str, key: u128| {
        let (namespace, name) = api.split_once('/').unwrap();
        let mut charges = [charge(&Arc::from(api), 0, 1, 60_000)];
        charges[0].counter.subject = Subject::Key(Name::new(namespace, name), key.to_be_bytes());
        table.take(&mut charges, 0).charged
    };
    let admitted = |api: &str, keys: u128| (0..keys).filter(|key| call(api, *key)).count();
    let flooded: usize = ["a/1", "a/2", "a/3"].map(|api| admitted(api, 20_000)).iter().sum();
    assert!(flooded < STRIPES * (150 + 3 * GUARANTEED_PER_OBJECT), "{flooded}");
    assert_eq!((admitted("a/4", 200), admitted("b/1", 1200)), (200, 1200));
    assert_eq!(admitted("b/1", 1200), 0);
}

proptest::proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_sliding_window_never_admits_too_many_and_refuses_at_most_one_slot_too_long(
        calls in 1..100_u64,
        gaps in proptest::collection::vec(0..25_i64, 600),
    ) {
        let mut charges = [with_span(charge(&Arc::from("limit"), 1, calls, 0), Span::Sliding { period: 1000 })];
        let (table, mut now, mut admitted) = (Table::new(100, false), 0, Vec::new());
        for gap in gaps {
            now += gap;
            let within = |span| admitted.iter().filter(|time| now - **time <= span).count() as u64;
            if table.take(&mut charges, now).charged {
                assert!(within(1000) < calls);
                admitted.push(now);
            } else {
                assert!(within(if calls > 32 { 1032 } else { 1000 }) >= calls);
            }
        }
    }
}

#[test]
fn calls_that_another_limit_refuses_leave_no_counter_behind() {
    let (table, limit) = (Table::new(2 * STRIPES, false), Arc::from("for life"));
    let spent = charge(&Arc::from("spent"), 0, 1, 60_000);
    let for_life = |client| with_span(charge(&limit, client, 1, 0), Span::Lifetime);
    table.take(&mut [spent.clone()], 0);
    assert!((0..5000).all(|client| !table.take(&mut [spent.clone(), for_life(client)], 0).charged));
    table.take(&mut [for_life(9000)], 2000);
    assert!(table.read(&for_life(9000).counter, 2000).is_some());
}

#[test]
fn a_call_counts_against_each_limit_even_if_one_counter_displaces_another() {
    for capacity in [STRIPES, 100 * STRIPES] {
        let table = Table::new(capacity, false);
        for client in 0..2000 {
            let mut charges = ["a", "b", "c"].map(|name| charge(&Arc::from(name), client, 9999, 1));
            let receipt = table.take(&mut charges, i64::from(client) * 1000);
            assert!(receipt.usage.iter().all(|usage| usage.used == 1), "{capacity} {client}");
            let is_redirected = charges.iter().any(|c| c.counter.subject == Subject::Others);
            assert_eq!(is_redirected, capacity == STRIPES);
        }
    }
}
