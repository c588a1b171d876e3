use keygate_e2e::manifest::{api, known_subscription, product, subscription};
use keygate_e2e::world::World;
use keygate_e2e::{Run, until};
use serde_json::{Value, json};

use crate::keys::steady;

pub(crate) fn root(world: &World) -> Value {
    let map = world.get("configmaps $SYS/keygate-config");
    serde_json::from_str(map["data"]["config.json"].as_str().unwrap_or_default())
        .unwrap_or_default()
}

/// The shards' ConfigMaps, whether the root names them or not.
pub(crate) fn shards(world: &World) -> Vec<String> {
    let names = world
        .list("configmaps $SYS")
        .into_iter()
        .map(|map| map["metadata"]["name"].as_str().unwrap().to_owned());
    names.filter(|name| name.starts_with("keygate-config-")).collect()
}

/// An open Api whose policies take `kibibytes`, a multiple of eight.
pub(crate) fn create_heavy_api(world: &World, name: &str, kibibytes: usize) {
    let values = vec!["v".repeat(8192); kibibytes / 8];
    let policies = values
        .chunks(32)
        .map(|values| json!({"checkHeader": {"name": "X-Heavy", "values": values}}));
    let spec = json!({
        "path": name, "serviceUrl": world.fill("http://$BACKEND"), "subscriptionRequired": false,
        "policies": {"inbound": policies.collect::<Vec<_>>()},
    });
    let object = json!({"apiVersion": "keygate.dev/v1alpha1", "kind": "Api", "metadata": {"name": name}, "spec": spec});
    world.plane.call("POST", &world.path("apis $B"), object).unwrap();
}

#[test]
fn the_configuration_grows_into_shards_past_a_mebibyte_and_shrinks_back() {
    let mut world = World::new();
    world.settle(&[
        api("$A/a", ""),
        subscription("$A/steady", "api a", ""),
        subscription("$A/s", "api a", ""),
    ]);
    let (small, load) = (root(&world), steady(&world, "/a", &world.key("$A/steady")));
    assert_eq!(small["shards"], json!([]));

    (0..150).for_each(|number| create_heavy_api(&world, &format!("many-{number}"), 8));
    create_heavy_api(&world, "large", 896);
    create_heavy_api(&world, "too-large", 1000);
    assert!(world.stalls("apis $B/too-large", "TooLarge").contains("960 KiB"));
    until("all are Ready", || {
        world
            .list("apis $B")
            .iter()
            .filter(|a| a["status"]["conditions"][0]["status"] == "True")
            .count()
            == 151
    });
    assert_eq!(
        ["/many-0", "/many-149", "/large", "/too-large"].map(|path| world.call(path, "")),
        [401, 401, 401, 503]
    );
    assert!(
        root(&world)["shards"].as_array().unwrap().len() > 16
            && root(&world)["entries"] == json!([])
    );

    until("unused shards are gone", || {
        shards(&world).len() == root(&world)["shards"].as_array().unwrap().len()
    });
    world.operator.restart();
    world.gateways.push(world.release.pod("gateway"));
    let before = world.release.operator_writes().len();
    world.settle(&[subscription("$A/s", "api a", "state: Suspended")]);
    assert_eq!(world.call("/a", &world.key("$A/s")), 401);
    let writes = world.release.operator_writes().split_off(before);
    let stored =
        writes.iter().filter(|write| write.resource == "configmaps" && write.verb != "delete");
    assert_eq!(stored.map(|write| write.verb.as_str()).collect::<Vec<_>>(), ["create", "update"]);
    assert!(world.keygate("explain GET /a -s $A/s").run().out.contains("suspended"));

    world.settle(&[subscription("$A/s", "api a", "")]);
    world.delete("apis $B");
    until("it is one ConfigMap again", || shards(&world).is_empty());
    assert_eq!(root(&world)["entries"], small["entries"]);
    load.pass(5);
}

#[test]
fn a_large_revocation_goes_in_slices_and_what_the_same_edit_gives_goes_last() {
    let world = World::new();
    (0..300).for_each(|number| create_heavy_api(&world, &format!("many-{number}"), 8));
    let many = (0..520).map(|number| subscription(&format!("$A/many-{number}"), "product p", ""));
    let create = world.fill(&String::from_iter(many));
    world.kubectl("create --validate=false -f -").feed(create).ok();
    let known = ["a", "b", "c", "d", "e", "f", "g", "h"];
    let mut rest = vec![api("$A/a", ""), api("$A/b", ""), product("$A/p", "apis: [{name: a}]")];
    rest.extend(known.map(|name| known_subscription(&format!("$A/{name}"), "product p", "")));
    rest.push(subscription("$A/steady", "api a", ""));
    world.settle(&rest);
    for left in [400.0, 300.0, 200.0, 100.0, 0.0] {
        until("all are Ready", || world.operator.metric("keygate_operator_not_ready") <= left);
    }
    let (load, before) = (steady(&world, "/a", &world.key("$A/steady")), root(&world));

    let edit = json!({"approvalRequired": true, "apis": [{"name": "a"}, {"name": "b"}]});
    world.patch("products $A/p", json!({"spec": edit}));
    let keys = known.map(|name| format!("{name}-key-1"));
    until("the edit is Ready", || {
        keys.iter().for_each(|key| assert_eq!(world.call("/b", key), 401));
        let product = world.get("products $A/p");
        let ready = &product["status"]["conditions"][0];
        ready["observedGeneration"] == 2 && ready["status"] == "True"
    });
    assert_eq!(keys.map(|key| world.call("/a", &key)), [401; 8]);
    let revisions = [before, root(&world)].map(|root| root["revision"].as_u64().unwrap());
    assert!(revisions[1] - revisions[0] >= 4, "{revisions:?}");
    let stored = world.list("configmaps $SYS");
    let named = root(&world)["shards"].to_string();
    let current = stored.iter().filter(|map| {
        let name = map["metadata"]["name"].as_str().unwrap();
        name.strip_prefix("keygate-config-").is_some_and(|id| named.contains(id))
    });
    let text = String::from_iter(current.map(|map| map["data"]["config.json"].as_str().unwrap()));
    let active = Vec::from_iter(text.lines().filter(|line| line.contains("Active")));
    let is_spared = |line: &&str| line.contains("/steady") || line.contains("/all-access");
    assert!(active.iter().all(is_spared), "{active:?}");
    assert_eq!(text.matches("Submitted").count(), 528);
    load.pass(5);
}

#[test]
fn what_cannot_be_published_is_reported() {
    let world = World::new();
    world.settle(&[api("$A/a", "")]);
    world.kubectl("-n $SYS create quota full --hard=configmaps=0").run().ok();
    until("the quota is in force", || {
        world.get("resourcequotas $SYS/full")["status"]["used"].is_object()
    });
    create_heavy_api(&world, "heavy", 80);
    let status = world.shows("apis $B/heavy", "PublishFailed");
    assert!(status["conditions"][0]["message"].as_str().unwrap().contains("exceeded quota"));
    world.delete("resourcequotas $SYS/full");
    world.shows("apis $B/heavy", "Enforced");
    assert_eq!(world.call("/heavy", ""), 401);
}
