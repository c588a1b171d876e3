use keygate_e2e::manifest::{known_subscription, resource, subscription, with_metadata};
use keygate_e2e::{Load, Management, Run, checkout, get, keygate, until};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::{start, to};

#[test]
fn sixteen_puts_on_two_replicas_make_one_subscription_and_a_stale_etag_changes_nothing() {
    let (world, _pod, client) = start();
    let second = world.release.pod("management");
    let clients = [
        client.clone(),
        Management { origin: format!("https://{}", second.port("https")), ..client },
    ];
    let at_once = |request: &str, body: &(dyn Fn(usize) -> Value + Sync), headers: &[&str]| {
        let mut all = std::thread::scope(|scope| {
            let clients = &clients;
            let calls: Vec<_> = (0..16)
                .map(|n| scope.spawn(move || clients[n % 2].send(request, body(n), headers)))
                .collect();
            Vec::from_iter(calls.into_iter().map(|call| call.join().unwrap()))
        });
        all.sort_by_key(|response| response.status);
        all
    };
    for (id, product, more) in [
        ("Plain One", "gold", json!({})),
        ("chosen", "vetted", json!({"state": "active", "primaryKey": "a-chosen-key"})),
    ] {
        let responses =
            at_once(&format!("PUT subscriptions/{id}"), &|_| to(product, more.clone()), &[]);
        let (keys, statuses) =
            (clients[0].keys(id), Vec::from_iter(responses.iter().map(|own| own.status)));
        assert_eq!(statuses, [&[200; 15][..], &[201]].concat(), "{responses:?}");
        assert!(
            responses.iter().all(|own| keys.iter().all(|key| own.body.contains(key))),
            "{responses:?}"
        );
        assert_eq!(keys.map(|key| world.call("/a", &key)), [200, 200]);
    }
    let counts =
        ["subscriptions $B", "secrets $B", "approvals $A"].map(|objects| world.list(objects).len());
    assert_eq!(counts, [2, 2, 1]);

    let etag = format!(
        "If-Match: {}",
        clients[0].send("HEAD subscriptions/chosen", Value::Null, &[]).header("etag").unwrap()
    );
    let renamed =
        at_once("PATCH subscriptions/chosen", &|n| json!({"displayName": n.to_string()}), &[&etag]);
    assert_eq!(
        Vec::from_iter(renamed.iter().map(|own| own.status)),
        [&[200][..], &[412; 15]].concat()
    );
    let before = [
        world.get("subscriptions $B/chosen")["spec"].take(),
        world.list("approvals $A")[0]["spec"].take(),
    ];
    for (method, body) in [
        ("PUT", to("gold", json!({"primaryKey": "another"}))),
        ("PATCH", json!({"state": "rejected"})),
        ("DELETE", Value::Null),
    ] {
        assert_eq!(
            clients[1].send(&format!("{method} subscriptions/chosen"), body, &[&etag]).status,
            412
        );
    }
    assert_eq!(
        [
            world.get("subscriptions $B/chosen")["spec"].take(),
            world.list("approvals $A")[0]["spec"].take()
        ],
        before
    );
    assert_eq!(
        (world.call("/a", "a-chosen-key"), &before[0]["displayName"]),
        (200, &renamed[0].json()["properties"]["displayName"])
    );
}

#[test]
fn each_state_follows_each_other_and_is_enforced_when_the_call_returns() {
    let (world, _pod, client) = start();
    let states = ["active", "submitted", "suspended", "rejected", "cancelled", "expired"];
    for product in ["gold", "vetted"] {
        let made =
            client.expect(201, &format!("PUT subscriptions/{product}"), to(product, json!({})));
        assert_eq!(
            made["properties"]["state"],
            if product == "gold" { "active" } else { "submitted" }
        );
        let key = made["properties"]["primaryKey"].as_str().unwrap();
        let pairs = (0..6).flat_map(|first| (first..6).flat_map(move |second| [first, second]));
        for state in pairs.chain([0]).map(|at| states[at]) {
            let changed = client.expect(
                200,
                &format!("PATCH subscriptions/{product}"),
                json!({"state": state}),
            );
            assert_eq!(
                world.call("/a", key),
                if state == "active" { 200 } else { 401 },
                "{product} {state}"
            );
            assert_eq!(changed["properties"]["state"], state, "{product}");
            assert_eq!(
                client.get(&format!(
                    "subscriptions?$filter=name eq '{product}' and state eq '{state}'"
                ))["count"],
                1
            );
        }
    }
    // A new subscription with an old id has neither the old one's approval nor its keys.
    let [old, _] = client.keys("vetted");
    client.expect(200, "DELETE subscriptions/vetted", Value::Null);
    let again =
        client.expect(201, "PUT subscriptions/vetted", to("vetted", json!({})))["properties"]
            .take();
    assert!(
        again["state"] == "submitted"
            && again["primaryKey"].is_string()
            && again["primaryKey"] != old
    );

    let ban = "subscription: {namespace: $B}, scope: {product: {name: vetted}}, decision: Rejected";
    world.settle(&[resource("Approval", "$A/ban", ban)]);
    let refused = client.expect(409, "PATCH subscriptions/vetted", json!({"state": "active"}));
    assert!(refused["error"]["message"].as_str().unwrap().contains("/ban makes it Rejected"));
}

