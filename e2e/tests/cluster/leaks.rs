//! A leaked key, a Subscription's history, and what the audit log and a secret scanner see.

use keygate_e2e::manifest::{
    api, known_subscription, product, resource, subscription, with_metadata,
};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{ControlPlane, Output, Run, checkout, fetched, until};
use serde_json::{Value, json};

fn curl_line(key: &str) -> String {
    format!(
        "curl -s -H 'Ocp-Apim-Subscription-Key: {key}' \\\r\n  https://api.example.com/a?city=1\r\n"
    )
}

/// Runs a command on a curl line with `key`, which it must not print.
fn with_key(world: &World, words: &str, key: &str) -> Output {
    let output = world.keygate(words).feed(curl_line(key));
    assert!(!output.out.contains(key) && !output.err.contains(key), "{output:?}");
    output
}

fn changes(world: &World, name: &str) -> Vec<String> {
    let all = world.keygate(&format!("history {name} -o json")).run().json();
    let line = |entry: &Value| {
        ["change", "slot", "by"]
            .map(|field| entry[field].as_str())
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" ")
    };
    all.as_array().unwrap().iter().map(line).collect()
}

#[test]
fn a_key_in_a_curl_line_is_traced_and_revoked_and_the_other_keeps_working() {
    let world = World::on(&SHARED, 3, json!({}));
    world.settle(&[
        api("$A/a", "allowedSubscribers: {from: All}"),
        subscription("$B/made", "api $A/a", "owner: acme"),
        known_subscription("$B/supplied-one", "api $A/a", "owner: acme"),
    ]);
    for name in ["$B/made", "$B/supplied-one"] {
        let [kept, leaked, _] = world.keys(name);
        let expected = json!([{"subscription": world.fill(name), "owner": "acme", "slot": "secondary", "state": "Active"}]);
        assert_eq!(with_key(&world, "whois -o json", &leaked).json(), expected);
        assert!(with_key(&world, "revoke", &leaked).ok().contains("Revoked the secondary key"));
        assert_eq!(
            [&leaked, &kept, &world.keys(name)[1]].map(|key| world.call("/a", key)),
            [401, 200, 200]
        );
        assert!(with_key(&world, "whois", &leaked).ok().contains("regenerated at 2"));
        let again = with_key(&world, "revoke", &leaked);
        assert!(again.code == 1 && again.err.contains("was replaced at"), "{again:?}");
    }
    let unknown = with_key(&world, "whois", "0123456789abcdef0123456789abcdef");
    assert!(
        unknown.code == 1 && unknown.out.is_empty() && unknown.err.contains("No key in this text")
    );
    assert_eq!(with_key(&world, "revoke a-key-as-an-argument", "a-key-as-an-argument").code, 2);

    // A consumer may not read the snapshot, and finds their own keys all the same.
    for words in [
        "role own --verb=get,list,patch --resource=subscriptions.keygate.dev,secrets",
        "rolebinding own --role=own --user=consumer",
    ] {
        world.kubectl(&format!("-n $B create {words}")).run().ok();
    }
    let [leaked, ..] = world.keys("$B/made");
    until("the Role counts", || with_key(&world, "whois -n $B --as consumer", &leaked).code == 0);
    with_key(&world, "revoke -n $B --as consumer", &leaked).ok();
    assert_eq!(world.call("/a", &leaked), 401);
}

#[test]
fn the_last_thirty_two_keys_are_known_however_they_were_replaced() {
    let mut world = World::new();
    world.settle(&[api("$A/a", ""), subscription("$A/s", "api a", "")]);
    let first = world.keys("$A/s");
    world.delete("secrets $A/s-keys");
    until("both are overwritten", || changes(&world, "$A/s").len() == 3);
    assert!(with_key(&world, "whois -n $A", &first[1]).ok().contains("replaced at"));
    let mut replaced = Vec::new();
    for _ in 0..33 {
        replaced.push(world.keys("$A/s")[0].clone());
        world.keygate("regenerate $A/s primary").run().ok();
    }
    for round in 0..52 {
        world.keygate(["suspend $A/s", "resume $A/s"][round % 2]).run().ok();
    }
    let known = |world: &World| {
        world.keygate("whois -o json").feed(replaced.join("\n")).json().as_array().unwrap().len()
    };
    let history = changes(&world, "$A/s");
    assert_eq!((known(&world), history.len(), &history[49][..]), (32, 50, "Resumed"));
    assert_eq!(with_key(&world, "whois", &replaced[0]).code, 1);

    // A restore drops the status, and the Secret still knows.
    world.operator.process.stop();
    let path = world.path("subscriptions $A/s") + "/status";
    world.plane.call("PATCH", &path, json!({"status": null})).unwrap();
    world.operator.restart();
    world.shows("subscriptions $A/s", "Active");
    assert_eq!(known(&world), 32);
}

