//! What the pages tell a newcomer is true, and leads to the right place.

use keygate_e2e::manifest::api;
use keygate_e2e::{Forms, User};
use serde_json::{Value, json};

use crate::{Site, decide, document, keys, offer, subscribe};

const HIDDEN: &str = "portal: {visibleTo: Groups, groups: [staff]}";

#[test]
fn a_search_finds_products_by_the_names_and_paths_of_apis_that_the_visitor_sees() {
    let manifests = [
        api("weather", "displayName: Forecasts, path: v1/sky"),
        api("payroll", ""),
        offer("p", "apis: [{name: weather}]"),
        offer("hidden", &format!("apis: [{{name: weather}}, {{name: payroll}}], {HIDDEN}")),
    ];
    let site = Site::start(&manifests, "");
    let mut user = site.user("someone", "");
    let mut found = |words: &str| {
        user.open(&format!("/?q={words}"));
        user.all(".card h2")
    };
    for words in ["weather", "FORECAST", "/v1/sky", "p+weather"] {
        assert_eq!(found(words), ["p"], "{words}");
    }
    assert!(found("payroll").is_empty());
}

#[test]
fn the_console_names_every_product_that_opens_it_and_first_those_with_no_approval() {
    let manifests = [
        api("a", ""),
        offer("partner", "approvalRequired: true"),
        offer("secret", HIDDEN),
        offer("starter", "displayName: '<b>Starter'"),
        offer("team", ""),
    ];
    let site = Site::start(&manifests, "");
    let mut user = site.user("someone", "");
    user.open("/apis/default/a");
    user.sees("an active subscription to <b>Starter, team or partner (needs approval).");
}

#[test]
fn a_quota_that_is_used_up_is_the_first_thing_said() {
    for (period, renewal) in
        [(", renewalPeriod: 30d", "refused until it renews in "), ("", "it does not renew")]
    {
        let site =
            Site::offering(&format!("policies: {{inbound: [{{quota: {{calls: 2{period}}}}}]}}"));
        let mut user = site.user("someone", "");
        let page = subscribe(&mut user, "default/p", "One");
        let [key, _] = keys(&mut user);
        let mut top_after_a_call = || {
            assert_eq!(site.call(&key), 200);
            user.open(&page);
            user.all(".heading + p").remove(0)
        };
        assert_eq!(top_after_a_call(), "Its keys are ready to use.");
        let top = top_after_a_call();
        assert!(top.starts_with("A quota is used up: 2 calls") && top.contains(renewal), "{top}");
    }
}

#[test]
fn the_console_keeps_to_the_subscription_that_the_visitor_came_from() {
    let paths = Value::from_iter((0..13).map(|n| (format!("/o{n}"), json!({"get": {}}))));
    let manifests = [
        api("a", ""),
        document("d", "a", &json!({"openapi": "3.0.0", "paths": paths}).to_string()),
        offer("p", "displayName: '<b>Starter'"),
        offer("q", ""),
    ];
    let site = Site::start(&manifests, "");
    let mut user = site.user("someone", "");
    let pages = [("default/p", "One", "One (<b>Starter)"), ("default/q", "Two", "Two (q)")]
        .map(|(product, name, shown)| (subscribe(&mut user, product, name), shown));
    for (page, shown) in &pages {
        user.open(page);
        user.comes_to_see("Show keys");
        for step in ["a", "Search", "GET/o1", "Send", "GET/o0"] {
            user.press(step);
            assert_eq!(user.all("[name=subscription] [selected]"), [*shown], "after {step}");
        }
        user.open(page);
        user.comes_to_see("1 accepted call ");
    }

    user.press("a");
    let (console, is_unchosen) = (user.url().to_string(), |user: &Forms| {
        user.submission("Send").fields.contains(&("subscription".into(), String::new()))
    });
    assert!(!is_unchosen(&user));
    user.open(&pages[1].0);
    user.press("Cancel subscription");
    user.press("Confirm");
    user.open(&console);
    user.comes_to_see("Choose one that works here");
    assert!(is_unchosen(&user));
}

#[test]
fn a_request_says_where_its_outcome_will_be_and_once_rejected_nothing_of_keys_or_quota() {
    let site = Site::offering(
        "approvalRequired: true, policies: {inbound: [{quota: {calls: 9, renewalPeriod: 30d}}]}",
    );
    let (mut user, mut approver) = (site.user("someone", ""), site.user("approver", "owners"));
    let page = subscribe(&mut user, "default/p", "One");
    user.comes_to_see("sends no email, so come back to this page");
    decide(&mut approver, "One", "Reject", "Tell us more");
    user.open(&page);
    user.comes_to_see("has rejected it");
    user.sees("The publisher's comment:");
    for page in [page.clone(), format!("{page}/cancel")] {
        user.open(&page);
        let text = user.all("main").concat();
        assert!(
            !["keys", "calls left", "Usage"].iter().any(|words| text.contains(words)),
            "{text}"
        );
    }
}

#[test]
fn a_subscription_that_has_ended_keeps_its_past_calls_but_has_no_quota() {
    let site = Site::offering("policies: {inbound: [{quota: {calls: 9, renewalPeriod: 30d}}]}");
    let mut user = site.user("someone", "");
    subscribe(&mut user, "default/p", "One");
    assert_eq!(site.call(&keys(&mut user)[0]), 200);
    user.press("Cancel subscription");
    user.sees("Both keys of One stop working");
    user.press("Confirm");
    user.comes_to_see("1 accepted call ");
    assert!(!user.text().contains("calls left"));
}
