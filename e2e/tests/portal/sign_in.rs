//! Signing in through a real OpenID provider.

use keygate_e2e::manifest::{api, subscription};
use keygate_e2e::{Forms, Run, User, get, keygate};

use crate::installed::Installed;
use crate::offer;

/// Up to where the provider sends the browser back.
pub(crate) fn callback(user: &mut Forms, name: &str) -> keygate_e2e::Submission {
    user.fill("user", name);
    let mut next = user.submission("Sign in");
    while next.url.path() != "/sign-in/callback" {
        user.send_once(&next);
        next = user.request("GET", &user.response.header("location").unwrap());
    }
    next
}

#[test]
fn the_provider_says_who_someone_is_and_nobody_else_can() {
    let mut site = Installed::new();
    let imported =
        subscription("$PORTAL/old", "product $A/p", "owner: 'email:someone@example.com'");
    site.offer(&[api("$A/a", ""), offer("$A/p", "portal: {approvers: [zz-owners]}"), imported]);
    let begin = |target: &str| Forms::at(&format!("{}{target}", site.url));

    let mut user = begin("/subscriptions/old");
    let back = callback(&mut user, "someone");
    let mut other = begin("/sign-in?return=//example.com");
    let others = callback(&mut other, "<evil evil=''>");
    let state = others.url.query_pairs().find(|(name, _)| name == "state").unwrap().1.into_owned();
    let stolen = back
        .url
        .query_pairs()
        .fold(other.request("GET", back.url.as_str()), |r, (name, value)| r.with(&name, &value));
    assert_eq!(Forms::at(back.url.as_str()).response.status, 400, "another browser");
    assert_eq!(other.clone().send(&back), 400, "another attempt's state");
    assert_eq!(other.clone().send(&stolen.with("state", &state)), 502, "another attempt's code");
    other.send(&others);
    other.sees("<evil evil=''>");
    assert!(other.url().as_str() == format!("{}/", site.url) && other.all("evil").is_empty());

    let mut user = begin("/subscriptions/old");
    let back = callback(&mut user, "someone");
    user.send_once(&back);
    assert!(
        user.response
            .header("set-cookie")
            .unwrap()
            .contains("; Max-Age=3600; HttpOnly; SameSite=Lax")
    );
    assert_eq!(user.response.header("location").unwrap(), "/subscriptions/old");
    user.open("/subscriptions/old");
    user.sees("Show keys");
    let mut unverified = site.user("unverified-someone", "");
    assert_eq!(unverified.send(&unverified.request("GET", "/subscriptions/old")), 404);
    assert_eq!(
        unverified.send(&unverified.request("POST", "/sign-in").with("user", "someone")),
        404
    );

    let many: String = (0..200).map(|n| format!("a-group-with-quite-a-long-name-{n},")).collect();
    site.user("busy", &(many + "zz-owners")).press("Approvals");
    let mut refused = begin("/");
    refused.sign_in("refused", "");
    refused.sees("access_denied");

    let upgrade = "upgrade keygate charts/keygate -n $SYS --reuse-values --set portal.publicUrl=https://portal.test";
    site.world.plane.helm(&site.world.fill(upgrade)).run().ok();
    let secure = site.world.release.pod("portal");
    let cookie = get(secure.port("http"), "/sign-in", &[]).header("set-cookie").unwrap();
    assert!(cookie.starts_with("__Host-") && cookie.ends_with("; Secure"));

    let mut late = begin("/sign-in");
    let back = callback(&mut late, "late");
    site.provider.process.kill();
    assert_eq!(late.send(&back), 502);
    assert!(site.logs().contains("cannot get a token"));
    assert_eq!(user.send(&user.request("GET", "/profile")), 200);
}

#[test]
fn a_wrong_flag_is_named_with_its_remedy() {
    let usual = "portal --gateway-url=http://a --oidc-issuer=http://a --oidc-client-id=a";
    for (flags, remedy) in [
        ("--public-url=https://a/portal", "remove the path"),
        ("--public-url=a.example.com", "write a URL like"),
        ("--public-url=https://a", "--cookie-key-file"),
        (
            "--public-url=https://a --oidc-client-secret-file=/missing",
            "--oidc-client-secret-file: cannot read /missing",
        ),
        ("--public-url=https://a --smtp-url-file=/dev/null", "--email-from"),
        ("--public-url=https://a --oidc-discovery-url=a", "write a URL like"),
        ("--public-url=https://a --accent=blue", "write a colour like"),
        ("--public-url=https://a --portal-namespace=keygate-system", "give the portal its own"),
    ] {
        let ended = keygate().words(usual).words(flags).run();
        assert!(ended.code != 0 && ended.err.contains(remedy), "{flags}: {ended:?}");
    }
}
