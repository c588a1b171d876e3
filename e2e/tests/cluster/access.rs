use keygate_e2e::manifest::{api, key_header, product, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Connection, Run, get};
use serde_json::json;

const MISSING: &str = r#"{ "statusCode": 401, "message": "Access denied due to missing subscription key. Make sure to include subscription key when making requests to an API." }"#;
const INVALID: &str = r#"{ "statusCode": 401, "message": "Access denied due to invalid subscription key. Make sure to provide a valid key for an active subscription." }"#;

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
fn every_row_of_the_access_table_holds_for_every_kind_of_key() {
    let world = World::new();
    let mut rows = Vec::new();
    for (open, required) in [(false, true), (false, false), (true, true), (true, false)] {
        for (header, query) in [("Ocp-Apim-Subscription-Key", "subscription-key"), ("X-Key", "k")] {
            rows.push((format!("api-{}", rows.len()), open, required, header, query));
        }
    }
    let names = |open_only: bool| {
        let chosen =
            rows.iter().filter(|row| row.1 || !open_only).map(|row| format!("{{name: {}}}", row.0));
        chosen.collect::<Vec<_>>().join(", ")
    };
    let mut manifests = vec![
        api("$A/elsewhere", ""),
        product("$A/other", "apis: [{name: elsewhere}]"),
        product("$A/paid", &format!("apis: [{}]", names(false))),
        product("$A/open", &format!("subscriptionRequired: false, apis: [{}]", names(true))),
        subscription("$A/product", "product paid", ""),
        subscription("$ADMIN/all-apis", "allApis", ""),
        subscription("$A/other-product", "product other", ""),
        subscription("$A/other-api", "api elsewhere", ""),
        subscription("$A/suspended", "product paid", "state: Suspended"),
        subscription("$A/cancelled", "product paid", "state: Cancelled"),
        subscription("$A/deleted", "product paid", ""),
    ];
    for (name, _, required, header, query) in &rows {
        let names = format!("subscriptionKeyParameterNames: {{header: {header}, query: {query}}}");
        let names = if *query == "k" { &names } else { "" };
        manifests.push(api(
            &format!("$A/{name}"),
            &format!("subscriptionRequired: {required}, {names}"),
        ));
        manifests.push(subscription(&format!("$A/{name}"), &format!("api {name}"), ""));
    }
    world.settle(&manifests);
    world.shows("subscriptions $SYS/all-access", "Active");
    let deleted = world.keys("$A/deleted");
    world.kubectl("-n $A delete kgsub deleted").run().ok();
    world.comes_to("/api-0", &deleted[0], 401);
    world.backend.take();

    let mut connection = Connection::open(world.gateways[0].port("http"));
    for (name, open, required, header, query) in &rows {
        let status = world.get(&format!("apis $A/{name}"))["status"].take();
        assert_eq!(status["access"], if *open || !required { "Open" } else { "KeyRequired" });
        let mut check = |line: &[&str], query: &str, expected: Result<[Option<&str>; 2], &str>| {
            let response = connection.call("GET", &format!("/{name}/x{query}"), line, "");
            let case = format!("{name} {line:?} {query}: {response:?}");
            let Ok([subscription, product]) = expected else {
                let challenge = format!(
                    r#"AzureApiManagementKey realm="http://gateway.test/{name}",name="{header}",type="header""#
                );
                assert_eq!(
                    (response.status, Some(response.body.as_str())),
                    (401, expected.err()),
                    "{case}"
                );
                assert_eq!(response.header("www-authenticate"), Some(challenge));
                assert_eq!(response.header("content-type").unwrap(), "application/json");
                return assert!(world.backend.take().is_empty(), "{case}");
            };
            assert_eq!((response.status, response.body.as_str()), (200, "backend"), "{case}");
            let seen = world.backend.only();
            let told = ["api", "subscription", "product"]
                .map(|what| seen.headers.get(&format!("x-keygate-{what}")).cloned());
            let api = format!("$A/{name}");
            assert_eq!(
                told,
                [Some(api.as_str()), subscription, product].map(|n| n.map(|n| world.fill(n))),
                "{case}"
            );
        };

        let own = format!("$A/{name}");
        let in_scope = [
            ("$A/product", Some("$A/paid")),
            (&own, None),
            ("$ADMIN/all-apis", None),
            ("$SYS/all-access", None),
        ];
        let mut cases: Vec<_> =
            in_scope.iter().map(|(s, product)| (world.keys(s), Ok([Some(*s), *product]))).collect();
        let others = ["other-product", "other-api", "suspended", "cancelled"]
            .map(|s| world.keys(&format!("$A/{s}")));
        let unknown_and_empty = ["0123456789abcdef0123456789abcdef", "", ""].map(String::from);
        cases.extend(
            others
                .into_iter()
                .chain([deleted.clone(), unknown_and_empty])
                .map(|keys| (keys, Err(INVALID))),
        );
        for ([primary, secondary, _], expected) in cases {
            for key in [primary, secondary] {
                check(&[&format!("{header}: {key}")], "", expected);
                check(&[], &format!("?a=b&{query}={key}"), expected);
            }
        }
        let keyless = match (open, required) {
            (true, _) => Ok([None, Some("$A/open")]),
            (false, false) => Ok([None, None]),
            (false, true) => Err(MISSING),
        };
        check(&[], "", keyless);

        let ([right, also_right, _], admitted) = (world.keys(&own), Ok([Some(own.as_str()), None]));
        let line = |key: &str| format!("{header}: {key}");
        check(&[&line("wrong")], &format!("?{query}={right}"), Err(INVALID));
        check(&[&line("")], &format!("?{query}={right}"), Err(INVALID));
        check(&[&line(&right)], &format!("?{query}=wrong"), admitted);
        check(&[&line(&right), &line(&right)], "", admitted);
        check(&[&line(&right), &line(&also_right)], "", Err(INVALID));
        check(&[], &format!("?{query}={right}&{query}={also_right}"), Err(INVALID));
        if *query == "k" {
            check(&[&key_header(&right)], &format!("?subscription-key={right}"), keyless);
        }
    }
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
