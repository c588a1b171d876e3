//! The management API under `dev`, and what it makes of bad input.

use keygate_e2e::manifest::{api, key_header, product, subscription};
use keygate_e2e::{Connection, Dev, Management, Run, free_address, keygate};
use serde_json::{Value, json};

fn start() -> (Dev, Management) {
    let manifests = [
        api("a", "serviceUrl: 'http://a'"),
        product("gold", "apis: [{name: a}]"),
        subscription("filed", "product gold", "owner: u1"),
    ];
    let address = free_address();
    (
        Dev::start(&manifests.concat(), &format!("--echo --management-listen={address}")),
        Management::of_dev(address),
    )
}

fn call(dev: &Dev, key: &str) -> u16 {
    dev.get("/a", &[&key_header(key)]).status
}

#[test]
fn dev_serves_it_and_keeps_what_was_made() {
    let (mut dev, client) = start();
    let properties = json!({"scope": format!("{}/apis/a;rev=1", client.prefix()), "DisplayName": "<Ü>", "primaryKey": "chosen", "allowTracing": true, "plan": {"seats": 3}});
    let made = client.expect(201, "PUT subscriptions/A%2Fb", properties)["properties"].take();
    dev.kill_and_restart();
    let (read, secondary) =
        (client.get("subscriptions/A%2Fb"), made["secondaryKey"].as_str().unwrap());
    let kept =
        ["displayName", "allowTracing", "plan", "primaryKey"].map(|name| &read["properties"][name]);
    assert_eq!(
        (json!(kept), &read["name"]),
        (json!(["<Ü>", true, {"seats": 3}, null]), &json!("A/b"))
    );
    assert_eq!([call(&dev, "chosen"), call(&dev, secondary)], [200, 200]);
    assert!(!std::fs::read_to_string(dev.path("state/portal.json")).unwrap().contains("Secret"));

    client.expect(200, "DELETE subscriptions/A%2Fb", Value::Null);
    client.expect(204, "DELETE subscriptions/A%2Fb", Value::Null);
    client.expect(
        201,
        "PUT subscriptions/A%2Fb",
        json!({"scope": "/apis/a", "displayName": "New"}),
    );
    assert_eq!([call(&dev, "chosen"), call(&dev, secondary)], [401, 401]);

    let [key, _] = client.keys("filed");
    assert!(
        client
            .expect(400, "DELETE subscriptions/filed", Value::Null)
            .to_string()
            .contains("in a manifest file")
    );
    assert_eq!(call(&dev, &key), 200);
    let report = client
        .get("reports/byUser?$filter=timestamp ge datetime'2026-01-01' and userId eq '/users/u1'");
    assert_eq!(report["value"][0]["callCountSuccess"], 1);
    for (filter, count) in [
        ("productId eq 'gold'", 1),
        ("ownerId eq 'u1' or scope eq '/apis/a'", 2),
        (&format!("scope eq '{}/products/gold'", client.prefix()), 1),
        ("userId eq null", 1),
    ] {
        assert_eq!(
            client.get(&format!("subscriptions?$filter={filter}"))["count"],
            count,
            "{filter}"
        );
    }
}

#[test]
fn bad_input_is_refused_with_its_field_and_changes_nothing() {
    let (dev, client) = start();
    for (mut properties, target) in [
        (json!({"scope": null}), "scope"),
        (json!({"scope": "/apis/"}), "scope"),
        (json!({"scope": "gold"}), "scope"),
        (json!({"displayName": "n".repeat(101)}), "displayName"),
        (json!({"displayName": 7}), "displayName"),
        (json!({"ownerId": "/groups/g"}), "ownerId"),
        (json!({"state": "paused"}), "state"),
        (json!({"primaryKey": "hush hush"}), "primaryKey"),
        (json!({"secondaryKey": ""}), "secondaryKey"),
        (json!({"primaryKey": "hush", "secondaryKey": "hush"}), "secondaryKey"),
        (json!({"primary_key": "hush"}), "properties"),
        (json!({"stateComment": "c".repeat(9000)}), "properties"),
        (json!({"allowTracing": "yes"}), "allowTracing"),
        (json!({"expirationDate": "soon"}), "expirationDate"),
        (json!({"expirationDate": "2020-01-01"}), "expirationDate"),
    ] {
        for (name, usual) in [("scope", "/products/gold"), ("displayName", "N")] {
            properties.as_object_mut().unwrap().entry(name).or_insert(usual.into());
        }
        let error = client.expect(400, "PUT subscriptions/s", properties)["error"].take();
        assert!(
            error["details"][0]["target"] == target && !error.to_string().contains("hush"),
            "{error}"
        );
    }
    for (request, status, words) in [
        (
            format!("GET subscriptions?$filter={}name eq ''{}", "(".repeat(500), ")".repeat(500)),
            400,
            "nested",
        ),
        (format!("GET subscriptions?$filter={}", "(".repeat(50_000)), 400, "longer than"),
        ("GET subscriptions?$top=0".into(), 400, "$top"),
        ("GET products?$skip=-1".into(), 400, "$skip"),
        ("GET subscriptions?$skip=18446744073709551615".into(), 200, r#""value":[]"#),
        ("GET reports/byApi".into(), 400, "timestamp ge"),
        ("GET reports/byTime?interval=PT15M".into(), 400, "P1D"),
        ("GET subscriptions/..%2F..%2Fsecrets".into(), 404, "Subscription not found"),
        ("PUT products/gold".into(), 501, "does not serve"),
        ("GET namedValues".into(), 501, "does not serve"),
    ] {
        assert!(
            client.expect(status, &request, Value::Null).to_string().contains(words),
            "{request}"
        );
    }
    client.expect(400, "PUT subscriptions/a:b", json!({"scope": "/apis/a", "displayName": "N"}));
    client.expect(404, "PATCH subscriptions/s", json!({"state": "active"}));
    client.expect(413, "PUT subscriptions/s", json!({"stateComment": "c".repeat(70_000)}));
    assert_eq!(client.send("GET subscriptions", Value::Null, &["Host: rebound.test"]).status, 403);
    let (address, target) =
        (client.origin[7..].parse().unwrap(), client.prefix() + "/subscriptions");
    let mut connection = Connection::open(address);
    connection.send(format!(
        "GET {target} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer a\r\n\r\n"
    ));
    assert_eq!(
        connection.response().unwrap().json()["error"]["code"],
        "MissingApiVersionParameter"
    );
    assert!(
        client.get("subscriptions?$filter=name eq 's'")["count"] == 0
            && !dev.process.log().contains("hush")
    );

    let open = keygate().current_dir(dev.path("")).words("dev manifests.yaml --state-dir=other --listen=127.0.0.1:0 --management-listen=192.0.2.1:1").run();
    assert!(open.code == 1 && open.err.contains("write a loopback address"), "{open:?}");
}
