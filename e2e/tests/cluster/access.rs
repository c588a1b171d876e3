use keygate_e2e::manifest::{api, key_header, product, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Run, get};
use serde_json::json;

#[test]
fn the_quickstart_admits_its_key_until_it_is_suspended() {
    let mut world = World::on(&SHARED, 0, json!({"echo": {"enabled": true}}));
    let echo = world.release.pod("echo");
    let resolve = format!("--resolve=keygate-echo.keygate-system.svc={}", echo.port("http"));
    let gateway = world.release.start_pod("gateway", world.plane.address, &[&resolve]).ready();
    let address = gateway.port("http");
    world.gateways.push(gateway);

    world.kubectl("-n $A apply -f examples/quickstart").run().ok();
    world.kubectl("-n $A wait --for=condition=Ready -f examples/quickstart").run().ok();
    let [primary, secondary, current] = world.keys("$A/demo");
    assert!(primary.len() == 32 && primary.bytes().all(|b| b.is_ascii_hexdigit()));
    assert!(primary != secondary && current == primary);
    let echoed = get(address, "/weather/today?x=1", &[&key_header(&current)]).json();
    assert_eq!((&echoed["path"], &echoed["query"]), (&json!("/v1/today"), &json!("x=1")));
    let table = world.kubectl("-n $A get kgsub").run().ok();
    let words: Vec<_> = table.split_whitespace().take(13).collect();
    assert_eq!(
        words.join(" "),
        "NAME SCOPE STATE READY REASON SECRET AGE demo product/starter Active True Active demo-keys"
    );

    world
        .kubectl(r#"-n $A patch kgsub demo --type=merge -p {"spec":{"state":"Suspended"}}"#)
        .run()
        .ok();
    world.kubectl("-n $A wait --for=condition=Ready kgsub/demo").run().ok();
    assert_eq!(world.call("/weather/today", &current), 401);
    assert_eq!(world.event("$A/demo", "Suspended"), "Now Suspended. Suspended by spec.state");
}

#[test]
fn publishing_never_affects_keys() {
    let world = World::new();
    let offer =
        |published| product("$A/p", &format!("published: {published}, apis: [{{name: a}}]"));
    world.settle(&[api("$A/a", ""), offer(true), subscription("$A/old", "product p", "")]);
    world.settle(&[offer(false), subscription("$A/new", "product p", "")]);
    assert_eq!(["$A/old", "$A/new"].map(|name| world.call("/a", &world.key(name))), [200, 200]);
}

#[test]
fn a_second_open_product_is_refused_until_the_first_lets_go() {
    let world = World::new();
    let open = |name| product(name, "subscriptionRequired: false, apis: [{name: a}]");
    world.settle(&[api("$A/a", ""), product("$A/older", "apis: [{name: a}]")]);
    world.settle(&[open("$A/younger")]);
    world.apply(&[open("$A/older")]);
    assert!(world.stalls("products $A/older", "OpenProductConflict").contains("/younger"));
    let context = || {
        assert_eq!(world.call("/a", ""), 200);
        world.backend.only().headers["x-keygate-product"].clone()
    };
    assert_eq!(context(), world.fill("$A/younger"));
    world.delete("products $A/younger");
    world.shows("products $A/older", "Enforced");
    assert_eq!(context(), world.fill("$A/older"));
}

#[test]
fn policies_run_from_the_widest_scope_and_product_policies_only_in_that_context() {
    let mark = |scope: &str| json!([{"setHeader": {"name": "Via-Policy", "values": [scope], "existsAction": "Append"}}]);
    let both = |scope: &str| json!({"inbound": mark(scope), "outbound": mark(scope)});
    let world = World::on(&SHARED, 1, json!({"globalPolicies": both("global")}));
    let operation =
        format!("{{name: x, method: GET, urlTemplate: /x, policies: {}}}", both("operation"));
    world.settle(&[
        api("$A/a", &format!("operations: [{operation}], policies: {}", both("api"))),
        product("$A/paid", &format!("apis: [{{name: a}}], policies: {}", both("paid"))),
        product(
            "$A/open",
            &format!(
                "subscriptionRequired: false, apis: [{{name: a}}], policies: {}",
                both("open")
            ),
        ),
        subscription("$A/product", "product paid", ""),
        subscription("$A/api", "api a", ""),
        subscription("$ADMIN/all", "allApis", ""),
    ]);
    world.shows("subscriptions $SYS/all-access", "Active");
    for (caller, expected) in [
        (Some("$A/product"), "global, paid, api, operation"),
        (None, "global, open, api, operation"),
        (Some("$A/api"), "global, api, operation"),
        (Some("$ADMIN/all"), "global, api, operation"),
        (Some("$SYS/all-access"), "global, api, operation"),
    ] {
        let header = caller.map(|caller| key_header(&world.key(caller)));
        let response = get(world.gateways[0].port("http"), "/a/x", header.as_deref().as_slice());
        assert_eq!(world.backend.only().header("via-policy"), Some(expected));
        assert_eq!(response.header("via-policy").as_deref(), Some(expected));
    }
}
