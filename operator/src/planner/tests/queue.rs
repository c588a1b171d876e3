//! The order of tasks, and what follows when one fails.

use serde_json::json;

use super::stage::{NOTHING, S, Stage, data, id, name};
use crate::planner::{Failure, TaskId};

/// Plans, and does what that one plan asks for.
fn round(stage: &mut Stage, urgent_only: bool) -> Vec<String> {
    stage.plan();
    let tasks: Vec<_> =
        std::iter::from_fn(|| stage.planner.next_task(urgent_only)).take(9).collect();
    tasks.into_iter().map(|(id, task)| stage.perform(id, task)).collect()
}

#[test]
fn what_is_in_use_goes_first_and_what_is_begun_goes_before_what_is_not() {
    let mut stage = Stage::subscribed(json!({}));
    (stage.publishes, stage.enforces) = (false, false);
    stage.subscribe("Subscription a/late", json!({})).run();
    stage.subscribe("Subscription a/begun", json!({}));
    stage.now += std::time::Duration::from_secs(1);
    stage.plan();
    let (task_id, read) = stage.planner.next_task(false).unwrap();
    assert_eq!(stage.perform(task_id, read), "read a/begun-keys");

    stage.subscribe("Subscription a/new", json!({}));
    stage.edit(S, json!({"keys": {"regenerate": {"secondary": 1}}}));
    assert_eq!(round(&mut stage, true), ["patch a/s-keys +KeyRegenerated"]);
    assert_eq!(
        round(&mut stage, false),
        ["create a/begun-keys +KeysCreated", "read a/new-keys", "a/late is Propagating +Active"]
    );
}

#[test]
fn only_the_status_of_an_edit_is_urgent() {
    let mut stage = Stage::subscribed(json!({}));
    stage.enforces = false;
    stage.subscribe("Subscription a/new", json!({})).run();
    stage.wait(2.0);
    stage.subscribe("Subscription a/edited", json!({})).edit("Subscription a/edited", json!({}));
    stage.edit(S, json!({"owner": "one"})).run();
    stage.subscribe("Subscription a/newest", json!({}));
    stage.planner.observe_gateways(Some(stage.planner.ledger().revision()));
    assert_eq!(round(&mut stage, true), ["a/s is Active", "a/edited is Active +Active"]);
    assert_eq!(round(&mut stage, false), ["a/new is Active", "read a/newest-keys"]);
}

#[test]
fn a_failed_write_is_tried_again_ever_more_slowly() {
    let mut stage = Stage::subscribed(json!({}));
    stage.failing.insert(TaskId::Status(id(S)), Failure::Unavailable("away".into()));
    assert_eq!(stage.edit(S, json!({"displayName": "d"})).run(), ["fail"]);
    let times = [
        "250ms",
        "750ms",
        "1s 750ms",
        "3s 750ms",
        "7s 750ms",
        "15s 750ms",
        "31s 750ms",
        "47s 750ms",
    ];
    assert_eq!(stage.wait(50.0), times.map(|time| format!("{time}: fail")));
    assert_eq!(stage.edit(S, json!({"displayName": "e"})).run(), ["fail"], "an edit does not wait");
    stage.failing.clear();
    assert_eq!(stage.wait(50.0), ["250ms: a/s is Active"]);
}

#[test]
fn a_write_that_the_watch_never_shows_is_made_again_after_thirty_seconds() {
    let mut stage = Stage::subscribed(json!({}));
    stage.edit(S, json!({"displayName": "d"})).plan();
    let (lost, _) = stage.planner.next_task(false).unwrap();
    stage.planner.finish(lost, Ok(None), stage.now);
    stage.wait(1.0);
    assert_eq!(
        stage.edit("Product a/p", json!({"subscriptionsLimit": 5})).run(),
        ["a/p is Enforced"]
    );
    assert_eq!(stage.wait(60.0), ["29s: a/s is Active"]);
}

#[test]
fn one_secret_is_never_read_twice_at_once_and_a_change_meanwhile_is_not_missed() {
    let mut stage = Stage::subscribed(json!({"from": {"secretName": "mine"}}));
    stage.edit_secret("a/mine", data("primaryKey", "one")).plan();
    let (slow, _) = stage.planner.next_task(false).unwrap();
    assert_eq!(slow, TaskId::Fetch(name("a/mine")));
    assert_eq!(stage.edit_secret("a/mine", data("primaryKey", "two")).run(), NOTHING);
    stage.planner.finish(slow, Ok(None), stage.now);
    assert_eq!(stage.run()[0], "read a/mine");
    assert!(stage.admits(S, "two"));
}

#[test]
fn a_write_that_is_not_wanted_any_more_is_dropped() {
    let mut stage = Stage::subscribed(json!({}));
    let regenerate = |number| json!({"keys": {"regenerate": {"primary": number}}});
    stage.edit(S, regenerate(1)).plan();
    assert_eq!(stage.edit(S, regenerate(0)).run(), ["a/s is Active"]);
    stage.edit(S, regenerate(1)).plan();
    assert_eq!(stage.delete(S).run(), ["publish"]);
    stage.subscribe("Subscription a/t", json!({})).plan();
    assert_eq!(stage.delete("Subscription a/t").run(), NOTHING);
}

#[test]
fn a_task_that_becomes_urgent_changes_lanes() {
    let mut stage = Stage::new();
    stage.subscribe(S, json!({}));
    assert_eq!(round(&mut stage, true), NOTHING);
    stage.edit_secret("a/s-keys", data("other", "text"));
    assert_eq!(round(&mut stage, true), ["read a/s-keys"]);
}

#[test]
fn published_keys_are_in_use_before_any_status_says_so() {
    let mut stage = Stage::new();
    stage.enforces = false;
    stage.subscribe(S, json!({})).run();
    stage.edit_secret("a/s-keys", json!(null));
    assert_eq!(round(&mut stage, true), ["read a/s-keys"]);
}

#[test]
fn a_read_that_works_ends_the_backing_off() {
    let mut stage = Stage::subscribed(json!({"from": {"secretName": "mine"}}));
    for key in ["one", "two"] {
        stage.failing.insert(TaskId::Fetch(name("a/mine")), Failure::Unavailable("away".into()));
        assert_eq!(stage.edit_secret("a/mine", data("primaryKey", key)).run()[0], "fail");
        stage.failing.clear();
        assert_eq!(stage.wait(1.0)[0], "250ms: read a/mine");
    }
}
