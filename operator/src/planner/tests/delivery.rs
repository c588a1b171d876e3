//! What a status says, and when.

use keygate_snapshot::State;
use serde_json::json;

use super::stage::{DAY, NOTHING, S, Stage};
use crate::planner::Kind;

#[test]
fn a_new_subscription_costs_one_secret_write_and_one_status_write() {
    let mut stage = Stage::new();
    assert_eq!(
        stage.subscribe(S, json!({})).run(),
        ["read a/s-keys", "create a/s-keys +KeysCreated", "publish", "a/s is Active +Active"]
    );
    let [primary, secondary, current] = stage.keys("a/s-keys");
    assert!(stage.admits(S, &primary) && stage.admits(S, &secondary) && current == primary);
    let made = json!({"createdAt": "2030-01-01T00:00:00Z"});
    let mut status = stage.status(S).clone();
    assert_eq!(status["conditions"].take().as_array().unwrap().len(), 1);
    assert_eq!(
        status,
        json!({
            "observedGeneration": 1, "conditions": null, "state": "Active", "scope": "product/p",
            "secretName": "s-keys", "secretVersion": stage.secret("a/s-keys")["metadata"]["resourceVersion"],
            "primaryKey": made, "secondaryKey": made, "currentKey": "primary",
        })
    );
    assert_eq!(stage.planner.next_alarm(), None);
    assert_eq!(stage.restart().run(), NOTHING);
    assert_eq!(stage.delete(S).run(), ["publish"]);
    assert_eq!(stage.entry(S), None);
}

#[test]
fn ready_waits_for_every_gateway_and_says_so_after_a_second() {
    let mut stage = Stage::subscribed(json!({}));
    let since = |stage: &Stage| stage.status(S)["conditions"][0]["lastTransitionTime"].clone();
    stage.wait(60.5);
    stage.edit(S, json!({"owner": "one"})).run();
    assert_eq!(since(&stage), "2030-01-01T00:00:00Z", "it never stopped being Ready");

    stage.enforces = false;
    assert_eq!(stage.edit(S, json!({"state": "Suspended"})).run(), ["publish"]);
    assert_eq!(stage.wait(60.0), ["1s: a/s is Propagating +Suspended"]);
    assert_eq!(since(&stage), "2030-01-01T00:01:01Z");
    assert_eq!(stage.edit(S, json!({"owner": "two"})).run(), ["a/s is Propagating", "publish"]);
    assert_eq!(stage.status(S)["observedGeneration"], 4);

    stage.planner.observe_gateways(Some(stage.planner.ledger().revision() - 1));
    assert_eq!(stage.run(), NOTHING);
    stage.enforces = true;
    assert_eq!(stage.run(), ["a/s is Suspended"]);

    stage.enforces = false;
    assert_eq!(stage.edit(S, json!({"state": "Active"})).run(), ["publish"], "a new second begins");
}

#[test]
fn a_status_tells_what_holds_a_change_up() {
    let mut stage = Stage::subscribed(json!({}));
    stage.enforces = false;
    stage.planner.observe_gateways(None);
    assert_eq!(stage.run(), NOTHING, "what was enforced stays Ready");
    stage.edit(S, json!({"owner": "one"})).run();
    assert_eq!(stage.wait(5.0), ["1s: a/s is NoGateway"]);
    stage.planner.observe_gateways(Some(0));
    assert_eq!(stage.run(), ["a/s is Propagating"]);
    stage.planner.observe_publishing(Some("etcd is full".into()));
    assert_eq!(stage.run(), ["a/s is PublishFailed"]);
    assert!(stage.message(S).ends_with("etcd is full"));
    stage.planner.observe_publishing(None);
    assert_eq!(stage.run(), ["a/s is Propagating"]);
}

#[test]
fn a_slow_start_costs_one_more_status_write_and_no_more_events() {
    let mut stage = Stage::new();
    (stage.publishes, stage.enforces) = (false, false);
    stage.subscribe(S, json!({})).plan();
    assert_eq!(stage.planner.next_alarm(), None, "nothing is said before its Secret is read");
    let (id, read) = stage.planner.next_task(false).unwrap();
    stage.perform(id, read);
    stage.plan();
    let create = stage.planner.next_task(false).unwrap();
    assert_eq!(stage.wait(2.0), ["1s: a/s is Propagating"]);
    assert_eq!((stage.entry(S), &stage.status(S)["state"]), (None, &json!("Submitted")));
    stage.perform(create.0, create.1);
    stage.publishes = true;
    assert_eq!(stage.run(), ["publish"]);
    stage.enforces = true;
    assert_eq!(stage.run(), ["a/s is Active +Active"]);
}

