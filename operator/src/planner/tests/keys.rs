//! A Subscription's own Secret.

use serde_json::{Value, json};

use super::harness::{DAY, Harness, NOTHING, S, data, name};
use crate::planner::{CallError, Change, MANAGED_LABEL, Task, TaskId};

const KEYS: &str = "a/s-keys";
const T: &str = "Subscription a/t";

#[test]
fn damage_to_the_secret_is_repaired_and_valid_keys_stay() {
    let record = json!({"annotations": {"keygate.dev/record": null}});
    let metadata =
        [json!({"labels": {MANAGED_LABEL: null}}), json!({"ownerReferences": null}), record];
    let damages = metadata.map(|metadata| json!({"metadata": metadata}));
    for damage in damages.into_iter().chain([data("currentKey", "other")]) {
        let mut harness = Harness::subscribed(json!({"regenerate": {"primary": 3}}));
        let mut before = harness.secret(KEYS).clone();
        let mut done = harness.edit_secret(KEYS, damage.clone()).run();
        done.retain(|line| !line.starts_with("read"));
        assert_eq!(done, ["patch a/s-keys", "a/s is Active"], "{damage}");
        before["metadata"]["resourceVersion"] = harness.status(S)["secretVersion"].clone();
        assert_eq!(*harness.secret(KEYS), before);
    }
}

#[test]
fn only_a_key_that_is_gone_is_replaced() {
    let mut harness = Harness::subscribed(json!({}));
    let before = harness.keys(KEYS);
    assert_eq!(
        harness.edit_secret(KEYS, data("secondaryKey", "a b")).run()[0],
        "patch a/s-keys +KeyRegenerated"
    );
    assert!(harness.admits(S, &before[0]) && !harness.admits(S, &before[1]));
    assert_eq!(harness.edit_secret(KEYS, Value::Null).run()[1], "create a/s-keys +KeysCreated");
    assert!(!harness.admits(S, &before[0]) && harness.admits(S, &harness.keys(KEYS)[0]));
}

#[test]
fn a_template_removes_only_the_labels_and_annotations_that_it_added() {
    let annotations = json!({"kept": "1", "dropped": "1", "keygate.dev/subscription": "t", "keygate.dev/record": ""});
    let template = json!({"labels": {"kept": "1", "dropped": "1"}, "annotations": annotations});
    let mut harness = Harness::subscribed(json!({"secretTemplate": template}));
    let owner =
        json!({"apiVersion": "v1", "kind": "Pod", "name": "s", "uid": "1", "controller": true});
    let ours = harness.secret(KEYS)["metadata"]["ownerReferences"][0].clone();
    assert_eq!((&ours["name"], &ours["controller"]), (&json!("s"), &json!(true)));
    let theirs = json!({"labels": {"theirs": "1"}, "ownerReferences": [owner]});
    harness.edit_secret(KEYS, json!({"metadata": theirs})).run();

    let template = json!({"labels": {"dropped": null}, "annotations": {"dropped": null}});
    harness.edit(S, json!({"keys": {"secretTemplate": template}}));
    assert_eq!(harness.run(), ["patch a/s-keys", "a/s is Active"]);
    let metadata = &harness.secret(KEYS)["metadata"];
    assert_eq!(metadata["labels"], json!({"kept": "1", "theirs": "1", MANAGED_LABEL: "true"}));
    let annotations: Vec<_> = metadata["annotations"].as_object().unwrap().keys().collect();
    assert!(annotations.len() == 3 && metadata["annotations"]["kept"] == "1", "{annotations:?}");
    let owners = &metadata["ownerReferences"];
    assert_eq!((&owners[0], &owners[1]["controller"]), (&owner, &json!(false)));
}

