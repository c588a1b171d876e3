//! Random histories of calls and faults, against an oracle that knows what was admitted.
//! `KEYGATE_HISTORIES` sets how many are run.

use std::ops::RangeInclusive;
use std::time::Duration;

use keygate_counters::{Meter, Verdict};
use keygate_e2e::{RUNTIME, until};
use keygate_policy::{Charge, Cost};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::pod::{Pod, options};
use crate::servers::Servers;
use crate::{charge, spans, subscription};

const LIMITS: usize = 4;
const ROUNDS: usize = 5;
const TIMEOUT: Duration = Duration::from_millis(40);

/// What one pod's calls have cost each limit.
#[derive(Default, Clone, Copy)]
struct Spent {
    admitted: [u64; LIMITS],
    /// With those that were not admitted, and with reserves.
    asked: [u64; LIMITS],
    calls: u64,
}

impl Spent {
    fn add(&mut self, more: Self) {
        for limit in 0..LIMITS {
            self.admitted[limit] += more.admitted[limit];
            self.asked[limit] += more.asked[limit];
        }
        self.calls += more.calls;
    }
}

/// Each call meets some of the limits, with a known cost or a reserve. A few are refunded or given up.
fn make_calls(pod: &Pod, limits: &[Charge; LIMITS], count: usize, seed: u64) -> Spent {
    let (worker, mut spent, random) =
        (pod.worker(), Spent::default(), &mut StdRng::seed_from_u64(seed));
    for _ in 0..count {
        let how_many = random.random_range(1..=3);
        let met: Vec<_> = [0, 1, 2, 3].sample(random, how_many).copied().collect();
        let (mut charges, mut costs) = (Vec::new(), Vec::new());
        for &limit in &met {
            let (mut charge, amount) = (limits[limit].clone(), random.random_range(1..=5));
            let is_held = random.random_bool(0.3);
            charge.cost = if is_held { Cost::Reserve(amount) } else { Cost::Known(amount) };
            let is_settled = is_held || random.random_bool(0.1);
            costs.push((amount, is_settled.then(|| random.random_range(0..=amount))));
            charges.push(charge);
            spent.asked[limit] += amount;
        }
        let patience = if random.random_bool(0.1) { Duration::ZERO } else { Duration::MAX };
        let Some(receipt) = worker.take_within(patience, &charges).filter(|r| r.charged) else {
            continue;
        };
        for (at, (amount, real_cost)) in costs.into_iter().enumerate() {
            real_cost
                .inspect(|cost| worker.counters.settle(&charges[at], &receipt.usage[at], *cost));
            spent.admitted[met[at]] += real_cost.unwrap_or(amount);
        }
        pod.record_call();
        spent.calls += 1;
    }
    spent
}

/// Two workers of each pod call at once.
fn burst(pods: &[Pod], limits: &[Charge; LIMITS], count: usize, random: &mut StdRng) -> Vec<Spent> {
    std::thread::scope(|scope| {
        let start = |pod| {
            let seeds: [u64; 2] = random.random();
            seeds.map(|seed| scope.spawn(move || make_calls(pod, limits, count, seed)))
        };
        let workers: Vec<_> = pods.iter().map(start).collect();
        let sums = workers.into_iter().map(|[first, second]| {
            let mut spent = first.join().unwrap();
            spent.add(second.join().unwrap());
            spent
        });
        sums.collect()
    })
}

struct History {
    servers: Servers,
    random: StdRng,
    limits: [Charge; LIMITS],
    pods: Vec<Pod>,
    /// What each pod has spent since all was last quiet, and how many calls it has recorded in its life.
    recent: Vec<Spent>,
    recorded: Vec<u64>,
    /// The oracle: what Redis has to have, besides what the living pods have spent recently.
    counts: [RangeInclusive<u64>; LIMITS],
    usage_of_dead_pods: RangeInclusive<u64>,
    /// The seed, and what has happened.
    log: Vec<String>,
}