#[test]
fn the_secrets_version_and_current_key_move_only_once_gateways_have_the_new_key() {
    let mut stage = Stage::subscribed(json!({}));
    let (before, version) = (stage.keys("a/s-keys"), stage.status(S)["secretVersion"].clone());
    stage.enforces = false;
    stage.edit(S, json!({"keys": {"regenerate": {"primary": 1}}}));
    assert_eq!(stage.run(), ["patch a/s-keys +KeyRegenerated +CurrentKeyMoved", "publish"]);
    assert_eq!(stage.wait(5.0), ["1s: a/s is Propagating"]);
    let [primary, secondary, current] = stage.keys("a/s-keys");
    assert_eq!([&secondary, &current], [&before[1]; 2]);
    assert_eq!(stage.status(S)["secretVersion"], version);

    stage.enforces = true;
    assert_eq!(stage.run(), ["patch a/s-keys +CurrentKeyMoved", "a/s is Active"]);
    assert_eq!(stage.keys("a/s-keys")[2], primary);
    let version = &stage.secret("a/s-keys")["metadata"]["resourceVersion"];
    assert_eq!(stage.status(S)["secretVersion"], *version);
}

#[test]
fn trouble_is_told_once_and_without_waiting_for_gateways() {
    let mut stage = Stage::subscribed(json!({}));
    stage.enforces = false;
    stage.edit(S, json!({"scope": {"product": {"name": "q", "namespace": "b"}}})).run();
    assert_eq!(stage.wait(5.0), ["1s: a/s is ProductNotFound +ProductNotFound"]);
    assert_eq!(stage.status(S)["scope"], "product/b/q");
    assert_eq!(stage.status(S)["conditions"][1], json!(null));

    stage.edit(S, json!({"scope": {"product": null, "allApis": {}}})).run();
    assert_eq!(stage.wait(5.0), ["1s: a/s is NotAllowed !NotAllowed"]);
    assert_eq!(stage.status(S)["conditions"][1]["type"], "Stalled");
    stage.enforces = true;
    assert_eq!(stage.edit(S, json!({"owner": "one"})).run(), ["publish", "a/s is NotAllowed"]);
}

#[test]
fn expiry_is_announced_a_week_ahead_and_comes_by_itself() {
    let mut stage = Stage::subscribed(json!({}));
    stage.edit(S, json!({"expiresAt": "2030-01-11T02:00:00+02:00"})).run();
    assert_eq!(stage.wait(4.0 * DAY), ["72h: a/s is Active !ExpiresSoon"]);
    assert_eq!(stage.edit(S, json!({"displayName": "d"})).run(), ["a/s is Active"]);
    assert_eq!(stage.wait(30.0 * DAY), ["144h: publish", "144h: a/s is Expired +Expired"]);
    assert_eq!(stage.status(S)["conditions"][1], json!(null));
}

#[test]
fn a_spec_that_cannot_be_read_admits_nothing_and_keeps_its_keys() {
    let times = ["2031-01-01T00:00:00,5Z", "2031-01-01T00:00:00+24:00", "2031-02-30T00:00:00Z"];
    let specs = times.map(|time| json!({"expiresAt": time}));
    let regenerated = json!({"state": "Later", "keys": {"regenerate": {"primary": 1}}});
    for spec in specs.into_iter().chain([regenerated]) {
        let mut stage = Stage::subscribed(json!({}));
        assert_eq!(stage.edit(S, spec).run(), ["publish", "a/s is InvalidSpec !InvalidSpec"]);
        assert_eq!(stage.entry(S).unwrap().state, State::Submitted);
        assert_eq!(stage.status(S)["scope"], "product/p");
    }
}

#[test]
fn the_census_counts_every_object() {
    let mut stage = Stage::subscribed(json!({}));
    let approval = json!({"subscription": {"namespace": "a"}, "scope": {"api": {"name": "y"}}, "decision": "Approved"});
    stage.edit("Approval a/v", approval).run();
    assert_eq!(
        stage.planner.census().collect::<Vec<_>>(),
        [
            (Kind::Api, None, None),
            (Kind::Product, None, None),
            (Kind::Approval, None, Some("ApiNotFound")),
            (Kind::Subscription, Some(State::Active), None),
        ]
    );
}

#[test]
fn an_end_or_a_fault_in_the_spec_is_told_before_trouble_with_keys() {
    for (spec, reason) in [
        (json!({}), "KeySourceNotFound"),
        (json!({"state": "Cancelled"}), "Cancelled"),
        (json!({"expiresAt": "2031-01-01T00:00:00+24"}), "InvalidSpec"),
    ] {
        let mut stage = Stage::subscribed(json!({"from": {"secretName": "absent"}}));
        stage.edit(S, spec).run();
        assert_eq!(stage.status(S)["conditions"][0]["reason"], reason);
    }
}
