//! How long a change takes. Each time runs from just before its patch is sent.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use futures::{FutureExt, StreamExt, TryStreamExt};
use k8s_openapi::api::core::v1::ConfigMap;
use keygate_e2e::manifest::key_header;
use keygate_e2e::{Connection, RUNTIME};
use kube::Api;
use kube::api::{ApiResource, DynamicObject, GroupVersionKind};
use kube::runtime::{WatchStreamExt, watcher};
use serde_json::{Value, json};

use crate::installation::{Bench, SUBSCRIPTIONS};
use crate::quantile;

pub(crate) const PROBES: usize = 50;
const PACE: Duration = Duration::from_millis(100);

/// A patch that a watch sees, then a 64 KB ConfigMap write that a watch sees. The median, in ms.
pub(crate) fn floor(bench: &Bench) -> f64 {
    let (plane, maps) = (bench.plane(), "/api/v1/namespaces/default/configmaps");
    let map = |round: usize| json!({"metadata": {"name": "floor"}, "data": {"a": format!("{round}{}", "x".repeat(64_000))}});
    plane.call("POST", maps, map(0)).unwrap();
    let only = |name| watcher::Config::default().fields(&format!("metadata.name={name}"));
    let resource =
        ApiResource::from_gvk(&GroupVersionKind::gvk("keygate.dev", "v1alpha1", "Subscription"));
    let samples = RUNTIME.block_on(async {
        let subscriptions =
            Api::<DynamicObject>::namespaced_with(plane.client.clone(), "default", &resource);
        let mut patched = watcher(subscriptions, only("probe-0")).applied_objects().boxed();
        let mut written =
            watcher(Api::<ConfigMap>::namespaced(plane.client.clone(), "default"), only("floor"))
                .applied_objects()
                .boxed();
        tokio::try_join!(patched.try_next(), written.try_next()).unwrap();
        let (mut samples, probe, floor) =
            (Vec::new(), format!("{SUBSCRIPTIONS}/probe-0"), format!("{maps}/floor"));
        for round in 1..=60 {
            tokio::time::sleep(PACE).await;
            let (patch, map, started) = (
                json!({"metadata": {"annotations": {"floor": round.to_string()}}}),
                map(round),
                Instant::now(),
            );
            let (patching, (writing, elapsed)) =
                tokio::join!(plane.send("PATCH", &probe, patch), async {
                    patched.next().await;
                    tokio::join!(
                        plane.send("PUT", &floor, map),
                        written.next().map(|_| started.elapsed())
                    )
                });
            patching.and(writing).unwrap();
            samples.push(elapsed.as_secs_f64() * 1e3);
        }
        samples
    });
    plane.call("DELETE", &format!("{maps}/floor"), Value::Null).unwrap();
    quantile(samples, 0.5)
}

pub(crate) fn set_state(bench: &Bench, probe: usize, state: &str) {
    let path = format!("{SUBSCRIPTIONS}/probe-{probe}");
    bench.plane().call("PATCH", &path, json!({"spec": {"state": state}})).unwrap();
}

/// Connects to each gateway in its turn, since one closes a connection that waits too long unused.
pub(crate) fn await_status(bench: &Bench, probe: usize, status: u16) {
    for gateway in &bench.gateways {
        ask_until(&mut Connection::open(gateway.port("http")), probe, status);
    }
}

fn ask_until(connection: &mut Connection, probe: usize, status: u16) {
    let header = key_header(&format!("probe-{probe}-key-1"));
    while connection.call("GET", "/a", &[&header], "").status != status {
        std::thread::sleep(Duration::from_millis(1));
    }
}

/// Times are in ms.
pub(crate) struct Suspension {
    /// Until the API server has responded to the patch.
    pub patched: f64,
    /// Until both gateways refuse the key.
    pub refused: f64,
    /// What was written to ConfigMaps meanwhile.
    pub bytes: f64,
}

pub(crate) fn suspensions(bench: &Bench, goes_on: impl Fn(usize) -> bool) -> Vec<Suspension> {
    let mut connections =
        bench.gateways.each_ref().map(|gateway| Connection::open(gateway.port("http")));
    let mut all_respond = |probe, status| {
        connections.iter_mut().for_each(|connection| ask_until(connection, probe, status));
    };
    let set = |probe, state| set_state(bench, probe, state);
    let mut samples = Vec::new();
    while goes_on(samples.len()) {
        let probe = samples.len() % PROBES;
        all_respond(probe, 200);
        std::thread::sleep(PACE);
        let (bytes, started) = (bench.published_bytes(), Instant::now());
        let so_far = || started.elapsed().as_secs_f64() * 1e3;
        set(probe, "Suspended");
        let patched = so_far();
        all_respond(probe, 401);
        samples.push(Suspension {
            patched,
            refused: so_far(),
            bytes: bench.published_bytes() - bytes,
        });
        std::thread::sleep(PACE);
        set(probe, "Active");
    }
    (0..PROBES).for_each(|probe| all_respond(probe, 200));
    samples
}

/// Edits an Api's backend path and a header policy together, ten times a second for five seconds.
/// Every call meanwhile has to be admitted, and show both from the same edit. Returns how many.
pub(crate) fn churn(bench: &Bench, backend: SocketAddr) -> usize {
    let edit = |number: usize| {
        let policies =
            json!({"inbound": [{"setHeader": {"name": "edit", "values": [format!("/{number}")]}}]});
        let spec =
            json!({"serviceUrl": format!("http://{backend}/{number}"), "policies": policies});
        bench
            .plane()
            .call(
                "PATCH",
                "/apis/keygate.dev/v1alpha1/namespaces/default/apis/a",
                json!({"spec": spec}),
            )
            .unwrap();
    };
    std::thread::scope(|scope| {
        let editing = scope.spawn(|| {
            let started = Instant::now();
            for number in 1..=50 {
                edit(number);
                std::thread::sleep((PACE * number as u32).saturating_sub(started.elapsed()));
            }
        });
        let mut connections =
            bench.gateways.each_ref().map(|gateway| Connection::open(gateway.port("http")));
        let mut calls = 0;
        while !editing.is_finished() {
            let response =
                connections[calls % 2].call("GET", "/a", &[&key_header("probe-1-key-2")], "");
            let echoed = response.json();
            assert_eq!(
                (response.status, echoed["path"].as_str()),
                (200, echoed["headers"]["edit"].as_str().or(Some("/")))
            );
            calls += 1;
        }
        calls
    })
}
