//! The order of tasks, and what happens when a task fails.

use keygate_snapshot::{EntryId, Progress, State};
use serde_json::json;

use super::harness::{Harness, NOTHING, S, data, id, name};
use crate::planner::queue::BATCH;
use crate::planner::{CallError, TaskId};

/// Plans once, and runs the tasks of that plan.
fn round(harness: &mut Harness, urgent_only: bool) -> Vec<String> {
    harness.plan();
    let tasks: Vec<_> =
        std::iter::from_fn(|| harness.planner.next_task(urgent_only)).take(9).collect();
    tasks.into_iter().map(|(id, task)| harness.perform(id, task)).collect()
}

#[test]
fn tasks_for_keys_in_use_go_first_and_started_subscriptions_go_before_new_ones() {
    let mut harness = Harness::subscribed(json!({}));
    (harness.publishes, harness.enforces) = (false, false);
    harness.subscribe("Subscription a/late", json!({})).run();
    harness.subscribe("Subscription a/begun", json!({}));
    harness.now += std::time::Duration::from_secs(1);
    harness.plan();
    let (task_id, read) = harness.planner.next_task(false).unwrap();
    assert_eq!(harness.perform(task_id, read), "read a/begun-keys");

    harness.subscribe("Subscription a/new", json!({}));
    harness.edit(S, json!({"keys": {"regenerate": {"secondary": 1}}}));
    assert_eq!(round(&mut harness, true), ["patch a/s-keys +KeyRegenerated"]);
    assert_eq!(
        round(&mut harness, false),
        ["create a/begun-keys +KeysCreated", "read a/new-keys", "a/late is Propagating +Active"]
    );
}

#[test]
fn only_the_status_of_an_edit_is_urgent() {
    let mut harness = Harness::subscribed(json!({}));
    harness.enforces = false;
    harness.subscribe("Subscription a/new", json!({})).run();
    harness.wait(2.0);
    harness.subscribe("Subscription a/edited", json!({})).edit("Subscription a/edited", json!({}));
    harness.edit(S, json!({"owner": "one"})).run();
    harness.subscribe("Subscription a/newest", json!({}));
    harness.planner.observe_gateways(Some(harness.planner.ledger().revision()));
    assert_eq!(round(&mut harness, true), ["a/s is Active", "a/edited is Active +Active"]);
    assert_eq!(round(&mut harness, false), ["a/new is Active", "read a/newest-keys"]);
}

#[test]
fn a_suspension_does_not_wait_for_the_statuses_of_a_large_change() {
    let mut harness = Harness::subscribed(json!({}));
    for number in 0..=BATCH {
        harness.subscribe(&format!("Subscription a/s{number}"), json!({}));
    }
    while !round(&mut harness, false).is_empty() {}
    let revision = harness.planner.ledger().revision() + 1;
    harness.planner.draft(revision, usize::MAX);
    harness.planner.observe_gateways(Some(revision));
    harness.edit(S, json!({"state": "Suspended"})).plan();
    assert!(harness.planner.ledger().has_urgent_changes());
    assert_eq!(harness.planner.next_alarm(), Some(harness.now), "some are left for later");

    let mut active = 0;
    while let done @ [_, ..] = &round(&mut harness, false)[..] {
        active += done.iter().filter(|line| line.contains(" is Active")).count();
    }
    assert_eq!((active, harness.planner.has_backlog()), (BATCH + 1, false));
}

/// Has `a/s`, and after it three batches of Subscriptions, each older than the next. Their names sort
/// the other way.
fn crowded() -> (Harness, Vec<String>) {
    let mut harness = Harness::subscribed(json!({}));
    let names = Vec::from_iter((0..3 * BATCH).rev().map(|n| format!("Subscription a/s{n:04}")));
    names.iter().for_each(|name| _ = harness.subscribe(name, json!({})));
    come_to_rest(&mut harness);
    (harness, names)
}

fn come_to_rest(harness: &mut Harness) {
    for _ in 0..2 {
        while !round(harness, false).is_empty() || harness.planner.has_backlog() {}
        let revision = harness.planner.ledger().revision() + 1;
        harness.planner.draft(revision, usize::MAX);
        harness.planner.observe_gateways(Some(revision));
    }
}

fn active(harness: &Harness, names: &[String]) -> usize {
    names.iter().filter(|name| harness.entry(name).unwrap().state == State::Active).count()
}

#[test]
fn a_suspension_goes_ahead_while_a_large_change_is_planned() {
    let (mut harness, names) = crowded();
    harness.edit("Product a/p", json!({"approvalRequired": true}));
    // The change has not reached the first of these yet, and has already closed the second.
    for (revision, name) in [(98, &names[BATCH * 2]), (99, &names[0])] {
        harness.edit(name, json!({"state": "Suspended"})).plan();
        assert!(harness.planner.is_mid_change() && active(&harness, &names) > 0);
        harness.planner.draft_ahead(revision);
        let entry = EntryId::Subscription(id(name).name);
        assert_eq!(harness.planner.ledger().progress(&entry), Progress::Drafted(revision));
    }

    while harness.planner.is_mid_change() {
        assert_eq!(harness.status("Product a/p")["observedGeneration"], 1);
        round(&mut harness, false);
    }
    assert_eq!(active(&harness, &names), 0);
}

#[test]
fn the_oldest_win_in_a_change_of_many_batches_and_a_second_change_ends_the_batches() {
    let (mut harness, names) = crowded();
    harness.edit("Product a/p", json!({"approvalRequired": true})).plan();
    harness.edit("Product a/p", json!({"subscriptionsLimit": BATCH + 11})).plan();
    assert!(!harness.planner.is_mid_change() && active(&harness, &names) == 0);

    harness.edit("Product a/p", json!({"approvalRequired": false}));
    harness.edit(&names[2 * BATCH], json!({"displayName": "a newer one"}));
    come_to_rest(&mut harness);
    let (older, newer) = names.split_at(BATCH + 10);
    assert_eq!([older, newer].map(|names| active(&harness, names)), [older.len(), 0]);
}

