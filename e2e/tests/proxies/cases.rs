//! What has to hold through every proxy.

use std::io::BufReader;
use std::net::SocketAddr;
use std::time::Duration;

use keygate_e2e::manifest::{api, key_header, known_subscription, product, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{
    Asker, Backend, Connection, Dev, OtherProxy, Response, Run, free_address, get, keygate, until,
};
use rustix::process::Signal;
use serde_json::json;
use socket2::{Domain, Socket, Type};

macro_rules! through {
    ($name:ident, $asker:expr) => {
        $crate::cases::through!($name, $asker,
            access::every_row_holds_for_every_kind_of_key_through
            cases::a_suspension_is_enforced_once_it_is_ready_and_ready_waits_for_these_pods
            cases::limits_and_usage_are_shared_with_proxied_calls
            cases::a_client_cannot_forge_who_it_is
            cases::a_client_cannot_name_another_url_or_address
            cases::only_an_admitted_call_reaches_the_backend
            cases::a_policy_is_applied_whole_or_the_call_is_refused_as_explain_says
            cases::every_call_is_refused_while_keygate_is_down
        );
    };
    ($name:ident, $asker:expr, $($file:ident::$case:ident)+) => {
        mod $name {
            use super::*;

            $(#[test]
            fn $case() {
                $file::$case($asker);
            })+
        }
    };
}
pub(crate) use through;

const KEY: &str = "Ocp-Apim-Subscription-Key: s-key-1";

struct Setup {
    dev: Dev,
    proxy: OtherProxy,
    backend: Backend,
}

impl Setup {
    /// The proxy's one route names `route`.
    fn new(asker: Asker, route: &str, manifests: &[String]) -> Self {
        let (backend, authz) = (Backend::default(), free_address());
        let text = manifests.concat().replace("$BACKEND", &backend.address.to_string());
        let dev = Dev::start(&text, &format!("--authz-listen {authz}"));
        Self { dev, proxy: OtherProxy::start(asker, route, authz, backend.address), backend }
    }

    fn get(&self, target: &str, headers: &[&str]) -> Response {
        self.connect().call("GET", target, headers, "")
    }

    /// From 127.0.0.2, since Envoy reports its own address in place of 127.0.0.1.
    fn connect(&self) -> Connection {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 2], 0)).into()).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        socket.connect(&self.proxy.address.into()).unwrap();
        Connection(BufReader::new(socket.into()))
    }
}

fn with_inbound(name: &str, policies: &str) -> String {
    api(name, &format!("subscriptionRequired: false, policies: {{inbound: [{policies}]}}"))
}

/// Envoy takes an HTTP check's 5xx for a failure, and gives its own status.
fn needs_proxy(asker: Asker) -> u16 {
    if asker == Asker::EnvoyHttp { 503 } else { 500 }
}

pub(crate) fn a_suspension_is_enforced_once_it_is_ready_and_ready_waits_for_these_pods(
    asker: Asker,
) {
    let authz = json!({"enabled": true, "clients": [{"podSelector": {}}]});
    let world = World::on(&SHARED, 1, json!({"gateway": {"authz": authz}}));
    let (gateway, route) = (&world.gateways[0], world.fill("$A/a"));
    let proxy = OtherProxy::start(asker, &route, gateway.port("authz"), world.backend.address);
    let in_state = |state| subscription("$A/s", "api a", &format!("state: {state}"));
    world.settle(&[api("$A/a", ""), in_state("Active")]);
    let status = || get(proxy.address, "/a", &[&key_header(&world.key("$A/s"))]).status;
    for (state, expected) in [("Suspended", 401), ("Active", 200)].repeat(3) {
        world.settle(&[in_state(state)]);
        assert_eq!(status(), expected);
    }

    gateway.process.signal(Signal::STOP);
    world.apply(&[in_state("Suspended")]);
    until("it says that a gateway is behind", || {
        let conditions = world.get("subscriptions $A/s")["status"]["conditions"].take();
        conditions
            .as_array()
            .unwrap()
            .iter()
            .any(|c| c["type"] == "Ready" && c["status"] == "False")
    });
    gateway.process.signal(Signal::CONT);
    world.settle(&[in_state("Suspended")]);
    assert_eq!(status(), 401);
}

