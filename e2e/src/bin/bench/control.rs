//! The control plane: one API server, filled to each size in turn.

use std::ops::Range;
use std::time::{Duration, Instant};

use futures::StreamExt;
use jiff::Timestamp;
use keygate_e2e::manifest::{api, known_subscription, product};
use keygate_e2e::{ControlPlane, RUNTIME, Release, Run, until};
use rustix::process::Signal;
use serde_json::json;

use crate::installation::{Bench, SUBSCRIPTIONS};
use crate::quantile;
use crate::revocation::{self, Suspension};

const LEASE: &str =
    "/apis/coordination.k8s.io/v1/namespaces/keygate-system/leases/keygate-operator";
const PRODUCT: &str = "/apis/keygate.dev/v1alpha1/namespaces/default/products/p";
const FLOOD: usize = 5_000;

pub(crate) fn run(sizes: &[usize]) {
    let plane = ControlPlane::start();
    let values = json!({"crds": {"install": false}, "echo": {"enabled": true}, "logLevel": "warn", "gateway": {"workers": 1, "accessLog": false}});
    let release = Release::install(&plane, "keygate-system", &values);
    let echo = release.pod("echo");
    let mut bench = Bench {
        operator: release.pod("operator"),
        gateways: [(); 2].map(|()| release.pod("gateway")),
        release,
    };
    let mut manifests = vec![api("a", "")];
    manifests.extend(["p", "probes"].map(|name| product(name, "apis: [{name: a}]")));
    manifests.extend(
        (0..revocation::PROBES)
            .map(|number| known_subscription(&format!("probe-{number}"), "product probes", "")),
    );
    plane
        .kubectl("create -f -")
        .feed(manifests.concat().replace("$BACKEND", &echo.port("http").to_string()))
        .ok();
    plane.kubectl("wait kgsub --all --for=condition=Ready").run().ok();

    let mut created = 0;
    for size in sizes {
        println!("\n| at {size} subscriptions | |\n| --- | --- |");
        if created > 0 && std::env::var_os("SEEDED").is_some() {
            bench.seed(created..*size);
        } else {
            bench.fill(created..*size);
        }
        created = *size;
        println!("| from then until the cluster is at rest | {:.0} s |", bench.come_to_rest());
        let (floor, samples) =
            (revocation::floor(&bench), revocation::suspensions(&bench, |done| done < 100));
        let [patch, median, p99] = times(&samples);
        println!("| floor, median | {floor:.1} ms |");
        println!(
            "| suspension to 401 on both gateways: median, p99 | {median:.1} ms ({:.1}x), {p99:.1} ms |",
            median / floor
        );
        println!("| its patch alone, median | {patch:.1} ms |");
        println!(
            "| ConfigMap bytes for one change, at most | {:.0} KiB |",
            quantile(samples.iter().map(|s| s.bytes), 1.0) / 1024.0
        );
        println!(
            "| ten changes a second: calls, none failed or mixed | {} |",
            revocation::churn(&bench, echo.port("http"))
        );
        let memory = [&bench.operator, &bench.gateways[0]].map(|pod| pod.process.memory("VmHWM"));
        println!("| peak memory: operator, gateway | {:.0} MiB, {:.0} MiB |", memory[0], memory[1]);
        bench.restart();
        let [crash, stop] = [Signal::KILL, Signal::TERM].map(|signal| bench.fail_over(signal));
        println!(
            "| leader killed: until another leads, and from then to 401 | {:.1} s, {:.2} s |",
            crash.0, crash.1
        );
        println!("| leader stopped: the same | {:.2} s, {:.2} s |", stop.0, stop.1);
        let memory = bench.operator.process.memory("VmHWM");
        println!("| its peak memory, as standby and then leader | {memory:.0} MiB |");
        if *size >= 10_000 {
            bench.flood(created..created + FLOOD);
            created += FLOOD;
        }
    }
    bench.rewrite_every_shard();
}

/// The median of the patch alone, and the median and p99 of the whole.
fn times(samples: &[Suspension]) -> [f64; 3] {
    let whole = |share| quantile(samples.iter().map(|sample| sample.refused), share);
    [quantile(samples.iter().map(|sample| sample.patched), 0.5), whole(0.5), whole(0.99)]
}

