//! The example under real Flux.

mod server;

use keygate_e2e::manifest::{api, product, subscription, with_metadata};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Run, tool, until};
use serde_json::{Value, json};

use self::server::Kustomization;

#[test]
fn nothing_that_waits_holds_up_the_next_commits_suspension() {
    let world = World::new();
    let team = Kustomization::create(&world, |_| {});
    for (other, is_healthy) in [
        (subscription("$A/waiting", "product p", ""), true),
        (subscription("$A/early", "product none", ""), false),
        (subscription("$A/greedy", "allApis", ""), false),
        (product("$A/early", "apis: [{name: none}]"), false),
    ] {
        for (state, status) in [("Active", 200), ("Suspended", 401)] {
            let manifests = [
                api("$A/a", ""),
                product("$A/p", "apis: [{name: a}], approvalRequired: true"),
                subscription("$A/s", "api a", &format!("state: {state}")),
                other.clone(),
            ];
            assert_eq!(
                team.sync(&world.fill(&manifests.concat())),
                is_healthy,
                "{}",
                team.status()
            );
            world.shows("subscriptions $A/s", state);
            assert_eq!(world.call("/a", &world.key("$A/s")), status);
        }
    }
}

#[test]
fn a_suspension_by_hand_stays_unless_git_sets_the_state() {
    let world = World::new();
    let team = Kustomization::create(&world, |_| {});
    let printed = world.keygate("subscribe free -n $A --api a --dry-run -o yaml").run().ok();
    let manifests = |owner: &str| {
        let set = subscription("$A/set", "api a", "state: Active");
        world.fill(&format!("{printed}  owner: {owner}\n{}{set}", api("$A/a", "")))
    };
    assert!(team.sync(&manifests("one")));
    let note = world.keygate("suspend $A/free").run().err;
    assert!(note.starts_with("note: Flux tracks this object"), "{note}");
    let warning = world.keygate("suspend $A/set --no-wait").run().err;
    assert!(warning.contains("Flux manages spec.state"), "{warning}");
    for owner in ["one", "two", "three"] {
        assert!(team.sync(&manifests(owner)));
        assert_eq!(
            ["$A/free", "$A/set"].map(|name| world.call("/a", &world.key(name))),
            [401, 200]
        );
    }
}

/// Flux takes over what kubectl has set, and removes it if Git lacks it.
#[test]
fn a_suspension_by_hand_stays_wherever_kubectl_has_been() {
    let world = World::new();
    let team = Kustomization::create(&world, |_| {});
    let names = ["$A/before", "$A/after", "$A/patched", "$A/subscribed", "$A/once"];
    let manifests = |owner: &str, once: &str| {
        let ask = |name| {
            let state = if name == "$A/once" { once } else { "" };
            subscription(name, "api a", &format!("owner: {owner}, {state}"))
        };
        world.fill(&(api("$A/a", "") + &names.map(ask).concat()))
    };
    let suspend = |name| drop(world.keygate(&format!("suspend {name}")).run().ok());
    world.settle(&[
        api("$A/a", ""),
        subscription(names[0], "api a", ""),
        subscription(names[1], "api a", ""),
    ]);
    world.keygate("subscribe $A/subscribed --api a").run().ok();
    suspend(names[0]);
    assert!(team.sync(&manifests("one", "state: Active")));
    assert!(team.sync(&manifests("one", "")));
    world
        .kubectl(r#"-n $A patch kgsub patched --type=merge -p {"spec":{"state":"Suspended"}}"#)
        .run()
        .ok();
    names[1..].iter().copied().for_each(suspend);
    world.kubectl("-n $A annotate kgsub --all note=1").run().ok();
    for owner in ["one", "two"] {
        assert!(team.sync(&manifests(owner, "")));
        assert_eq!(names.map(|name| world.call("/a", &world.key(name))), [401; 5]);
    }
}

#[test]
fn neither_a_mistake_nor_deleting_the_kustomization_loses_a_key() {
    let world = World::new();
    world.settle(&[api("$A/a", "")]);
    let team = Kustomization::create(&world, |_| {});
    assert!(team.sync(&world.fill(&subscription("$A/s", "api a", ""))));
    let key = world.key("$A/s");
    assert!(!team.sync(&world.fill(&subscription("$A/s", "api a", "state: Typo"))));
    SHARED.call("DELETE", &team.path, Value::Null).unwrap();
    until("it is gone", || team.status().is_null());
    assert_eq!((world.key("$A/s"), world.call("/a", &key)), (key.clone(), 200));
}

#[test]
fn with_force_a_mistake_deletes_a_subscription_with_no_guard_alone() {
    let world = World::new();
    world.kubectl("apply -f examples/guards/keep-keys.yaml").run().ok();
    world.settle(&[api("$A/a", "")]);
    let team = Kustomization::create(&world, |spec| spec["force"] = json!(true));
    let manifests = |guarded, bare| {
        let label = "labels: {keygate.dev/keep-keys: 'true'}";
        let guarded = with_metadata(&subscription("$A/guarded", "api a", guarded), label);
        world.fill(&(guarded + &subscription("$A/bare", "api a", bare)))
    };
    assert!(team.sync(&manifests("", "")));
    let keys = ["$A/guarded", "$A/bare"].map(|name| world.key(name));
    assert!(!team.sync(&manifests("state: Typo", "")));
    assert!(team.status().to_string().contains("first cancel it"), "{}", team.status());
    team.push(&manifests("", "state: Typo"));
    world.comes_to("/a", &keys[1], 401);
    assert_eq!(world.call("/a", &keys[0]), 200);
}

#[test]
fn the_charts_definitions_are_never_pruned() {
    let world = World::new();
    let team = Kustomization::create(&world, |_| {});
    let mut helm = tool("helm");
    helm.words("template -s templates/crds.yaml").arg(keygate_e2e::checkout("charts/keygate"));
    assert!(team.sync(&helm.run().ok()));
    assert!(team.sync(""));
    let kept = SHARED.kubectl("get crd subscriptions.keygate.dev -o json").run().json();
    assert!(kept["metadata"]["deletionTimestamp"].is_null());
    assert!(kept["metadata"]["labels"]["kustomize.toolkit.fluxcd.io/name"].is_string());
}