#[test]
fn a_new_leader_finishes_a_large_change_before_it_publishes_what_that_gives() {
    let (mut harness, names) = crowded();
    harness.edit("Product a/p", json!({"approvalRequired": true}));
    (0..4).for_each(|_| harness.plan());
    harness.now += std::time::Duration::from_secs(2);
    while harness.status("Product a/p")["observedGeneration"] == 1 {
        assert!(!round(&mut harness, true).is_empty() || harness.planner.next_alarm().is_some());
    }
    harness.restart().plan();
    while harness.planner.is_mid_change() {
        harness.plan();
    }
    assert_eq!(active(&harness, &names), 0);
}

#[test]
fn a_new_key_and_an_edits_status_do_not_wait_for_the_statuses_of_a_large_change() {
    let (mut harness, names) = crowded();
    harness.edit("Product a/p", json!({"approvalRequired": true})).plan();
    (0..3).for_each(|_| harness.plan());
    harness.planner.draft(99, usize::MAX);
    harness.planner.observe_gateways(Some(99));
    (0..4).for_each(|_| harness.plan());
    harness.edit(S, json!({"keys": {"regenerate": {"primary": 1}}}));
    harness.edit(&names[0], json!({"displayName": "d"}));
    let done = round(&mut harness, true);
    let position = |start: &str| done.iter().position(|line| line.starts_with(start));
    let firsts = [position("patch a/s-keys"), position(id(&names[0]).name.as_str())];
    assert!(done.len() == 9 && firsts.iter().all(|at| at.is_some_and(|at| at < 3)), "{done:?}");
}

#[test]
fn a_failed_write_is_retried_with_exponential_backoff() {
    let mut harness = Harness::subscribed(json!({}));
    harness.failing.insert(TaskId::Status(id(S)), CallError::Unavailable("away".into()));
    assert_eq!(harness.edit(S, json!({"displayName": "d"})).run(), ["fail"]);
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
    assert_eq!(harness.wait(50.0), times.map(|time| format!("{time}: fail")));
    assert_eq!(
        harness.edit(S, json!({"displayName": "e"})).run(),
        ["fail"],
        "an edit does not wait"
    );
    harness.failing.clear();
    assert_eq!(harness.wait(50.0), ["250ms: a/s is Active"]);
}

#[test]
fn a_write_that_the_watch_never_shows_is_made_again_after_thirty_seconds() {
    let mut harness = Harness::subscribed(json!({}));
    harness.edit(S, json!({"displayName": "d"})).plan();
    let (lost, _) = harness.planner.next_task(false).unwrap();
    harness.planner.finish(lost, Ok(None), harness.now);
    harness.wait(1.0);
    assert_eq!(
        harness.edit("Product a/p", json!({"subscriptionsLimit": 5})).run(),
        ["a/p is Enforced"]
    );
    assert_eq!(harness.wait(60.0), ["29s: a/s is Active"]);
}

#[test]
fn one_secret_is_never_read_twice_at_once_and_a_change_meanwhile_is_not_missed() {
    let mut harness = Harness::subscribed(json!({"from": {"secretName": "mine"}}));
    harness.edit_secret("a/mine", data("primaryKey", "one")).plan();
    let (slow, _) = harness.planner.next_task(false).unwrap();
    assert_eq!(slow, TaskId::Fetch(name("a/mine")));
    assert_eq!(harness.edit_secret("a/mine", data("primaryKey", "two")).run(), NOTHING);
    harness.planner.finish(slow, Ok(None), harness.now);
    assert_eq!(harness.run()[0], "read a/mine");
    assert!(harness.admits(S, "two"));
}

#[test]
fn a_write_that_is_not_wanted_any_more_is_dropped() {
    let mut harness = Harness::subscribed(json!({}));
    let regenerate = |number| json!({"keys": {"regenerate": {"primary": number}}});
    harness.edit(S, regenerate(1)).plan();
    assert_eq!(harness.edit(S, regenerate(0)).run(), ["a/s is Active"]);
    harness.edit(S, regenerate(1)).plan();
    assert_eq!(harness.delete(S).run(), ["publish"]);
    harness.subscribe("Subscription a/t", json!({})).plan();
    assert_eq!(harness.delete("Subscription a/t").run(), NOTHING);
}

#[test]
fn a_task_that_becomes_urgent_changes_lanes() {
    let mut harness = Harness::new();
    harness.subscribe(S, json!({}));
    assert_eq!(round(&mut harness, true), NOTHING);
    harness.edit_secret("a/s-keys", data("other", "text"));
    assert_eq!(round(&mut harness, true), ["read a/s-keys"]);
}

#[test]
fn published_keys_are_in_use_before_any_status_says_so() {
    let mut harness = Harness::new();
    harness.enforces = false;
    harness.subscribe(S, json!({})).run();
    harness.edit_secret("a/s-keys", json!(null));
    assert_eq!(round(&mut harness, true), ["read a/s-keys"]);
}

#[test]
fn a_successful_read_resets_the_backoff() {
    let mut harness = Harness::subscribed(json!({"from": {"secretName": "mine"}}));
    for key in ["one", "two"] {
        harness
            .failing
            .insert(TaskId::Fetch(name("a/mine")), CallError::Unavailable("away".into()));
        assert_eq!(harness.edit_secret("a/mine", data("primaryKey", key)).run()[0], "fail");
        harness.failing.clear();
        assert_eq!(harness.wait(1.0)[0], "250ms: read a/mine");
    }
}
