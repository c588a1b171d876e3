//! A key Secret that is restored under a second Subscription.

use serde_json::{Value, json};

use super::harness::{DAY, Harness, S, data};

const KEYS: &str = "a/s-keys";
const COPY: &str = "Subscription a/copy";

/// Restores `a/s` as `a/copy`, which opens the same Product.
fn restore(harness: &mut Harness, keys: Value) {
    restore_secret(harness).subscribe(COPY, keys).run();
    assert_eq!(harness.status(COPY)["conditions"][0]["reason"], "KeyConflict");
}

fn restore_secret(harness: &mut Harness) -> &mut Harness {
    let mut copy = harness.secret(KEYS).clone();
    let annotations = &mut copy["metadata"]["annotations"];
    let record = annotations["keygate.dev/record"].as_str().unwrap().replace("s-keys", "copy-keys");
    *annotations = json!({"keygate.dev/record": record, "keygate.dev/subscription": "copy"});
    copy["metadata"]["ownerReferences"].take();
    harness.edit_secret("a/copy-keys", copy)
}

/// Runs the planner one task at a time, and restarts it after `restart_at` steps. Asserts that the
/// copy never admits a key in `old`, and that in the end the original admits none either.
fn assert_never_admitted(harness: &mut Harness, old: &[String], restart_at: usize) {
    for step in 0..40 {
        if step == restart_at {
            harness.restart();
        }
        harness.planner.observe_gateways(Some(harness.planner.ledger().revision()));
        harness.plan();
        assert!(old.iter().all(|key| !harness.admits(COPY, key)), "at {step}, {restart_at}");
        harness.planner.draft(harness.planner.ledger().revision() + 1, usize::MAX);
        if let Some((id, task)) = harness.planner.next_task(false) {
            harness.perform(id, task);
        }
    }
    assert!(old.iter().all(|key| !harness.admits(S, key)));
}

#[test]
fn regenerated_keys_stay_revoked_whenever_the_operator_restarts() {
    for restart_at in 0..10 {
        let mut harness = Harness::subscribed(json!({}));
        restore(&mut harness, json!({}));
        let old = harness.keys(KEYS);
        harness.edit(S, json!({"keys": {"regenerate": {"primary": 1, "secondary": 1}}}));
        assert_never_admitted(&mut harness, &old, restart_at);
        harness.delete(S).edit_secret(KEYS, Value::Null);
        assert_never_admitted(&mut harness, &old, restart_at);
        assert!(harness.admits(COPY, &harness.keys("a/copy-keys")[0]));
    }
}

#[test]
fn keys_of_a_deleted_secret_stay_revoked() {
    for restart_at in [0, usize::MAX] {
        let mut harness = Harness::subscribed(json!({}));
        restore(&mut harness, json!({}));
        let old = harness.keys(KEYS);
        assert_never_admitted(harness.edit_secret(KEYS, Value::Null), &old, restart_at);
    }
}

#[test]
fn keys_of_a_deleted_secret_stay_revoked_if_the_copy_was_cancelled_and_there_was_no_leader() {
    let mut harness = Harness::subscribed(json!({}));
    restore(&mut harness, json!({}));
    let old = harness.keys(KEYS);
    harness.edit(COPY, json!({"state": "Cancelled"})).run();
    harness.edit_secret(KEYS, Value::Null).restart().run();
    assert_never_admitted(harness.edit(COPY, json!({"state": "Active"})), &old, usize::MAX);
}

#[test]
fn rotated_keys_stay_revoked() {
    let mut harness = Harness::subscribed(json!({"rotateEvery": "1d"}));
    restore(&mut harness, json!({"rotateEvery": "1d"}));
    let old = harness.keys(KEYS);
    harness.wait(2.5 * DAY);
    assert_never_admitted(&mut harness, &old, 0);
}

#[test]
fn a_supplied_key_stays_revoked_though_the_copy_supplies_it_too() {
    let mut harness = Harness::new();
    for source in ["a/mine", "a/restored"] {
        harness.edit_secret(source, data("primaryKey", "one"));
        harness.edit_secret(source, data("secondaryKey", "two"));
    }
    harness.subscribe(S, json!({"from": {"secretName": "mine"}})).run();
    restore(&mut harness, json!({"from": {"secretName": "restored"}}));
    harness.edit_secret("a/mine", data("primaryKey", "three"));
    harness.edit_secret("a/mine", data("secondaryKey", "four"));
    assert_never_admitted(&mut harness, &["one".into(), "two".into()], 20);
    harness.delete(S).edit_secret(KEYS, Value::Null);
    assert_never_admitted(&mut harness, &["one".into(), "two".into()], 20);
    assert!(harness.message(COPY).ends_with("supply a different key"));
}

#[test]
fn a_copy_gets_the_keys_of_a_holder_that_is_deleted() {
    let mut harness = Harness::subscribed(json!({}));
    restore(&mut harness, json!({}));
    let keys = harness.keys(KEYS);
    harness.delete(S).run();
    assert!(harness.admits(COPY, &keys[0]));
}

#[test]
fn a_regenerated_key_stays_revoked_for_a_copy_whose_subscription_comes_later() {
    let mut harness = Harness::subscribed(json!({}));
    let old = harness.keys(KEYS);
    restore_secret(&mut harness)
        .edit(S, json!({"keys": {"regenerate": {"primary": 1, "secondary": 1}}}))
        .run();
    harness.subscribe(COPY, json!({}));
    assert_never_admitted(&mut harness, &old, 1);
    assert!(harness.admits(COPY, &harness.keys("a/copy-keys")[0]));
}