impl History {
    fn new(servers: Servers, seed: u64) -> Self {
        let (mut names, spans) = (["a", "b", "c", "d"].into_iter(), spans());
        // The first is large enough for blocks, and the second runs out.
        let mut allowances = [1_000_000, 600, 9000, 9000].into_iter();
        let limit =
            |span| charge(names.next().unwrap(), allowances.next().unwrap(), span, Cost::Known(1));
        let mut this = Self {
            servers,
            random: StdRng::seed_from_u64(seed),
            limits: spans.map(limit),
            pods: Vec::new(),
            recent: Vec::new(),
            recorded: Vec::new(),
            counts: [const { 0..=0 }; LIMITS],
            usage_of_dead_pods: 0..=0,
            log: vec![format!("seed {seed}")],
        };
        (0..3).for_each(|_| this.start_pod());
        this
    }

    fn start_pod(&mut self) {
        let is_required = self.random.random_bool(0.3);
        self.pods.push(Pod::start(&options(&self.servers, TIMEOUT, is_required)));
        self.recent.push(Spent::default());
        self.recorded.push(0);
    }

    fn calls(&mut self) {
        let all = burst(&self.pods, &self.limits, 12, &mut self.random);
        for (pod, spent) in all.into_iter().enumerate() {
            self.recent[pod].add(spent);
            self.recorded[pod] += spent.calls;
        }
    }

    fn fault(&mut self) {
        let node = self.random.random_range(0..self.servers.nodes.len());
        let faults = "delay requests replies late lost refuse replay restart flush snapshot kill";
        let fault = *Vec::from_iter(faults.split(' ')).choose(&mut self.random).unwrap();
        self.log.push(format!("{fault} {node}"));
        let proxy = &self.servers.proxies[node];
        match fault {
            "delay" => proxy.delay(TIMEOUT * self.random.random_range(1..=4) / 2),
            "requests" | "late" => proxy.hold_requests(),
            "replies" | "lost" => proxy.hold_replies(),
            "refuse" => proxy.refuse_connections(),
            "replay" => proxy.replay(),
            "snapshot" => drop(self.servers.nodes[node].ask("SAVE")),
            "kill" => self.kill_pod(),
            _ => self.lose_data(node, fault == "restart"),
        }
        self.calls();
        if matches!(fault, "late" | "lost" | "refuse") {
            self.servers.proxies[node].cut();
        }
    }

    /// A restart goes back to the last snapshot, if there is one. The living pods know all of the
    /// counts, and only their own usage.
    fn lose_data(&mut self, node: usize, is_restart: bool) {
        match is_restart {
            true => self.servers.nodes[node].restart(),
            false => assert_eq!(self.servers.nodes[node].ask("FLUSHALL"), "OK"),
        }
        self.servers.proxies[node].forget_recordings();
        self.usage_of_dead_pods = 0..=*self.usage_of_dead_pods.end();
    }

    /// Redis may have any part of what it has recently asked for, and a block as large again.
    fn kill_pod(&mut self) {
        // One pod lives through each round, and so remembers the counts of the dead.
        let this_round = self.log.iter().rev().take_while(|line| *line != "quiet");
        if this_round.filter(|line| line.starts_with("kill")).count() > 2 {
            return;
        }
        let (_, spent, calls) =
            (self.pods.remove(0), self.recent.remove(0), self.recorded.remove(0));
        for (count, asked) in self.counts.iter_mut().zip(spent.asked) {
            *count = *count.start()..=count.end() + 2 * asked + 200;
        }
        let usage = &mut self.usage_of_dead_pods;
        *usage = *usage.start()..=usage.end() + calls;
        self.start_pod();
    }

    fn usage(&self) -> Option<u64> {
        let meter = Meter::of_redis(&options(&self.servers, TIMEOUT, true)).unwrap();
        let history = RUNTIME.block_on(meter.history(&subscription()))?;
        Some(history.days.values().map(|day| day.calls).sum())
    }