pub(crate) fn limits_and_usage_are_shared_with_proxied_calls(asker: Asker) {
    let limits = "{rateLimit: {calls: 4, renewalPeriod: 1h}}, {quota: {calls: 100}}";
    let manifests = [with_inbound("a", limits), known_subscription("s", "api a", "")];
    let setup = Setup::new(asker, "default/a", &manifests);
    let left = |response: Response| {
        assert_eq!(response.status, 200);
        ["x-ratelimit-remaining", "x-quota-remaining"].map(|name| response.header(name))
    };
    for round in 0..2 {
        let counts = |used: u32| [4 - used, 100 - used].map(|left| Some(left.to_string()));
        assert_eq!(left(setup.dev.get("/a/proxied", &[KEY])), counts(2 * round + 1));
        let checked = setup.connect().call("POST", "/a/asked", &[KEY], "text");
        // Traefik gives an admitted client none of a check's headers.
        let expected = if asker == Asker::Traefik { [None, None] } else { counts(2 * round + 2) };
        assert_eq!(left(checked), expected);
    }
    assert_eq!(setup.backend.take().pop().unwrap().body, "text");
    for refused in [setup.get("/a/late.html", &[KEY]), setup.dev.get("/a/proxied", &[KEY])] {
        assert_eq!((refused.status, &refused.json()["statusCode"]), (429, &json!(429)));
        assert_eq!(refused.header("content-type").unwrap(), "application/json");
        assert!(refused.header("retry-after").unwrap().parse::<u32>().unwrap() > 3000);
    }
    assert!(setup.backend.take().is_empty());

    let line = setup.dev.logged("/a/asked");
    let told =
        ["method", "client", "subscription", "outcome", "authz"].map(|own| line[own].clone());
    assert_eq!(json!(told), json!(["POST", "127.0.0.2", "default/s", "admitted", flag(asker)]));
    assert_eq!(setup.dev.logged("/a/late.html")["reason"], "rate_limit");
    assert_eq!(setup.dev.metric("keygate_gateway_subscription_calls_total default/s"), 6.0);
}

fn flag(asker: Asker) -> &'static str {
    ["envoy-grpc", "envoy-http", "nginx", "traefik"][asker as usize]
}

pub(crate) fn a_client_cannot_forge_who_it_is(asker: Asker) {
    let manifests = [
        with_inbound("a", "{setHeader: {name: X-Tenant, expression: '\"of \" + subscription'}}"),
        product("p", "apis: [{name: a}]"),
        known_subscription("s", "product p", "owner: ann"),
    ];
    let setup = Setup::new(asker, "default/a", &manifests);
    let names = ["X-Keygate-Api", "X-Keygate-Product", "X-Keygate-Subscription", "X-Keygate-Owner"];
    let forged = names.iter().chain(&["X-Tenant"]).map(|name| format!("{name}: forged"));
    let forged = Vec::from_iter(forged.flat_map(|line| [line.to_lowercase(), line]));
    let connection = format!("Connection: {}", names.join(", "));
    for (more, expected) in [
        (vec![], [Some("default/a"), None, None, None]),
        (vec![KEY], ["default/a", "default/p", "default/s", "default/ann"].map(Some)),
        (vec![KEY, &connection], ["default/a", "default/p", "default/s", "default/ann"].map(Some)),
    ] {
        let lines = Vec::from_iter(forged.iter().map(String::as_str).chain(more));
        assert_eq!(setup.get("/a", &lines).status, 200);
        let seen = setup.backend.only();
        assert_eq!(names.map(|name| seen.header(&name.to_lowercase())), expected);
        assert_eq!(seen.headers["x-tenant"], format!("of {}", expected[2].unwrap_or("")).trim());
        assert!(!format!("{seen:?}").contains("forged"), "{seen:?}");
    }
    // Each is removed, or its call refused.
    for name in ["X-Keygate-Admin", "X_Keygate_Subscription", "X.Keygate.Owner"] {
        let status = setup.get("/a", &[&format!("{name}: forged")]).status;
        let seen = setup.backend.take();
        assert!(matches!((status, seen.len()), (200, 1) | (400, 0)), "{name}: {status}");
        assert!(!format!("{seen:?}").contains("forged"), "{seen:?}");
    }
}

