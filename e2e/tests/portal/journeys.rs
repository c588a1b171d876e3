//! What new users do, each in Chromium and again as plain form posts.

use keygate_e2e::manifest::api;
use keygate_e2e::{Dev, Forms, Run, User, checkout, tool, until};
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::installed::Installed;
use crate::{Site, decide, keys, offer, subscribe};

fn quickstart() -> Dev {
    let folders =
        ["quickstart", "portal"].map(|name| checkout("examples").join(name).display().to_string());
    Dev::start("", &format!("--echo {}", folders.join(" ")))
}

/// `copy` gives the curl line from the page with the keys.
fn from_nothing_to_a_call<U: User>(mut user: U, copy: impl Fn(&U) -> String) {
    user.sees("Development mode");
    user.sign_in("developer", "");
    user.press("Starter");
    user.sees("1,000 calls a minute, for each subscription");
    user.press("Weather");
    user.sees("The city's name.");
    user.press("Starter");
    user.fill("displayName", "My app");
    user.press("Subscribe");
    user.sees("Its keys are ready to use.");
    user.press("Weather");
    user.fill("query.city", "São Paulo");
    user.press("Send");
    user.sees("200 OK");
    user.sees("city=S%C3%A3o%20Paulo");
    user.press("Keys and usage");
    let [primary, _] = keys(&mut user);
    let line = copy(&user);
    assert!(line.contains(&primary));
    assert_eq!(tool("sh").arg("-c").arg(line).run().json()["path"], "/v1/today");
    user.press("Hide keys");
    user.sees("2 accepted calls 0 refused calls");
    user.sees("Busiest day: 2 calls");
    user.sees("99,998 of 100,000 calls left");
    assert!(user.all(".key")[0].contains("Last used") && user.all(".key")[1].contains("Not used"));
    assert!(
        user.all("svg title")[0].ends_with("2 accepted calls and 0 refused calls")
            && !user.html().contains(&primary)
    );
}

#[test]
fn the_quickstart_leads_to_a_working_key_in_a_browser() {
    let dev = quickstart();
    from_nothing_to_a_call(Browser::at(&dev.portal()), |browser| {
        browser.devtools(
            "Browser.grantPermissions",
            json!({"permissions": ["clipboardReadWrite", "clipboardSanitizedWrite"]}),
        );
        browser.run(
            "document.querySelector('[data-copy^=curl] button').textContent = 'Copy it'",
            json!([]),
        );
        browser.press_in_place("Copy it");
        let pasted = || browser.run("return navigator.clipboard.readText()", json!([]));
        until("it is copied", || {
            pasted().as_str().filter(|line| line.starts_with("curl")).map(Into::into)
        })
    });
}

#[test]
fn the_quickstart_leads_to_a_working_key_with_plain_forms() {
    let dev = quickstart();
    from_nothing_to_a_call(Forms::at(&dev.portal()), |user| {
        user.all("[data-copy^=curl] code").remove(0)
    });
}

