use keygate_e2e::manifest::{api, product, resource, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Run, keygate};
use serde_json::Value;

#[test]
fn check_and_the_api_server_agree_and_both_name_the_field() {
    let mut disagreements = Vec::new();
    for case in include_str!("../manifests.txt").lines().filter(|line| !line.starts_with('#')) {
        let [field, kind, spec] = case.splitn(3, '|').map(str::trim).collect::<Vec<_>>()[..] else {
            panic!("{case}")
        };
        let manifest = match kind {
            "Api" => api("keygate-system/x", spec).replace("$BACKEND", "backend"),
            _ => resource(kind.trim_start_matches("bare "), "keygate-system/x", spec),
        };
        let server = SHARED
            .kubectl("create --dry-run=server -f -")
            .feed(manifest.replace("keygate-system", "default"));
        let check = keygate().words("check --allow-missing -").feed(&manifest);
        let agrees = match field {
            "ok" => (server.code, check.code) == (0, 0),
            _ => {
                (server.code, check.code) == (1, 1)
                    && server.err.contains(field)
                    && check.out.contains(&format!(": {field}"))
            }
        };
        if !agrees {
            disagreements.push(format!("{case}\n  kubectl: {}  check: {}", server.err, check.out));
        }
    }
    assert!(disagreements.is_empty(), "{}", disagreements.join("\n"));
}

#[test]
fn every_list_and_string_has_a_bound_and_every_field_an_explanation() {
    fn walk(schema: &Value, at: &str) {
        // No rule looks inside any JSON, and the size of an entry bounds it.
        if schema["x-kubernetes-preserve-unknown-fields"] == true {
            return;
        }
        let is_bounded = match schema["type"].as_str().unwrap() {
            "string" => schema["maxLength"].is_number() || schema["enum"].is_array(),
            "array" => schema["maxItems"].is_number(),
            _ => schema["additionalProperties"].is_null() || schema["maxProperties"].is_number(),
        };
        assert!(is_bounded, "{at} has no bound");
        for (name, field) in schema["properties"].as_object().into_iter().flatten() {
            assert!(field["description"].is_string(), "{at}.{name} has no description");
            walk(field, &format!("{at}.{name}"));
        }
        ["items", "additionalProperties"]
            .iter()
            .filter_map(|part| schema.get(part))
            .for_each(|part| walk(part, at));
    }
    for plural in ["apis", "products", "subscriptions", "approvals"] {
        let definition =
            SHARED.kubectl(&format!("get crd {plural}.keygate.dev -o json")).run().json();
        walk(&definition["spec"]["versions"][0]["schema"]["openAPIV3Schema"], plural);
    }
    assert!(
        SHARED
            .kubectl("explain kgsub.spec.keys.rotateEvery")
            .run()
            .ok()
            .contains("How often to replace")
    );
}

#[test]
fn an_object_that_cannot_work_fails_closed_and_alone() {
    let world = World::new();
    let bad_range = "policies: {inbound: [{ipFilter: {action: Forbid, addresses: ['1::2::3']}}]}";
    let same_calls = "operations: [{name: a, method: GET, urlTemplate: '/{a}'}, {name: b, method: GET, urlTemplate: '/{b}/'}]";
    world.settle(&[
        api("$A/a", "subscriptionRequired: false"),
        subscription("$A/good", "api a", ""),
    ]);
    for (spec, field) in [
        (bad_range, "spec.policies.inbound[0].ipFilter.addresses[0]: "),
        (same_calls, "spec.operations[1].urlTemplate: "),
        ("serviceUrl: 'http://backend:99999'", "spec.serviceUrl: "),
        ("serviceUrl: 'https://backend', backend: {caBundle: junk}", "spec.backend.caBundle: "),
    ] {
        world.apply(&[api(
            "$A/broken",
            &format!("path: a/broken, subscriptionRequired: false, {spec}"),
        )]);
        assert!(world.stalls("apis $A/broken", "InvalidSpec").starts_with(field));
        assert_eq!([world.call("/a/broken/x", ""), world.call("/a/x", "")], [503, 200]);
    }

    let open = format!("subscriptionRequired: false, apis: [{{name: a}}], {bad_range}");
    world.apply(&[product("$A/broken", &open), subscription("$A/member", "product broken", "")]);
    world.stalls("products $A/broken", "InvalidSpec");
    world.shows("subscriptions $A/member", "Active");
    let keys = [String::new(), world.key("$A/member"), world.key("$A/good")];
    assert_eq!(keys.map(|key| world.call("/a", &key)), [503, 503, 200]);

    world.settle(&[subscription("$A/odd", "api a", "")]);
    for time in ["2999-01-01T00:00:00+25:00", "2999-01-01T00:00:00,5Z"] {
        world.apply(&[subscription("$A/odd", "api a", &format!("expiresAt: '{time}'"))]);
        assert!(
            world.stalls("subscriptions $A/odd", "InvalidSpec").starts_with("spec.expiresAt: ")
        );
        assert_eq!(
            ["$A/odd", "$A/good"].map(|name| world.call("/a", &world.key(name))),
            [401, 200]
        );
    }
}

#[test]
fn an_operator_with_broken_global_policies_does_not_start() {
    let file = SHARED.path("broken-policies.yaml");
    for (text, complaint) in [
        ("inbound: [{ipFiltre: {}}]", "did you mean ipFilter?"),
        (
            "inbound: [{ipFilter: {action: Allow, addresses: ['1::2::3']}}]",
            "inbound[0].ipFilter.addresses[0]",
        ),
        ("", "{} for no policies"),
    ] {
        std::fs::write(&file, text).unwrap();
        let ended = SHARED
            .aim(keygate(), "operator --admin-listen=127.0.0.1:0 --global-policies")
            .arg(&file)
            .run();
        assert!(ended.code == 1 && ended.err.contains(complaint), "{ended:?}");
    }
}

#[test]
fn check_warns_of_just_the_objects_that_need_a_server_side_apply() {
    let world = World::new();
    for (operations, is_too_large) in [(240, false), (260, true)] {
        let one =
            |n| format!("{{name: o{n}, method: GET, urlTemplate: /{n}/{}}}", "x".repeat(1000));
        let all: Vec<_> = (0..operations).map(one).collect();
        let manifest = world.fill(&api("$A/large", &format!("operations: [{}]", all.join(", "))));
        let warns = keygate().words("check -").feed(&manifest).ok().contains("--server-side");
        let is_refused = world.kubectl("apply -f -").feed(&manifest).code != 0;
        assert_eq!([warns, is_refused], [is_too_large; 2], "{operations}");
        world.kubectl("apply --server-side --force-conflicts -f -").feed(&manifest).ok();
    }
}
