//! A namespace that the operator may not read.

use serde_json::json;

use super::harness::{Harness, S};
use crate::planner::Change;

#[test]
fn an_unreadable_namespace_admits_nothing_and_keeps_its_claims_until_every_watch_is_back() {
    let mut harness = Harness::subscribed(json!({}));
    let key = harness.keys("a/s-keys")[0].clone();
    harness.edit("Api b/squatter", json!({"path": "x", "serviceUrl": "http://backend"})).run();
    for (is_readable, done, admits) in
        [(false, 1, false), (false, 0, false), (true, 0, false), (true, 1, true)]
    {
        harness.planner.observe(Change::Readable("a".into(), is_readable));
        assert_eq!(harness.run(), vec!["publish"; done]);
        assert_eq!(harness.admits(S, &key), admits);
        assert!(harness.entry(S).unwrap().keys.iter().all(Option::is_some));
        assert!(harness.message("Api b/squatter").contains("would take calls from Api a/x"));
    }
}

#[test]
fn subscribers_to_a_product_in_an_unreadable_namespace_keep_their_places() {
    let mut harness = Harness::new();
    let ask =
        |state| json!({"scope": {"product": {"namespace": "a", "name": "p"}}, "state": state});
    harness.edit(
        "Product a/p",
        json!({"subscriptionsLimit": 1, "allowedSubscribers": {"from": "All"}}),
    );
    harness
        .edit("Subscription b/older", ask("Cancelled"))
        .edit("Subscription b/holder", ask("Active"))
        .run();
    harness.edit("Subscription b/older", ask("Active")).run();
    for (is_readable, reason) in [(false, "NamespaceUnreadable"), (true, "Active")] {
        harness.planner.observe(Change::Readable("a".into(), is_readable));
        harness.run();
        assert_eq!(harness.status("Subscription b/holder")["conditions"][0]["reason"], reason);
    }
}

#[test]
fn an_approval_is_not_called_unmatched_while_its_subject_cannot_be_seen() {
    let mut harness = Harness::new();
    let spec = json!({"subscription": {"namespace": "b"}, "scope": {"product": {"name": "p"}}});
    harness.edit("Approval a/all", spec).run();
    assert_eq!(harness.status("Approval a/all")["conditions"][1]["type"], "Unmatched");
    harness.planner.observe(Change::Readable("b".into(), false));
    harness.run();
    assert!(harness.status("Approval a/all")["conditions"][1].is_null());
}