pub(crate) fn a_client_cannot_name_another_url_or_address(asker: Asker) {
    let open = "subscriptionRequired: false";
    let operations = "operations: [{name: read, method: GET, urlTemplate: '/*'}]";
    let manifests = [
        api("locked", ""),
        api("open", open),
        api("reads", &format!("{open}, {operations}")),
        api("hosted", &format!("{open}, hosts: [open.test], path: locked")),
        api("tenant/claimed", open),
        with_inbound("inside", "{ipFilter: {action: Allow, addresses: [192.0.2.1]}}"),
        with_inbound("local", "{ipFilter: {action: Allow, addresses: [127.0.0.2]}}"),
    ];
    let setup = Setup::new(asker, "default/*", &manifests);
    let lies = [
        "X-Original-URI: /open",
        "X-Original-URL: http://open.test/open",
        "X-Original-Method: GET",
        "X-Forwarded-Uri: /open",
        "X-Forwarded-Method: GET",
        "X-Forwarded-Host: open.test",
        "X-Envoy-Original-Path: /open",
        "X-Forwarded-For: 192.0.2.1",
        "X-Real-IP: 192.0.2.1",
        "Forwarded: for=192.0.2.1;host=open.test",
    ];
    let call = |method, target| {
        let response = setup.connect().call(method, target, &lies, "");
        (response.status, Vec::from_iter(setup.backend.take().into_iter().map(|own| own.target)))
    };
    for target in ["/open/x", "/local", "/open/a%2Fb?q=../a"] {
        assert_eq!(call("GET", target).0, 200, "{target}");
    }
    for (method, target, status) in [
        ("GET", "/locked", 401),
        ("DELETE", "/reads/x", 404),
        ("GET", "/inside", 403),
        ("GET", "/claimed", 404),
        ("GET", "/nothing", 404),
    ] {
        assert_eq!(call(method, target), (status, Vec::new()), "{target}");
    }
    let claimed = setup.dev.logged("/claimed");
    assert_eq!(claimed["reason"], "other_api");
    assert!(claimed["error"].as_str().unwrap().starts_with("the path is Api "), "{claimed}");
    // Traefik cleans a path before it asks, and forwards the clean one.
    for target in [
        "/open/../locked",
        "/locked/../open",
        "/locked/%2e%2e/open",
        "/open/..%2Flocked",
        "/open/..;/locked",
        "//open/x",
        "/%6fpen/x",
        "/open/x#/../../locked",
        "/../../nginx/default/open/open",
    ] {
        let (status, seen) = call("GET", target);
        let is_clean = |sent: &String| sent.starts_with("/open") && !sent.contains("..");
        let is_cleaned = asker == Asker::Traefik && seen.iter().all(is_clean);
        assert!(status >= 400 && seen.is_empty() || is_cleaned, "{target}: {status} {seen:?}");
    }

    let narrow = Setup::new(asker, "default/locked", &manifests);
    assert_eq!([narrow.get("/open", &[]).status, narrow.get("/locked", &[]).status], [404, 401]);
    assert!(narrow.backend.take().is_empty());
}