#[test]
fn a_history_has_each_change_and_no_name_that_a_consumer_could_write() {
    let world = World::new();
    let signed = |manifest: &str, by: &str| {
        let now = jiff::Timestamp::now();
        let names = ["requester-name", "decided-by", "resumed-by"]
            .map(|name| format!("keygate.dev/{name}: {by}"))
            .join(", ");
        let forged = format!(
            "keygate.dev/keys-shown: '{now} {by}', keygate.dev/regenerated-primary: 1 {by}"
        );
        with_metadata(
            manifest,
            &format!(
                "annotations: {{{names}, {forged}, keygate.dev/decided-at: '{now}', keygate.dev/resumed-at: '{now}'}}"
            ),
        )
    };
    world.settle(&[
        api("$A/a", ""),
        product(
            "$A/p",
            "apis: [{name: a}], approvalRequired: true, allowedSubscribers: {from: All}",
        ),
    ]);
    for (namespace, approved) in [("$B", "Approved publisher"), ("$A", "Approved")] {
        let (name, object) = (format!("{namespace}/s"), format!("subscriptions {namespace}/s"));
        world.apply(&[signed(&subscription(&name, "product $A/p", ""), "forger")]);
        world.shows(&object, "AwaitingApproval");
        let spec = format!(
            "subscription: {{namespace: {namespace}, name: s}}, scope: {{product: {{name: p}}}}"
        );
        world.settle(&[signed(
            &resource("Approval", &format!("$A/{namespace}"), &spec),
            "publisher",
        )]);
        world.shows(&object, "Active");
        for words in ["suspend", "resume"]
            .map(|verb| format!("{verb} {name}"))
            .into_iter()
            .chain([format!("regenerate {name} primary")])
        {
            world.keygate(&words).run().ok();
        }
        world.patch(&object, json!({"spec": {"keys": {"rotateEvery": "1s"}}}));
        until("it rotates", || changes(&world, &name).len() > 5);
        world
            .patch(&object, json!({"spec": {"keys": {"rotateEvery": null}, "state": "Cancelled"}}));
        world.shows(&object, "Cancelled");
        let mut history = changes(&world, &name);
        assert_eq!(history[5], "KeyRotated secondary");
        history.retain(|change| !change.starts_with("KeyRotated"));
        assert_eq!(
            history,
            ["Created", approved, "Suspended", "Resumed", "KeyRegenerated primary", "Cancelled"]
        );
    }
    assert!(world.keygate("history $B/s").run().ok().contains("Primary key regenerated"));
    world.idle();
    let writes = world.release.operator_writes().len();
    world.idle();
    assert_eq!(world.release.operator_writes().len(), writes);
}

#[test]
fn the_audit_policy_logs_who_read_or_changed_keys_and_never_a_key() {
    let policy = std::fs::read_to_string(checkout("security/audit-policy.yaml")).unwrap();
    let plane = ControlPlane::with_audit_policy(&policy);
    let world = World::on(&plane, 1, json!({}));
    world.settle(&[
        api("$A/a", "allowedSubscribers: {from: All}"),
        known_subscription("$B/supplied", "api $A/a", ""),
    ]);
    let (_pod, client) = world.start_management();
    client.expect(
        201,
        "PUT subscriptions/s",
        json!({"scope": "/apis/a", "displayName": "S", "primaryKey": "a-chosen-key"}),
    );
    let mut keys = [client.keys("s"), client.keys("supplied")].concat();
    world.keygate("regenerate $B/s secondary").run().ok();
    keys.push(world.keygate("keys $B/s secondary").run().ok().trim().into());
    world.kubectl("get secrets -A -o yaml").run().ok();

    let has = |log: &str, user: &str, verb: &str, resource: &str, name: Value| {
        log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()).find(|event| {
            let object = &event["objectRef"];
            event["user"]["username"] == world.fill(user)
                && event["verb"] == verb
                && object["resource"] == resource
                && object["name"] == name
        })
    };
    let log = until("the last request is logged", || {
        let log = std::fs::read_to_string(plane.path("audit.log")).unwrap();
        has(&log, "admin", "list", "secrets", Value::Null)
            .and(has(&log, "admin", "get", "secrets", json!("s-keys")))
            .map(|_| log)
    });
    assert!(
        has(&log, "system:serviceaccount:$B:sign-up", "get", "secrets", json!("s-keys")).is_some()
    );
    let regenerated = has(&log, "admin", "patch", "subscriptions", json!("s")).unwrap();
    assert_eq!(
        regenerated["requestObject"]["spec"]["keys"],
        json!({"regenerate": {"secondary": 1}})
    );
    for key in keys {
        let encoded = json!(k8s_openapi::ByteString(key.clone().into()));
        assert!(!log.contains(&key) && !log.contains(encoded.as_str().unwrap()));
    }
}

#[test]
fn the_gitleaks_rule_finds_a_key_with_the_prefix() {
    let world = World::on(&SHARED, 1, json!({"operator": {"keyPrefix": "acme_"}}));
    world.settle(&[api("$A/a", ""), subscription("$A/s", "api a", "")]);
    let key = world.key("$A/s");
    let text = format!(
        "{key}\n{}next=%3Fk%3D{key}&a\nacme_0123\nacme_{}\n",
        curl_line(&key),
        "0f".repeat(20)
    );
    let mut gitleaks = std::process::Command::new(fetched("gitleaks"));
    gitleaks.words("stdin --enable-rule keygate-key --report-format json --report-path - --config");
    let scan = gitleaks.arg(checkout("security/gitleaks.toml")).feed(text);
    let findings: Vec<Value> = serde_json::from_str(&scan.out).unwrap();
    assert_eq!(
        (scan.code, Vec::from_iter(findings.iter().map(|own| &own["Secret"]))),
        (1, vec![&json!(key); 3])
    );
}
