//! The management API and `keygate usage` among many subscriptions. No operator or gateway runs.

use std::io::Read;
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::ToSpan;
use keygate_counters::usage::{DAYS_KEPT, Figures, Label, Ledger, MONTHS_KEPT, Tally, today};
use keygate_counters::{Recorder, UsageStorage};
use keygate_e2e::manifest::secret;
use keygate_e2e::world::World;
use keygate_e2e::{ControlPlane, RUNTIME, Redis, Release, Run, keygate, until};
use keygate_snapshot::Name;
use serde_json::json;
use tokio_util::sync::CancellationToken;

use crate::portal::create;
use crate::quantile;

const PRODUCTS: usize = 10;
const GATEWAYS: usize = 3;
const REQUESTS: usize = 20;

fn owner(number: usize) -> String {
    format!("user:{number:032x}")
}

/// Writes today's rows as a gateway does: each subscription has made 1,000 calls to one Api.
fn record(redis: &Redis, world: &World, subscriptions: usize) -> f64 {
    let (url, ledger) = (redis.url(), Ledger::new(1, Arc::default()));
    let options =
        keygate_counters::Redis { url, ca_file: None, timeout: Duration::ZERO, required: false };
    let recorder = Recorder::new(UsageStorage::InRedis, &ledger, Some(&options)).unwrap();
    let figures = Figures {
        succeeded: 950,
        client_errors: 30,
        failed: 5,
        refused: 15,
        request_bytes: 500_000,
        response_bytes: 4_000_000,
        microseconds: 50_000_000,
        ..Figures::default()
    };
    let tally =
        Tally { figures, ended: jiff::Timestamp::now().as_millisecond(), ..Tally::default() };
    let (tallies, [publisher, consumer]) =
        (ledger.of_worker(0).unwrap(), ["$A", "$B"].map(|own| world.fill(own)));
    for number in 0..subscriptions {
        let subscription = Some(Name::new(&consumer, &format!("sub-{number:020x}")));
        let [product, api] = ["product", "api"]
            .map(|kind| Some(Name::new(&publisher, &format!("{kind}-{}", number % PRODUCTS))));
        tallies.add(Label { subscription, owner: owner(number).into(), product, api }, &tally);
    }
    let (ended, started) = (CancellationToken::new(), Instant::now());
    ended.cancel();
    RUNTIME.block_on(recorder.run(Arc::default(), ended));
    started.elapsed().as_secs_f64()
}

/// Copies today's and this month's hashes to every day and month that is kept.
fn fill_the_past(redis: &Redis) {
    let copy = |from: &str, to: &str| {
        let script = "for b = 0, 1023 do local k = 'keygate:rows:{' .. b .. '}:' redis.call('COPY', k .. ARGV[1], k .. ARGV[2]) end";
        redis.ask_with(&["EVAL", script, "0", from, to]);
    };
    let month =
        |back: i64| (today().first_of_month() - back.months()).strftime("%Y-%m").to_string();
    (1..DAYS_KEPT)
        .for_each(|back| copy(&today().to_string(), &(today() - back.days()).to_string()));
    (1..MONTHS_KEPT).for_each(|back| copy(&month(0), &month(back)));
    redis.ask("HSET keygate:rows since 2020-01-01");
}

fn redis_mib(redis: &Redis) -> f64 {
    let info = redis.ask("INFO memory");
    let bytes =
        info.lines().find_map(|line| line.strip_prefix("used_memory:")?.trim().parse::<f64>().ok());
    bytes.unwrap() / f64::from(1 << 20)
}