#[test]
fn a_key_is_set_without_a_failed_call_and_what_is_refused_changes_nothing() {
    let (world, _pod, client) = start();
    world.settle(&[
        known_subscription("$B/s", "product $A/gold", ""),
        known_subscription("$A/other", "product gold", ""),
    ]);
    world.settle(&[subscription("$B/rotating", "product $A/single", "keys: {rotateEvery: 30d}")]);
    let gateway = world.gateways[0].port("http");
    let load = Load::start(move || {
        assert_eq!(get(gateway, "/a?subscription-key=s-key-2", &[]).status, 200)
    });
    let unchanged = |status, id: &str, body: Value, words: &str| {
        let state = || {
            (
                world.get(&format!("subscriptions $B/{id}"))["spec"].take(),
                world.list("secrets $B").len(),
            )
        };
        let before = state();
        let error = client.expect(status, &format!("PUT subscriptions/{id}"), body).to_string();
        assert!(error.contains(words) && !error.contains("-key-"), "{error}");
        until("it is as it was", || state() == before);
    };
    unchanged(409, "s", to("gold", json!({"primaryKey": "other-key-1"})), "in use");
    unchanged(400, "s", to("gold", json!({"primaryKey": "s-key-2"})), "a key of its own");
    unchanged(400, "s", to("silver", json!({})), "has no Product with this id");
    unchanged(400, "second", to("single", json!({"primaryKey": "new-key-1"})), "limit reached");
    unchanged(
        400,
        "everything",
        json!({"scope": "/apis", "displayName": "All"}),
        "only in admin namespaces",
    );

    for _ in 0..2 {
        let set = client.expect(200, "PATCH subscriptions/s", json!({"primaryKey": "new-key-1"}));
        assert_eq!(
            [&set["properties"]["primaryKey"], &set["properties"]["secondaryKey"]],
            ["new-key-1", "s-key-2"]
        );
        assert_eq!(["s-key-1", "new-key-1"].map(|key| world.call("/a", key)), [401, 200]);
    }
    client.expect(204, "POST subscriptions/s/regeneratePrimaryKey", Value::Null);
    assert_eq!(world.call("/a", "new-key-1"), 401);
    unchanged(409, "s", to("gold", json!({"primaryKey": "new-key-1"})), "regenerated");
    unchanged(409, "third", to("gold", json!({"secondaryKey": "new-key-1"})), "regenerated");
    load.pass(10);
    drop(load);
    unchanged(400, "s", to("single", json!({})), "limit reached");
    assert_eq!(world.call("/a", "s-key-2"), 200);

    client.expect(
        200,
        "PATCH subscriptions/rotating",
        json!({"primaryKey": "r1", "secondaryKey": "r2"}),
    );
    assert_eq!(
        world.get("subscriptions $B/rotating")["spec"]["keys"],
        json!({"rotateEvery": "30d"})
    );
    assert_eq!(client.keys("rotating"), ["r1", "r2"]);
}

