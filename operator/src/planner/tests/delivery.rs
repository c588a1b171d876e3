//! What a status says, and when.

use keygate_snapshot::State;
use serde_json::json;

use super::harness::{DAY, Harness, NOTHING, S};
use crate::planner::Kind;

#[test]
fn a_new_subscription_costs_one_secret_write_and_one_status_write() {
    let mut harness = Harness::new();
    assert_eq!(
        harness.subscribe(S, json!({})).run(),
        ["read a/s-keys", "create a/s-keys +KeysCreated", "publish", "a/s is Active +Active"]
    );
    let [primary, secondary, current] = harness.keys("a/s-keys");
    assert!(harness.admits(S, &primary) && harness.admits(S, &secondary) && current == primary);
    let made = json!({"createdAt": "2030-01-01T00:00:00Z"});
    let mut status = harness.status(S).clone();
    assert_eq!(status["conditions"].take().as_array().unwrap().len(), 1);
    assert_eq!(
        status,
        json!({
            "observedGeneration": 1, "conditions": null, "state": "Active", "scope": "product/p",
            "secretName": "s-keys", "secretVersion": harness.secret("a/s-keys")["metadata"]["resourceVersion"],
            "primaryKey": made, "secondaryKey": made, "currentKey": "primary",
        })
    );
    assert_eq!(harness.planner.next_alarm(), None);
    assert_eq!(harness.restart().run(), NOTHING);
    assert_eq!(harness.delete(S).run(), ["publish"]);
    assert_eq!(harness.entry(S), None);
}

#[test]
fn ready_waits_for_every_gateway_and_says_so_after_a_second() {
    let mut harness = Harness::subscribed(json!({}));
    let since =
        |harness: &Harness| harness.status(S)["conditions"][0]["lastTransitionTime"].clone();
    harness.wait(60.5);
    harness.edit(S, json!({"owner": "one"})).run();
    assert_eq!(since(&harness), "2030-01-01T00:00:00Z", "it never stopped being Ready");

    harness.enforces = false;
    assert_eq!(harness.edit(S, json!({"state": "Suspended"})).run(), ["publish"]);
    assert_eq!(harness.wait(60.0), ["1s: a/s is Propagating +Suspended"]);
    assert_eq!(since(&harness), "2030-01-01T00:01:01Z");
    assert_eq!(harness.edit(S, json!({"owner": "two"})).run(), ["a/s is Propagating", "publish"]);
    assert_eq!(harness.status(S)["observedGeneration"], 4);

    harness.planner.observe_gateways(Some(harness.planner.ledger().revision() - 1));
    assert_eq!(harness.run(), NOTHING);
    harness.enforces = true;
    assert_eq!(harness.run(), ["a/s is Suspended"]);

    harness.enforces = false;
    assert_eq!(
        harness.edit(S, json!({"state": "Active"})).run(),
        ["publish"],
        "a new second begins"
    );
}

#[test]
fn a_status_says_what_delays_a_change() {
    let mut harness = Harness::subscribed(json!({}));
    harness.enforces = false;
    harness.planner.observe_gateways(None);
    assert_eq!(harness.run(), NOTHING, "what was enforced stays Ready");
    harness.edit(S, json!({"owner": "one"})).run();
    assert_eq!(harness.wait(5.0), ["1s: a/s is NoGateway"]);
    harness.planner.observe_gateways(Some(0));
    assert_eq!(harness.run(), ["a/s is Propagating"]);
    harness.planner.observe_publishing(Some("etcd is full".into()));
    assert_eq!(harness.run(), ["a/s is PublishFailed"]);
    assert!(harness.message(S).ends_with("etcd is full"));
    harness.planner.observe_publishing(None);
    assert_eq!(harness.run(), ["a/s is Propagating"]);
}

#[test]
fn a_slow_start_costs_one_more_status_write_and_no_more_events() {
    let mut harness = Harness::new();
    (harness.publishes, harness.enforces) = (false, false);
    harness.subscribe(S, json!({})).plan();
    assert_eq!(harness.planner.next_alarm(), None, "nothing is said before its Secret is read");
    let (id, read) = harness.planner.next_task(false).unwrap();
    harness.perform(id, read);
    harness.plan();
    let create = harness.planner.next_task(false).unwrap();
    assert_eq!(harness.wait(2.0), ["1s: a/s is Propagating"]);
    assert_eq!((harness.entry(S), &harness.status(S)["state"]), (None, &json!("Submitted")));
    harness.perform(create.0, create.1);
    harness.publishes = true;
    assert_eq!(harness.run(), ["publish"]);
    harness.enforces = true;
    assert_eq!(harness.run(), ["a/s is Active +Active"]);
}

