use keygate_e2e::manifest::{api, product, resource, subscription, with_metadata};
use keygate_e2e::world::World;
use keygate_e2e::{Run, until};
use serde_json::json;

use crate::server::Application;

fn wave(number: i32, manifests: &[String]) -> String {
    let annotations = format!("annotations: {{argocd.argoproj.io/sync-wave: '{number}'}}");
    with_metadata(&manifests.concat(), &annotations)
}

/// `$A/s` comes in a later wave than `earlier`.
fn manifests(world: &World, earlier: &[String], spec: &str) -> String {
    let hook = |phase: &str| {
        let name = phase.to_lowercase();
        format!(
            "---\n{{apiVersion: v1, kind: ConfigMap, metadata: {{name: {name}, annotations: {{argocd.argoproj.io/hook: {phase}}}}}}}\n"
        )
    };
    world.fill(
        &[
            wave(
                0,
                &[api("$A/a", ""), product("$A/p", "apis: [{name: a}], approvalRequired: true")],
            ),
            wave(0, earlier),
            wave(1, &[subscription("$A/s", "api a", spec)]),
            hook("PreSync"),
            hook("PostSync"),
        ]
        .concat(),
    )
}

#[test]
fn no_state_in_an_earlier_wave_holds_up_a_suspension() {
    let world = World::new();
    // With no option of the example's, so that the health checks alone are tried.
    let application =
        Application::team(&world, |team| team["spec"]["syncPolicy"] = json!({"automated": {}}));
    let decide = |name: &str, decision: &str| {
        let subject = format!("subscription: {{namespace: $A, name: {name}}}");
        let spec = format!("{subject}, scope: {{product: {{name: p}}}}, decision: {decision}");
        resource("Approval", &format!("$A/{name}"), &spec)
            + &subscription(&format!("$A/{name}"), "product p", "")
    };
    let earlier = [
        subscription("$A/suspended", "api a", "state: Suspended"),
        subscription("$A/cancelled", "api a", "state: Cancelled"),
        subscription("$A/expired", "api a", "expiresAt: '2020-01-01T00:00:00Z'"),
        subscription("$A/waiting", "product p", ""),
        decide("rejected", "Rejected"),
        decide("stopped", "Suspended"),
    ];
    let status = application.sync(&manifests(&world, &earlier, ""));
    let health = status["resources"].to_string();
    for state in ["Suspended by", "Cancelled by", "Expired at", "yet to approve", "Rejected by"] {
        assert!(health.contains(state), "{state}: {health}");
    }
    let key = world.key("$A/s");
    assert_eq!(world.call("/a", &key), 200);
    application.sync(&manifests(&world, &earlier, "state: Suspended"));
    assert_eq!(world.call("/a", &key), 401);
}

#[test]
fn a_broken_object_holds_up_the_next_commit_no_longer_than_the_sync_timeout() {
    let world = World::new();
    let application = Application::team(&world, |_| {});
    application.sync(&manifests(&world, &[], ""));
    let key = world.key("$A/s");
    let earlier =
        [subscription("$A/greedy", "allApis", ""), subscription("$A/early", "product none", "")];
    application.push(&manifests(&world, &earlier, ""));
    application.shows("it is Degraded", |status| status["health"]["status"] == "Degraded");
    application.push(&manifests(&world, &earlier, "state: Suspended"));
    world.comes_to("/a", &key, 401);
}

#[test]
fn a_suspension_by_hand_stays_unless_git_sets_the_state() {
    let world = World::new();
    let application = Application::team(&world, |_| {});
    let printed = world.keygate("subscribe free -n $A --api a --dry-run -o yaml").run().ok();
    let manifests = |owner: &str| {
        let set = subscription("$A/set", "api a", &format!("state: Active, owner: {owner}"));
        world.fill(&format!("{printed}  owner: {owner}\n{}{set}", api("$A/a", "")))
    };
    application.sync(&manifests("one"));
    let note = world.keygate("suspend $A/free").run().err;
    assert!(note.starts_with("note: Argo CD tracks this object"), "{note}");
    let warning = world.keygate("suspend $A/set --no-wait").run().err;
    assert!(warning.contains("Argo CD manages spec.state"), "{warning}");
    until("it is set back", || world.get("subscriptions $A/set")["spec"]["state"] == "Active");
    application.sync(&manifests("two"));
    assert_eq!(["$A/free", "$A/set"].map(|name| world.call("/a", &world.key(name))), [401, 200]);
}
