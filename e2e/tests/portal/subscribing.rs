use keygate_e2e::manifest::{api, known_subscription, resource};
use keygate_e2e::{Run, User, keygate};

use crate::{Site, decide, keys, offer, subscribe};

#[test]
fn two_quick_clicks_make_one_subscription_and_replace_one_key() {
    let site = Site::offering("subscriptionsLimit: 1");
    let mut user = site.user("someone", "");
    user.open("/products/default/p");
    let form = user.submission("Subscribe");
    let clicks = [(); 4].map(|()| (user.clone(), form.clone()));
    let clicks =
        clicks.map(|(mut user, form)| std::thread::spawn(move || (user.send(&form), user.url())));
    let pages = clicks.map(|click| click.join().unwrap());
    assert!(pages.iter().all(|page| *page == pages[0] && page.0 == 200), "{pages:?}");
    user.open("/profile");
    assert_eq!(user.all(".rows li").len(), 1);

    user.press("p");
    let old = keys(&mut user);
    user.press("Regenerate primary");
    let confirm = user.submission("Confirm");
    let [new, again] = [(); 2].map(|()| {
        user.send(&confirm);
        keys(&mut user)
    });
    assert_eq!(user.send(&confirm.clone().with("number", "7")), 400);
    assert!(new == again && new[1] == old[1]);
    assert_eq!([&old[0], &old[1], &new[0]].map(|key| site.call(key)), [401, 200, 200]);
}

#[test]
fn subscribing_again_escapes_no_quota_rejection_suspension_or_ban() {
    let site = Site::offering(
        "approvalRequired: true, policies: {inbound: [{quota: {calls: 2, renewalPeriod: 30d, by: Owner}}]}",
    );
    let (mut user, mut approver) = (site.user("someone", "team"), site.user("approver", "owners"));
    let mut granted = |user: &mut keygate_e2e::Forms, name| {
        subscribe(user, "default/p", name);
        user.sees("Awaiting approval");
        decide(&mut approver, name, "Approve", "");
        keys(user)[0].clone()
    };
    let first = granted(&mut user, "First");
    assert_eq!([site.call(&first), site.call(&first)], [200; 2]);
    user.press("Cancel subscription");
    user.press("Confirm");
    let (second, others) =
        (granted(&mut user, "Second"), granted(&mut site.user("other", ""), "Theirs"));
    user.sees("0 of 2 calls left");
    assert_eq!([&first, &second, &others].map(|key| site.call(key)), [401, 403, 200]);

    decide(&mut approver, "Second", "Suspend", "");
    user.press("Cancel subscription");
    user.press("Confirm");
    subscribe(&mut user, "default/p", "Third");
    user.sees("has suspended an earlier subscription");
    decide(&mut approver, "Second", "Resume", "");
    let third = subscribe(&mut user, "default/p", "Third");
    decide(&mut approver, "Third", "Reject", "Tell us more");
    user.open(&third);
    user.sees("Tell us more");

    let fourth = subscribe(&mut user, "default/p", "Fourth");
    decide(&mut approver, "Third", "Ban owner", "Enough");
    user.open(&fourth);
    user.sees("has banned you from this product");
    user.open("/products/default/p");
    user.fill("owner", "Everyone in team");
    user.press("Subscribe");
    user.sees("has banned you");
    approver.press("Lift ban");
    approver.press("Confirm");
    approver.sees("The ban is lifted.");
    user.open(&fourth);
    user.sees("Awaiting approval");
}

#[test]
fn what_is_made_outlasts_a_restart_and_unpublishing_but_not_the_products_consent() {
    let mut site = Site::start(&[api("a", ""), offer("p", "")], "--key-prefix=acme_");
    let mut user = site.user("someone", "");
    let page = subscribe(&mut user, "default/p", "One");
    let before = keys(&mut user);
    assert!(before.iter().all(|key| key.starts_with("acme_") && key.len() == 37));
    site.dev.restart();
    site.edit(&[api("a", "timeout: 9s"), offer("p", "published: false")]);
    let mut user = site.user("someone", "");
    user.open(&page);
    assert_eq!((keys(&mut user), site.call(&before[0])), (before.clone(), 200));
    assert!(user.all("[href^='/products'], [href^='/apis']").is_empty());
    let mut explain = keygate();
    explain
        .current_dir(site.dev.path(""))
        .words("explain GET /a --key-stdin -f manifests.yaml --state-dir state");
    assert!(explain.feed(&before[0]).ok().contains("admitted"));

    site.edit(&[api("a", ""), offer("p", "portal: null, allowedSubscribers: {from: All}")]);
    assert_eq!(site.call(&before[0]), 401);
    user.open(&page);
    user.sees("no longer offered here");
}

#[test]
fn an_imported_subscription_belongs_to_its_address_and_its_key_can_be_replaced() {
    let imported = known_subscription(
        "keygate-portal/s",
        "product default/p",
        "owner: 'email:Someone@Example.com'",
    );
    let site = Site::start(&[api("a", ""), offer("p", ""), imported.clone()], "");
    let mut user = site.user("someone@example.com", "");
    user.press("Your subscriptions");
    user.press("s");
    assert_eq!(keys(&mut user), ["s-key-1", "s-key-2"]);
    user.press("Regenerate primary");
    user.press("Confirm");
    let [new, _] = keys(&mut user);
    assert_eq!(["s-key-1", "s-key-2", &new].map(|key| site.call(key)), [401, 200, 200]);

    let ban = "subscription: {namespace: keygate-portal, owner: 'email:SOMEONE@example.com'}, scope: {product: {name: p}}, decision: Rejected";
    site.edit(&[api("a", ""), offer("p", ""), imported, resource("Approval", "ban", ban)]);
    assert_eq!(site.call(&new), 401);
}

#[test]
fn cancelling_does_not_undo_an_administrators_suspension() {
    let suspended = known_subscription(
        "keygate-portal/s",
        "product default/p",
        "owner: 'group:team', state: Suspended",
    );
    let site = Site::start(&[api("a", ""), offer("p", ""), suspended], "");
    let mut user = site.user("someone", "team");
    assert_eq!(
        user.send(&user.request("POST", "/subscriptions/s/cancel").with("sent", "yes")),
        409
    );
    user.open("/products/default/p");
    assert_eq!(user.send(&user.submission("Subscribe").with("owner", "group:team")), 409);
    assert_eq!(site.made(), "");
}

#[test]
fn the_catalogue_is_searched_and_paged() {
    let products = (0..30).map(|n| {
        offer(&format!("p{n:02}"), &format!("description: '{} Things'", ["Even", "Odd"][n % 2]))
    });
    let site = Site::start(&Vec::from_iter(products.chain([api("a", "")])), "");
    let mut user = site.user("someone", "");
    user.fill("q", "things ODD");
    user.press("Search");
    assert_eq!(user.all(".card h2").len(), 12);
    user.press("Next");
    assert_eq!(user.all(".card h2"), ["p25", "p27", "p29"]);
    assert!(!user.text().contains("Next"));
}

#[test]
fn a_search_for_a_title_shows_that_product_before_those_that_mention_it() {
    let products = [
        offer("alerts", "description: 'Goes well with Weather Pro'"),
        offer("maps", ""),
        offer("weather", "displayName: Weather Pro"),
    ];
    let site = Site::start(&Vec::from_iter(products.into_iter().chain([api("a", "")])), "");
    let mut user = site.user("someone", "");
    user.fill("q", "weather  PRO");
    user.press("Search");
    assert_eq!(user.all(".card h2"), ["Weather Pro", "alerts"]);
}
