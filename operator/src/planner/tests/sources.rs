//! Keys that `keys.from` supplies.

use serde_json::{Value, json};

use super::harness::{Harness, NOTHING, S, data, name};
use crate::planner::{CallError, TaskId};

const T: &str = "Subscription a/t";

fn supplied() -> Harness {
    let mut harness = Harness::new();
    harness.edit_secret("a/mine", data("primaryKey", "one"));
    harness.subscribe(S, json!({"from": {"secretName": "mine"}})).run();
    assert!(harness.admits(S, "one"));
    harness
}

#[test]
fn a_supplied_key_follows_its_source() {
    let mut harness = supplied();
    let generated = harness.keys("a/s-keys")[1].clone();
    assert_eq!(harness.edit_secret("a/other", data("primaryKey", "two")).run(), NOTHING);
    let done = harness.edit_secret("a/mine", data("primaryKey", "two")).run();
    assert_eq!(done[..2], ["read a/mine", "patch a/s-keys +KeySupplied +CurrentKeyMoved"]);
    assert_eq!(["one", "two", &generated].map(|key| harness.admits(S, key)), [false, true, true]);

    let mut moved = data("secondaryKey", "three");
    moved["data"]["primaryKey"] = Value::Null;
    let done = harness.edit_secret("a/mine", moved).run();
    assert_eq!(done[1], "patch a/s-keys +KeyRegenerated +KeySupplied");
    assert_eq!(["two", "three"].map(|key| harness.admits(S, key)), [false, true]);

    harness.edit(S, json!({"keys": {"from": null}})).run();
    assert_eq!(harness.edit_secret("a/mine", Value::Null).run(), NOTHING);
    assert!(harness.admits(S, "three"), "the keys are its own now");
}

#[test]
fn a_missing_or_invalid_source_admits_nothing_and_changes_no_key() {
    let ending = json!({"metadata": {"deletionTimestamp": "2030-01-01T00:00:00Z"}});
    for (damage, reason) in [
        (Value::Null, "KeySourceNotFound +KeySourceNotFound"),
        (ending, "KeySourceNotFound +KeySourceNotFound"),
        (json!({"data": null}), "InvalidKeySource !InvalidKeySource"),
        (data("secondaryKey", "a b"), "InvalidKeySource !InvalidKeySource"),
    ] {
        let mut harness = supplied();
        let done = harness.edit_secret("a/mine", damage).run();
        assert_eq!(done, ["read a/mine", "publish", &format!("a/s is {reason}")]);
        assert!(!harness.admits(S, "one"));
    }
    let mut harness = Harness::subscribed(json!({}));
    harness.edit(S, json!({"keys": {"from": {"secretName": "s-keys"}}}));
    assert_eq!(harness.run(), ["publish", "a/s is InvalidKeySource !InvalidKeySource"]);
}

#[test]
fn an_unreadable_source_admits_only_the_keys_that_were_admitted_before() {
    let unavailable = (TaskId::Fetch(name("a/mine")), CallError::Unavailable("away".into()));
    let mut harness = supplied();
    harness.failing.extend([unavailable.clone()]);
    assert_eq!(harness.restart().run(), ["fail"]);
    assert!(harness.admits(S, "one") && harness.planner.is_fetching_keys());
    harness.edit_secret("a/s-keys", data("secondaryKey", "planted")).run();
    assert!(harness.admits(S, "one") && !harness.admits(S, "planted"));
    harness.failing.clear();
    assert_eq!(harness.wait(1.0)[0], "250ms: read a/mine");
    assert!(!harness.planner.is_fetching_keys());

    harness.edit_secret("a/mine", Value::Null).run();
    harness.failing.extend([unavailable]);
    harness.restart().run();
    assert!(!harness.admits(S, "one"));
    harness.delete(S).run();
    assert!(!harness.planner.is_fetching_keys());
}

#[test]
fn only_keys_in_use_delay_a_first_revision() {
    let mut harness = Harness::new();
    harness.subscribe(S, json!({})).plan();
    assert!(!harness.planner.is_fetching_keys());
}

#[test]
fn a_supplied_key_is_not_regenerated() {
    let mut harness = supplied();
    harness.edit(S, json!({"keys": {"regenerate": {"primary": 1}}}));
    assert_eq!(harness.run(), ["a/s is SuppliedKey !SuppliedKey"]);
    assert!(harness.admits(S, "one"));
    let done = harness.edit_secret("a/mine", data("primaryKey", "two")).run();
    assert_eq!(done.last().unwrap(), "a/s is Active");
}

#[test]
fn a_source_that_comes_back_with_a_regenerated_key_is_named_as_the_cause() {
    let mut harness = supplied();
    harness.edit(S, json!({"keys": {"from": null, "regenerate": {"primary": 1}}})).run();
    let keys = harness.keys("a/s-keys");
    harness.edit(S, json!({"keys": {"from": {"secretName": "mine"}}})).run();
    assert!(harness.message(S).contains("has revoked; remove keys.from"));
    assert!(!harness.admits(S, "one"));
    harness.edit(S, json!({"keys": {"from": null}})).run();
    assert!(keys.iter().all(|key| harness.admits(S, key)));
}

#[test]
fn a_key_belongs_to_its_first_holder_until_the_holder_releases_it() {
    let mut harness = supplied();
    harness.edit_secret("a/second", data("secondaryKey", "one"));
    let done = harness.subscribe(T, json!({"from": {"secretName": "second"}})).run();
    assert_eq!(
        done,
        ["read a/second", "read a/t-keys", "publish", "a/t is KeyConflict !KeyConflict"]
    );
    assert!(
        harness.message(T).contains("secondaryKey") && harness.entry(T).unwrap().keys == [None; 2]
    );
    harness.restart().run();
    assert!(harness.admits(S, "one"));

    harness.edit_secret("a/mine", data("primaryKey", "two")).run();
    assert!(harness.admits(T, "one") && !harness.admits(S, "one"));
    let own = harness.keys("a/t-keys")[0].clone();
    harness.edit_secret("a/second", data("secondaryKey", "two")).run();
    assert!(harness.admits(S, "two") && !harness.admits(T, &own));
}

#[test]
fn the_secret_that_held_the_keys_stays_if_it_is_now_their_source() {
    let mut harness = Harness::subscribed(json!({}));
    let keys = harness.keys("a/s-keys");
    harness.edit(S, json!({"keys": {"secretName": "new", "from": {"secretName": "s-keys"}}})).run();
    assert_eq!([harness.keys("a/s-keys"), harness.keys("a/new")], [keys.clone(), keys]);
}
