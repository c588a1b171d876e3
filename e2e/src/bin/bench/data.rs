//! The data path. The proxy has the first core; wrk and the backend share the second.

use keygate_e2e::{Run, checkout, tool};
use rand::SeedableRng;
use rand::seq::SliceRandom;

use crate::contestants::{Arena, Contestant, Setup, key};
use crate::{chart, quantile};

const SECONDS: u32 = 2;

#[derive(Clone, Copy, PartialEq)]
enum Work {
    Small,
    Refused,
    Large,
    Tls,
}

struct Sample {
    per_second: f64,
    cpu_microseconds: f64,
    p99_milliseconds: f64,
}

struct Row<'a> {
    name: &'static str,
    contestant: &'a Contestant,
    work: Work,
    /// The row that it is set against.
    baseline: usize,
    samples: Vec<Sample>,
}

pub(crate) fn run(rounds: usize) {
    let arena = Arena::start();
    let usual = Setup { subscriptions: 10_000, apis: 1, workers: 1, with_policies: false };
    let (keygate, nginx, haproxy, envoy) =
        (arena.keygate(usual), arena.nginx(usual), arena.haproxy(usual), arena.envoy(usual));
    let [busy, few, many, two] = [
        Setup { with_policies: true, ..usual },
        Setup { subscriptions: 100, ..usual },
        Setup { subscriptions: 100_000, apis: 1000, ..usual },
        Setup { workers: 2, ..usual },
    ]
    .map(|setup| arena.keygate(setup));
    for id in arena.plane.process_ids() {
        tool("taskset").words(&format!("-a -c -p 1 {id}")).run().ok();
    }
    let mut rows = [
        ("keygate", &keygate, Work::Small, 0),
        ("nginx", &nginx, Work::Small, 0),
        ("HAProxy", &haproxy, Work::Small, 0),
        ("Envoy", &envoy, Work::Small, 0),
        ("keygate, policies and log", &busy, Work::Small, 0),
        ("keygate, two workers", &two, Work::Small, 0),
        ("keygate, refused", &keygate, Work::Refused, 6),
        ("nginx, refused", &nginx, Work::Refused, 6),
        ("keygate, 100 and 1", &few, Work::Small, 8),
        ("keygate, 100,000 and 1,000", &many, Work::Small, 8),
        ("keygate, 64 KiB", &keygate, Work::Large, 10),
        ("nginx, 64 KiB", &nginx, Work::Large, 10),
        ("HAProxy, 64 KiB", &haproxy, Work::Large, 10),
        ("keygate, TLS", &keygate, Work::Tls, 13),
        ("nginx, TLS", &nginx, Work::Tls, 13),
        ("HAProxy, TLS", &haproxy, Work::Tls, 13),
    ]
    .map(|(name, contestant, work, baseline)| Row {
        name,
        contestant,
        work,
        baseline,
        samples: Vec::new(),
    });

    for round in 1..=rounds {
        eprintln!("round {round} of {rounds}");
        // Back and forth, so that a drift in the machine's speed favours nobody.
        let mut order: Vec<_> = rows.iter_mut().collect();
        if round % 2 == 0 {
            order.reverse();
        }
        order
            .into_iter()
            .for_each(|row| row.samples.push(measure(&arena, row.contestant, row.work)));
    }
    report(&rows);
}

fn measure(arena: &Arena, contestant: &Contestant, work: Work) -> Sample {
    let Setup { subscriptions, apis, .. } = contestant.setup;
    let (page, offset) = (
        if work == Work::Large { "large" } else { "small" },
        if work == Work::Refused { 1 << 30 } else { 0 },
    );
    let mut calls: Vec<_> = (0..2 * subscriptions)
        .map(|n| format!("/api-{}/{page} {}\n", n / 2 % apis, key(n + offset)))
        .collect();
    calls.shuffle(&mut rand::rngs::StdRng::seed_from_u64(1));
    std::fs::write(arena.plane.path("calls"), calls.concat()).unwrap();

    let url = if work == Work::Tls {
        format!("https://{}", contestant.https)
    } else {
        format!("http://{}", contestant.http)
    };
    let mut wrk = tool("taskset");
    wrk.words(&format!("-c 1 wrk -t 1 -c 64 -d {SECONDS}s --timeout 10s {url} -s"))
        .arg(checkout("e2e/src/bin/bench/load.lua"));
    wrk.arg("--").arg(arena.plane.path("calls")).arg(if work == Work::Refused {
        "401"
    } else {
        "200"
    });
    let before = cpu_nanoseconds(contestant);
    let output = wrk.run().ok();
    let used = cpu_nanoseconds(contestant) - before;
    let result = output
        .rsplit("result")
        .next()
        .unwrap()
        .split_whitespace()
        .map(|number| number.parse().unwrap());
    let [requests, microseconds, p99, failed]: [f64; 4] =
        result.collect::<Vec<_>>().try_into().unwrap();
    assert_eq!(failed, 0.0, "{output}");
    Sample {
        per_second: requests * 1e6 / microseconds,
        cpu_microseconds: used / 1e3 / requests,
        p99_milliseconds: p99 / 1e3,
    }
}

/// User and kernel time, of all its threads.
fn cpu_nanoseconds(contestant: &Contestant) -> f64 {
    let threads = std::fs::read_dir(format!("/proc/{}/task", contestant.process.id())).unwrap();
    let statistics = threads
        .flat_map(|thread| std::fs::read_to_string(thread.unwrap().path().join("schedstat")));
    statistics.map(|line| line.split(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

fn report(rows: &[Row]) {
    let at = |row: &Row, field: fn(&Sample) -> f64, share| {
        quantile(row.samples.iter().map(field), share)
    };
    let cpu = |row: &Row, share| at(row, |sample| sample.cpu_microseconds, share);
    println!(
        "| contestant | CPU µs a request (range) | CPU ratio | requests a second (range) | p99 ms | MiB |"
    );
    println!("| --- | --- | --- | --- | --- | --- |");
    for row in rows {
        let pairs = row.samples.iter().zip(&rows[row.baseline].samples);
        let ratio =
            quantile(pairs.map(|(own, base)| own.cpu_microseconds / base.cpu_microseconds), 0.5);
        let [least, median, most] = [0.0, 0.5, 1.0].map(|share| cpu(row, share));
        let [slowest, usual, fastest] =
            [0.0, 0.5, 1.0].map(|share| at(row, |sample| sample.per_second, share) / 1e3);
        let (p99, memory) = (
            at(row, |sample| sample.p99_milliseconds, 0.5),
            row.contestant.process.memory("VmHWM"),
        );
        println!(
            "| {} | {median:.1} ({least:.1} to {most:.1}) | {ratio:.2} | {usual:.0}k ({slowest:.0}k to {fastest:.0}k) | {p99:.1} | {memory:.0} |",
            row.name
        );
    }
    let bars: Vec<_> =
        rows.iter().take(4).map(|row| (row.name.to_owned(), cpu(row, 0.5))).collect();
    let file = std::env::current_exe().unwrap().with_file_name("performance.svg");
    std::fs::write(
        &file,
        chart::bars("CPU time for an admitted request, in µs (less is better)", &bars),
    )
    .unwrap();
    eprintln!("the chart is in {}", file.display());
}
