//! Today's operator, with objects that a released gateway cannot read.

use std::collections::BTreeSet;

use keygate_e2e::manifest::{api, product, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{Authority, Released, checkout, get, until};
use serde_json::{Value, json};

const TOO_NEW: &str = "policies: {outbound: [{setStatus: {status: 202}}]}";

fn add_old_gateway(world: &mut World, version: Released) {
    world.gateways.push(world.release.released_pod(version, "gateway"));
}

fn remove_old_gateway(world: &mut World) {
    world.gateways.pop().unwrap().process.stop();
}

/// `Ready` on the suspended subscription means that every gateway refuses it.
fn revocation_reaches_every_gateway(world: &World, name: &str) {
    world.settle(&[subscription(name, "api plain", "")]);
    assert_eq!(world.call("/plain", &world.key(name)), 200);
    world.settle(&[subscription(name, "api plain", "state: Suspended")]);
    assert_eq!(world.call("/plain", &world.key(name)), 401);
}

#[test]
fn an_object_that_a_gateway_cannot_read_is_closed_alone_until_that_gateway_has_gone() {
    let mut world = World::new();
    add_old_gateway(&mut world, Released::SECOND);
    let logs = "policies: {inbound: [{setLogField: {name: a, expression: api}}]}";
    world.settle(&[api("$A/plain", "")]);
    world.apply(&[
        api("$B/new", &format!("subscriptionRequired: false, {TOO_NEW}")),
        api("$B/deep", &format!("operations: [{{name: o, method: GET, urlTemplate: /, {logs}}}]")),
        product("$A/new", &format!("apis: [{{name: plain}}], {TOO_NEW}")),
        subscription("$A/member", "product new", ""),
    ]);
    for (object, field) in [
        ("apis $B/new", "spec.policies.outbound[0].setStatus: "),
        ("apis $B/deep", "spec.operations[0].policies.inbound[0].setLogField: "),
        ("products $A/new", "spec.policies.outbound[0].setStatus: "),
    ] {
        let status = world.shows(object, "GatewayTooOld");
        let message = status["conditions"][0]["message"].as_str().unwrap();
        assert!(message.starts_with(field), "{message}");
    }
    revocation_reaches_every_gateway(&world, "$A/first");
    world.shows("subscriptions $A/member", "Active");
    let statuses =
        |world: &World| [world.call("/new", ""), world.call("/plain", &world.key("$A/member"))];
    assert_eq!(statuses(&world), [503, 503]);

    remove_old_gateway(&mut world);
    for object in ["apis $B/new", "apis $B/deep", "products $A/new"] {
        world.shows(object, "Enforced");
    }
    assert_eq!(statuses(&world), [202, 202]);

    // In a rollback, the old gateway starts on a snapshot that it cannot read.
    add_old_gateway(&mut world, Released::SECOND);
    world.shows("apis $B/new", "GatewayTooOld");
    revocation_reaches_every_gateway(&world, "$A/second");
    assert_eq!(statuses(&world), [503, 503]);
}

#[test]
fn the_last_readable_global_policies_stay_and_revocations_go_on() {
    let mark = |value| json!({"setHeader": {"name": "X-Global", "values": [value]}});
    let mut world = World::on(&SHARED, 1, json!({"globalPolicies": {"outbound": [mark("old")]}}));
    add_old_gateway(&mut world, Released::SECOND);
    world.settle(&[api("$A/plain", ""), api("$A/open", "subscriptionRequired: false")]);
    let marks = |world: &World| -> Vec<_> {
        let mark_on = |port| get(port, "/open", &[]).header("x-global").unwrap_or_default();
        world.gateways.iter().map(|gateway| mark_on(gateway.port("http"))).collect()
    };
    let held_back =
        |world: &World| world.operator.metric("keygate_operator_global_policies_held_back");
    assert_eq!(held_back(&world), 0.0);

    let wanted = json!({"outbound": [mark("new"), {"setStatus": {"status": 202}}]});
    world.operator.process.stop();
    world.patch(
        "configmaps $SYS/keygate-global-policies",
        json!({"data": {"policies.yaml": wanted.to_string()}}),
    );
    world.operator = world.release.pod("operator");

    let event = world.event("$SYS/keygate-config", "GatewayTooOld");
    assert!(event.starts_with("globalPolicies.outbound[1].setStatus: "), "{event}");
    revocation_reaches_every_gateway(&world, "$A/first");
    assert_eq!((marks(&world), held_back(&world)), (vec!["old".into(); 2], 1.0));

    remove_old_gateway(&mut world);
    world.comes_to("/open", "", 202);
    until("the alert has ended", || held_back(&world) == 0.0);
    assert_eq!(marks(&world), ["new"]);

    // An operator that has restarted since still knows what the old gateway can read.
    world.operator.restart();
    add_old_gateway(&mut world, Released::SECOND);
    revocation_reaches_every_gateway(&world, "$A/second");
    assert_eq!(marks(&world), ["old"; 2]);
}

/// The topmost fields of `schema` that `released` lacks, such as `policies.onError`.
fn new_fields(schema: &Value, released: &Value, at: &str) -> BTreeSet<String> {
    let [schema, released] = [schema, released].map(|list| list.get("items").unwrap_or(list));
    let fields = schema["properties"].as_object().into_iter().flatten();
    let new = fields.flat_map(|(name, field)| match released["properties"].get(name) {
        Some(known) => new_fields(field, known, &format!("{at}{name}.")),
        None => [format!("{at}{name}").replace("operations.policies", "policies")].into(),
    });
    new.collect()
}

/// A field that is added with no feature level would stop an old gateway's revocations.
#[test]
fn every_field_and_all_syntax_that_the_release_lacks_is_kept_from_it() {
    let one = |list: &str, policy: &str| format!("policies: {{{list}: [{policy}]}}");
    let (body, log) = ("setBody: {body: a}", "setLogField: {name: a, expression: api}");
    let own = |fields: &str| format!("serviceUrl: 'https://a', backend: {{{fields}}}");
    let named = |fields: &str| {
        format!(
            "serviceUrl: 'https://a', backends: [{{name: b, serviceUrl: 'https://b', {fields}}}]"
        )
    };
    let oauth2 = |fields| format!("credentials: {{oauth2: {{tokenUrl: 'https://c', {fields}}}}}");
    let federated = oauth2("federated: {serviceAccountName: a, clientId: b, audience: c}");
    let parameters = oauth2("secretName: a, parameters: {b: c}");
    let call_out = |list| format!("{}, {}", named(""), one(list, "sendRequest: {backend: b}"));
    let cors = |field| one("inbound", &format!("cors: {{allowedOrigins: ['*'], {field}: true}}"));
    let jwt = |field| {
        one("inbound", &format!("validateJwt: {{openidConfigUrl: 'https://a', {field}: true}}"))
    };
    let fields = [
        (
            "policies.inbound.checkHeader.valuesFrom",
            one("inbound", "checkHeader: {name: a, valuesFrom: {secretName: a, key: b}}"),
        ),
        (
            "policies.inbound.returnResponse.headerExpressions",
            one("inbound", "returnResponse: {headerExpressions: {a: api}}"),
        ),
        ("policies.inbound.convertBody", one("inbound", "convertBody: {to: Xml}")),
        ("policies.inbound.editJson", one("inbound", "editJson: {remove: [/a]}")),
        ("policies.inbound.replaceInBody", one("inbound", "replaceInBody: {from: a, to: b}")),
        ("policies.inbound.validateJson", one("inbound", "validateJson: {schema: {}}")),
        ("policies.outbound.convertBody", one("outbound", "convertBody: {to: Xml}")),
        (
            "policies.outbound.editJson",
            format!("path: e, {}", one("outbound", "editJson: {set: [{path: /a, value: [1]}]}")),
        ),
        ("policies.outbound.replaceInBody", one("outbound", "replaceInBody: {from: a, to: b}")),
        ("policies.outbound.returnResponse", one("outbound", "returnResponse: {}")),
        ("policies.outbound.rewriteBackendUrls", one("outbound", "rewriteBackendUrls: {}")),
        ("policies.outbound.validateJson", one("outbound", "validateJson: {schema: '{}'}")),
        (
            "policies.inbound.validateClientCertificate",
            one(
                "inbound",
                &format!(
                    "validateClientCertificate: {{caBundle: {}}}",
                    json!(Authority::default().pem())
                ),
            ),
        ),
        ("llm", "llm: {format: OpenAI}".into()),
        ("policies.inbound.concurrencyLimit", one("inbound", "concurrencyLimit: {calls: 1}")),
        ("policies.inbound.quota.bytes", one("inbound", "quota: {bytes: 1}")),
        ("policies.inbound.quota.calendar", one("inbound", "quota: {calls: 1, calendar: Day}")),
        ("policies.inbound.quota.cost", one("inbound", "quota: {calls: 1, cost: '1'}")),
        ("policies.inbound.quota.counter", one("inbound", "quota: {calls: 1, counter: a}")),
        ("policies.inbound.quota.reserve", one("inbound", "quota: {bytes: 1, reserve: '1'}")),
        ("policies.inbound.quota.tokens", one("inbound", "quota: {tokens: 1}")),
        (
            "policies.inbound.rateLimit.bytes",
            one("inbound", "rateLimit: {bytes: 1, renewalPeriod: 1s}"),
        ),
        (
            "policies.inbound.rateLimit.cost",
            one("inbound", "rateLimit: {calls: 1, cost: '1', renewalPeriod: 1s}"),
        ),
        (
            "policies.inbound.rateLimit.counter",
            one("inbound", "rateLimit: {calls: 1, counter: a, renewalPeriod: 1s}"),
        ),
        (
            "policies.inbound.rateLimit.reserve",
            one("inbound", "rateLimit: {bytes: 1, reserve: '1', renewalPeriod: 1s}"),
        ),
        (
            "policies.inbound.rateLimit.tokens",
            one("inbound", "rateLimit: {tokens: 1, renewalPeriod: 1s}"),
        ),
        (
            "policies.inbound.returnResponse.statusExpression",
            one("inbound", "returnResponse: {statusExpression: '200'}"),
        ),
        ("policies.inbound.cors.firstMatch", cors("firstMatch")),
        ("policies.inbound.cors.forwardPreflights", cors("forwardPreflights")),
        ("policies.inbound.validateJwt.alsoProvidersIssuer", jwt("alsoProvidersIssuer")),
        ("policies.inbound.validateJwt.bearerOptional", jwt("bearerOptional")),
        (
            "policies.inbound.quota.headers",
            one("inbound", "quota: {calls: 1, headers: {limit: A}}"),
        ),
        (
            "policies.inbound.quota.periodStart",
            one(
                "inbound",
                "quota: {calls: 1, renewalPeriod: 1d, periodStart: '2026-01-01T00:00:00Z'}",
            ),
        ),
        (
            "policies.inbound.rateLimit.headers",
            one("inbound", "rateLimit: {calls: 1, renewalPeriod: 1s, headers: {limit: A}}"),
        ),
        ("backend.circuitBreaker", own("circuitBreaker: {}")),
        ("backend.credentials.oauth2.federated", own(&federated)),
        ("backend.credentials.oauth2.parameters", own(&parameters)),
        ("backend.insecureSkipVerify", own("insecureSkipVerify: true")),
        ("backend.retry", own("retry: {}")),
        ("backends.circuitBreaker", named("circuitBreaker: {}")),
        ("backends.credentials.oauth2.federated", named(&federated)),
        ("backends.credentials.oauth2.parameters", named(&parameters)),
        ("backends.insecureSkipVerify", named("insecureSkipVerify: true")),
        ("backends.pool", named("}, {name: p, pool: [{name: b}]")),
        ("backends.retry", named("}, {name: c, serviceUrl: 'https://c', retry: {}")),
        ("maxBodyBytes", "maxBodyBytes: 1".into()),
        ("policies.inbound.cache", one("inbound", "cache: {duration: 1s}")),
        ("policies.inbound.sendRequest", call_out("inbound")),
        ("policies.inbound.setBody", one("inbound", body)),
        ("policies.inbound.setLogField", one("inbound", log)),
        ("policies.onError", one("onError", "setHeader: {name: a, values: [b]}")),
        ("policies.outbound.sendRequest", call_out("outbound")),
        ("policies.outbound.setBody", one("outbound", body)),
        ("policies.outbound.setLogField", one("outbound", log)),
        ("policies.outbound.setStatus", TOO_NEW.into()),
    ];
    let mut new = BTreeSet::new();
    for file in ["apis", "products"].map(|plural| format!("crds/yaml/{plural}.yaml")) {
        let [today, released] = [checkout(&file), Released::SECOND.source(&file)].map(|path| {
            let crd: Value =
                serde_saphyr::from_str(&std::fs::read_to_string(path).unwrap()).unwrap();
            crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"].clone()
        });
        new.extend(new_fields(&today, &released, ""));
    }
    assert_eq!(
        new,
        fields.iter().map(|(field, _)| field.to_string()).collect(),
        "add a sample of each"
    );

    let syntax = [
        "[api]",
        "request.body",
        "request.originalPath",
        "request.rest + request.query",
        "json.encode(1)",
        "tokens.total",
        "optional.of(api).value()",
        "api.matches(\"/{id}\")",
        "api.matches(\"^.{1,256}$\")",
    ];
    let header = |value| format!("setHeader: {{name: a, expression: '{value}'}}");
    let syntax = syntax.map(|value| format!("policies: {{inbound: [{}]}}", header(value)));
    let specs = fields.map(|(_, spec)| spec).into_iter().chain(syntax);
    let apis: Vec<_> =
        specs.enumerate().map(|(n, spec)| api(&format!("$B/new-{n}"), &spec)).collect();
    let mut world = World::on(&SHARED, 1, json!({"operator": {"federatedAudiences": ["c"]}}));
    add_old_gateway(&mut world, Released::SECOND);
    world.settle(&[api("$A/plain", "")]);
    world.apply(&apis);
    (0..apis.len()).for_each(|n| drop(world.shows(&format!("apis $B/new-{n}"), "GatewayTooOld")));
    revocation_reaches_every_gateway(&world, "$A/first");
}