#[test]
fn keys_move_to_a_new_secret_name_unless_the_name_is_taken() {
    let mut harness = Harness::subscribed(json!({}));
    let keys = harness.keys(KEYS);
    assert_eq!(
        harness.edit(S, json!({"keys": {"secretName": "new"}})).run(),
        ["read a/new", "create a/new +KeysMoved", "delete a/s-keys", "a/s is Active"]
    );
    assert_eq!(harness.keys("a/new"), keys);

    harness.edit_secret("a/theirs", data("password", "p"));
    harness.edit(S, json!({"keys": {"secretName": "theirs"}}));
    assert_eq!(harness.run(), ["read a/theirs", "a/s is SecretConflict !SecretConflict"]);
    assert!(harness.admits(S, &keys[0]));
    harness.edit(S, json!({"keys": {"regenerate": {"primary": 1}}}));
    assert_eq!(harness.run()[0], "patch a/new +KeyRegenerated +CurrentKeyMoved");
    harness.edit_secret("a/theirs", Value::Null).run();
    assert_eq!((&harness.keys("a/theirs")[1], harness.secret("a/new")), (&keys[1], &Value::Null));
}

#[test]
fn the_older_of_two_subscriptions_gets_a_contested_secret_name() {
    let mut harness = Harness::new();
    harness.subscribe(T, json!({"secretName": "s-keys"})).subscribe(S, json!({})).run();
    assert_eq!(harness.status(T)["secretName"], "s-keys");
    assert!(harness.message(S).contains("belongs to Subscription t"));
    assert_eq!(harness.entry(S).unwrap().keys, [None; 2]);

    let mut harness = Harness::new();
    harness.failing.insert(TaskId::Secret(name(KEYS)), CallError::Refused("no".into()));
    harness.subscribe("Subscription a/reader", json!({"from": {"secretName": "s-keys"}}));
    harness.subscribe(T, json!({"secretName": "s-keys"})).subscribe(S, json!({})).run();
    assert!(harness.message(S).contains("is wanted by Subscription t"));
}

#[test]
fn a_copy_of_a_secret_is_left_alone() {
    let mut harness = Harness::subscribed(json!({}));
    let copy = harness.secret(KEYS).clone();
    assert_eq!(harness.edit_secret("a/copy", copy).run(), NOTHING);
}

#[test]
fn a_new_subscription_never_gets_the_keys_of_an_old_one_with_its_name() {
    let mut harness = Harness::subscribed(json!({}));
    let old = harness.keys(KEYS);
    assert_eq!(harness.delete(S).subscribe(S, json!({})).run()[0], "delete a/s-keys");
    assert!(!harness.admits(S, &old[0]) && harness.admits(S, &harness.keys(KEYS)[0]));
}

#[test]
fn the_keys_in_a_secret_that_is_being_deleted_stop_at_once() {
    let mut harness = Harness::subscribed(json!({}));
    let (old, ending) =
        (harness.keys(KEYS), json!({"metadata": {"deletionTimestamp": harness.now}}));
    assert_eq!(
        harness.edit_secret(KEYS, ending).run(),
        ["publish", "a/s is SecretUnavailable +SecretUnavailable"]
    );
    assert!(harness.message(S).starts_with("Secret a/s-keys is deleted"));
    assert!(!harness.admits(S, &old[0]));
    assert_eq!(harness.wait(5.0), NOTHING);
}

#[test]
fn a_regenerated_key_stops_if_its_write_is_refused_and_not_if_it_is_only_late() {
    let mut harness = Harness::subscribed(json!({}));
    let (old, write) = (harness.keys(KEYS), TaskId::Secret(name(KEYS)));
    harness.failing.insert(write.clone(), CallError::Unavailable("away".into()));
    harness.edit(S, json!({"keys": {"regenerate": {"primary": 1}}})).run();
    assert_eq!(harness.wait(1.0), ["250ms: fail", "750ms: fail", "1s: a/s is Propagating"]);
    assert!(harness.admits(S, &old[0]));

    harness.failing.insert(write, CallError::Refused("forbidden".into()));
    harness.wait(1.0);
    assert_eq!(harness.message(S), "The operator cannot write Secret a/s-keys: forbidden");
    assert!(!harness.admits(S, &old[0]) && harness.admits(S, &old[1]));
    harness.edit(S, json!({"state": "Cancelled"})).run();
    harness.wait(1.0);
    assert_eq!(harness.status(S)["state"], "Cancelled");
    harness.edit(S, json!({"state": "Active", "keys": {"regenerate": null}})).run();
    assert!(harness.admits(S, &old[0]) && harness.message(S).starts_with("Its keys open"));
}

