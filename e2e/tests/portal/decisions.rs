//! Approvers and subscribers who act on pages that are out of date.

use keygate_e2e::manifest::api;
use keygate_e2e::{Backend, Dev, Forms, User, until};
use serde_json::{Value, json};

use crate::installed::Installed;
use crate::{Site, decide, keys, offer, signed_in, subscribe};

fn at_approvals(site: &Site, name: &str) -> Forms {
    let mut approver = site.user(name, "owners");
    approver.open("/approvals");
    approver
}

#[test]
fn a_decision_from_a_stale_page_is_refused_and_says_who_decided_what() {
    for (before, first, second, told, status) in [
        (None, "Reject", "Approve", "Rejected by first", 401),
        (None, "Approve", "Reject", "Approved by first", 200),
        (None, "Approve", "Approve", "Approved by first", 200),
        (None, "Ban owner", "Approve", "Banned by first", 401),
        (Some("Approve"), "Suspend", "Suspend", "Suspended by first", 401),
    ] {
        let site = Site::offering("approvalRequired: true");
        let (mut user, mut one) = (site.user("someone", ""), site.user("first", "owners"));
        let page = subscribe(&mut user, "default/p", "One");
        before.into_iter().for_each(|button| decide(&mut one, "", button, ""));
        let stale = at_approvals(&site, "second");
        let form = stale.submission(second).with("comment", "Mine");
        decide(&mut one, "", first, "My reason");
        let (made, mut stale) = (site.made(), stale);
        assert_eq!((stale.send(&form), site.made()), (409, made), "{first}, then {second}");
        stale.sees(told);
        stale.sees("with the comment \"My reason\"");
        stale.press("Back to approvals");
        stale.sees(told);
        user.open(&page);
        user.sees("My reason");
        assert_eq!(user.text().contains("Show keys"), status == 200);
    }
}

#[test]
fn a_stale_resume_or_lift_does_not_undo_a_later_decision_and_a_fresh_one_does() {
    let site = Site::offering("");
    let (mut user, mut first) = (site.user("someone", ""), site.user("first", "owners"));
    let page = subscribe(&mut user, "default/p", "One");
    let [key, _] = keys(&mut user);
    decide(&mut first, "", "Suspend", "Unpaid");
    let mut stale = at_approvals(&site, "second");
    decide(&mut first, "", "Resume", "Thanks for paying");
    first.sees("Resumed by first");
    user.open(&page);
    user.sees("Thanks for paying");
    decide(&mut first, "", "Suspend", "Unpaid");
    stale.press("Resume");
    assert_eq!((stale.response.status, site.call(&key)), (409, 401));
    decide(&mut first, "", "Resume", "");

    decide(&mut first, "", "Ban owner", "");
    let mut stale = at_approvals(&site, "second");
    stale.press("Lift ban");
    first.press("Lift ban");
    first.press("Confirm");
    decide(&mut first, "", "Ban owner", "Again");
    stale.press("Confirm");
    stale.sees("Banned by first");
    assert_eq!((stale.response.status, site.call(&key)), (409, 401));
}

#[test]
fn of_two_opposite_decisions_on_two_replicas_at_once_one_is_saved() {
    let site = Installed::new();
    site.offer(&[api("$A/a", ""), offer("$A/p", "approvalRequired: true")]);
    let (mut user, product) = (site.user("someone", ""), site.world.fill("$A/p"));
    let approvers = [site.user("first", "owners"), site.user("second", "owners")];
    let mut active = None;
    for round in ["One", "Two", "Three", "Four"] {
        let page = subscribe(&mut user, &product, round);
        let mut viewer = approvers[0].clone();
        viewer.open(&format!("/approvals?q={round}&state=AwaitingApproval"));
        viewer.comes_to_see("Ban owner");
        let statuses = std::thread::scope(|scope| {
            let clicks = [(0, "Approve"), (1, "Reject")].map(|(replica, button)| {
                let (mut approver, form) = (approvers[replica].clone(), viewer.submission(button));
                let site = &site;
                scope.spawn(move || site.send_to(replica, &mut approver, &form))
            });
            clicks.map(|click| click.join().unwrap())
        });
        assert!(statuses == [303, 409] || statuses == [409, 303], "{statuses:?}");
        user.comes_to_see(if statuses[0] == 303 {
            "Its keys are ready"
        } else {
            "has rejected it"
        });
        active = active.or((statuses[0] == 303).then_some(page));
    }

    if active.is_none() {
        decide(&mut approvers[0].clone(), "One", "Approve", "");
    }
    user.open(&site.world.fill("/apis/$A/a"));
    user.comes_to_see("Send");
    let post = user.submission("Send").with("method", "POST").with("path", "once");
    assert_eq!(
        until("the call is made", || Some(site.send_to(0, &mut user, &post)).filter(|s| *s != 422)),
        200
    );
    site.send_to(1, &mut user, &post);
    user.sees("This form was sent twice");
    assert_eq!(site.world.backend.take().iter().filter(|seen| seen.target == "/once").count(), 1);
}