fn approved_and_suspended<U: User>(visit: impl Fn(&str) -> U) {
    let site = Installed::new();
    let world = &site.world;
    site.offer(&[api("$A/a", ""), offer("$A/p", "approvalRequired: true, terms: Be kind.")]);
    let (mut developer, mut approver) = (visit(&site.url), visit(&site.url));
    let everyone_shows = |state: &str, reason: &str| {
        let columns = |line: &str| line.split_whitespace().map(String::from).collect::<Vec<_>>();
        for mut command in [world.kubectl("-n $PORTAL get kgsub"), world.keygate("list -n $PORTAL")]
        {
            until(&format!("{command:?} shows {reason}"), || {
                let row = columns(command.run().ok().lines().nth(1).unwrap());
                row.contains(&state.into()) && row.contains(&reason.into())
            });
        }
    };

    developer.sign_in("developer", "");
    developer.press("p");
    developer.fill("displayName", "Shop");
    developer.fill("terms", "on");
    developer.press("Subscribe");
    developer.comes_to_see("Awaiting approval");
    everyone_shows("Submitted", "AwaitingApproval");
    assert!(
        world.keygate("list -A --pending").run().ok().contains("developer <developer@example.com>")
    );
    let notices = || {
        site.webhook
            .take()
            .into_iter()
            .map(|seen| serde_json::from_str::<Value>(&seen.body).unwrap())
    };
    let notice = || {
        let mut all = until("a notice has come", || {
            Some(Vec::from_iter(notices())).filter(|all| !all.is_empty())
        });
        assert_eq!(all.len(), 1, "{all:?}");
        all[0]["text"].take()
    };
    let request = "The request by developer &lt;developer@example.com&gt; for p (\"Shop\")";
    assert_eq!(notice(), format!("{request} awaits approval. {}/approvals", site.url));

    approver.sign_in("approver", "staff,owners");
    approver.press("Approvals");
    approver.sees("developer <developer@example.com>");
    decide(&mut approver, "", "Approve", "Welcome aboard");
    everyone_shows("Active", "Active");
    assert_eq!(notice(), format!("{request} was approved: Welcome aboard"));
    until("a browser has moved on by itself", || {
        developer.all("[data-follow]").is_empty() || developer.html().starts_with("<!DOCTYPE")
    });
    let [key, _] = keys(&mut developer);
    developer.sees("Welcome aboard");
    assert_eq!(world.call("/a", &key), 200);

    decide(&mut approver, "", "Suspend", "An unpaid bill");
    everyone_shows("Suspended", "SuspendedByPublisher");
    assert_eq!(world.call("/a", &key), 401);
    developer.press("Hide keys");
    developer.sees("An unpaid bill");
    developer.comes_to_see("2 accepted calls 2 refused calls");
    assert!(!developer.text().contains("Show keys"));

    let logs = site.logs();
    let has_line =
        |words: [&str; 2]| logs.lines().any(|line| words.iter().all(|word| line.contains(word)));
    assert!(
        has_line(["subscribe: Subscription", "developer@"])
            && has_line(["suspend: Approval", "approver@"])
    );
    assert!(!logs.contains(&key) && !logs.contains("hook-secret") && notices().next().is_none());
    assert!(
        site.portals.iter().all(|portal| portal.metric("keygate_portal_requests_total 200") > 2.0)
    );
}

#[test]
fn a_request_is_approved_and_suspended_in_a_browser() {
    approved_and_suspended(Browser::at);
}

#[test]
fn a_request_is_approved_and_suspended_with_plain_forms() {
    approved_and_suspended(Forms::at);
}

/// The browser audits each, so this only has to get there.
#[test]
fn the_pages_that_no_journey_meets_pass_the_audit_too() {
    let long = format!(
        "displayName: {}, description: \"# Title\\n| a | b |\\n|-|-:|\\n| `c` | [d](https://example.com) |\"",
        "W".repeat(200)
    );
    let mut manifests = vec![api("a", ""), offer("p", &format!("subscriptionsLimit: 1, {long}"))];
    manifests.extend((0..13).map(|number| offer(&format!("q{number}"), "")));
    let site = Site::start(&manifests, "--accent=#ffdd00 --usage=off");
    let mut user = Browser::at(&site.dev.portal());
    user.sees("Sign in to see the products");
    user.open("/products/default/p");
    user.sees("Page not found");
    user.sign_in("someone", "owners");
    for (page, words) in [
        ("/profile", "No subscriptions yet"),
        ("/approvals", "No request is waiting"),
        ("/?q=zebra", "No product matches"),
        ("/", "Page 1 of 2, 14 products"),
    ] {
        user.open(page);
        user.sees(words);
    }
    let page = subscribe(&mut user, "default/p", "One");
    user.sees("Usage is not recorded");
    subscribe(&mut user, "default/p", "Two");
    user.sees("limit is 1 subscription");
    user.open("/apis/default/a");
    user.fill("path", "../b");
    user.press("Send");
    user.sees("leads out of this API");
    for (button, words) in [
        ("Regenerate secondary", "The secondary key was replaced"),
        ("Cancel subscription", "It was cancelled"),
    ] {
        user.open(&page);
        user.press(button);
        user.press("Confirm");
        user.sees(words);
    }
    decide(&mut user, "One", "Ban owner", "Enough");
    user.sees("Lift ban");
    user.press("Your subscriptions");
    user.press("Sign out");
    user.sees("Sign in to see the products");
}
