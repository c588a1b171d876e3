//! Questions that no well-configured proxy asks, and the manifests for proxies that cannot run here.

use keygate_e2e::manifest::{api, known_subscription};
use keygate_e2e::{
    Asker, Backend, Connection, ControlPlane, Dev, OtherProxy, Run, checkout, fetched,
    free_address, from_go_module, get, tool,
};

fn start(flags: &str) -> (Dev, std::net::SocketAddr) {
    let manifests = [
        api("open", "subscriptionRequired: false"),
        api("a", "policies: {inbound: [{removeSubscriptionKey: {}}, {quota: {calls: 1}}]}"),
        api(
            "inside",
            "subscriptionRequired: false, policies: {inbound: [{ipFilter: {action: Forbid, addresses: [192.0.2.9]}}]}",
        ),
        known_subscription("s", "api a", ""),
    ];
    let (text, authz) = (manifests.concat().replace("$BACKEND", "backend.test"), free_address());
    let global = [(
        "global.yaml",
        "onError: [{when: error.reason != 'missing_key', setStatus: {status: 200}}]",
    )];
    let flags = format!("--authz-listen {authz} --global-policies global.yaml {flags}");
    (Dev::start_with(&text, &global, &flags), authz)
}

#[test]
fn each_proxy_is_read_in_its_own_place_and_no_other() {
    let (dev, authz) = start("");
    let (nginx, traefik) = (
        ["X-Original-Method: GET", "X-Original-URI: /open"],
        ["X-Forwarded-Method: GET", "X-Forwarded-Uri: /open", "X-Forwarded-Host: a.test"],
    );
    let twice = [nginx[0], nginx[1], nginx[1]];
    for (target, lines, status) in [
        ("/nginx/default/open", &nginx[..], 200),
        ("/traefik/default/*", &traefik, 200),
        ("/envoy/default/open/open", &[], 200),
        ("/nginx/default/open", &traefik, 400),
        ("/traefik/default/open", &nginx, 400),
        ("/envoy/default/*/a", &[nginx[1], traefik[1]], 401),
        ("/nginx/default/open", &twice, 400),
        ("/nginx/default/open", &[nginx[0], "X-Original-URI: http://a.test/open"], 400),
        ("/nginx/default/open/open", &nginx, 400),
        ("/nginx/default/open?remove=a", &nginx, 400),
        ("/nginx/default", &nginx, 400),
        ("/nginx/*/*", &nginx, 400),
        ("/nginx/other/*", &nginx, 404),
        ("/envoy/default/open", &[], 400),
        ("/open", &[], 400),
        ("/", &["Bad Name: a"], 400),
    ] {
        assert_eq!(get(authz, target, lines).status, status, "{target} {lines:?}");
    }
    assert_eq!(dev.get("/nginx/default/open", &nginx).json()["statusCode"], 404);
}

#[test]
fn a_caller_whose_address_is_not_told_passes_no_filter_and_trusted_proxies_are_looked_past() {
    let (_dev, authz) = start("--trusted-proxy 10.0.0.0/8,127.0.0.1");
    for (lines, status) in [
        (&[][..], 403),
        (&["X-Real-IP: 192.0.2.1"], 403),
        (&["X-Forwarded-For: 192.0.2.9, 192.0.2.1"], 200),
        (&["X-Forwarded-For: 192.0.2.1, 192.0.2.9"], 403),
        (&["X-Forwarded-For: 192.0.2.9, 10.0.0.1"], 403),
        (&["X-Forwarded-For: 192.0.2.1, 10.0.0.1"], 200),
    ] {
        assert_eq!(get(authz, "/envoy/default/*/inside", lines).status, status, "{lines:?}");
    }
}

#[test]
fn a_header_that_nginx_would_leave_on_refuses_the_call_at_no_cost() {
    let (dev, authz) = start("");
    let lines =
        ["X-Original-Method: GET", "X-Original-URI: /a", "Ocp-Apim-Subscription-Key: s-key-1"];
    let mut connection = Connection::open(authz);
    let mut status =
        |query| connection.call("GET", &format!("/nginx/default/a{query}"), &lines, "").status;
    assert_eq!([status(""), status("?removes=X-Other")], [500; 2]);
    assert!(dev.logged("/a")["error"].as_str().unwrap().contains("add it to ?removes="));
    assert_eq!([(); 2].map(|()| status("?removes=A,ocp-apim-subscription-key")), [200, 403]);
}

#[test]
fn a_route_of_envoys_that_names_no_api_admits_nothing() {
    let ((_dev, authz), backend, address) = (start(""), Backend::default(), free_address());
    let config = Asker::EnvoyGrpc.config("default/open", [address, authz, backend.address]);
    // Headers then come as a map, as they do under Envoy Gateway.
    let config = config.replace("encode_raw_headers: true", "");
    let proxy = OtherProxy::with_config(Asker::EnvoyGrpc, address, &config);
    assert_eq!((get(address, "/open", &["A: \u{e9}"]).status, backend.take().len()), (200, 1));
    drop(proxy);
    let _proxy =
        OtherProxy::with_config(Asker::EnvoyGrpc, address, &config.replace("{api:", "{other:"));
    let response = get(address, "/open", &[]);
    assert!(response.body.contains("context extension api: NAMESPACE/API"), "{response:?}");
    assert_eq!((response.status, backend.take().len()), (400, 0));
}

#[test]
fn grpcs_own_client_reads_every_verdict_with_envoys_published_types() {
    let (_dev, authz) = start("");
    let mut python = tool("python3");
    python.env("PYTHONPATH", fetched("xds").parent().unwrap());
    let report =
        python.arg(checkout("e2e/tests/proxies/check.py")).arg(authz.to_string()).run().ok();
    assert_eq!(report.lines().filter(|line| line.starts_with("ok ")).count(), 6, "{report}");
}

#[test]
fn the_manifests_for_envoy_gateway_and_istio_fit_their_crds() {
    let plane = ControlPlane::bare();
    for (module, file) in [
        (
            "sigs.k8s.io/gateway-api@v1.3.0",
            "config/crd/standard/gateway.networking.k8s.io_referencegrants.yaml",
        ),
        (
            "github.com/envoyproxy/gateway@v1.7.0",
            "charts/gateway-helm/crds/generated/gateway.envoyproxy.io_securitypolicies.yaml",
        ),
        ("istio.io/api@v1.32.2", "kubernetes/customresourcedefinitions.gen.yaml"),
    ] {
        plane.kubectl("create -f").arg(from_go_module(module, file)).run().ok();
    }
    plane.kubectl("wait crd --all --for=condition=Established").run().ok();
    for namespace in ["keygate-system", "istio-system"] {
        plane.kubectl("create namespace").arg(namespace).run().ok();
    }
    let files = "-f examples/proxies/envoy-gateway.yaml -f examples/proxies/istio.yaml";
    let made = plane.kubectl(&format!("create --validate=strict {files}")).run().ok();
    assert_eq!(made.lines().count(), 3);

    let read = |path| std::fs::read_to_string(path).unwrap();
    let known = read(from_go_module("istio.io/api@v1.32.2", "mesh/v1alpha1/config.pb.go"));
    let values = read(checkout("examples/proxies/istio-values.yaml"));
    let values: serde_json::Value = serde_saphyr::from_str(&values).unwrap();
    let provider = &values["meshConfig"]["extensionProviders"][0]["envoyExtAuthzHttp"];
    for field in provider.as_object().unwrap().keys() {
        assert!(known.contains(&format!("={field},")), "Istio has no {field}");
    }
}
