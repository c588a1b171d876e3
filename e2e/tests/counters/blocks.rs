//! What a pod takes ahead for a busy caller.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use keygate_e2e::until;
use keygate_policy::{Cost, Span};

use crate::pod::Pod;
use crate::servers::Servers;
use crate::{HOUR, charge};

#[test]
fn a_busy_caller_does_not_wait_for_redis_and_what_it_does_not_use_is_given_back() {
    for servers in Servers::both() {
        let (servers, limit) =
            (servers(), [charge("a", 1_000_000, Span::Lifetime, Cost::Known(1))]);
        let pod = Pod::strict(&servers);
        let (worker, mut admitted) = (pod.worker(), 0);
        until("a hundred calls in a row are admitted with no reply from Redis", || {
            admitted += (0..500).filter(|_| worker.take(&limit).unwrap().charged).count();
            servers.proxies.iter().for_each(|proxy| proxy.hold_replies());
            let at_once = |_: &_| worker.take_within(Duration::ZERO, &limit).is_some();
            let in_a_row = (0..100).take_while(at_once).count();
            servers.proxies.iter().for_each(|proxy| proxy.heal());
            admitted += in_a_row;
            in_a_row == 100
        });
        let (admitted, in_redis) = (admitted as u64, servers.count(&limit[0]));
        assert!(in_redis <= admitted + (admitted * 5 / 4).min(10_000), "{in_redis} for {admitted}");
        until("the block is given back", || servers.count(&limit[0]) == admitted);

        (0..500).for_each(|_| assert!(worker.take(&limit).unwrap().charged));
        pod.stop();
        assert_eq!(servers.count(&limit[0]), admitted + 500);
    }
}

#[test]
fn busy_pods_admit_exactly_the_limit_and_refuse_early_only_by_the_blocks_that_are_out() {
    const LIMIT: u64 = 14_000;
    let servers = Servers::one();
    let limit = charge("a", LIMIT, Span::FromFirstCall { period: HOUR }, Cost::Known(1));
    let (pods, admitted) = ([(); 3].map(|()| Pod::strict(&servers)), AtomicU64::new(0));
    std::thread::scope(|scope| {
        for pod in pods.iter().cycle().take(12) {
            scope.spawn(|| admitted.fetch_add(pod.exhaust(&limit), Relaxed));
        }
    });
    let admitted = admitted.into_inner();
    assert!((LIMIT - 3 * LIMIT / 100..=LIMIT).contains(&admitted), "{admitted}");
    until("no block is out", || pods.iter().all(|pod| pod.counters.is_settled()));
    assert_eq!(admitted + pods[0].exhaust(&limit), LIMIT);
}

#[test]
fn no_block_is_taken_from_a_small_limit_a_sliding_window_or_for_a_quiet_caller() {
    let servers = Servers::one();
    let pod = Pod::strict(&servers);
    for (name, allowance, span, calls) in [
        ("small", 10_000, Span::Lifetime, 200),
        ("sliding", 1_000_000, Span::Sliding { period: HOUR }, 200),
        ("quiet", 1_000_000, Span::Lifetime, 3),
    ] {
        let (worker, limit) = (pod.worker(), [charge(name, allowance, span, Cost::Known(1))]);
        (0..calls).for_each(|_| assert!(worker.take(&limit).unwrap().charged));
        assert_eq!(servers.count(&limit[0]), calls, "{name}");
    }
}

#[test]
fn a_block_does_not_outlast_a_lower_limit() {
    let servers = Servers::one();
    let (pod, limit) =
        (Pod::strict(&servers), |calls| charge("a", calls, Span::Lifetime, Cost::Known(1)));
    let worker = pod.worker();
    (0..300).for_each(|_| assert!(worker.take(&[limit(1_000_000)]).unwrap().charged));
    assert_eq!(pod.exhaust(&limit(305)), 5);
}