#[test]
fn a_secret_that_cannot_be_read_or_made_is_reported() {
    for (task, error, reason) in [
        (TaskId::Fetch(name(KEYS)), CallError::Refused("no".into()), "SecretRefused"),
        (TaskId::Fetch(name(KEYS)), CallError::Unavailable("no".into()), "SecretUnavailable"),
        (TaskId::Secret(name(KEYS)), CallError::Unavailable("no".into()), "SecretUnavailable"),
    ] {
        let mut harness = Harness::new();
        harness.failing.insert(task, error);
        harness.subscribe(S, json!({})).run();
        assert_eq!(harness.status(S)["conditions"][0]["reason"], reason);
        harness.failing.clear();
        assert_eq!(harness.wait(1.0).last().unwrap(), "250ms: a/s is Active +Active");
    }
}

#[test]
fn rotation_replaces_the_key_that_is_not_current_and_waits_while_cancelled() {
    let mut harness = Harness::subscribed(json!({"rotateEvery": "1d"}));
    let first = harness.keys(KEYS);
    assert_eq!(harness.status(S)["nextRotation"], "2030-01-02T00:00:00Z");
    let steps = [
        "patch a/s-keys +KeyRotated",
        "publish",
        "patch a/s-keys +CurrentKeyMoved",
        "a/s is Active",
    ];
    assert_eq!(harness.wait(1.5 * DAY), steps.map(|step| format!("24h: {step}")));
    let [primary, secondary, current] = harness.keys(KEYS);
    assert!(primary == first[0] && secondary != first[1] && current == secondary);

    harness.edit(S, json!({"state": "Cancelled"})).run();
    assert_eq!(harness.wait(9.0 * DAY), NOTHING);
    harness.edit(S, json!({"state": "Active", "keys": {"regenerate": {"secondary": 1}}})).run();
    assert_eq!(harness.keys(KEYS)[0], primary, "never both together");
    assert_eq!(harness.entry(S).unwrap().start, 1_893_456_000, "quota windows do not move");
}

#[test]
fn a_subscription_that_was_replaced_unseen_follows_its_new_spec() {
    let mut harness = Harness::subscribed(json!({}));
    harness.enforces = false;
    harness.delete_unobserved(S).subscribe(S, json!({"from": {"secretName": "mine"}})).run();
    harness.edit_secret("a/mine", data("primaryKey", "one")).run();
    assert!(harness.admits(S, "one"));
}

#[test]
fn a_managed_secret_is_known_through_the_watch_alone() {
    let mut harness = Harness::subscribed(json!({}));
    harness.planner.observe(Change::ManagedSecret(name(KEYS), None));
    assert_eq!(harness.run(), ["read a/s-keys", "publish"]);
    assert_eq!(harness.edit_secret(KEYS, json!({})).run(), ["publish", "a/s is Active"]);
}

#[test]
fn an_event_says_when_new_keys_replace_lost_keys() {
    let message = |harness: &mut Harness| loop {
        harness.plan();
        match harness.planner.next_task(false).unwrap() {
            (_, Task::WriteSecret { events, .. }) => break events[0].message.clone(),
            (id, task) => harness.perform(id, task),
        };
    };
    assert_eq!(message(Harness::new().subscribe(S, json!({}))), "Put new keys in Secret s-keys");
    let lost = message(Harness::subscribed(json!({})).edit_secret(KEYS, Value::Null));
    assert!(lost.ends_with("since the earlier Secret is gone"));
}

#[test]
fn a_rotation_that_cannot_be_written_is_not_ready() {
    let mut harness = Harness::subscribed(json!({"rotateEvery": "1d"}));
    harness.failing.insert(TaskId::Secret(name(KEYS)), CallError::Unavailable("away".into()));
    assert_eq!(harness.wait(DAY + 1.0).last().unwrap(), "24h 1s: a/s is Propagating");
}