pub(crate) fn only_an_admitted_call_reaches_the_backend(asker: Asker) {
    let on_error = |name, policy| api(name, &format!("policies: {{onError: [{policy}]}}"));
    let manifests = [
        with_inbound("mock", "{returnResponse: {body: mocked}}"),
        with_inbound("empty", "{returnResponse: {status: 204}}"),
        with_inbound("gone", "{returnResponse: {status: 404, body: Use v2.}}"),
        on_error("soft", "{setStatus: {status: 200}}"),
        on_error("softer", "{returnResponse: {status: 202}}"),
        on_error("worded", "{setBody: {body: Sign up first.}}"),
        api("browser", "policies: {inbound: [{cors: {allowedOrigins: ['https://app.test']}}]}"),
        known_subscription("s", "api browser", ""),
    ];
    let setup = Setup::new(asker, "default/*", &manifests);
    let (is_grpc, closed) = (asker == Asker::EnvoyGrpc, needs_proxy(asker));
    for (target, by_grpc, otherwise) in [
        ("/mock", 200, closed),
        ("/empty", 204, closed),
        ("/soft", 200, 401),
        ("/softer", 202, 401),
    ] {
        assert_eq!(
            setup.get(target, &[]).status,
            if is_grpc { by_grpc } else { otherwise },
            "{target}"
        );
    }
    assert_eq!(setup.get("/mock", &[]).body == "mocked", is_grpc);
    for (target, status, body) in [("/gone", 404, "Use v2."), ("/worded", 401, "Sign up first.")] {
        let response = setup.get(target, &[]);
        assert_eq!((response.status, response.body.as_str()), (status, body));
    }
    let lines = ["Origin: https://app.test", "Access-Control-Request-Method: GET"];
    let preflight = setup.connect().call("OPTIONS", "/browser", &lines, "");
    assert!(setup.backend.take().is_empty());

    let from_browser = setup.get("/browser", &[KEY, lines[0]]);
    let allowed =
        |own: &Response| (own.status, own.header("access-control-allow-origin").is_some());
    let expected = match asker {
        Asker::EnvoyGrpc => [(200, true), (200, true)],
        Asker::EnvoyHttp => [(204, true), (200, true)],
        Asker::Nginx => [(500, false); 2],
        Asker::Traefik => [(500, true); 2],
    };
    assert_eq!([allowed(&preflight), allowed(&from_browser)], expected);
    assert_eq!(setup.get("/browser", &[KEY]).status, 200);
}

