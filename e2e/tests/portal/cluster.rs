//! The portal with the real API server, the operator and the commands.

use std::io::Write;

use base64::prelude::*;
use keygate_e2e::manifest::{api, resource, subscription};
use keygate_e2e::world::World;
use keygate_e2e::{ControlPlane, Released, Run, User, keygate};
use serde_json::json;

use crate::installed::Installed;
use crate::{decide, document, keys, offer, subscribe};

#[test]
fn the_commands_and_the_pages_see_each_others_decisions() {
    let site = Installed::new();
    let world = &site.world;
    site.offer(&[api("$A/a", ""), offer("$A/p", "approvalRequired: true")]);
    let (mut user, mut approver, product) =
        (site.user("someone", ""), site.user("approver", "owners"), world.fill("$A/p"));
    let page = subscribe(&mut user, &product, "One");
    subscribe(&mut site.user("other", ""), &product, "Theirs");
    let listed = world.keygate("list -A --owner someone@example.com -o json").run().json();
    let (name, owner) =
        (page.rsplit('/').next().unwrap(), listed["items"][0]["spec"]["owner"].as_str().unwrap());
    let by_owner = |verb: &str, owner: &str| {
        world.keygate(&format!("{verb} -n $PORTAL --product $A/p --owner {owner}")).run()
    };

    assert!(
        by_owner("reject", "user:typo")
            .err
            .contains("no Subscription with the owner \"user:typo\"")
    );
    assert_eq!(by_owner("resume --as-publisher", "user:typo").code, 1);
    by_owner("approve --comment Welcome", owner).ok();
    let [key, _] = keys(&mut user);
    user.comes_to_see("Welcome");
    assert_eq!(world.keygate("list -n $PORTAL --pending").run().ok().lines().count(), 2);

    decide(&mut approver, "One", "Suspend", "");
    let overruled = world.keygate(&format!("approve $PORTAL/{name}")).run();
    assert!(overruled.code == 1 && overruled.err.contains("strictest wins"), "{overruled:?}");
    world.keygate(&format!("resume --as-publisher $PORTAL/{name}")).run().ok();
    world.comes_to("/a", &key, 200);

    by_owner("reject --comment Enough", "Someone@example.com").ok();
    assert_eq!(world.call("/a", &key), 401);
    approver.open("/approvals?q=One");
    approver.comes_to_see("cannot be changed in the portal");
    approver.send(
        &approver
            .request("POST", "/approvals")
            .with("subscription", name)
            .with("verdict", "approve"),
    );
    approver.sees("Banned outside the portal, by the Approval");
    subscribe(&mut user, &product, "Two");
    user.sees("has banned you");
    world.apply(&[subscription("$PORTAL/again", "product $A/p", &format!("owner: '{owner}'"))]);
    world.shows("subscriptions $PORTAL/again", "Rejected");

    let foreign = "subscription: {namespace: $B}, scope: {product: {namespace: $A, name: p}}";
    world.apply(&[resource("Approval", "$B/own-word", foreign)]);
    world.stalls("approvals $B/own-word", "NotAllowed");
}

