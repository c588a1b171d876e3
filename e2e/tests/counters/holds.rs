//! Costs other than 1, and reserves that are settled later.

use keygate_counters::Verdict;
use keygate_e2e::until;
use keygate_policy::{Cost, Span};

use crate::pod::Pod;
use crate::servers::Servers;
use crate::{HOUR, charge, now, spans};

#[test]
fn a_known_cost_has_to_fit_whole_and_a_reserve_needs_only_something_left() {
    let servers = Servers::one();
    let (one, other) = (Pod::strict(&servers), Pod::strict(&servers));
    for (name, span) in ["a", "b", "c", "d"].into_iter().zip(spans()) {
        let costing = |cost| charge(name, 100, span, cost);
        assert_eq!(one.verdict(&costing(Cost::Known(60))), Verdict::Fits);
        assert_eq!(other.verdict(&costing(Cost::Known(41))), Verdict::UsedUp);
        let (worker, held) = (one.worker(), [costing(Cost::Reserve(70))]);
        let receipt = worker.take(&held).unwrap();
        assert!(receipt.charged);
        for cost in [Cost::Known(1), Cost::Reserve(1)] {
            assert_eq!(other.verdict(&costing(cost)), Verdict::Held);
        }
        worker.counters.settle(&held[0], &receipt.usage[0], 30);
        until("it is settled", || one.counters.is_settled());
        assert_eq!(other.exhaust(&costing(Cost::Known(1))), 10);
        assert_eq!(other.verdict(&costing(Cost::Reserve(1))), Verdict::UsedUp);
    }
}

#[test]
fn a_living_pod_keeps_its_hold_and_a_dead_pods_is_freed_within_two_minutes() {
    let servers = Servers::one();
    let costing = |cost| charge("a", 100, Span::Lifetime, cost);
    let (holder, other) = (Pod::strict(&servers), Pod::strict(&servers));
    assert_eq!(holder.verdict(&costing(Cost::Reserve(100))), Verdict::Fits);
    for _ in 0..3 {
        let shares = || servers.ask("--no-raw HGET KEY shares", &costing(Cost::Known(0)));
        let before = shares();
        [&holder, &other].iter().for_each(|pod| pod.counters.shift_clock(60_000));
        until("the hold is refreshed", || shares() != before);
        assert_eq!(other.verdict(&costing(Cost::Known(1))), Verdict::Held);
    }
    drop(holder);
    other.counters.shift_clock(120_000);
    assert_eq!(other.exhaust(&costing(Cost::Known(1))), 100);
}

#[test]
fn a_calendar_month_of_any_length_ends_on_time_and_a_call_stays_in_the_month_in_which_it_began() {
    let (servers, span) = (Servers::one(), Span::Calendar(keygate_policy::spec::Calendar::Month));
    let (pod, other) = (Pod::strict(&servers), Pod::strict(&servers));
    let (worker, call) = (pod.worker(), charge("a", 10, span, Cost::Known(1)));
    let (held, mut shifted) = ([charge("a", 10, span, Cost::Reserve(4))], 0);
    let mut go_to = |time: &str, offset: i64| {
        let shift = time.parse::<jiff::Timestamp>().unwrap().as_millisecond() + offset - now();
        [&pod, &other].iter().for_each(|own| own.counters.shift_clock(shift - shifted));
        shifted = shift;
    };
    let months = ["2099-12", "2100-01", "2100-02", "2100-03", "2100-04", "2100-05"]
        .map(|own| format!("{own}-01T00:00:00Z"));
    let mut running = None;
    for (days, pair) in [31, 31, 28, 31, 30].into_iter().zip(months.windows(2)) {
        go_to(&pair[0], 1000);
        let first = worker.take(std::slice::from_ref(&call)).unwrap().usage[0];
        assert_eq!((first.used, (first.left.unwrap() + HOUR) / (24 * HOUR)), (1, days));
        running.iter().for_each(|usage| worker.counters.settle(&held[0], usage, 4));
        go_to(&pair[1], -60_000);
        running = Some(worker.take(&held).unwrap().usage[0]);
        assert_eq!(other.exhaust(&call), 5);
    }
}

#[test]
fn a_hold_is_settled_in_the_period_in_which_it_began() {
    let (servers, span) = (Servers::one(), Span::Aligned { period: HOUR, start: now() });
    let (pod, held) = (Pod::strict(&servers), [charge("a", 10, span, Cost::Reserve(10))]);
    let (worker, call) = (pod.worker(), charge("a", 10, span, Cost::Known(1)));
    let receipt = worker.take(&held).unwrap();
    pod.counters.shift_clock(HOUR);
    assert_eq!(pod.verdict(&call), Verdict::Fits);
    worker.counters.settle(&held[0], &receipt.usage[0], 7);
    assert_eq!(pod.exhaust(&call), 9);
}
