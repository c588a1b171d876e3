//! Searching, paging, names, limits and usage say what is so.

use keygate_e2e::manifest::{api, known_subscription};
use keygate_e2e::{Redis, Run, User, tool};

use crate::{Site, decide, keys, offer, subscribe};

#[test]
fn a_search_ignores_accents_and_puts_the_person_before_look_alikes() {
    let site = Site::start(&[api("a", ""), offer("p", "displayName: Café")], "");
    for name in ["Ed Lee", "Fred Leeds", "José García", "Ed Leeson"] {
        subscribe(&mut site.user(name, ""), "default/p", "App");
    }
    for number in 0..12 {
        subscribe(&mut site.user(&format!("Lee {number}"), ""), "default/p", "App");
    }
    let mut approver = site.user("approver", "owners");
    approver.open("/?q=cafe");
    assert_eq!(approver.all(".card h2"), ["Café"]);
    let mut found = |words: &str| {
        approver.open(&format!("/approvals?q={words}"));
        (approver.all(".facts strong"), approver.all(".facts code"))
    };
    assert_eq!(found("Ed+Lee").0, ["Ed Lee", "Ed Leeson", "Fred Leeds"]);
    let (people, ids) = found("jose+garcia");
    assert_eq!(people, ["José García"]);
    assert_eq!([found(&ids[0]).0, found(&ids[0][4..14]).0], [people.clone(), people]);
}

#[test]
fn approvers_filter_by_state_see_counts_and_stay_on_their_page() {
    let waiting = (0..40).map(|n| {
        known_subscription(
            &format!("keygate-portal/s{n:02}"),
            "product default/p",
            &format!("owner: 'group:g{n}'"),
        )
    });
    let manifests =
        Vec::from_iter(waiting.chain([api("a", ""), offer("p", "approvalRequired: true")]));
    let site = Site::start(&manifests, "");
    let mut approver = site.user("approver", "owners");
    approver.open("/approvals?q=g&requests=2");
    approver.sees("Page 2 of 3, 40 requests");
    let rows = approver.all(".rows h3");
    for button in ["Approve", "Reject"] {
        approver.press(button);
        assert_eq!(approver.all(".rows h3"), rows);
    }
    approver.sees("Waiting requests (38)");
    approver.press("Next");
    assert_eq!(approver.all(".rows h3")[0], "s30");
    approver.fill("state", "Rejected");
    approver.press("Search");
    approver.sees("Subscribers (1)");
    approver.sees("Rejected by approver on");
    assert_eq!(approver.all(".rows h3"), ["s16"]);
    for number in ["4", "99999999999999999999999"] {
        approver.open(&format!("/approvals?requests={number}"));
        approver.sees("Page 3 of 3, 38 requests");
    }
}

#[test]
fn long_names_in_any_script_are_told_apart_and_can_be_changed() {
    let names = ["一", "二"].map(|end| format!("{}{end}", "長い名前".repeat(20)));
    let products = ["p", "q"]
        .into_iter()
        .zip(&names)
        .map(|(name, title)| offer(name, &format!("displayName: {title}")));
    let site = Site::start(&Vec::from_iter(products.chain([api("a", "")])), "");
    let mut user = site.user(&"Ж".repeat(90), "");
    assert_eq!((user.all(".card h2"), user.all(".who")), (names.to_vec(), vec!["Ж".repeat(90)]));
    let page = subscribe(&mut user, "default/q", "");
    assert_eq!(user.all("h1"), names[1..]);
    let before = keys(&mut user);
    user.press("Rename");
    for (name, status) in [(" ".into(), 422), ("я".repeat(101), 422), ("я".repeat(100), 200)] {
        assert_eq!(user.send(&user.submission("Save").with("displayName", &name)), status);
    }
    assert_eq!((user.url().path(), keys(&mut user)), (&*page, before));
    user.open("/profile?page=7");
    assert_eq!(user.all(".rows a.strong"), ["я".repeat(100)]);
}

#[test]
fn limits_of_every_scope_are_listed_and_a_spent_quota_by_address_is_shown() {
    let spec = "policies: {inbound: [{quota: {calls: 1, renewalPeriod: 1d, by: ClientIp}}]}, operations: \
        [{name: list, method: GET, urlTemplate: /, policies: {inbound: [{rateLimit: {calls: 7, renewalPeriod: 1h}}]}}]";
    let redis = Redis::default();
    for flags in [String::new(), format!("--usage=on --redis-url={}", redis.url())] {
        let site = Site::start(&[api("a", spec), offer("p", "")], &flags);
        let mut user = site.user("someone", "");
        for page in ["/products/default/p", "/apis/default/a"] {
            user.open(page);
            user.sees("a: 1 call a day, from each IP address");
            user.sees("a, list: 7 calls an hour, for each subscription");
        }
        let page = subscribe(&mut user, "default/p", "One");
        let [key, _] = keys(&mut user);
        assert_eq!([site.call(&key), site.call(&key)], [200, 403]);
        user.open(&page);
        user.comes_to_see(
            "A quota is used up for one of your callers: a: 1 call a day, from each IP address",
        );
        assert!(!user.text().contains("ready to use"));
    }
}

#[test]
fn a_new_key_has_no_last_use_and_a_restart_is_not_taken_for_no_calls() {
    let redis = Redis::default();
    for (flags, after_restart) in [
        (String::new(), ["Not used since the last start", "counted since the last start"]),
        (format!("--usage=on --redis-url={}", redis.url()), ["Last used", "in the last 30 days"]),
    ] {
        let mut site = Site::start(&[api("a", ""), offer("p", "")], &flags);
        let mut user = site.user("someone", "");
        let page = subscribe(&mut user, "default/p", "One");
        let [old, secondary] = keys(&mut user);
        user.press("Regenerate primary");
        assert_eq!([site.call(&old), site.call(&secondary)], [200; 2]);
        user.press("Confirm");
        // Redis gets the calls first, and the keys' last uses a moment later.
        user.comes_to_see("2 accepted calls");
        user.comes_to_see("Last used");
        let uses = user.all(".key");
        assert!(uses[0].contains("Not used") && uses[1].contains("Last used"), "{uses:?}");

        site.dev.restart();
        let mut user = site.user("someone", "");
        user.open(&page);
        assert!(user.all(".key")[1].contains(after_restart[0]));
        user.sees(after_restart[1]);
    }
}

#[test]
fn every_active_subscription_has_a_curl_line_that_works() {
    let only = |method| format!("operations: [{{name: o, method: {method}, urlTemplate: /x}}]");
    let manifests =
        |spec: &str| [api("a", &only("POST")), api("b", &only("GET")), offer("p", spec)];
    let site = Site::start(&manifests(""), "");
    let mut user = site.user("someone", "owners");
    let page = subscribe(&mut user, "default/p", "One");
    for (spec, method) in [("apis: [{name: a}, {name: b}]", "GET"), ("published: false", "POST")] {
        site.edit(&manifests(spec));
        user.open(&page);
        keys(&mut user);
        tool("sh").arg("-c").arg(&user.all("[data-copy^=curl] code")[0]).run().ok();
        assert_eq!(site.backend.only().method, method);
        assert_eq!(user.text().contains("may change data"), method == "POST");
    }
    decide(&mut user, "", "Suspend", "");
    user.open(&page);
    assert!(!user.text().contains("Make a call"));
}
