//! What two limits in Redis cost: in CPU time for busy and for quiet callers, and in latency when
//! Redis is far away.

use std::process::Command;
use std::time::Duration;

use keygate_e2e::{FaultyProxy, keygate};

use crate::contestants::{Arena, Contestant, Policies, Setup, redis};
use crate::load::{Job, Work};
use crate::race::{Group, race};
use crate::{paced, quantile};

/// A round is long, since the gateway takes a second or two to learn which callers are busy.
const TURNS: usize = 150;
const DELAY: Duration = Duration::from_millis(1);
const CALLS_PER_SECOND: f64 = 5000.0;

/// `BASELINE` may name another build of `keygate`.
pub(crate) fn run(rounds: usize) {
    let arena = Arena::start();
    let plain = |subscriptions| Setup { subscriptions, ..Setup::USUAL };
    let limited =
        |subscriptions| Setup { policies: Policies::SharedLimits, ..plain(subscriptions) };
    let contestants = [200, 20_000].map(|size| {
        let baseline = std::env::var_os("BASELINE").map(Command::new);
        let baseline = baseline.map(|program| arena.build_of_keygate(limited(size), program));
        let own =
            [("plain", arena.keygate(plain(size))), ("two limits", arena.keygate(limited(size)))];
        own.into_iter().chain(baseline.map(|one| ("baseline, two limits", one))).collect::<Vec<_>>()
    });
    let (far_redis, far) = (redis(), [200, 20_000].map(limited));
    let proxy = FaultyProxy::to(far_redis.address());
    proxy.delay(DELAY);
    let url = far_redis.url().replace(&far_redis.address().to_string(), &proxy.address.to_string());
    let flags = format!("--redis-url={url} --redis-fallback=refuse --redis-timeout-ms=20000");
    let far = far.map(|setup| arena.keygate_with(setup, keygate(), &flags));

    let titles = ["200 busy subscriptions", "20,000 quiet subscriptions"];
    let groups = titles.into_iter().zip(&contestants).map(|(title, all)| {
        let contestants = all.iter().map(|(name, contestant)| (*name, contestant)).collect();
        Group { title, work: Work::Small, contestants }
    });
    race(&arena, groups.collect(), rounds, TURNS);

    println!(
        "\n| at {CALLS_PER_SECOND} calls a second | median ms | p99 ms |\n| --- | --- | --- |"
    );
    let report = |name: String, contestant: &Contestant| {
        let job = Job::new(contestant, Work::Small, &arena.plane.path(""));
        // In the first run, the gateway finds out which callers are busy.
        let runs = (0..=rounds).map(|_| paced::latencies(&job, CALLS_PER_SECOND, &arena.authority));
        let samples = runs.collect::<Vec<_>>()[1..].concat();
        let [median, p99] = [0.5, 0.99].map(|share| quantile(samples.iter().copied(), share));
        println!("| {name} | {median:.2} | {p99:.2} |");
    };
    for ((title, near), far) in titles.iter().zip(&contestants).zip(&far) {
        report(format!("{title}, plain"), &near[0].1);
        report(format!("{title}, two limits, Redis {DELAY:?} away"), far);
    }
}
