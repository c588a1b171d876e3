//! Apis, Products and Approvals.

use std::sync::Arc;

use keygate_snapshot::current::{ApiEntry, Entry};
use keygate_snapshot::{EntryId, State};
use serde_json::{Value, json};

use super::harness::{Harness, NOTHING, S, name};
use crate::planner::Settings;

fn api(harness: &Harness, api: &str) -> Option<Arc<ApiEntry>> {
    match harness.planner.ledger().get(&EntryId::Api(name(api)))? {
        Entry::Api(api) => Some(api.clone()),
        _ => None,
    }
}

fn approval(decision: &str) -> Value {
    let subscription = json!({"namespace": "a", "name": "s"});
    json!({"subscription": subscription, "scope": {"product": {"name": "p"}}, "decision": decision})
}

fn large_policies() -> Value {
    let header = json!({"setHeader": {"name": "x", "values": ["x".repeat(4000)]}});
    json!({"inbound": vec![header; 300]})
}

#[test]
fn an_edit_is_not_ready_before_its_effects_on_other_objects_are_enforced() {
    for (object, spec, shown) in [
        ("Approval a/v", approval("Rejected"), "a/v"),
        ("Product a/p", json!({"approvalRequired": true}), "a/p"),
        ("Product a/p", json!({"subscriptionRequired": false}), "a/p"),
        ("Api a/x", json!({"path": "y"}), "a/x"),
    ] {
        let mut harness = Harness::subscribed(json!({}));
        let about_object = |mut done: Vec<String>| {
            done.retain(|line| line.contains(shown));
            done
        };
        (harness.publishes, harness.enforces) = (false, false);
        assert_eq!(harness.edit(object, spec).run(), NOTHING);
        assert_eq!(about_object(harness.wait(5.0)), [format!("1s: {shown} is Propagating")]);
        harness.publishes = true;
        assert_eq!(harness.run(), ["publish"]);
        assert_eq!(harness.wait(5.0), NOTHING);
        harness.enforces = true;
        assert_eq!(about_object(harness.run()), [format!("{shown} is Enforced +Enforced")]);
    }
}

#[test]
fn after_a_restart_an_edit_still_waits_for_its_revision() {
    let mut harness = Harness::new();
    harness.enforces = false;
    harness.edit("Api a/x", json!({"path": "y"})).run();
    harness.restart().planner.observe_gateways(Some(1));
    assert_eq!(harness.run(), NOTHING);
}

#[test]
fn an_edit_does_not_wait_for_unrelated_or_undone_changes() {
    let mut harness = Harness::subscribed(json!({}));
    harness.enforces = false;
    harness.edit(S, json!({"state": "Suspended"})).run();
    assert_eq!(harness.edit("Api a/x", json!({"displayName": "d"})).run(), ["a/x is Enforced"]);

    let mut harness = Harness::subscribed(json!({}));
    harness.publishes = false;
    harness.edit("Api a/x", json!({"path": "y"})).run();
    harness.edit("Product a/p", json!({"displayName": "d"})).run();
    assert_eq!(harness.edit("Api a/x", json!({"path": "x"})).run(), ["a/x is Enforced"]);
    assert_eq!(harness.wait(5.0), ["1s: a/p is Enforced"]);
}

#[test]
fn a_recreated_object_gets_a_new_grace_period() {
    let mut harness = Harness::subscribed(json!({}));
    harness.enforces = false;
    harness.edit("Approval a/v", approval("Approved")).edit(S, json!({"owner": "one"})).run();
    harness.wait(5.0);
    harness.delete("Approval a/v").run();
    assert_eq!(harness.edit("Approval a/v", approval("Approved")).run(), NOTHING);
}

#[test]
fn an_approval_that_cannot_be_read_suspends() {
    let mut harness = Harness::subscribed(json!({}));
    let mut spec = approval("Approved");
    spec["comment"] = json!(5);
    harness.edit("Approval a/v", spec).run();
    assert_eq!(harness.entry(S).unwrap().state, State::Suspended);
    assert!(harness.message("Approval a/v").starts_with("spec.comment"));
    harness.edit("Approval a/v", json!({"comment": "unpaid", "decision": "Rejected"})).run();
    assert_eq!(harness.message(S), "Rejected by Approval a/v: unpaid");
    harness.delete("Product a/p").run();
    assert_eq!(harness.status("Approval a/v")["conditions"][0]["reason"], "ProductNotFound");
}

