//! Each part fails in turn, under load, with every answer checked.

use std::time::Instant;

use keygate_e2e::manifest::{api, key_header, subscription};
use keygate_e2e::{
    Connection, ControlPlane, Load, Process, Relay, Run, free_address, get, tool, until,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::sharding::{create_heavy_api, root, shards};
use crate::world::{SHARED, World};

const STALENESS: &str = "keygate_gateway_snapshot_staleness_seconds";

/// Sets up `$A/s`, and puts the first gateway under load with a key that must be admitted and one
/// that must not.
fn watched(world: &World) -> Load {
    let suspended = subscription("$A/refused", "api a", "state: Suspended");
    world.settle(&[
        api("$A/a", ""),
        subscription("$A/steady", "api a", ""),
        suspended,
        subscription("$A/s", "api a", ""),
    ]);
    let calls = [("$A/steady", 200), ("$A/refused", 401)]
        .map(|(name, status)| (key_header(&world.key(name)), status));
    let mut connection = Connection::open(world.gateways[0].port("http"));
    Load::start(move || {
        for (header, status) in &calls {
            assert_eq!(connection.call("GET", "/a", &[header], "").status, *status);
        }
    })
}

fn set_state(world: &World, state: &str) {
    world.patch("subscriptions $A/s", json!({"spec": {"state": state}}));
}

/// An admission policy stops the operator at one kind of write, and it is killed there.
#[test]
fn an_operator_that_is_killed_between_any_two_writes_loses_and_repeats_nothing() {
    let mut world = World::new();
    let load = watched(&world);
    (0..2).for_each(|number| create_heavy_api(&world, &format!("heavy-{number}"), 40));
    world.shows("apis $B/heavy-1", "Enforced");
    let stages = [
        ("secret", "request.resource.resource == 'secrets'"),
        ("configmap", "request.name.startsWith('keygate-config-')"),
        ("configmap", "request.name == 'keygate-config'"),
        (
            "secret",
            "request.resource.resource == 'secrets' && object.data.primaryKey == oldObject.data.primaryKey",
        ),
        ("status", "request.resource.resource == 'subscriptions'"),
    ];
    for (number, (target, stage)) in (1..).zip(stages) {
        let barrier = world.fill(&format!(
            "---\napiVersion: admissionregistration.k8s.io/v1\nkind: ValidatingAdmissionPolicy\nmetadata: {{name: $SYS}}\nspec:
  matchConstraints:
    resourceRules:
      - {{apiGroups: ['', keygate.dev], apiVersions: ['*'], operations: [CREATE, UPDATE], resources: [secrets, configmaps, subscriptions/status]}}
  matchConditions: [{{name: ours, expression: \"request.userInfo.username.contains('$SYS:') || request.name == '$SYS'\"}}]
  validations: [{{expression: \"request.name != '$SYS' && !({stage})\"}}]
---\napiVersion: admissionregistration.k8s.io/v1\nkind: ValidatingAdmissionPolicyBinding\nmetadata: {{name: $SYS}}
spec: {{policyName: $SYS, validationActions: [Deny]}}"
        ));
        let is_barred =
            || world.kubectl("-n $A create configmap $SYS --dry-run=server").run().code != 0;
        world.kubectl("apply -f -").feed(&barrier).ok();
        until("the barrier is up", is_barred);
        let before = world.keys("$A/s");
        world.patch(
            "subscriptions $A/s",
            json!({"spec": {"keys": {"regenerate": {"primary": number}}}}),
        );
        let failures =
            format!("keygate_operator_writes_total target=\"{target}\" result=\"error\"");
        until("the operator is at the barrier", || world.operator.metric(&failures) > 0.0);
        world.operator.process.kill();
        let between = world.keys("$A/s");
        assert_eq!(world.call("/a", &before[1]), 200);

        world.kubectl("delete -f -").feed(&barrier).ok();
        until("the barrier is down", || {
            world.kubectl("-n $A create configmap $SYS --dry-run=server").run().code == 0
        });
        world.operator.restart();
        world.shows("subscriptions $A/s", "Active");
        let [primary, secondary, current] = world.keys("$A/s");
        assert!(primary != before[0] && secondary == before[1] && current == primary);
        assert_eq!(between[0] == primary, number > 1, "a key that was written stays");
        assert_eq!([world.call("/a", &before[0]), world.call("/a", &primary)], [401, 200]);
    }
    load.pass(5);
}

#[test]
fn a_leader_that_thaws_after_it_was_replaced_writes_nothing() {
    let world = World::new();
    let load = watched(&world);
    let standby = world.release.pod("operator");
    assert_eq!(
        [&world.operator, &standby].map(|pod| pod.metric("keygate_operator_leader")),
        [1.0, 0.0]
    );
    world.settle(&[subscription("$A/s", "api a", "state: Suspended")]);

    world.operator.process.signal(Signal::STOP);
    // These reach the frozen leader's sockets, and are out of date by the time it reads them.
    world.apply(&[subscription("$A/s", "api a", "keys: {regenerate: {primary: 1}}")]);
    world.settle(&[subscription(
        "$A/s",
        "api a",
        "state: Suspended, keys: {regenerate: {primary: 2}}",
    )]);
    assert_eq!(standby.metric("keygate_operator_leader"), 1.0);
    world.event("$A/s", "KeyRegenerated");
    let (keys, published, writes) =
        (world.keys("$A/s"), root(&world), world.release.operator_writes());
    world.operator.process.signal(Signal::CONT);
    until("it stands down", || world.operator.metric("keygate_operator_leader") == 0.0);

    assert_eq!(world.release.operator_writes()[writes.len()..], []);
    assert_eq!(
        (world.keys("$A/s"), root(&world), world.call("/a", &keys[0])),
        (keys, published, 401)
    );
    load.pass(5);
}

#[test]
fn gateways_serve_through_a_minute_without_the_api_server_and_a_compaction() {
    let plane = ControlPlane::start();
    let mut world = World::on(&plane, 1, json!({"watchNamespaces": []}));
    let load = watched(&world);
    let strict =
        world.release.start_pod("gateway", plane.address, &["--max-staleness=20s"]).ready();
    world.settle(&[subscription("$A/doomed", "api a", "")]);
    let (key, doomed) = (world.key("$A/s"), world.key("$A/doomed"));
    let strictly = || get(strict.port("http"), "/a", &[&key_header(&key)]).status;
    assert_eq!(strictly(), 200);

    plane.kill_api_server();
    until("the strict gateway refuses", || strictly() == 503);
    assert!(strict.metric(STALENESS) >= 20.0);
    until("a minute has passed", || world.gateways[0].metric(STALENESS) > 60.0);
    // While nobody can watch, a Subscription goes, and the history of that with it.
    let stored = base64::Engine::encode(
        &base64::prelude::BASE64_STANDARD,
        world.fill("/registry/keygate.dev/subscriptions/$A/doomed"),
    );
    let deleted = plane.etcd("kv/deleterange", json!({"key": stored}));
    assert_eq!(deleted["deleted"], "1");
    assert!(
        plane.etcd("kv/compaction", json!({"revision": deleted["header"]["revision"]}))["header"]
            .is_object()
    );
    plane.start_api_server();

    until("the strict gateway admits again", || strictly() == 200);
    world.gateways.push(strict);
    world.comes_to("/a", &doomed, 401);
    set_state(&world, "Suspended");
    world.shows("subscriptions $A/s", "Suspended");
    assert_eq!(world.call("/a", &key), 401);
    assert!(world.gateways[0].metric(STALENESS) < 60.0);
    load.pass(5);
}

#[test]
fn a_watch_that_falls_silent_is_replaced() {
    let mut world = World::on(&SHARED, 0, json!({}));
    let (to_gateway, to_operator) = (Relay::to(SHARED.address), Relay::to(SHARED.address));
    world.operator.process.stop();
    world.operator = world.release.start_pod("operator", to_operator.address, &[]).ready();
    world.gateways.push(world.release.start_pod("gateway", to_gateway.address, &[]).ready());
    let (load, key) = (watched(&world), world.key("$A/s"));
    for (who, relay, state, status) in
        [("gateway", &to_gateway, "Suspended", 401), ("operator", &to_operator, "Active", 200)]
    {
        relay.renew();
        let started = Instant::now();
        set_state(&world, state);
        world.comes_to("/a", &key, status);
        println!("the {who} caught up in {:?}", started.elapsed());
        world.shows("subscriptions $A/s", state);
    }

    to_gateway.cut();
    until("it has lost its Lease", || world.operator.metric("keygate_operator_gateways") == 0.0);
    assert!(world.gateways[0].metric(STALENESS) > 10.0);
    set_state(&world, "Suspended");
    world.shows("subscriptions $A/s", "NoGateway");
    assert_eq!(world.call("/a", &key), 200, "it serves what it last knew");
    to_gateway.renew();
    world.shows("subscriptions $A/s", "Suspended");
    assert_eq!(world.call("/a", &key), 401);
    load.pass(5);
}

#[test]
fn gateways_keep_the_last_good_snapshot_and_the_operator_repairs_it() {
    let mut world = World::new();
    let load = watched(&world);
    (0..2).for_each(|number| create_heavy_api(&world, &format!("heavy-{number}"), 40));
    world.shows("apis $B/heavy-1", "Enforced");
    fn content(text: &str) -> Value {
        json!({"data": {"config.json": text}})
    }
    let damages: [fn(&World, &str); 4] = [
        |world, _| world.delete("configmaps $SYS/keygate-config"),
        |world, _| world.patch("configmaps $SYS/keygate-config", content("{\"format\": 1, ")),
        |world, shard| world.delete(shard),
        |world, shard| world.patch(shard, content("{\"entries\": []}")),
    ];
    for while_down in [false, true] {
        for damage in damages {
            let before = root(&world);
            if while_down {
                world.operator.process.kill();
            }
            damage(
                &world,
                &format!(
                    "configmaps $SYS/keygate-config-{}",
                    before["shards"][0].as_str().unwrap()
                ),
            );
            load.pass(5);
            if while_down {
                world.operator.restart();
            }
            until("it is repaired", || {
                root(&world)["revision"].as_u64() > before["revision"].as_u64()
            });
            assert_eq!(root(&world)["shards"], before["shards"]);
            world.release.pod("gateway").process.stop();
        }
    }
    until("only what is named is stored", || {
        shards(&world).len() == root(&world)["shards"].as_array().unwrap().len()
    });
    load.pass(5);
}

#[test]
fn a_snapshot_from_a_later_keygate_is_refused_whole() {
    let mut world = World::new();
    let load = watched(&world);
    world.operator.process.stop();
    let good = root(&world);
    let changes: [fn(&mut Value); 3] = [
        |root| root["format"] = json!(2),
        |root| root["entries"][0]["api"]["policies"] = json!({"inbound": [{"newPolicy": {}}]}),
        |root| root["entries"][0]["api"]["newRestriction"] = json!(true),
    ];
    for (change, complaint) in
        changes.into_iter().zip(["in format 2", "newPolicy", "newRestriction"])
    {
        let mut later = good.clone();
        later["revision"] = json!(1000);
        later["entries"][0]["api"]["subscriptionRequired"] = json!(false);
        change(&mut later);
        world.patch(
            "configmaps $SYS/keygate-config",
            json!({"data": {"config.json": later.to_string()}}),
        );
        until("the gateway has refused it", || world.gateways[0].process.log().contains(complaint));
        assert_eq!(world.call("/a", ""), 401);
        assert_eq!(
            Some(world.gateways[0].metric("keygate_gateway_snapshot_revision")),
            good["revision"].as_f64()
        );
    }
    let mut newcomer = world.release.start_pod("gateway", world.plane.address, &[]);
    until("the newcomer has refused it", || newcomer.process.log().contains("newRestriction"));
    assert_eq!((newcomer.is_ready(), get(newcomer.port("http"), "/a", &[]).status), (false, 503));
    newcomer.process.stop();
    load.pass(5);
}

#[test]
fn a_dead_or_frozen_gateway_holds_ready_up_only_until_its_lease_ends() {
    let mut world = World::on(&SHARED, 3, json!({}));
    let (load, key) = (watched(&world), world.key("$A/s"));
    world.gateways.pop().unwrap().process.kill();
    let frozen = world.gateways.pop().unwrap();
    frozen.process.signal(Signal::STOP);
    set_state(&world, "Suspended");
    world.shows("subscriptions $A/s", "Propagating");
    assert_eq!(world.call("/a", &key), 401);
    world.shows("subscriptions $A/s", "Suspended");
    assert_eq!(world.operator.metric("keygate_operator_gateways"), 1.0);

    frozen.process.signal(Signal::CONT);
    until("it is back", || world.operator.metric("keygate_operator_gateways") == 2.0);
    world.gateways.push(frozen);
    world.comes_to("/a", &key, 401);
    load.pass(5);
}

#[test]
fn replacing_gateways_one_by_one_behind_haproxy_fails_no_call() {
    let mut world = World::on(&SHARED, 2, json!({"gateway": {"shutdownDelaySeconds": 3}}));
    world.settle(&[api("$A/a", ""), subscription("$A/s", "api a", "")]);
    let (front, file) = (free_address(), SHARED.path(&world.fill("$SYS.cfg")));
    let mut config = format!(
        "defaults\n mode tcp\n retries 0\n timeout connect 5s\n timeout client 60s\n timeout server 60s\n\
         listen front\n bind {front}\n option httpchk GET /readyz\n"
    );
    for (http, admin) in
        world.gateways.iter().map(|pod| (pod.port("http"), pod.port("admin").port()))
    {
        config += &format!(
            " server s{admin} {http} check port {admin} inter 200ms fall 1 rise 1\n timeout check 5s\n"
        );
    }
    std::fs::write(&file, config).unwrap();
    let mut haproxy =
        Process::start(tool("haproxy").words("-db -f").arg(&file), &file.with_extension("log"));
    haproxy.until("HAProxy listens", || Connection::try_open(front).is_ok());

    let loads = [true, true, true, false].map(|keeps_alive| {
        let (header, mut kept) = (key_header(&world.key("$A/s")), None);
        Load::start(move || {
            let mut connection = kept.take().unwrap_or_else(|| Connection::open(front));
            let reply = connection.call("POST", "/a", &[&header], "body");
            assert_eq!(reply.status, 200);
            kept = Some(connection).filter(|_| keeps_alive && reply.header("connection").is_none());
        })
    });
    for gateway in &mut world.gateways {
        until("it gets calls", || gateway.metric("keygate_gateway_calls_total") > 20.0);
        gateway.process.stop();
        gateway.restart();
        until("it gets calls again", || gateway.metric("keygate_gateway_calls_total") > 0.0);
    }
    loads.iter().for_each(|load| load.pass(5));
    assert_eq!(
        world.list("leases $SYS").len(),
        3,
        "the operator's, and one for each gateway that runs"
    );
}

#[test]
fn refused_secret_writes_affect_only_that_tenant() {
    let world = World::new();
    let load = watched(&world);
    world.settle(&[api("$B/b", ""), subscription("$B/old", "api b", "")]);
    let old = world.keys("$B/old");

    world.kubectl("-n $B create quota full --hard=secrets=1").run().ok();
    until("the quota is in force", || {
        world.get("resourcequotas $B/full")["status"]["used"].is_object()
    });
    world.apply(
        &(0..40).map(|n| subscription(&format!("$B/new-{n}"), "api b", "")).collect::<Vec<_>>(),
    );
    assert!(world.stalls("subscriptions $B/new-39", "SecretRefused").contains("exceeded quota"));
    world.settle(&[subscription("$A/unharmed", "api a", "")]);
    world.delete("resourcequotas $B/full");
    world.shows("subscriptions $B/new-39", "Active");

    let verbs = |verbs: &str| {
        let patch = format!(
            r#"[{{"op":"replace","path":"/rules/2/verbs","value":["get","list","watch"{verbs}]}}]"#
        );
        world
            .kubectl(&format!("-n $B patch role keygate-operator-$SYS --type=json -p {patch}"))
            .run()
            .ok();
    };
    verbs("");
    world.patch("subscriptions $B/old", json!({"spec": {"keys": {"regenerate": {"primary": 1}}}}));
    assert!(world.stalls("subscriptions $B/old", "SecretRefused").contains("cannot patch"));
    world.comes_to("/b", &old[0], 401);
    assert_eq!(world.call("/b", &old[1]), 200, "only the key that was asked to go has gone");
    world.settle(&[subscription("$A/s", "api a", "keys: {regenerate: {primary: 1}}")]);
    verbs(r#","patch""#);
    world.shows("subscriptions $B/old", "Active");
    assert_eq!(world.call("/b", &world.keys("$B/old")[0]), 200);
    load.pass(5);
}