#[test]
fn the_secrets_version_and_current_key_move_only_once_gateways_have_the_new_key() {
    let mut harness = Harness::subscribed(json!({}));
    let (before, version) = (harness.keys("a/s-keys"), harness.status(S)["secretVersion"].clone());
    harness.enforces = false;
    harness.edit(S, json!({"keys": {"regenerate": {"primary": 1}}}));
    assert_eq!(harness.run(), ["patch a/s-keys +KeyRegenerated +CurrentKeyMoved", "publish"]);
    assert_eq!(harness.wait(5.0), ["1s: a/s is Propagating"]);
    let [primary, secondary, current] = harness.keys("a/s-keys");
    assert_eq!([&secondary, &current], [&before[1]; 2]);
    assert_eq!(harness.status(S)["secretVersion"], version);

    harness.enforces = true;
    assert_eq!(harness.run(), ["patch a/s-keys +CurrentKeyMoved", "a/s is Active"]);
    assert_eq!(harness.keys("a/s-keys")[2], primary);
    let version = &harness.secret("a/s-keys")["metadata"]["resourceVersion"];
    assert_eq!(harness.status(S)["secretVersion"], *version);
}

#[test]
fn an_error_is_reported_once_and_without_waiting_for_gateways() {
    let mut harness = Harness::subscribed(json!({}));
    harness.enforces = false;
    harness.edit(S, json!({"scope": {"product": {"name": "q", "namespace": "b"}}})).run();
    assert_eq!(harness.wait(5.0), ["1s: a/s is ProductNotFound +ProductNotFound"]);
    assert_eq!(harness.status(S)["scope"], "product/b/q");
    assert_eq!(harness.status(S)["conditions"][1], json!(null));

    harness.edit(S, json!({"scope": {"product": null, "allApis": {}}})).run();
    assert_eq!(harness.wait(5.0), ["1s: a/s is NotAllowed !NotAllowed"]);
    assert_eq!(harness.status(S)["conditions"][1]["type"], "Stalled");
    harness.enforces = true;
    assert_eq!(harness.edit(S, json!({"owner": "one"})).run(), ["publish", "a/s is NotAllowed"]);
}

#[test]
fn expiry_is_announced_a_week_ahead_and_comes_by_itself() {
    let mut harness = Harness::subscribed(json!({}));
    harness.edit(S, json!({"expiresAt": "2030-01-11T02:00:00+02:00"})).run();
    assert_eq!(harness.wait(4.0 * DAY), ["72h: a/s is Active !ExpiresSoon"]);
    assert_eq!(harness.edit(S, json!({"displayName": "d"})).run(), ["a/s is Active"]);
    assert_eq!(harness.wait(30.0 * DAY), ["144h: publish", "144h: a/s is Expired +Expired"]);
    assert_eq!(harness.status(S)["conditions"][1], json!(null));
}

#[test]
fn a_spec_that_cannot_be_read_admits_nothing_and_keeps_its_keys() {
    let times = ["2031-01-01T00:00:00,5Z", "2031-01-01T00:00:00+24:00", "2031-02-30T00:00:00Z"];
    let specs = times.map(|time| json!({"expiresAt": time}));
    let regenerated = json!({"state": "Later", "keys": {"regenerate": {"primary": 1}}});
    for spec in specs.into_iter().chain([regenerated]) {
        let mut harness = Harness::subscribed(json!({}));
        assert_eq!(harness.edit(S, spec).run(), ["publish", "a/s is InvalidSpec !InvalidSpec"]);
        assert_eq!(harness.entry(S).unwrap().state, State::Submitted);
        assert_eq!(harness.status(S)["scope"], "product/p");
    }
}

#[test]
fn object_states_include_every_object() {
    let mut harness = Harness::subscribed(json!({}));
    let approval = json!({"subscription": {"namespace": "a"}, "scope": {"api": {"name": "y"}}, "decision": "Approved"});
    harness.edit("Approval a/v", approval).run();
    assert_eq!(
        harness.planner.object_states().collect::<Vec<_>>(),
        [
            (Kind::Api, None, None),
            (Kind::Product, None, None),
            (Kind::Approval, None, Some("ApiNotFound")),
            (Kind::Subscription, Some(State::Active), None),
        ]
    );
}

#[test]
fn a_cancellation_or_a_spec_error_is_reported_before_a_key_error() {
    for (spec, reason) in [
        (json!({}), "KeySourceNotFound"),
        (json!({"state": "Cancelled"}), "Cancelled"),
        (json!({"expiresAt": "2031-01-01T00:00:00+24"}), "InvalidSpec"),
    ] {
        let mut harness = Harness::subscribed(json!({"from": {"secretName": "absent"}}));
        harness.edit(S, spec).run();
        assert_eq!(harness.status(S)["conditions"][0]["reason"], reason);
    }
}
