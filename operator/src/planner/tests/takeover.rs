use serde_json::json;

use super::harness::{Harness, NOTHING};
use crate::planner::queue::BATCH;

#[test]
fn a_new_leader_plans_outdated_objects_first_and_then_sweeps_the_rest() {
    let mut harness = Harness::new();
    let scope = |product: &str| json!({"product": {"name": product}});
    let approval = |name: &str, product| json!({"subscription": {"namespace": "a", "name": name}, "scope": scope(product)});
    harness.edit("Product a/q", json!({})).edit("Product a/r", json!({"approvalRequired": true}));
    harness.edit("Approval a/z", approval("z", "r"));
    for number in 0..2 * BATCH {
        harness.subscribe(&format!("Subscription a/s{number}"), json!({})).run();
    }
    let last =
        [("v", "p"), ("w", "p"), ("x", "p"), ("y", "q"), ("z", "r")].map(|(name, product)| {
            let object = format!("Subscription a/{name}");
            harness.edit(&object, json!({"scope": scope(product)})).run();
            (object, harness.keys(&format!("a/{name}-keys"))[0].clone())
        });
    let admitted =
        |harness: &Harness| last.each_ref().map(|(object, key)| harness.admits(object, key));
    assert_eq!(admitted(&harness), [true; 5]);
    harness.edit(&last[0].0, json!({"state": "Suspended"})).delete(&last[1].0);
    harness
        .edit("Approval a/x", approval("x", "p"))
        .edit("Approval a/x", json!({"decision": "Rejected"}));
    harness.edit("Product a/q", json!({"allowedSubscribers": {"from": "None"}}));
    // No remaining object shows this deletion, so only the sweep finds its effect.
    harness.delete("Approval a/z");

    harness.restart().plan();
    assert_eq!(admitted(&harness), [false, false, false, false, true]);
    assert_eq!(harness.planner.next_alarm(), Some(harness.now));
    harness.planner.draft(9999, usize::MAX);
    harness.planner.observe_gateways(Some(9999));
    harness.plan();
    let tasks = std::iter::from_fn(|| harness.planner.next_task(false));
    let others = tasks.map(|(id, _)| format!("{id:?}")).filter(|id| id.contains("Product"));
    assert_eq!(Vec::from_iter(others), NOTHING, "no Product is Ready before the sweep has ended");
    harness.plan();
    assert_eq!(admitted(&harness), [false; 5]);
}
