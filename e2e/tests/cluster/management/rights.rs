use std::collections::BTreeSet;

use keygate_e2e::manifest::subscription;
use keygate_e2e::world::World;
use keygate_e2e::{Management, Run};
use serde_json::{Value, json};

use super::{start, to};

const REPORT: &str = "GET reports/byApi?$filter=timestamp ge datetime'2026-01-01'";

/// A client whose token has only `verbs` on the Subscriptions in `$B`.
fn with_only(world: &World, client: &Management, verbs: &str) -> Management {
    let name = verbs.replace(',', "-");
    for words in [
        format!("serviceaccount {name}"),
        format!("role {name} --verb={verbs} --resource=subscriptions.keygate.dev"),
        format!("rolebinding {name} --role={name} --serviceaccount=$B:{name}"),
    ] {
        world.kubectl(&format!("-n $B create {words}")).run().ok();
    }
    let limited = Management { token: world.token(&format!("$B {name}")), ..client.clone() };
    keygate_e2e::until("the Role counts", || {
        limited.send("GET subscriptions", Value::Null, &[]).status == 200
    });
    limited
}

#[test]
fn a_token_reaches_only_what_its_roles_allow() {
    let (world, pod, client) = start();
    world.settle(&[subscription("$A/theirs", "product gold", "")]);
    let elsewhere = Management { service: world.fill("$A"), ..client.clone() };
    for (request, body) in [
        ("GET subscriptions", Value::Null),
        ("GET subscriptions/theirs", Value::Null),
        ("GET subscriptions/absent", Value::Null),
        ("GET products/gold/subscriptions", Value::Null),
        ("GET users/u/subscriptions", Value::Null),
        ("POST subscriptions/theirs/listSecrets", Value::Null),
        ("POST subscriptions/theirs/regeneratePrimaryKey", Value::Null),
        ("PUT subscriptions/new", to("gold", json!({}))),
        ("PATCH subscriptions/theirs", json!({"state": "suspended"})),
        ("DELETE subscriptions/theirs", Value::Null),
    ] {
        assert_eq!(elsewhere.expect(403, request, body)["error"]["code"], "AuthorizationFailed");
    }
    let other_group = Management { group: world.fill("$ADMIN"), ..client.clone() };
    for request in [REPORT, "GET products", "GET apis/absent"] {
        other_group.expect(403, request, Value::Null);
    }
    // With the right, it learns only that there is no Redis here.
    client.expect(501, REPORT, Value::Null);
    for token in ["nonsense", ""] {
        let stranger = Management { token: token.into(), ..client.clone() };
        for request in ["GET subscriptions", "GET subscriptions/theirs", "GET products", REPORT] {
            stranger.expect(401, request, Value::Null);
        }
    }

    client.expect(201, "PUT subscriptions/ours", to("gold", json!({})));
    let (keys, writer) = (client.keys("ours"), with_only(&world, &client, "get,list,create,patch"));
    let reader = with_only(&world, &client, "get,list");
    for (client, status, request, body) in [
        (&writer, 200, "PUT subscriptions/ours", to("gold", json!({}))),
        (&writer, 201, "PUT subscriptions/second", to("gold", json!({}))),
        (&writer, 200, "PATCH subscriptions/ours", json!({"stateComment": "c"})),
        (&writer, 403, "POST subscriptions/ours/listSecrets", Value::Null),
        (&writer, 403, "PATCH subscriptions/second", json!({"primaryKey": keys[0]})),
        (&writer, 403, "PUT subscriptions/third", to("vetted", json!({"state": "active"}))),
        (&writer, 403, "DELETE subscriptions/ours", Value::Null),
        (&writer, 403, REPORT, Value::Null),
        (&reader, 200, "GET subscriptions", Value::Null),
        (&reader, 403, "PUT subscriptions/ours", to("gold", json!({}))),
        (&reader, 403, "POST subscriptions/ours/listSecrets", Value::Null),
    ] {
        let text = client.expect(status, request, body).to_string();
        assert!(
            !text.contains("aryKey\"") && !keys.iter().any(|key| text.contains(key)),
            "{request}: {text}"
        );
    }
    assert_eq!((world.list("subscriptions $B").len(), world.call("/a", &keys[0])), (2, 200));

    let rights_of = |account: &str| -> BTreeSet<_> {
        let list = format!("auth can-i --list -n $SYS --as system:serviceaccount:$SYS:{account}");
        let table = world.kubectl(&list).run().ok();
        table.lines().map(|line| Vec::from_iter(line.split_whitespace()).join(" ")).collect()
    };
    // What every ServiceAccount may do depends on the version of Kubernetes.
    let own = Vec::from_iter(&rights_of("keygate-management") - &rights_of("default"));
    assert_eq!(
        own,
        [
            "apis.keygate.dev [] [] [list watch]",
            "approvals.keygate.dev [] [] [list watch]",
            "configmaps [] [] [get]",
            "products.keygate.dev [] [] [list watch]",
            "subscriptions.keygate.dev [] [] [list watch]",
        ]
    );
    assert!(world.plane.writes_by(&world.release.namespace, "keygate-management").is_empty());
    let by_caller = world.plane.writes_by(&world.fill("$B"), "sign-up");
    assert!(
        by_caller.iter().any(|write| write.verb == "create" && write.resource == "subscriptions")
    );
    assert_eq!(pod.metric("keygate_management_requests_total listSecrets 403"), 3.0);
}
