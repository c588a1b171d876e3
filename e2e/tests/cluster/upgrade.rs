//! Each release's programs, beside today's and in their place.

use keygate_e2e::Released;
use keygate_e2e::manifest::{api, product, subscription};
use keygate_e2e::world::World;
use serde_json::json;

#[test]
fn an_upgrade_from_the_first_release_and_a_rollback_change_no_key_and_delay_no_revocation() {
    upgrade_and_roll_back(Released::FIRST);
}

#[test]
fn an_upgrade_from_the_second_release_and_a_rollback_change_no_key_and_delay_no_revocation() {
    upgrade_and_roll_back(Released::SECOND);
}

fn upgrade_and_roll_back(version: Released) {
    let mut world = World::new();
    world.operator.process.stop();
    world.operator = world.release.released_pod(version, "operator");
    world.gateways.push(world.release.released_pod(version, "gateway"));
    // One entry of this size has the snapshot stored in shards.
    let addresses: Vec<_> =
        (0..4000).map(|n| format!("10.100.{}.{}/32", 100 + n / 100, 100 + n % 100)).collect();
    let large = format!(
        "policies: {{inbound: [{{ipFilter: {{action: Forbid, addresses: {addresses:?}}}}}]}}"
    );
    let names = ["$A/kept", "$A/upgraded", "$A/rolled-back"];
    let mut all =
        vec![api("$A/a", &large), product("$A/p", "apis: [{name: a}], subscriptionsLimit: 3")];
    all.extend(names.map(|name| subscription(name, "product p", "keys: {rotateEvery: 30d}")));
    world.settle(&all);
    let stored = |world: &World| (world.list("secrets $A"), world.list("configmaps $SYS"));
    world.idle();
    let (before, keys) = (stored(&world), names.map(|name| world.key(name)));
    let statuses = |world: &World| keys.each_ref().map(|key| world.call("/a", key));
    assert!(statuses(&world) == [200; 3] && before.1.len() > 3);

    world.operator.process.stop();
    world.operator = world.release.pod("operator");
    world.idle();
    assert!(stored(&world) == before, "today's operator has rewritten what the release stored");

    // These are new ways to write what the release can enforce.
    world.settle(&[api(
        "$A/b",
        "timeout: 1h30m, backend: {mergeSlashes: true}, subscriptionRequired: false",
    )]);
    world.settle(&[subscription(names[1], "product p", "state: Suspended")]);
    assert_eq!((statuses(&world), world.call("/b", "")), ([200, 401, 200], 200));

    world.delete("apis $A/b");
    world.operator.process.stop();
    world.operator = world.release.released_pod(version, "operator");
    world.patch("subscriptions $A/rolled-back", json!({"spec": {"state": "Suspended"}}));
    world.comes_to("/a", &keys[2], 401);
    assert_eq!(
        (statuses(&world), names.map(|name| world.key(name))),
        ([200, 401, 401], keys.clone())
    );
}