fn print_csv(redis: &Redis, by: &str) {
    let month = (today().first_of_month() - 1.month()).strftime("%Y-%m");
    let (mut command, started) = (keygate(), Instant::now());
    command.words(&format!("usage --month {month} --by {by} -o csv --redis-url {}", redis.url()));
    let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
    let (mut out, mut buffer, mut lines, mut peak) =
        (child.stdout.take().unwrap(), vec![0; 1 << 16], 0, 0.0);
    while let read @ 1.. = out.read(&mut buffer).unwrap() {
        lines += buffer[..read].iter().filter(|byte| **byte == b'\n').count();
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
        let kib = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse().ok());
        peak = kib.map_or(peak, |kib: f64| kib / 1024.0);
    }
    assert!(child.wait().unwrap().success());
    let seconds = started.elapsed().as_secs_f64();
    println!(
        "| `keygate usage --by {by} -o csv`, a month | {} rows in {seconds:.1} s, at most {peak:.0} MiB |",
        lines - 1
    );
}

pub(crate) fn run(subscriptions: usize) {
    let (plane, redis) = (ControlPlane::start(), Redis::default());
    let values = json!({"gateway": {"redis": {"secretName": "redis"}}});
    let mut world = World::installed_by(&plane, 0, values, |namespace, values| {
        let release = Release::install(&plane, namespace, values);
        let url = secret(&format!("{namespace}/redis"), &format!("url: '{}'", redis.url()));
        plane.kubectl("apply -f -").feed(url).ok();
        release
    });
    world.operator.process.stop();
    let subscription = |number: usize| {
        let scope = json!({"product": {"namespace": world.fill("$A"), "name": format!("product-{}", number % PRODUCTS)}});
        let spec = json!({"displayName": format!("Application {number}"), "owner": owner(number), "scope": scope});
        json!({"metadata": {"name": format!("sub-{number:020x}")}, "spec": spec})
    };
    create(&plane, &world.fill("$B"), "Subscription", (0..subscriptions).map(subscription));

    println!("\n| {subscriptions} subscriptions | |\n| --- | --- |");
    let empty = redis_mib(&redis);
    let sizes =
        [(); GATEWAYS].map(|()| (record(&redis, &world, subscriptions), redis_mib(&redis) - empty));
    let ([(seconds, first), .., (_, all)], more) = (sizes, GATEWAYS as f64 - 1.0);
    println!("| one gateway's write of all rows | {seconds:.1} s |");
    println!(
        "| Redis after a day with one gateway; for each further one | {first:.0} MiB; {:.0} MiB |",
        (all - first) / more
    );
    fill_the_past(&redis);
    println!(
        "| Redis with every day and month, and that one day of {GATEWAYS} gateways | {:.0} MiB |",
        redis_mib(&redis) - empty
    );
    ["subscription,api", "day,subscription,api"].into_iter().for_each(|by| print_csv(&redis, by));

    let (pod, client) = world.start_management();
    until("it has them all", || client.get("subscriptions?$top=1")["count"] == subscriptions);
    let longest = vec!["contains(scope,'x9')"; 80].join(" or ");
    let month = format!("timestamp ge datetime'{}'", today().first_of_month());
    for (what, target) in [
        ("the first page of the list", "subscriptions".into()),
        (
            "its last 1,000",
            format!("subscriptions?$top=1000&$skip={}", subscriptions.saturating_sub(1000)),
        ),
        (
            "a page with two tests",
            "subscriptions?$filter=productId eq 'product-3' and contains(displayName,'7')".into(),
        ),
        ("a page with 80 tests", format!("subscriptions?$filter={longest}")),
        ("the first page of `bySubscription`", format!("reports/bySubscription?$filter={month}")),
        ("a later page of it", format!("reports/bySubscription?$filter={month}&$skip=1")),
    ] {
        let times = [(); REQUESTS].map(|()| {
            let started = Instant::now();
            client.get(&target);
            started.elapsed().as_secs_f64() * 1e3
        });
        println!(
            "| {what}: median, slowest | {:.0} ms, {:.0} ms |",
            quantile(times, 0.5),
            quantile(times, 1.0)
        );
    }
    println!("| the management pod's peak memory | {:.0} MiB |", pod.process.memory("VmHWM"));
}