pub(crate) fn a_policy_is_applied_whole_or_the_call_is_refused_as_explain_says(asker: Asker) {
    let spec = |name, spec| api(name, &format!("subscriptionRequired: false, {spec}"));
    let credentials = "credentials: {headers: [{name: X-Secret, secretName: c, key: k}]}";
    let unmet = [
        (
            "outbound",
            spec("outbound", "policies: {outbound: [{setHeader: {name: A, values: [b]}}]}"),
        ),
        ("llm", spec("llm", "llm: {format: OpenAI}")),
        ("secret", spec("secret", &format!("backend: {{{credentials}}}"))),
        ("body", with_inbound("body", "{validateJson: {schema: {}}}")),
        (
            "reads",
            with_inbound("reads", "{when: request.body == 'a', returnResponse: {status: 400}}"),
        ),
        ("bytes", with_inbound("bytes", "{quota: {bytes: 9}}")),
        ("cost", with_inbound("cost", "{quota: {calls: 9, cost: response.status}}")),
        ("busy", with_inbound("busy", "{concurrencyLimit: {calls: 9}}")),
        ("cached", with_inbound("cached", "{cache: {duration: 9s}}")),
        ("moved", with_inbound("moved", "{rewriteUri: {template: /b}}")),
        ("method", with_inbound("method", "{setMethod: {method: PUT}}")),
        ("query", with_inbound("query", "{setQueryParameter: {name: a, values: [b]}}")),
        ("host", with_inbound("host", "{setHeader: {name: Host, values: [b]}}")),
    ];
    let others = [
        with_inbound("keyless", "{removeSubscriptionKey: {}}"),
        with_inbound("deletes", "{setHeader: {name: X-Debug, existsAction: Delete}}"),
        with_inbound("checks", "{checkHeader: {name: X-Version, values: [v1], failedStatus: 400}}"),
        known_subscription("s", "api keyless", ""),
        known_subscription("keygate-system/admin", "allApis", ""),
        keygate_e2e::manifest::credential("c", json!({"k": "backend-password"})),
    ];
    let manifests = Vec::from_iter(unmet.iter().map(|(_, own)| own.clone()).chain(others));
    let (setup, closed) = (Setup::new(asker, "default/*", &manifests), needs_proxy(asker));
    let explain = |target: &str, more: &[&str]| {
        let mut explain = keygate();
        explain.words(&format!("explain --authz={} GET {target} -o json -f", flag(asker)));
        let ended = explain.arg(setup.dev.path("manifests.yaml")).args(more).run();
        serde_json::from_str::<serde_json::Value>(&ended.out).unwrap()
    };
    for (name, _) in &unmet {
        let (target, response) = (format!("/{name}"), setup.get(&format!("/{name}"), &[]));
        assert_eq!(response.status, closed, "{name}");
        assert!(!format!("{response:?}").contains("password"));
        let (line, explained) = (setup.dev.logged(&target), explain(&target, &[]));
        assert_eq!([&line["reason"], &explained["reason"]], ["needs_proxy"; 2]);
        assert!(explained["message"].as_str().unwrap().contains(line["error"].as_str().unwrap()));
    }
    assert!(setup.backend.take().is_empty());
    let why = setup.dev.logged("/busy")["error"].take();
    assert!(why.as_str().unwrap().starts_with("api:default/busy inbound[0].concurrencyLimit "));

    let versions =
        ["X-Version: v1", "X-Version: v2"].map(|own| setup.get("/checks", &[own]).status);
    assert_eq!((versions, setup.backend.take().len()), ([200, 400], 1));
    let (is_envoy, is_grpc) = (flag(asker).starts_with("envoy"), asker == Asker::EnvoyGrpc);
    for (target, line, secret, can_be_removed) in [
        ("/keyless", KEY, "s-key-1", true),
        ("/deletes", "Ocp-Apim-Subscription-Key: admin-key-1", "admin-key-1", true),
        ("/deletes", "X-Debug: on", "x-debug", is_envoy),
        ("/keyless?a=b&subscription%2Dkey=s-key-1", "A: b", "s-key-1", is_grpc),
        ("/deletes?a=b&subscription-key=admin-key-1", "A: b", "admin-key-1", is_grpc),
    ] {
        let (status, seen) = (setup.get(target, &[line]).status, setup.backend.take());
        let expected = if can_be_removed { (200, 1) } else { (closed, 0) };
        assert_eq!((status, seen.len()), expected, "{target} {line}");
        assert!(!format!("{seen:?}").contains(secret), "{seen:?}");
    }
    let told = explain("/keyless", &["-s", "s"])["authz"].take();
    assert_eq!(told["removeHeaders"], json!(["ocp-apim-subscription-key"]));
    assert_eq!(told["note"].to_string().contains("?removes="), !is_envoy, "{told}");
}

pub(crate) fn every_call_is_refused_while_keygate_is_down(asker: Asker) {
    let manifests = [with_inbound("a", ""), known_subscription("s", "api a", "")];
    let mut setup = Setup::new(asker, "default/a", &manifests);
    assert_eq!((setup.get("/a", &[KEY]).status, setup.backend.take().len()), (200, 1));
    setup.dev.process.kill();
    for lines in [&[KEY][..], &[]] {
        assert_eq!(setup.get("/a", lines).status, if asker == Asker::Traefik { 500 } else { 503 });
    }
    if matches!(asker, Asker::EnvoyGrpc | Asker::EnvoyHttp) {
        assert_eq!(setup.get("/health", &[]).status, 200, "a route with no check");
    }
    assert!(setup.backend.take().is_empty());
    setup.dev.kill_and_restart();
    until("calls are admitted again", || setup.get("/a", &[KEY]).status == 200);
}