    /// Ends the faults, waits until all is quiet, and holds Redis against the oracle.
    fn check(&mut self) {
        self.servers.proxies.iter().for_each(|proxy| proxy.heal());
        // After the second pass, each pod has seen what the others restored or reported in the first.
        for pod in [&self.pods, &self.pods].into_iter().flatten() {
            self.limits.iter().for_each(|limit| pod.look_at(limit));
        }
        until("all are settled", || self.pods.iter().all(|pod| pod.counters.is_settled()));
        // No pod writes after this, so none would mend what a repeated write had done.
        self.servers.proxies.iter().for_each(|proxy| proxy.replay());
        for (at, (limit, oracle)) in self.limits.iter().zip(&mut self.counts).enumerate() {
            let recent: u64 = self.recent.iter().map(|spent| spent.admitted[at]).sum();
            let (expected, count) =
                (oracle.start() + recent..=oracle.end() + recent, self.servers.count(limit));
            let (span, log) = (limit.span, &self.log);
            assert!(expected.contains(&count), "{span:?}: {count} for {expected:?} after {log:?}");
            *oracle = count..=count;
        }
        self.recent.fill(Spent::default());
        self.log.push("quiet".into());
    }

    fn expected_usage(&self) -> RangeInclusive<u64> {
        let (living, dead) = (self.recorded.iter().sum::<u64>(), &self.usage_of_dead_pods);
        dead.start() + living..=dead.end() + living
    }

    fn run(mut self) {
        self.check();
        for _ in 0..ROUNDS {
            self.calls();
            (0..self.random.random_range(1..=3)).for_each(|_| self.fault());
            self.check();
        }
        // Pods that stop give back their blocks, and write their usage.
        self.calls();
        until("the usage is written", || self.usage() >= Some(*self.expected_usage().start()));
        self.calls();
        until("all are settled", || self.pods.iter().all(|pod| pod.counters.is_settled()));
        self.calls();
        self.pods.drain(..).for_each(Pod::stop);
        self.check();
        let (usage, expected) = (self.usage().unwrap(), self.expected_usage());
        assert!(expected.contains(&usage), "usage {usage} for {expected:?} after {:?}", self.log);
    }
}

fn run_histories(servers: fn() -> Servers, first_seed: u64) {
    let count = std::env::var("KEYGATE_HISTORIES").map_or(4, |count| count.parse().unwrap());
    let seeds: Vec<_> = (first_seed..first_seed + count).collect();
    for seeds in seeds.chunks(4) {
        std::thread::scope(|scope| {
            for seed in seeds {
                scope.spawn(|| History::new(servers(), *seed).run());
            }
        });
    }
}

#[test]
fn after_any_faults_one_server_has_the_calls_that_were_admitted() {
    run_histories(Servers::one, 0);
}

#[test]
fn after_any_faults_a_cluster_has_the_calls_that_were_admitted() {
    run_histories(Servers::cluster, 1_000_000);
}

#[test]
fn while_redis_is_healthy_each_limit_is_used_to_its_end_and_overdrawn_by_one_reserve_at_most() {
    for servers in Servers::both() {
        let (servers, random) = (servers(), &mut StdRng::seed_from_u64(1));
        let mut names = ["a", "b", "c", "d"].into_iter();
        let limits = spans().map(|span| charge(names.next().unwrap(), 500, span, Cost::Known(1)));
        let pods = [(); 3].map(|()| Pod::strict(&servers));
        let mut spent = Spent::default();
        burst(&pods, &limits, 150, random).into_iter().for_each(|more| spent.add(more));
        until("all are settled", || pods.iter().all(|pod| pod.counters.is_settled()));
        for (limit, admitted) in limits.iter().zip(spent.admitted) {
            assert!((400..500 + 5).contains(&admitted), "{admitted}");
            assert_eq!(servers.count(limit), admitted);
            assert_eq!(pods[0].exhaust(limit), 500_u64.saturating_sub(admitted));
            assert_eq!(pods[1].verdict(limit), Verdict::UsedUp);
        }
    }
}