#[test]
fn a_ban_names_all_that_it_ends_and_its_owner_is_told() {
    let site = Site::offering("");
    let mut user = site.user("someone", "");
    let pages = ["One", "Two"].map(|name| subscribe(&mut user, "default/p", name));
    let [key, _] = keys(&mut user);
    subscribe(&mut site.user("other", ""), "default/p", "Theirs");
    let mut approver = site.user("approver", "owners");
    approver.open("/approvals?q=One+someone");
    approver.fill("comment", "Enough");
    approver.press("Ban owner");
    let mut ended = approver.all(".panel li");
    ended.sort();
    assert_eq!((ended, site.call(&key)), (vec!["One Active".into(), "Two Active".into()], 200));
    subscribe(&mut user, "default/p", "Three");
    approver.press("Confirm");
    approver.sees("The ban was not saved");
    assert_eq!((approver.all(".panel li").len(), site.call(&key)), (3, 200));
    approver.press("Confirm");
    approver.sees("someone is banned from this product, which rejects 3 subscriptions");
    assert_eq!(site.call(&key), 401);
    for page in pages.iter().map(String::as_str).chain(["/products/default/p"]) {
        user.open(page);
        user.sees("The publisher has banned you");
    }
    approver.press("Lift ban");
    approver.sees("One: its keys can work again");
}

#[test]
fn no_key_is_regenerated_for_a_subscription_that_has_ended_meanwhile() {
    for ending in ["Cancel subscription", "Ban owner"] {
        let site = Site::offering("");
        let mut user = site.user("someone", "owners");
        subscribe(&mut user, "default/p", "One");
        let mut other_tab = user.clone();
        user.press("Regenerate primary");
        if ending == "Ban owner" {
            other_tab.open("/approvals");
        }
        other_tab.press(ending);
        other_tab.press("Confirm");
        let made = site.made();
        user.press("Confirm");
        user.sees("No key was replaced");
        assert_eq!((user.response.status, site.made()), (409, made));
    }
}

#[test]
fn cancelling_says_truly_what_follows_and_whom_it_affects() {
    let site = Site::offering("");
    let mut user = site.user("someone", "team,owners");
    user.open("/products/default/p");
    user.fill("owner", "Everyone in team");
    user.press("Subscribe");
    let page = user.url().path().to_owned();
    let asked = |user: &mut Forms, change: &str| {
        user.open(&format!("{page}/{change}"));
        user.sees("shared by everyone in the group team");
        user.all(".panel p").remove(0)
    };
    assert!(asked(&mut user, "regenerate-primary").contains("stops working at once"));
    assert!(asked(&mut user, "cancel").ends_with("You can subscribe again later, with new keys."));
    site.edit(&[api("a", "timeout: 9s"), offer("p", "published: false")]);
    assert!(asked(&mut user, "cancel").ends_with("so you cannot subscribe again."));
    decide(&mut user, "", "Suspend", "");
    let words = asked(&mut user, "cancel");
    assert!(
        words.contains("refused already") && words.contains("cannot subscribe again until"),
        "{words}"
    );
}

#[test]
fn a_teams_webhook_gets_an_adaptive_card_in_which_names_are_plain_text() {
    let webhook = Backend::default();
    let manifests = (api("a", "") + &offer("p", "approvalRequired: true")).replace("$BACKEND", "a");
    let files = [("hook", &*format!("http://{}/", webhook.address))];
    let dev =
        Dev::start_with(&manifests, &files, "--notify-url-file=hook --notify-format=adaptive-card");
    subscribe(&mut signed_in(&dev.portal(), "someone", ""), "default/p", "[a](b) <c>");
    let posted: Value =
        serde_json::from_str(&until("a notice has come", || webhook.take().pop()).body).unwrap();
    let (attachment, card) = (&posted["attachments"][0], &posted["attachments"][0]["content"]);
    assert_eq!(
        json!([posted["type"], attachment["contentType"], card["type"], card["actions"][0]["url"]]),
        json!([
            "message",
            "application/vnd.microsoft.card.adaptive",
            "AdaptiveCard",
            format!("{}/approvals", dev.portal())
        ])
    );
    let text = "The request by someone for p (\"[a](b) <c>\") awaits approval.";
    assert_eq!(card["body"][0]["inlines"], json!([{"type": "TextRun", "text": text}]));
}
