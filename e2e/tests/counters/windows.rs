//! Calls that reach Redis late, and counters that grow old.

use keygate_counters::Verdict;
use keygate_e2e::until;
use keygate_policy::{Cost, Span};

use crate::pod::Pod;
use crate::servers::Servers;
use crate::{HOUR, charge, now, spans};

#[test]
fn a_call_that_is_late_across_a_periods_edge_counts_in_the_new_period() {
    for (is_key_gone, is_reply_late) in [(false, false), (true, false), (false, true)] {
        let servers = Servers::one();
        let quota = charge("q", 10, Span::Aligned { period: HOUR, start: now() }, Cost::Known(1));
        let (late, other, proxy) =
            (Pod::strict(&servers), Pod::strict(&servers), &servers.proxies[0]);
        assert_eq!(other.verdict(&quota), Verdict::Fits);
        late.look_at(&charge("other", 1, Span::Lifetime, Cost::Known(0)));
        if is_reply_late {
            proxy.hold_replies()
        } else {
            proxy.hold_requests()
        }
        std::thread::scope(|scope| {
            let call = scope.spawn(|| late.verdict(&quota));
            until("the call is under way", || !late.counters.is_settled());
            [&late, &other].iter().for_each(|pod| pod.counters.shift_clock(HOUR));
            if is_key_gone {
                servers.ask("DEL KEY", &quota);
            }
            proxy.heal();
            assert_eq!(call.join().unwrap(), Verdict::Fits);
        });
        assert_eq!(other.exhaust(&quota), 9);
        proxy.replay();
        assert_eq!((servers.count(&quota), late.verdict(&quota)), (10, Verdict::UsedUp));
    }
}

#[test]
fn a_pod_whose_clock_is_behind_counts_in_the_window_that_is_open() {
    let servers = Servers::one();
    let (behind, ahead) = (Pod::strict(&servers), Pod::strict(&servers));
    behind.counters.shift_clock(-3 * HOUR / 2);
    let aligned = Span::Aligned { period: HOUR, start: now() - 10 * HOUR };
    for (name, span) in [("a", aligned), ("b", Span::FromFirstCall { period: HOUR })] {
        let limit = charge(name, 5, span, Cost::Known(1));
        assert_eq!(ahead.verdict(&limit), Verdict::Fits);
        assert_eq!((behind.exhaust(&limit), ahead.verdict(&limit)), (4, Verdict::UsedUp));
    }
}

#[test]
fn a_subscription_that_is_made_anew_does_not_start_a_new_period() {
    let servers = Servers::one();
    let quota = |start| charge("q", 3, Span::Aligned { period: HOUR, start }, Cost::Known(1));
    assert_eq!(Pod::strict(&servers).exhaust(&quota(now() - HOUR * 9 / 10)), 3);
    assert_eq!(Pod::strict(&servers).verdict(&quota(now())), Verdict::UsedUp);
}

/// Each `PEXPIRE` loses the time since the `PTTL` before it, and calls then seem younger than they are.
#[test]
fn a_sliding_windows_clock_is_not_set_at_each_call() {
    let servers = Servers::one();
    let (pod, limit) =
        (Pod::strict(&servers), charge("s", 300, Span::Sliding { period: HOUR }, Cost::Known(1)));
    pod.verdict(&limit);
    let expiry = servers.ask("PEXPIRETIME KEY", &limit);
    assert_eq!((pod.exhaust(&limit), servers.ask("PEXPIRETIME KEY", &limit)), (299, expiry));
}

