use std::sync::Arc;

use keygate_core::Name;
use proptest::test_runner::{Config, RngSeed};

use super::*;

fn charge(limit: &Arc<str>, client: u32, calls: u64, period: i64) -> Charge {
    let subject = Subject::Address(std::net::Ipv4Addr::from(client).into());
    Charge {
        counter: Counter { limit: limit.clone(), subject },
        is_quota: false,
        is_sliding: false,
        calls,
        period: Some(period),
        left: Some(period),
    }
}

#[test]
fn a_window_reopens_when_it_ends_and_an_edit_keeps_its_count() {
    let (table, limit) = (Table::new(100), Arc::from("limit"));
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
            table.take(&[charge(&limit, 1, calls, period)], now).charged,
            charged,
            "at {now}"
        );
    }
}

#[test]
fn a_flood_of_clients_neither_grows_the_table_nor_frees_a_counter() {
    let (table, limit) = (Table::new(STRIPES * 4), Arc::from("limit"));
    for client in 0..20_000 {
        table.take(&[charge(&limit, client, 1, 60_000)], 0);
    }
    let size: usize = table.stripes.iter().map(|stripe| stripe.lock().unwrap().windows.len()).sum();
    assert_eq!(size, STRIPES * 5);
    assert!(!table.take(&[charge(&limit, 0, 1, 60_000)], 1).charged);
    assert!(table.take(&[charge(&limit, 30_000, 1, 60_000)], 60_000).charged);
}

#[test]
fn a_refund_goes_only_to_the_window_that_was_charged() {
    let (table, charges) = (Table::new(100), [charge(&Arc::from("limit"), 1, 1, 1000)]);
    table.refund(&charges, &table.take(&charges, 0).usage, 0, 500);
    let receipt = table.take(&charges, 600);
    assert!(receipt.charged && table.take(&charges, 1600).charged);
    table.refund(&charges, &receipt.usage, 600, 1700);
    assert!(!table.take(&charges, 1800).charged);
}

#[test]
fn a_result_that_arrives_out_of_order_lowers_no_count_but_a_later_result_does() {
    let (table, charges) = (Table::new(100), [charge(&Arc::from("limit"), 1, 9, 1000)]);
    let receipt_from_redis =
        |used| Receipt { charged: true, usage: vec![Usage { used, left: Some(500) }] };
    table.store_receipt(&charges, &receipt_from_redis(9), 0, 5);
    table.store_receipt(&charges, &receipt_from_redis(8), 1, 6);
    assert!(!table.take(&charges, 7).charged);
    table.store_receipt(&charges, &receipt_from_redis(1), 8, 9);
    assert_eq!(table.take(&charges, 10).usage[0].used, 2);
}

#[test]
fn a_flood_of_keys_on_some_apis_leaves_capacity_for_other_apis() {
    let table = Table::new(STRIPES * 300);
    let call = |api: &str, key: u128| {
        let (namespace, name) = api.split_once('/').unwrap();
        let mut charges = [charge(&Arc::from(api), 0, 1, 60_000)];
        charges[0].counter.subject = Subject::Key(Name::new(namespace, name), key.to_be_bytes());
        table.redirect_overflow(&mut charges, 0);
        table.take(&charges, 0).charged
    };
    let admitted = |api: &str, keys: u128| (0..keys).filter(|key| call(api, *key)).count();
    let flooded: usize = ["a/1", "a/2", "a/3"].map(|api| admitted(api, 20_000)).iter().sum();
    assert!(flooded < STRIPES * (150 + 3 * stripe::GUARANTEED_PER_OBJECT), "{flooded}");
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
        let charges = [Charge { is_sliding: true, ..charge(&Arc::from("limit"), 1, calls, 1000) }];
        let (table, mut now, mut admitted) = (Table::new(100), 0, Vec::new());
        for gap in gaps {
            now += gap;
            let within = |span| admitted.iter().filter(|time| now - **time <= span).count() as u64;
            if table.take(&charges, now).charged {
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
    let (table, limit) = (Table::new(STRIPES), Arc::from("for life"));
    let spent = charge(&Arc::from("spent"), 0, 1, 60_000);
    let for_life = |client| Charge { period: None, left: None, ..charge(&limit, client, 1, 0) };
    table.take(std::slice::from_ref(&spent), 0);
    assert!((0..5000).all(|client| !table.take(&[spent.clone(), for_life(client)], 0).charged));
    table.take(&[for_life(9000)], 2000);
    let own = table.read(&for_life(9000).counter, 2000);
    assert!(
        own.is_some() || table.position(&spent.counter) == table.position(&for_life(9000).counter)
    );
}

#[test]
fn redis_is_asked_about_a_window_again_after_an_edit_a_minute_or_its_end() {
    for (left, edited, now, is_open) in [
        (90_000, 0, 10_001, true),
        (90_000, 8_500, 10_001, false),
        (90_000, 10_500, 20_000, false),
        (90_000, 0, 70_000, false),
        (500, 0, 10_500, false),
    ] {
        let (table, charges) = (Table::new(100), [charge(&Arc::from("limit"), 1, 9, 90_000)]);
        let receipt_from_redis =
            Receipt { charged: true, usage: vec![Usage { used: 1, left: Some(left) }] };
        table.store_receipt(&charges, &receipt_from_redis, 9_999, 10_000);
        let known = table.known_windows(&charges, edited, now);
        assert_eq!(matches!(known, super::KnownWindows::Open(_)), is_open, "{left} {edited} {now}");
    }
}
