//! What `--usage` costs a gateway. A round is long, so that it holds several writes to Redis.

use std::thread::sleep;
use std::time::Duration;

use keygate_e2e::keygate;

use crate::contestants::{Arena, Setup, redis};
use crate::load::{Job, Load, Work};

const TURN: Duration = Duration::from_millis(40);
const TURNS: usize = 600;
const ROUNDS: usize = 3;

pub(crate) fn run() {
    for subscriptions in [10_000, 100_000] {
        measure(Setup { subscriptions, ..Setup::USUAL });
    }
}

fn measure(setup: Setup) {
    let (arena, redis) = (Arena::start(), redis());
    let contestants = ["off", "on"].map(|usage| {
        arena.keygate_with(
            setup,
            keygate(),
            &format!("--usage={usage} --redis-url={}", redis.url()),
        )
    });
    arena.clear_first_core();
    let jobs = contestants
        .each_ref()
        .map(|contestant| Job::new(contestant, Work::Small, &arena.plane.path("")));
    let writes_so_far = || {
        let statistics = redis.ask("INFO commandstats");
        let writes = statistics
            .split_once("cmdstat_hexists:calls=")
            .and_then(|(_, rest)| rest.split(',').next()?.parse().ok());
        writes.unwrap_or(0_u64)
    };
    println!("\nThe calls are spread over {} subscriptions.", setup.subscriptions);
    println!(
        "\n| round | CPU µs a request: without `--usage`, with it | ratio | writes to Redis |"
    );
    println!("| --- | --- | --- | --- |");
    for round in 1..=ROUNDS {
        let before = writes_so_far();
        let loads: Vec<_> = jobs
            .iter()
            .map(|job| job.start(TURN * 2 * TURNS as u32))
            .inspect(Load::pause)
            .collect();
        for load in loads.iter().cycle().take(2 * TURNS) {
            load.resume();
            sleep(TURN);
            load.pause();
        }
        let outcomes: Vec<_> = loads.into_iter().map(Load::finish).collect();
        let [without, with] = [0, 1].map(|at| outcomes[at].cpu_microseconds);
        let writes = writes_so_far() - before;
        println!(
            "| {round} | {without:.1}, {with:.1} | {:.3} | {writes} for {} calls |",
            with / without,
            outcomes[1].requests
        );
    }
    let [without, with] = contestants.map(|contestant| contestant.process.memory("VmHWM"));
    println!("\nPeak memory: {without:.0} MiB without `--usage`, {with:.0} MiB with it.");
}