#[test]
fn the_shares_of_pods_that_are_long_gone_are_folded_and_still_restored() {
    for (name, span) in ["a", "b", "c", "d"].into_iter().zip(spans()) {
        let (servers, limit) = (Servers::one(), charge(name, 100, span, Cost::Known(2)));
        let (idle, busy) = (Pod::strict(&servers), Pod::strict(&servers));
        for _ in 0..20 {
            Pod::strict(&servers).verdict(&limit);
        }
        idle.verdict(&limit);
        let size = || servers.ask("HSTRLEN KEY shares", &limit).parse::<usize>().unwrap();
        let before = size();
        [&idle, &busy].iter().for_each(|pod| pod.counters.shift_clock(2 * HOUR));
        busy.verdict(&limit);
        assert!(size() < before / 10, "{} {before}", size());

        // The idle pod's backup has its own share, and the busy pod's has that share folded.
        servers.nodes[0].ask("FLUSHALL");
        [&idle, &busy].iter().for_each(|pod| pod.look_at(&limit));
        assert_eq!((servers.count(&limit), idle.exhaust(&limit)), (44, 28), "{span:?}");
    }
}

#[test]
fn deleting_a_counter_resets_it_for_every_pod() {
    for servers in Servers::both() {
        let servers = servers();
        let pods = [(); 2].map(|()| Pod::strict(&servers));
        for (name, span) in ["a", "b", "c", "d"].into_iter().zip(spans()) {
            let limit = charge(name, 4, span, Cost::Known(1));
            assert_eq!((pods[0].verdict(&limit), pods[1].exhaust(&limit)), (Verdict::Fits, 3));
            servers.ask("DEL KEY", &limit);
            assert_eq!((pods[1].verdict(&limit), pods[0].exhaust(&limit)), (Verdict::Fits, 3));
        }
    }
}

#[test]
fn a_reset_is_not_undone_when_an_idle_pod_reconnects() {
    let (servers, limit) = (Servers::one(), charge("a", 4, Span::Lifetime, Cost::Known(1)));
    let (idle, busy) = (Pod::strict(&servers), Pod::strict(&servers));
    assert_eq!(idle.exhaust(&limit), 4);
    servers.ask("DEL KEY", &limit);
    assert_eq!(busy.verdict(&limit), Verdict::Fits);
    busy.stop();
    idle.counters.shift_clock(10_000);
    let beat = || servers.nodes[0].ask("HGET keygate:epoch:179 beat").parse::<u32>().unwrap();
    let before = beat();
    until("the pod has had a heartbeat since", || beat() > before + 2);
    servers.proxies[0].cut();
    idle.look_at(&charge("other", 1, Span::Lifetime, Cost::Known(0)));
    assert_eq!(idle.exhaust(&limit), 3);
}

#[test]
fn calls_that_are_restored_to_a_sliding_window_keep_their_age() {
    let servers = Servers::one();
    let limit = charge("a", 5, Span::Sliding { period: HOUR }, Cost::Known(1));
    let pod = Pod::strict(&servers);
    let worker = pod.worker();
    assert_eq!(pod.exhaust(&limit), 5);
    pod.counters.shift_clock(HOUR / 3);
    servers.nodes[0].ask("FLUSHALL");
    until("it is restored", || servers.count(&limit) == 5);
    let refusal = until("Redis decides", || worker.take(std::slice::from_ref(&limit)));
    let left = refusal.usage[0].left.unwrap();
    assert!(!refusal.charged && (HOUR / 2..=HOUR * 2 / 3).contains(&left), "{left}");
}

#[test]
fn each_of_sixteen_masters_would_have_an_epoch_key() {
    let servers = Servers::cluster();
    Pod::strict(&servers).look_at(&charge("a", 1, Span::Lifetime, Cost::Known(0)));
    let keys: Vec<_> = servers.nodes.iter().map(|node| node.ask("KEYS keygate:epoch:*")).collect();
    let slot =
        |key| servers.nodes[0].ask(&format!("CLUSTER KEYSLOT {key}")).parse::<u32>().unwrap();
    let mut masters: Vec<_> =
        keys.iter().flat_map(|keys| keys.lines()).map(|k| slot(k) / 1024).collect();
    masters.sort_unstable();
    assert_eq!(masters, Vec::from_iter(0..16));
}
