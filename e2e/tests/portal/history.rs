//! What only a browser shows: Back, double clicks, and the direction of text.

use keygate_e2e::manifest::api;
use keygate_e2e::{User, until};
use serde_json::json;

use crate::browser::Browser;
use crate::installed::Installed;
use crate::{Site, keys, offer, subscribe};

#[test]
fn back_leads_to_the_page_again_with_no_key_and_no_second_call() {
    let site = Site::offering("");
    let mut user = Browser::at(&site.dev.portal());
    user.sign_in("someone", "");
    subscribe(&mut user, "default/p", "مفتاح");
    let direction = "return getComputedStyle(document.querySelector('h1')).direction";
    assert_eq!(user.run(direction, json!([])), "rtl");
    let [key, _] = keys(&mut user);
    user.press("a");
    user.back();
    user.sees("Show keys");
    assert!(!user.html().contains(&key));

    user.press("a");
    user.fill("method", "POST");
    user.press("Send");
    user.press("Keys and usage");
    user.back();
    user.sees("Try it");
    assert_eq!(site.backend.only().method, "POST");
}

#[test]
fn a_second_click_in_the_same_place_decides_nothing_however_late_it_comes() {
    let site = Site::offering("approvalRequired: true");
    for number in 0..8 {
        subscribe(&mut site.user(&format!("user{number}"), ""), "default/p", "App");
    }
    let mut approver = Browser::at(&site.dev.portal());
    approver.sign_in("approver", "owners");
    approver.open("/approvals");
    let centre = "const button = document.querySelectorAll('[value=approve]')[arguments[0]];
        button.scrollIntoView({block: 'nearest'});
        const {x, y, width, height} = button.getBoundingClientRect(); return {x: x + width / 2, y: y + height / 2}";
    let is_still = "return document.getAnimations().length === 0";
    let under = "return document.elementFromPoint(arguments[0].x, arguments[0].y).closest('li').textContent";
    for (index, left) in [(0, 7), (0, 6), (4, 5)] {
        let point = approver.run(centre, json!([index]));
        approver.navigate_by(|| approver.click_at(&point));
        until("buttons take clicks", || approver.run(is_still, json!([])) == true);
        assert!(approver.run(under, json!([point])).as_str().unwrap().contains("is now Active"));
        approver.sees(&format!("Waiting requests ({left})"));
    }
}

#[test]
fn after_signing_out_back_stays_signed_out_and_the_provider_asks_again() {
    let site = Installed::new();
    site.offer(&[api("$A/a", ""), offer("$A/p", "")]);
    let mut user = Browser::at(&site.url);
    user.sign_in("someone", "");
    subscribe(&mut user, &site.world.fill("$A/p"), "One");
    let [key, _] = keys(&mut user);
    user.press("Sign out");
    user.back();
    until("the page is signed out", || user.text().contains("Sign in to see this page"));
    assert!(!user.html().contains(&key));

    user.sign_in("other", "");
    until("the provider has changed the account", || user.all(".who") == ["other"]);
    user.open("/profile");
    user.press("Use another account");
    assert_eq!(user.all("[name=user]").len(), 1);
}