#[test]
fn its_token_does_little_and_it_outlasts_the_api_server_and_redis() {
    let plane = ControlPlane::start();
    let mut site =
        Installed::on(&plane, json!({"watchNamespaces": [], "operator": {"keyPrefix": "acme_"}}));
    let world = &site.world;
    let described = document("$A/d", "a", "{openapi: 3.0.0, paths: {/described: {get: {}}}}");
    site.offer(&[
        api("$A/a", ""),
        offer("$A/p", "policies: {inbound: [{quota: {calls: 9}}]}"),
        described,
    ]);
    for (question, may) in [
        ("get secrets -n $PORTAL", true),
        ("create approvals -n $PORTAL", true),
        ("list products -A", true),
        ("list secrets -n $PORTAL", false),
        ("create products -n $PORTAL", false),
        ("get secrets -n $SYS", false),
        ("get secrets -n $A", false),
        ("get configmaps -n $SYS", false),
        ("list subscriptions -n $A", false),
        ("create subscriptions -n $SYS", false),
        ("create approvals -n $A", false),
        ("patch apidocuments -n $A", false),
    ] {
        let asked = world
            .kubectl(&format!(
                "auth can-i {question} --as system:serviceaccount:$SYS:keygate-portal"
            ))
            .run();
        assert_eq!(asked.out.trim(), if may { "yes" } else { "no" }, "{question}");
    }

    let (mut user, product) = (site.user("someone", ""), world.fill("$A/p"));
    user.open(&format!("/products/{product}"));
    let form = user.submission("Subscribe");
    std::thread::scope(|scope| {
        for mut click in [user.clone(), user.clone()] {
            let form = &form;
            scope.spawn(move || assert_eq!(click.send_once(form), 303));
        }
    });
    assert_eq!(world.list("subscriptions $PORTAL").len(), 1);
    user.send(&form);
    let (page, [key, _]) = (user.url().path().to_owned(), keys(&mut user));
    assert!(key.starts_with("acme_") && world.call("/a", &key) == 200);
    user.open(&page);
    user.sees("7 of 9 calls left");

    // A gateway that stands still has yet to accept the new key.
    world.gateways[0].process.signal(rustix::process::Signal::STOP);
    let name = format!("subscriptions $PORTAL/{}", page.rsplit('/').next().unwrap());
    world.patch(&name, json!({"spec": {"keys": {"regenerate": {"secondary": 1}}}}));
    world.shows(&name, "Propagating");
    user.send(&user.request("POST", &format!("{page}/keys")));
    user.sees("is not in effect everywhere yet");
    assert!(!user.html().contains("acme_"));
    world.gateways[0].process.signal(rustix::process::Signal::CONT);
    assert_eq!(keys(&mut user)[0], key);

    let mut approver = site.user("approver", "owners");
    world.operator.process.signal(rustix::process::Signal::STOP);
    decide(&mut approver, "", "Suspend", "");
    approver.comes_to_see("is saved, but is not in effect everywhere yet");
    world.operator.process.signal(rustix::process::Signal::CONT);
    approver.comes_to_see("is now Suspended");
    world.operator.process.signal(rustix::process::Signal::STOP);
    decide(&mut approver, "", "Resume", "");
    for _ in site.portals.iter() {
        approver.sees("is saved, but is not in effect everywhere yet");
        approver.open(approver.url().as_str());
    }
    user.open(&page);
    user.sees("is not in effect everywhere yet");
    world.operator.process.signal(rustix::process::Signal::CONT);
    approver.comes_to_see("is now Active");

    site.redis.process.kill();
    user.open(&page);
    user.sees("Usage cannot be read right now");
    let mut user = site.user("other", "");
    plane.kill_api_server();
    for target in
        ["/".into(), "/profile".into(), format!("/products/{product}"), world.fill("/apis/$A/a")]
    {
        assert_eq!(user.send(&user.request("GET", &target)), 200, "{target}");
    }
    subscribe(&mut user, &product, "Two");
    user.sees("is not answering");
    assert_eq!(user.response.status, 503);
    plane.start_api_server();
    world.patch("products $A/p", json!({"spec": {"displayName": "Renamed"}}));
    user.open("/");
    user.comes_to_see("Renamed");
}

#[test]
fn a_decision_by_owner_is_not_written_where_the_crd_would_drop_the_owner() {
    let plane = ControlPlane::bare();
    plane.kubectl("create -f").arg(Released::FIRST.source("crds/yaml")).run().ok();
    plane.kubectl("wait crd --all --for=condition=Established").run().ok();
    let refused =
        plane.aim(keygate(), "approve --owner o --product p --in-advance --no-wait").run();
    assert!(refused.code == 1 && refused.err.contains("upgrade keygate"), "{refused:?}");
    assert_eq!(plane.kubectl("get kgapproval -o name").run().ok(), "");
}

#[test]
fn a_document_gets_a_status_and_stays_out_of_the_snapshot() {
    let world = World::new();
    let sound = "{openapi: 3.0.0, paths: {/described: {get: {}, put: {}}}}";
    let packed = |name: &str, text: &str| {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        gzip.write_all(text.as_bytes()).unwrap();
        resource(
            "ApiDocument",
            name,
            &format!("api: {{name: b}}, gzip: {}", BASE64_STANDARD.encode(gzip.finish().unwrap())),
        )
    };
    world.apply(&[
        document("$A/first", "a", sound),
        document("$A/broken", "c", "openapi: ["),
        packed("$A/huge", &" ".repeat(9 << 20)),
    ]);
    world.shows("apidocuments $A/first", "ApiNotFound");
    assert!(world.stalls("apidocuments $A/broken", "InvalidSpec").starts_with("spec.text: "));
    assert!(world.stalls("apidocuments $A/huge", "TooLarge").contains("8 MiB"));
    world.settle(&[api("$A/a", ""), api("$A/b", ""), packed("$A/huge", sound)]);
    assert_eq!(world.shows("apidocuments $A/first", "Readable")["operations"], 2);
    world.apply(&[document("$A/second", "a", sound)]);
    world.stalls("apidocuments $A/second", "DocumentConflict");
    world.delete("apidocuments $A/first");
    world.shows("apidocuments $A/second", "Readable");
    assert!(!world.get("configmaps $SYS/keygate-config").to_string().contains("described"));
}
