//! Strangers' text stays text, and forged requests change nothing.

use keygate_e2e::manifest::api;
use keygate_e2e::{Forms, Run, Submission, User, get, keygate};
use serde_json::json;

use crate::{Site, decide, document, offer, subscribe};

/// It ends each context that it could be in, and then opens an element and an attribute.
const MARKUP: &str = r#"'"></title></textarea></option><evil evil="">[a](javascript:b)"#;

#[track_caller]
fn stays_text(user: &Forms) {
    assert_eq!(user.all("evil, [evil], [style], script:not([src]), [href^=javascript], img:not([src^='/assets/'])"), [""; 0]);
    assert!(user.text().contains("<evil evil=\"\">"), "{}", user.url());
    let policy = user.response.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
    assert_eq!(user.response.header("cache-control").unwrap(), "no-store");
}

#[test]
fn markup_from_a_publisher_a_visitor_or_a_backend_stays_text() {
    let schema = json!({"type": MARKUP, "description": MARKUP, "properties": {
        MARKUP: {"type": "string", "format": MARKUP, "enum": [MARKUP], "description": MARKUP}, "b": {"$ref": MARKUP},
    }});
    let body =
        json!({"description": MARKUP, "content": {format!("json{MARKUP}"): {"schema": schema}}});
    let operation = json!({
        "summary": MARKUP, "description": format!("{MARKUP} ![a](https://example.com/a.png)"), "requestBody": body, "responses": {MARKUP: body},
        "parameters": [{"name": MARKUP, "in": "query", "required": true, "example": MARKUP, "description": MARKUP}, {"name": "c", "in": MARKUP}],
    });
    let openapi = json!({"openapi": "3.0.0", "info": {"description": MARKUP}, "paths": {"/page": {"post": operation}, format!("/{MARKUP}"): {"get": {}}}});
    let texts = format!("displayName: {0}, description: {0}", json!(MARKUP));
    let portal = json!({"approvers": [MARKUP]});
    let manifests = [
        api("a", &texts),
        offer("p", &format!("{texts}, terms: {}, portal: {portal}", json!(MARKUP))),
        document("d", "a", &openapi.to_string()),
    ];
    let site = Site::start(&manifests, "");
    site.backend.serve("/page", MARKUP);
    let mut user = site.user(MARKUP, MARKUP);

    user.open("/products/default/p");
    let form = user
        .submission("Subscribe")
        .with("displayName", MARKUP)
        .with("owner", &format!("group:{MARKUP}"));
    assert_eq!(user.send(&form), 422);
    stays_text(&user);
    user.send(&form.with("terms", "on"));
    let page = user.url().path().to_owned();
    user.open("/apis/default/a?operation=2");
    user.fill("headers", &format!("want-header-odd: {MARKUP}"));
    user.fill("body", MARKUP);
    user.press("Send");
    assert!(
        user.all("#answer code").iter().all(|shown| shown.contains(MARKUP))
            && user.response.status == 200
    );
    stays_text(&user);
    user.send(&user.submission("Send").with("headers", &format!("{MARKUP}: a")));
    stays_text(&user);
    decide(&mut user, "", "Suspend", MARKUP);
    decide(&mut user, "", "Ban owner", MARKUP);
    for target in [
        "/",
        "/profile",
        "/approvals",
        "/apis/default/a",
        "/apis/default/a?operation=2",
        "/nowhere",
        &page,
        &format!("{page}/cancel"),
    ] {
        user.send(&user.request("GET", target).with("q", MARKUP));
        stays_text(&user);
        user.open(target);
        stays_text(&user);
    }
    user.open("/apis/default/a/openapi.json");
    assert_eq!(
        user.response.header("content-type").zip(user.response.header("x-content-type-options")),
        Some(("application/json".into(), "nosniff".into()))
    );
}

#[test]
fn a_cross_site_or_forged_request_changes_nothing() {
    let site = Site::offering("");
    let mut user = site.user("someone", "owners");
    let page = subscribe(&mut user, "default/p", "One");
    let mut forms = vec![
        user.submission("Show keys"),
        user.submission("Sign out"),
        user.request("POST", &format!("{page}/cancel")),
    ];
    for (from, button) in [
        ("/products/default/p", "Subscribe"),
        ("/approvals", "Suspend"),
        ("/apis/default/a", "Send"),
        ("/sign-in", "Sign in"),
    ] {
        user.open(from);
        forms.push(user.submission(button));
    }
    let (before, portal) = (site.made(), site.dev.portal());
    let other = Site::offering("").user("someone", "owners").cookies;
    for form in &forms {
        for origin in [
            None,
            Some("null".into()),
            Some(format!("{portal}.example.com")),
            Some(format!("http://{}", site.dev.address)),
        ] {
            assert_eq!(user.send_once(&Submission { origin, ..form.clone() }), 403, "{form:?}");
            assert_eq!(user.response.header("set-cookie"), None);
        }
        user.send_once(&Submission { method: "GET".into(), ..form.clone() });
        assert!(user.all(".key code").is_empty() && user.response.header("set-cookie").is_none());
        let mut damaged = user.cookies.clone();
        damaged.values_mut().for_each(|value| *value = value[1..].to_owned() + "A");
        for cookies in
            [damaged, other.clone()].into_iter().filter(|_| !form.url.path().starts_with("/sign-"))
        {
            let mut forger = user.clone();
            forger.cookies = cookies;
            assert!([401, 404].contains(&forger.send_once(form)), "{form:?}");
        }
    }
    for name in ["..%2F..%2Fsecrets%2Fx", "%2E%2E%3F", "%FF", "a%00"] {
        assert!(
            [400, 404]
                .contains(&user.send(&user.request("GET", &format!("/subscriptions/{name}"))))
        );
        user.sees("Browse products");
    }
    assert_eq!((site.made(), site.backend.take().len()), (before, 0));
}

#[test]
fn the_form_sign_in_is_for_loopback_alone() {
    let site = Site::offering("");
    let address = site.dev.portal()["http://".len()..].parse().unwrap();
    for (host, status) in [
        ("localhost:1", 200),
        ("[::1]", 200),
        ("a.localhost", 200),
        ("example.com", 403),
        ("127.0.0.1.example.com", 403),
    ] {
        assert_eq!(get(address, "/sign-in", &[&format!("Host: {host}")]).status, status, "{host}");
    }
    let mut dev = keygate();
    dev.words("dev --listen=127.0.0.1:0 --portal-listen=192.0.2.1:8090")
        .arg(site.dev.path("manifests.yaml"));
    assert!(dev.run().err.contains("write a loopback address"));
}
