//! Counts through a Redis that pauses, or loses its data.

use keygate_e2e::{Backend, Dev, FaultyProxy, Redis, until};
use rustix::process::Signal;

use crate::KEY;
use crate::redis::{QUOTA, calls, comes_to, gateway, strict, used};

fn admits(dev: &Dev, count: usize) {
    (0..count).for_each(|_| assert_eq!(calls(dev), [200]));
}

fn through(proxy: &FaultyProxy, redis: &Redis) -> String {
    redis.url().replace(&redis.address().to_string(), &proxy.address.to_string())
}

#[test]
fn a_spent_quota_stays_spent_on_the_pod_that_is_first_to_find_redis_empty() {
    for is_restart in [true, false] {
        let (mut redis, backend) = (Redis::default(), Backend::default());
        let (proxy, quota) = (FaultyProxy::to(redis.address()), "{quota: {calls: 100}}");
        let (first, last) = (
            strict(&backend, quota, &redis.url()),
            strict(&backend, quota, &through(&proxy, &redis)),
        );
        admits(&first, 1);
        admits(&last, 99);
        proxy.refuse_connections();
        proxy.cut();
        if is_restart {
            redis.restart()
        } else {
            drop(redis.ask("FLUSHALL"))
        }
        until("the first pod has restored what it knows", || {
            assert_eq!(calls(&first), [503]);
            used(&redis, QUOTA) == "1"
        });
        proxy.heal();
        assert_eq!(until("Redis decides", || Some(calls(&first)).filter(|s| *s != [503])), [403]);
        assert_eq!(used(&redis, QUOTA), "100");
        assert_eq!(first.metric("keygate_gateway_redis_data_losses_total"), 1.0);
        assert!(first.process.log().contains("Redis has lost data"));
    }
}

#[test]
fn what_pods_counted_before_and_during_an_outage_adds_up_in_either_order() {
    for late in 0..2 {
        let (mut redis, backend) = (Redis::default(), Backend::default());
        let proxies = [(); 2].map(|()| FaultyProxy::to(redis.address()));
        let pods = proxies.each_ref().map(|proxy| {
            let flags = format!("{} --redis-timeout-ms 20000", through(proxy, &redis));
            gateway(&backend, "{quota: {calls: 100}}", &flags)
        });
        admits(&pods[0], 50);
        redis.process.kill();
        admits(&pods[1], 45);
        proxies[late].refuse_connections();
        redis.restart();
        comes_to(&pods[1 - late], 1.0);
        proxies[late].heal();
        comes_to(&pods[late], 1.0);
        assert_eq!(calls(&pods[1]), [200, 200, 200, 200, 200, 403]);
    }
}

#[test]
fn a_redis_that_goes_back_to_a_snapshot_is_brought_up_to_date() {
    let (mut redis, backend) = (Redis::default(), Backend::default());
    let (dev, mut gone) =
        ["{quota: {calls: 10}}"; 2].map(|q| strict(&backend, q, &redis.url())).into();
    admits(&dev, 2);
    redis.ask("SAVE");
    admits(&gone, 5);
    gone.process.kill();
    admits(&dev, 1);
    redis.restart();
    comes_to(&dev, 0.0);
    comes_to(&dev, 1.0);
    assert_eq!(calls(&dev), [200, 200, 403]);
}

#[test]
fn calls_during_pauses_are_counted_once_in_the_quota_and_in_usage() {
    let (redis, backend) = (Redis::default(), Backend::default());
    let mut dev = gateway(&backend, "{quota: {calls: 12}}", &format!("{} --usage", redis.url()));
    admits(&dev, 5);
    dev.restart();
    for count in [3, 2] {
        comes_to(&dev, 1.0);
        redis.process.signal(Signal::STOP);
        admits(&dev, count);
        until("a write has timed out", || {
            count == 2 || dev.process.log().contains("cannot write usage")
        });
        redis.process.signal(Signal::CONT);
    }
    comes_to(&dev, 1.0);
    assert_eq!(calls(&dev), [200, 200, 403]);
    dev.process.stop();
    assert_eq!((used(&redis, QUOTA), crate::usage::counted(&[redis], "calls")), ("12".into(), 12));
}

#[test]
fn with_redis_a_caller_for_whom_the_pod_has_no_room_still_has_a_counter() {
    let (redis, backend) = (Redis::default(), Backend::default());
    let flags = format!(
        "{} --max-counters 1 --trusted-proxy 127.0.0.1 --redis-timeout-ms 20000",
        redis.url()
    );
    let dev = gateway(&backend, "{rateLimit: {calls: 1, renewalPeriod: 1h, by: ClientIp}}", &flags);
    for status in [200, 429] {
        for client in 0..200 {
            let from = format!("X-Forwarded-For: 192.0.2.{client}");
            assert_eq!(dev.get("/a", &[KEY, &from]).status, status, "{client}");
        }
    }
}
