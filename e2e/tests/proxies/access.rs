//! The access table, whichever proxy takes the call.

use keygate_e2e::manifest::{api, key_header, product, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Asker, OtherProxy, Run, get};
use serde_json::json;

const MISSING: &str = r#"{ "statusCode": 401, "message": "Access denied due to missing subscription key. Make sure to include subscription key when making requests to an API." }"#;
const INVALID: &str = r#"{ "statusCode": 401, "message": "Access denied due to invalid subscription key. Make sure to provide a valid key for an active subscription." }"#;

pub(crate) fn every_row_holds_for_every_kind_of_key_through(asker: Asker) {
    every_row_holds_for_every_kind_of_key(Some(asker));
}

/// With no `asker`, keygate forwards the calls itself.
pub(crate) fn every_row_holds_for_every_kind_of_key(asker: Option<Asker>) {
    let authz = json!({"enabled": true, "clients": [{"podSelector": {}}]});
    let world = World::on(&SHARED, 1, json!({"gateway": {"authz": authz}}));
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

    let (gateway, route) = (&world.gateways[0], world.fill("$A/*"));
    let proxy = asker
        .map(|own| OtherProxy::start(own, &route, gateway.port("authz"), world.backend.address));
    let address = proxy.as_ref().map_or(gateway.port("http"), |own| own.address);
    for (name, open, required, header, query) in &rows {
        let status = world.get(&format!("apis $A/{name}"))["status"].take();
        assert_eq!(status["access"], if *open || !required { "Open" } else { "KeyRequired" });
        let check = |line: &[&str], query: &str, expected: Result<[Option<&str>; 2], &str>| {
            let response = get(address, &format!("/{name}/x{query}"), line);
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
            // No tenant's backend may get an all-APIs key, and not every proxy can take it off.
            let would_leak = subscription.is_some_and(|name| name.contains("/all-"))
                && match asker {
                    None | Some(Asker::EnvoyGrpc) => false,
                    Some(Asker::EnvoyHttp) => line.is_empty(),
                    Some(Asker::Nginx | Asker::Traefik) => line.is_empty() || *header == "X-Key",
                };
            if would_leak {
                return assert!(
                    response.status >= 500 && world.backend.take().is_empty(),
                    "{case}"
                );
            }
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
        // Over HTTP, Envoy joins a header's lines into one.
        let twice = if asker == Some(Asker::EnvoyHttp) { Err(INVALID) } else { admitted };
        check(&[&line(&right), &line(&right)], "", twice);
        check(&[&line(&right), &line(&also_right)], "", Err(INVALID));
        check(&[], &format!("?{query}={right}&{query}={also_right}"), Err(INVALID));
        if *query == "k" {
            check(&[&key_header(&right)], &format!("?subscription-key={right}"), keyless);
        }
    }
}
