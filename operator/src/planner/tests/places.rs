//! Places under a Product's `subscriptionsLimit`.

use serde_json::json;

use super::harness::{Harness, NOTHING, S, data};

const T: &str = "Subscription a/t";

fn limited() -> Harness {
    let mut harness = Harness::new();
    let open_to_all = json!({"subscriptionsLimit": 1, "allowedSubscribers": {"from": "All"}});
    harness.edit("Product a/p", open_to_all).run();
    harness
}

#[test]
fn owners_have_separate_limits_only_in_the_products_own_namespace() {
    for (namespace, state) in [("a", "Active"), ("b", "Submitted")] {
        let mut harness = limited();
        for owner in ["one", "two"] {
            let scope = json!({"product": {"namespace": "a", "name": "p"}});
            let spec = json!({"scope": scope, "owner": owner});
            harness.edit(&format!("Subscription {namespace}/{owner}"), spec).run();
        }
        assert_eq!(harness.status(&format!("Subscription {namespace}/two"))["state"], state);
    }
}

#[test]
fn a_restart_gives_no_place_to_an_older_subscription_that_waits() {
    for (spec, is_marked) in [
        (json!({}), false),
        (json!({"state": "Suspended"}), true),
        (json!({"keys": {"from": {"secretName": "absent"}}}), true),
        (json!({"keys": {"secretName": "taken"}}), true),
    ] {
        let mut harness = limited();
        harness.edit_secret("a/taken", data("other", "text"));
        harness.subscribe(S, json!({})).edit(S, json!({"state": "Cancelled"})).run();
        harness.subscribe(T, json!({})).edit(T, spec.clone()).run();
        let done = harness.edit(S, json!({"state": "Active"})).run();
        assert_eq!(done.last().unwrap(), "a/s is LimitReached !LimitReached");
        assert_eq!([S, T].map(|s| harness.entry(s).unwrap().keeps_place), [false, is_marked]);

        let mut done = harness.restart().run();
        done.retain(|line| !line.starts_with("read"));
        assert_eq!(done, NOTHING, "{spec}");
    }
}
