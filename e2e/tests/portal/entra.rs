//! Signing in through a real OpenID provider that behaves as Entra, AD FS and Azure AD B2C do.

use keygate_e2e::manifest::{api, subscription};
use keygate_e2e::{Forms, Run, User, until};
use serde_json::json;

use crate::installed::Installed;
use crate::sign_in::callback;
use crate::{decide, keys, offer, subscribe};

#[test]
fn an_address_counts_by_xms_edov_or_by_the_setting_and_otherwise_the_page_says_why() {
    let mut site = Installed::new();
    let imported =
        subscription("$PORTAL/old", "product $A/p", "owner: 'email:someone@example.com'");
    site.offer(&[api("$A/a", ""), offer("$A/p", ""), imported]);
    let finds = |site: &Installed, name| {
        let mut user = site.user(name, "");
        let is_found = user.send(&user.request("GET", "/subscriptions/old")) == 200;
        assert_eq!(user.text().contains("has not confirmed your email address"), !is_found);
        user.open("/profile");
        assert_eq!(user.text().contains("has not confirmed your email address"), !is_found);
        is_found
    };
    let names = ["edov-someone", "entra-someone", "unverified-someone"];
    assert_eq!(names.map(|name| finds(&site, name)), [true, false, false]);
    until("it is logged", || site.logs().contains("add the optional claims email and xms_edov"));
    site.upgrade(json!({"oidc": {"trustEmail": true}, "contact": "help@example.com"}));
    assert_eq!(names.map(|name| finds(&site, name)), [true, true, false]);

    let mut crowded = site.user("crowded-approver", "");
    assert_eq!(crowded.send(&crowded.request("GET", "/approvals")), 403);
    crowded.sees("You are in too many groups");
    until("it is logged", || site.logs().contains("Groups assigned to the application"));

    let mut refused = Forms::at(&site.url);
    refused.sign_in("refused", "");
    refused.sees("<b>Not assigned</b> to the app (access_denied)");
    refused.sees("ask the portal's administrator (help@example.com)");
    until("it is logged", || site.logs().contains("Not assigned"));
    refused.send_once(&refused.submission("Try another account"));
    assert!(refused.response.header("location").unwrap().contains("prompt=login"));
}

#[test]
fn sign_ins_in_two_tabs_and_after_a_lost_session_return_to_their_pages() {
    let site = Installed::new();
    site.offer(&[api("$A/a", ""), offer("$A/p", "")]);
    let product = site.world.fill("/products/$A/p");
    let mut first = Forms::at(&format!("{}/profile", site.url));
    let mut second = first.clone();
    second.open(&format!("{}/sign-in?return={product}", site.url));
    let portal_cookies =
        second.cookies.clone().into_iter().filter(|((host, _), _)| host == "127.0.0.1");
    first.cookies.extend(portal_cookies);
    let [to_first, to_second] = [&mut first, &mut second].map(|tab| callback(tab, "someone"));
    for (back, page) in [(to_first, "/profile"), (to_second, &product)] {
        assert_eq!((first.send(&back), first.url().path()), (200, page));
    }

    let form = first.submission("Subscribe");
    first.cookies.retain(|(_, name), _| name != "keygate-session");
    assert_eq!(first.send(&form), 401);
    first.sees("You are signed out");
    first.press("Sign in");
    assert_eq!((first.response.status, first.url().path()), (200, &*product));

    let long = format!("{}/sign-in?return=/{}", site.url, "x".repeat(1000));
    for _ in 0..10 {
        first.send_once(&first.request("GET", &long));
    }
    assert!(first.cookie_line("127.0.0.1").len() < 5000);
}

#[test]
fn a_refused_userinfo_a_secret_in_the_form_and_another_discovery_path_all_sign_in() {
    let mut site = Installed::new();
    site.offer(&[api("$A/a", ""), offer("$A/p", "")]);
    let policy = format!("{}/tenant/policy/v2.0", site.provider.issuer());
    site.upgrade(json!({"oidc": {"issuer": policy, "clientId": "second"}}));
    site.provider.add_quirk("secret-in-form");
    site.provider.add_quirk("no-userinfo");
    site.user("edov-approver", "owners").press("Approvals");
    let mut bare = site.user("someone", "owners");
    bare.open("/profile");
    bare.sees("did not send your whole profile");

    let discovery = format!("{policy}/.well-known/openid-configuration?p=a");
    site.upgrade(
        json!({"oidc": {"issuer": "https://other.example.com", "discoveryUrl": discovery}}),
    );
    assert_eq!(Forms::at(&format!("{}/sign-in", site.url)).response.status, 502);
    until("it is logged", || site.logs().contains("give that as --oidc-issuer"));
    site.upgrade(json!({"oidc": {"issuer": site.provider.issuer()}}));
    site.user("someone", "");
}

#[test]
fn a_new_registration_loses_no_owner_no_ban_and_no_quota() {
    let mut site = Installed::new();
    let quota = "policies: {inbound: [{quota: {calls: 9, by: Owner}}]}";
    site.offer(&[api("$A/a", ""), offer("$A/p", quota)]);
    let (product, people) =
        (site.world.fill("$A/p"), ["entra-early", "entra-late", "mailed", "entra-banned"]);
    let pages = people.map(|name| subscribe(&mut site.user(name, ""), &product, "Old"));
    let mut early = site.user("entra-early", "");
    early.open(&pages[0]);
    assert_eq!(site.world.call("/a", &keys(&mut early)[0]), 200);
    decide(&mut site.user("approver", "owners"), "banned", "Ban owner", "");

    site.upgrade(json!({"oidc": {"idClaim": "oid"}}));
    for name in ["entra-early", "entra-banned"] {
        site.user(name, "");
    }
    site.upgrade(json!({"oidc": {"clientId": "second"}}));
    let mut users = people.map(|name| site.user(name, ""));
    let finds = |user: &mut Forms, page: &str| user.send(&user.request("GET", page)) == 200;
    assert_eq!([0, 1, 2, 3].map(|n| finds(&mut users[n], &pages[n])), [true, false, false, true]);
    subscribe(&mut users[0], &product, "New");
    users[0].comes_to_see("7 of 9 calls left");
    subscribe(&mut users[3], &product, "New");
    assert_eq!(users[3].response.status, 409);

    let list = site.world.keygate("link-owners -n $PORTAL").run().ok();
    assert_eq!(list.lines().count(), 3, "{list}");
    let filled = format!(
        "\u{feff}{}MAILED@example.com,oid-of-mailed\r\n",
        list.replace(",,entra-late", ",oid-of-late,")
    );
    let link = |flags: &str, text: &str| {
        let words = format!("link-owners - -n $PORTAL --issuer {} {flags}", site.provider.issuer());
        site.world.keygate(&words).feed(text)
    };
    assert!(link("", &format!("{filled}mailed@example.com,other")).err.contains("different ids"));
    assert_eq!(link("", "owner,id\nstranger@example.com,a").code, 1);
    assert_eq!(link("--dry-run", &filled).ok().matches("would be linked").count(), 2);
    assert_eq!(site.world.keygate("link-owners -n $PORTAL").run().ok(), list);
    link("", &filled).ok();
    for n in [1, 2] {
        until("they have theirs", || finds(&mut users[n], &pages[n]));
        assert!(!finds(&mut users[n], &pages[0]));
    }
}