#[test]
fn a_change_that_a_gateway_lacks_gets_504_and_is_seen_through() {
    let (world, _pod, patient) = start();
    let upgrade =
        "upgrade keygate charts/keygate -n $SYS --reuse-values --set management.timeoutSeconds=2";
    world.plane.helm(&world.fill(upgrade)).run().ok();
    let hasty = world.release.pod("management");
    let hasty =
        Management { origin: format!("https://{}", hasty.port("https")), ..patient.clone() };
    patient.expect(201, "PUT subscriptions/s", to("gold", json!({})));
    world.gateways[1].process.signal(Signal::STOP);
    let late = hasty.send("PATCH subscriptions/s", json!({"primaryKey": "late-key"}), &[]);
    world.gateways[1].process.signal(Signal::CONT);
    assert_eq!((late.status, &late.json()["error"]["code"]), (504, &json!("GatewayTimeout")));
    world.comes_to("/a", "late-key", 200);
    until("the temporary Secret is gone", || world.list("secrets $B").len() == 1);
    assert_eq!(
        (&patient.keys("s")[0], &world.get("subscriptions $B/s")["spec"]["keys"]["from"]),
        (&"late-key".into(), &Value::Null)
    );
}

#[test]
fn an_imported_subscription_answers_to_its_azure_id_and_to_no_other() {
    let (world, _pod, client) = start();
    let folder = tempfile::tempdir().unwrap();
    let mut list: Value = serde_json::from_slice(
        &std::fs::read(checkout("examples/azure/subscriptions.json")).unwrap(),
    )
    .unwrap();
    let listed = if list.is_array() { &mut list } else { &mut list["value"] };
    let first = listed
        .as_array_mut()
        .unwrap()
        .iter_mut()
        .find(|own| {
            own["properties"]["state"] == "active"
                && own["properties"]["scope"].as_str().unwrap().contains("/products/")
        })
        .unwrap();
    (first["name"], first["id"]) = ("Contoso App".into(), "/subscriptions/Contoso App".into());
    let azure = first["properties"].clone();
    std::fs::write(folder.path().join("list.json"), list.to_string()).unwrap();
    let words = world.fill("--subscriptions list.json --output out/manifests --secrets-output out/secrets --namespace $B --keygate-namespace $SYS");
    keygate()
        .current_dir(&folder)
        .words("import azure")
        .arg(checkout("examples/azure/export"))
        .words(&words)
        .run()
        .ok();
    world.kubectl("apply -R -f").arg(folder.path().join("out")).run();
    world.shows("subscriptions $B/contoso-app", "Active");

    let client = Management { group: client.service.clone(), ..client };
    until("it is known", || {
        client.send("GET subscriptions/Contoso App", Value::Null, &[]).status == 200
    });
    let (found, product) = (
        client.get("subscriptions/Contoso App"),
        azure["scope"].as_str().unwrap().rsplit('/').next().unwrap(),
    );
    assert_eq!(found["properties"]["scope"], format!("{}/products/{product}", client.prefix()));
    assert_eq!(
        client.keys("Contoso App"),
        [&azure["primaryKey"], &azure["secondaryKey"]].map(|key| key.as_str().unwrap())
    );
    client.expect(404, "GET subscriptions/contoso-app", Value::Null);
    client.expect(201, "PUT subscriptions/contoso-app", to(product, json!({"state": "suspended"})));
    client.expect(204, "POST subscriptions/Contoso App/regeneratePrimaryKey", Value::Null);
    let [primary, secondary] = client.keys("Contoso App");
    assert!(primary != azure["primaryKey"] && secondary == azure["secondaryKey"]);
    assert_eq!(client.get("subscriptions/Contoso App")["properties"]["state"], "active");

    // A sync brings the revoked key back, and regenerating once more mends that.
    world.kubectl("apply -R -f").arg(folder.path().join("out")).run();
    assert!(world.stalls("subscriptions $B/contoso-app", "KeyConflict").contains("keys.from"));
    client.expect(204, "POST subscriptions/Contoso App/regeneratePrimaryKey", Value::Null);
    let [newest, kept] = client.keys("Contoso App");
    assert!(newest != primary && newest != azure["primaryKey"] && kept == secondary);
    assert_eq!(client.get("subscriptions/Contoso App")["properties"]["state"], "active");

    let twin = with_metadata(
        &subscription("$B/twin", "product $A/gold", ""),
        "annotations: {keygate.dev/azure-id: Contoso App}",
    );
    world.settle(&[twin]);
    until("it is ambiguous", || {
        client.send("GET subscriptions/Contoso App", Value::Null, &[]).status == 409
    });
}