impl Bench<'_> {
    /// Creates subscriptions, sixteen at a time, and waits until all are Ready.
    fn create(&self, numbers: Range<usize>) {
        let total = numbers.end + revocation::PROBES + 1;
        let create = async |number| {
            let object = json!({
                "apiVersion": "keygate.dev/v1alpha1", "kind": "Subscription",
                "metadata": {"name": format!("subscription-{number}")}, "spec": {"scope": {"product": {"name": "p"}}},
            });
            self.plane().send("POST", SUBSCRIPTIONS, object).await.unwrap();
        };
        RUNTIME.block_on(futures::stream::iter(numbers).for_each_concurrent(16, create));
        let count = |name| self.operator.metric(name) as usize;
        while count("keygate_operator_subscriptions") < total
            || count("keygate_operator_not_ready") > 0
        {
            std::thread::sleep(Duration::from_millis(200));
        }
    }

    fn fill(&self, numbers: Range<usize>) {
        let (count, started, bytes) = (numbers.len(), Instant::now(), self.published_bytes());
        let before = self.release.operator_writes().len();
        self.create(numbers);
        let (seconds, writes) =
            (started.elapsed().as_secs_f64(), self.release.operator_writes().split_off(before));
        println!(
            "| creating {count}, until all are Ready | {seconds:.0} s, {:.1} ms each |",
            seconds * 1e3 / count as f64
        );
        let [secrets, statuses] = ["secrets", "subscriptions/status"].map(|resource| {
            let mut names: Vec<_> = writes
                .iter()
                .filter(|write| write.resource == resource)
                .map(|write| &write.name)
                .collect();
            names.sort();
            let most = names.chunk_by(|a, b| a == b).map(<[_]>::len).max().unwrap_or(0);
            format!("{:.2} (at most {most})", names.len() as f64 / count as f64)
        });
        println!("| writes for each: Secret, status | {secrets}, {statuses} |");
        let size: f64 = self.plane().etcd("maintenance/status", json!({}))["dbSize"]
            .as_str()
            .unwrap()
            .parse()
            .unwrap();
        let rate = (self.published_bytes() - bytes) / seconds / 1024.0;
        println!(
            "| ConfigMap writes meanwhile; etcd's size after | {rate:.0} KiB a second; {:.0} MiB |",
            size / 1048576.0
        );
    }

    fn restart(&mut self) {
        // Shards that the last changes left unused are removed after five seconds.
        std::thread::sleep(Duration::from_secs(8));
        let (before, started) = (self.release.operator_writes().len(), Instant::now());
        self.operator.restart();
        until("it has planned", || self.operator.metric("keygate_operator_subscriptions") > 0.0);
        let seconds = started.elapsed().as_secs_f64();
        std::thread::sleep(Duration::from_secs(5));
        let (writes, memory) =
            (self.release.operator_writes().len() - before, self.operator.process.memory("VmHWM"));
        println!(
            "| operator restart: time, writes, peak memory | {seconds:.1} s, {writes}, {memory:.0} MiB |"
        );
    }

    /// Ends the leader and suspends a subscription. Gives the seconds until the standby has the
    /// Lease, and from then until both gateways refuse the key.
    fn fail_over(&mut self, signal: Signal) -> (f64, f64) {
        let standby = self.release.pod("operator");
        let mut leader = std::mem::replace(&mut self.operator, standby);
        let (lease, ended) = (|| self.plane().get(LEASE).unwrap()["spec"].take(), Timestamp::now());
        let holder = lease()["holderIdentity"].take();
        leader.process.signal(signal);
        if signal == Signal::TERM {
            until("the leader has left", || lease()["holderIdentity"] != holder);
        }
        revocation::set_state(self, 0, "Suspended");
        revocation::await_status(self, 0, 401);
        let refused = Timestamp::now();
        let led: Timestamp = lease()["acquireTime"].as_str().unwrap().parse().unwrap();
        leader.process.kill();
        revocation::set_state(self, 0, "Active");
        revocation::await_status(self, 0, 200);
        (led.duration_since(ended).as_secs_f64(), refused.duration_since(led).as_secs_f64())
    }

    /// All but the probes come to need an approval. The operator is then busy with their statuses.
    fn rewrite_every_shard(&self) {
        self.come_to_rest();
        let suspend = |probe| {
            let started = Instant::now();
            revocation::set_state(self, probe, "Suspended");
            revocation::await_status(self, probe, 401);
            started.elapsed().as_secs_f64() * 1e3
        };
        let is_enforced = || {
            let product = self.plane().get(PRODUCT).unwrap();
            product["status"]["observedGeneration"] == product["metadata"]["generation"]
                && product["status"]["conditions"][0]["status"] == "True"
        };
        let (bytes, started) = (self.published_bytes(), Instant::now());
        self.plane().call("PATCH", PRODUCT, json!({"spec": {"approvalRequired": true}})).unwrap();
        let probes = (10..revocation::PROBES).take_while(|_| !is_enforced());
        let paced = probes.map(suspend).inspect(|_| std::thread::sleep(Duration::from_millis(300)));
        let during = Vec::from_iter(paced);
        until("the Product is Ready", is_enforced);
        let (seconds, bytes) = (started.elapsed().as_secs_f64(), self.published_bytes() - bytes);
        let mebibytes = bytes / 1048576.0;
        println!("| a change to every shard, until Ready | {mebibytes:.1} MiB in {seconds:.1} s |");
        let after = Vec::from_iter((0..10).map(suspend));
        for (when, times) in [("meanwhile", during), ("in a row just after it", after)] {
            let Some(first) = times.first() else { continue };
            let [median, slowest] = [0.5, 1.0].map(|share| quantile(times.clone(), share));
            println!(
                "| suspensions {when}: first, median, slowest | {first:.0} ms, {median:.0} ms, {slowest:.0} ms (of {}) |",
                times.len()
            );
        }
    }

    fn flood(&self, numbers: Range<usize>) {
        self.come_to_rest();
        let samples = std::thread::scope(|scope| {
            let creating = scope.spawn(|| self.create(numbers));
            revocation::suspensions(self, |_| !creating.is_finished())
        });
        let [patch, median, p99] = times(&samples);
        println!(
            "| suspension while {FLOOD} are created: median, p99 | {median:.0} ms, {p99:.0} ms (of {}) |",
            samples.len()
        );
        let slowest = quantile(samples.iter().map(|sample| sample.patched), 0.99);
        println!("| its patch alone: median, p99 | {patch:.1} ms, {slowest:.0} ms |");
        let memory = self.operator.process.memory("VmHWM");
        println!(
            "| the operator's peak memory, from its start to the end of that | {memory:.0} MiB |"
        );
    }
}
