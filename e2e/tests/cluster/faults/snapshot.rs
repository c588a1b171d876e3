use keygate_e2e::manifest::{api, product, subscription};
use keygate_e2e::world::World;
use keygate_e2e::{get, until};
use serde_json::{Value, json};

use super::watched;
use crate::sharding::{create_heavy_api, root, shards};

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

fn publish(world: &World, root: &Value) {
    let data = json!({"data": {"config.json": root.to_string()}});
    world.patch("configmaps $SYS/keygate-config", data);
}

#[test]
fn a_snapshot_in_a_later_format_is_refused_whole() {
    let mut world = World::new();
    let load = watched(&world);
    world.operator.process.stop();
    let good = root(&world);
    for (field, value, complaint) in
        [("format", 2, "in format 2"), ("newRestriction", 1, "newRestriction")]
    {
        let mut later = good.clone();
        (later["revision"], later[field]) = (json!(1000), json!(value));
        later["entries"][0]["api"]["subscriptionRequired"] = json!(false);
        publish(&world, &later);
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
fn an_entry_from_a_later_keygate_closes_only_its_own_object_and_revocations_go_on() {
    let mut world = World::new();
    world.settle(&[
        api("$A/a", ""),
        api("$A/b", ""),
        product("$A/p", "apis: [{name: a}]"),
        subscription("$A/direct", "api a", ""),
        subscription("$A/member", "product p", ""),
        subscription("$A/neighbour", "api b", ""),
        subscription("$A/revoked", "api b", ""),
    ]);
    world.operator.process.stop();
    let calls =
        [("/a", "$A/direct"), ("/a", "$A/member"), ("/b", "$A/neighbour"), ("/b", "$A/revoked")];
    let (good, gateway) = (root(&world), &world.gateways[0]);
    let new_policy = json!({"inbound": [{"newPolicy": {}}]});
    let cases = [
        ("api", "$A/a", "policies", &new_policy, [503, 503, 200, 401]),
        ("api", "$A/a", "newRestriction", &json!(true), [503, 503, 200, 401]),
        ("api", "$A/a", "onInvalidKey", &json!("NewChoice"), [503, 503, 200, 401]),
        ("product", "$A/p", "policies", &new_policy, [200, 503, 200, 401]),
        ("subscription", "$A/direct", "newRestriction", &json!(true), [401, 200, 200, 401]),
    ];
    for (revision, (kind, name, field, value, expected)) in (1000..).zip(cases) {
        let mut later = good.clone();
        later["revision"] = json!(revision);
        let mut set = |kind, name, field: &str, value: Value| {
            let entries = later["entries"].as_array_mut().unwrap().iter_mut();
            let mut of_kind = entries.filter_map(|entry| entry.get_mut(kind));
            of_kind.find(|entry| entry["name"] == world.fill(name)).unwrap()[field] = value;
        };
        set(kind, name, field, value.clone());
        set("subscription", "$A/revoked", "state", json!("Suspended"));
        publish(&world, &later);
        until("the gateway has loaded it", || {
            gateway.metric("keygate_gateway_snapshot_revision") == f64::from(revision)
        });
        assert_eq!(
            calls.map(|(path, name)| world.call(path, &world.key(name))),
            expected,
            "{kind} {field}"
        );
        assert_eq!(gateway.metric("keygate_gateway_snapshot_unreadable_entries"), 1.0);
    }
}

#[test]
fn policies_that_the_operator_passed_and_a_gateway_cannot_build_admit_nothing() {
    let mut world = World::new();
    world.settle(&[
        api("$A/a", ""),
        product("$A/p", "apis: [{name: a}]"),
        subscription("$A/direct", "api a", ""),
        subscription("$A/member", "product p", ""),
    ]);
    world.operator.process.stop();
    let statuses = || ["$A/direct", "$A/member"].map(|name| world.call("/a", &world.key(name)));
    assert_eq!(statuses(), [200, 200]);
    let good = root(&world);
    for (revision, kind, expected) in [(1000, "product", [200, 503]), (1001, "api", [503, 503])] {
        let mut bad = good.clone();
        bad["revision"] = json!(revision);
        let entry = bad["entries"].as_array_mut().unwrap().iter_mut().find_map(|e| e.get_mut(kind));
        let unnamed = json!({"quota": {"calls": 100}});
        entry.unwrap()["policies"] = json!({"inbound": [unnamed, unnamed]});
        publish(&world, &bad);
        until("the gateway has loaded it", || {
            world.gateways[0].metric("keygate_gateway_snapshot_revision") == f64::from(revision)
        });
        assert_eq!(statuses(), expected, "{kind}");
    }
}