#[test]
fn a_broken_api_keeps_its_route_and_nothing_else() {
    let operation =
        |name, template| json!({"name": name, "method": "GET", "urlTemplate": template});
    let https = |backend| json!({"serviceUrl": "https://backend", "backend": backend});
    for (spec, field) in [
        (json!({"serviceUrl": "ftp://backend"}), "spec.serviceUrl"),
        (json!({"timeout": 5}), "spec.timeout"),
        (json!({"backend": {"caBundle": "x"}}), "spec.backend.caBundle: use an https"),
        (json!({"backend": {"serverName": "x"}}), "spec.backend.serverName: use an https"),
        (https(json!({"serverName": "a b"})), "spec.backend.serverName: give"),
        (https(json!({"caBundle": "x"})), "spec.backend.caBundle: give"),
        (
            json!({"operations": [operation("a", "/{a}"), operation("b", "/{b}")]}),
            "spec.operations[1]",
        ),
        (json!({"policies": large_policies()}), "spec: shorten"),
    ] {
        let mut harness = Harness::new();
        harness.edit("Api a/x", spec).run();
        assert!(harness.message("Api a/x").starts_with(field), "{}", harness.message("Api a/x"));
        let entry = api(&harness, "a/x").unwrap();
        assert!(entry.broken && entry.path == "x" && entry.operations.is_empty());
        assert_eq!((&entry.backend, &entry.policies), (&Default::default(), &Default::default()));
    }
}

#[test]
fn an_api_says_whether_it_needs_a_key() {
    let mut harness = Harness::new();
    assert_eq!(harness.status("Api a/x")["access"], "KeyRequired");
    assert_eq!(harness.status("Product a/p")["apis"], json!(["a/x"]));
    assert_eq!(harness.message("Api a/x"), "Every gateway enforces it");
    assert_eq!(api(&harness, "a/x").unwrap().service_url, "http://backend.a.svc");
    harness.edit("Product a/p", json!({"subscriptionRequired": false})).run();
    let status = harness.status("Api a/x");
    assert_eq!([&status["access"], &status["openProduct"]], ["Open", "a/p"]);
    assert!(harness.message("Api a/x").ends_with("It can be called with no key"));
}

#[test]
fn an_api_keeps_the_hosts_it_holds_when_it_is_refused_another() {
    let mut harness = Harness::new();
    harness.edit("Api a/x", json!({"hosts": ["G."]})).run();
    harness.edit("Api b/y", json!({"path": "x", "hosts": ["h"], "serviceUrl": "http://b"})).run();
    harness.edit("Api a/x", json!({"hosts": ["g", "h"]})).run();
    assert_eq!(api(&harness, "a/x").unwrap().hosts, ["g"]);
    assert!(harness.message("Api a/x").contains("h/x would take calls from Api b/y"));
    harness.delete("Api b/y").run();
    assert_eq!(api(&harness, "a/x").unwrap().hosts, ["g", "h"]);
}

#[test]
fn only_an_admin_serves_the_root_of_every_host() {
    let (mut harness, root) = (Harness::new(), json!({"path": "", "serviceUrl": "http://b"}));
    harness.edit("Api b/root", root.clone()).edit("Api system/root", root).run();
    assert!(api(&harness, "b/root").is_none() && api(&harness, "system/root").is_some());
    assert!(harness.message("Api b/root").contains("only admin namespaces"));
}

#[test]
fn a_product_reports_a_stalled_error_before_other_errors() {
    let mut harness = Harness::new();
    harness.edit("Api b/y", json!({"path": "y", "serviceUrl": "http://b"}));
    let (missing, closed) = (json!({"name": "z"}), json!({"name": "y", "namespace": "b"}));
    for (apis, first) in
        [([&missing, &missing], 0), ([&missing, &closed], 1), ([&closed, &closed], 0)]
    {
        harness.edit("Product a/p", json!({"apis": apis})).run();
        assert!(harness.message("Product a/p").starts_with(&format!("spec.apis[{first}]")));
    }
}

#[test]
fn global_policies_are_published_if_there_are_any_and_have_to_fit() {
    let settings =
        |policies| Settings::new("system".into(), [], serde_json::from_value(policies).unwrap());
    assert!(settings(large_policies()).is_err());
    let mut harness = Harness::new();
    for (policies, is_published) in
        [(json!({"inbound": [{"removeSubscriptionKey": {}}]}), true), (json!({}), false)]
    {
        harness.planner.set_global_policies(settings(policies).unwrap().global_policies);
        harness.run();
        assert_eq!(harness.planner.ledger().get(&EntryId::GlobalPolicies).is_some(), is_published);
    }
}

#[test]
fn a_short_backend_name_gains_its_namespace_only_in_a_cluster() {
    let mut harness = Harness::new();
    assert!(api(&harness, "a/x").unwrap().service_url.starts_with("http://backend.a."));
    harness.planner.settings.qualify_services = false;
    harness.edit("Api a/x", json!({"path": "y"})).run();
    assert_eq!(api(&harness, "a/x").unwrap().service_url, "http://backend");
}
