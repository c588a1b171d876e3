//! Every route and action against every kind of visitor.

use keygate_e2e::manifest::api;
use keygate_e2e::{Forms, Submission, User};

use crate::{Site, decide, keys, offer, subscribe};

const VISITORS: [(&str, &str); 6] = [
    ("", ""),
    ("stranger", "others"),
    ("owner", "team"),
    ("member", "team"),
    ("approver", "owners"),
    ("rival", "rivals"),
];

fn manifests() -> Vec<String> {
    let with_api = |name: &str, spec: &str| {
        api(name, "") + &offer(name, &format!("apis: [{{name: {name}}}], {spec}"))
    };
    vec![
        api("a", ""),
        offer("p", ""),
        with_api("public", "portal: {visibleTo: Everyone, approvers: [rivals]}"),
        with_api("team", "portal: {visibleTo: Groups, groups: [team]}"),
        with_api("unpublished", "published: false, portal: {visibleTo: Everyone}"),
        with_api("open", "subscriptionRequired: false, portal: {visibleTo: Everyone}"),
        with_api("no-portal", "portal: null, allowedSubscribers: {from: All}"),
    ]
}

fn visitors(site: &Site) -> [Forms; 6] {
    VISITORS.map(|(user, groups)| {
        if user.is_empty() { Forms::at(&site.dev.portal()) } else { site.user(user, groups) }
    })
}

#[test]
fn a_product_and_all_that_belongs_to_it_are_seen_only_where_it_is_listed() {
    let site = Site::start(&manifests(), "");
    let mut all = visitors(&site);
    for (product, api, expected) in [
        ("public", "public", "yyyyyy"),
        ("p", "a", "-yyyyy"),
        ("team", "team", "--yy--"),
        ("unpublished", "unpublished", "------"),
        ("open", "open", "------"),
        ("no-portal", "no-portal", "------"),
        ("missing", "missing", "------"),
    ] {
        let pages = [
            format!("/products/default/{product}"),
            format!("/apis/default/{api}"),
            format!("/apis/default/{api}/openapi.json"),
        ];
        for (user, is_seen) in all.iter_mut().zip(expected.chars().map(|mark| mark == 'y')) {
            user.open("/");
            assert_eq!(user.all(".card h2").contains(&product.into()), is_seen, "{product}");
            for page in &pages {
                assert_eq!(
                    user.send_once(&user.request("GET", page)),
                    if is_seen { 200 } else { 404 },
                    "{page}"
                );
            }
            for page in pages[..2].iter().filter(|_| !is_seen) {
                let refusal = if user.cookies.is_empty() { 401 } else { 404 };
                assert_eq!(user.send_once(&user.request("POST", page)), refusal, "{page}");
            }
        }
    }
    assert_eq!(site.made(), "");
}

#[test]
fn only_owners_reach_a_subscription_and_only_its_approvers_decide_on_it() {
    let site = Site::start(&manifests(), "");
    let mut all = visitors(&site);
    let (mut owner, mut approver) = (all[2].clone(), all[4].clone());
    subscribe(&mut site.user("outcast", ""), "default/p", "Banned");
    decide(&mut approver, "Banned", "Ban owner", "");
    approver.press("Lift ban");
    let lift = approver.submission("Confirm");

    for (owner_choice, member) in [("Only me", false), ("Everyone in team", true)] {
        owner.open("/products/default/p");
        owner.fill("owner", owner_choice);
        owner.fill("displayName", owner_choice);
        owner.press("Subscribe");
        let page = owner.url().path().to_owned();
        let (name, secrets) = (page.rsplit('/').next().unwrap(), keys(&mut owner));
        let mut form = |from: &str, buttons: &[&str]| {
            owner.open(from);
            buttons[..buttons.len() - 1].iter().for_each(|button| owner.press(button));
            owner.submission(buttons[buttons.len() - 1])
        };
        let owners = |status| [0, 404, status, if member { status } else { 404 }, 404, 404];
        let approvers = [0, 404, 404, 404, 303, 404];
        let stale = [0, 404, 404, 404, 409, 404];
        let verdict = |verdict| {
            approver
                .request("POST", "/approvals")
                .with("subscription", name)
                .with("verdict", verdict)
                .with("confirmed", "yes")
        };
        let table: Vec<(Submission, [u16; 6])> = vec![
            (approver.request("GET", "/profile"), [0, 200, 200, 200, 200, 200]),
            (approver.request("GET", "/approvals"), [0, 404, 404, 404, 200, 200]),
            (
                approver.request("GET", &format!("/approvals?decided={name}")),
                [0, 404, 404, 404, 200, 200],
            ),
            (approver.request("GET", &page), owners(200)),
            (approver.request("GET", &format!("{page}/keys")), owners(303)),
            (form(&page, &["Show keys"]), owners(303)),
            (approver.request("GET", &format!("{page}?after=show")), owners(200)),
            (form(&page, &["Rename"]), owners(200)),
            (
                form(&page, &["Rename", "Save"]).with("displayName", &format!("{owner_choice}!")),
                owners(303),
            ),
            (
                approver.request("GET", &format!("/approvals/ban?subscription={name}")),
                [0, 404, 404, 404, 200, 404],
            ),
            (form("/apis/default/a", &["Send"]).with("subscription", name), owners(200)),
            (form(&page, &["Regenerate primary"]), owners(200)),
            (form(&page, &["Cancel subscription"]), owners(200)),
            (verdict("reject"), stale),
            (verdict("approve"), stale),
            (verdict("suspend"), approvers),
            (verdict("resume"), stale),
            (form(&page, &["Regenerate primary", "Confirm"]), owners(303)),
            (form(&page, &["Regenerate secondary", "Confirm"]), owners(303)),
            (form(&page, &["Cancel subscription", "Confirm"]), owners(303)),
        ];
        let last = [(verdict("ban"), approvers), (lift.clone(), [0, 404, 404, 404, 303, 409])];
        for (request, expected) in table.into_iter().chain(last.into_iter().filter(|_| member)) {
            let at_first = site.made();
            for (at, user) in all.iter_mut().enumerate() {
                let (before, status) = (site.made(), user.send_once(&request));
                let (what, html) = (format!("{:?} by {:?}", request, VISITORS[at]), user.html());
                // Signed out, a page leads to signing in, and a form is refused.
                let signed_out = if request.method == "GET" { 303 } else { 401 };
                assert_eq!(status, if at == 0 { signed_out } else { expected[at] }, "{what}");
                let is_owner = at == 2 || at == 3 && member;
                let shows_keys = is_owner && request.url.query() == Some("after=show");
                assert_eq!(secrets.iter().any(|key| html.contains(key)), shows_keys, "{what}");
                assert!(is_owner || at == 4 || !html.contains(owner_choice), "{what} shows it");
                assert!(
                    expected[at] == 303 || shows_keys || site.made() == before,
                    "{what} has changed something"
                );
                assert_eq!(
                    site.backend.take().len(),
                    usize::from(is_owner && request.url.path() == "/apis/default/a"),
                    "{what}"
                );
            }
            let is_change = request.method == "POST"
                && expected.contains(&303)
                && !request.url.path().ends_with("/keys");
            // A second showing is recorded only if the first came in the second that made the keys.
            let may_be_recorded = request.url.query() == Some("after=show");
            assert!(may_be_recorded || (site.made() != at_first) == is_change, "{request:?}");
        }
        if !member {
            decide(&mut approver, owner_choice, "Resume", "");
        }
    }

    let (stranger, before) = (&mut all[1], site.made());
    stranger.open("/products/default/p");
    let form = stranger.submission("Subscribe");
    for owner in ["group:team", "user:0", "email:owner@example.com"] {
        assert_eq!(stranger.send(&form.clone().with("owner", owner)), 403);
    }
    assert_eq!([all[0].send(&form), all[2].send(&form)], [401, 400]);
    assert_eq!(site.made(), before);
}
