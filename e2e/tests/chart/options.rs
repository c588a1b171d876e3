use keygate_e2e::manifest::{api, key_header, known_subscription};
use keygate_e2e::{
    Authority, Backend, ControlPlane, Redis, Release, Run, checkout, from_go_module, get, tool,
    until,
};
use regex::Regex;
use serde_json::{Value, json};

fn everything() -> Value {
    let pod = json!({
        "podLabels": {"a": "b"}, "podAnnotations": {"c": "d"}, "nodeSelector": {"e": "f"}, "priorityClassName": "high",
        "tolerations": [{"operator": "Exists"}], "extraEnv": [{"name": "G", "value": "h"}],
        "affinity": {"nodeAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [{"weight": 1, "preference": {}}]}},
    });
    let mut gateway = pod.clone();
    gateway.as_object_mut().unwrap().append(json!({
        "maxStaleness": "5m", "extraDenyRanges": ["192.0.2.0/24"], "trustedProxies": ["10.0.0.0/8", "::1"], "accessLog": false, "extraArgs": ["--max-streams=9"],
        "authz": {"enabled": true, "clients": [{"podSelector": {}}]}, "clientCertHeader": true,
        "tls": {"secretName": "tls", "clientCertificates": true}, "redis": {"secretName": "redis", "caKey": "ca", "fallback": "refuse"},
        "autoscaling": {"enabled": true},
        "service": {"type": "LoadBalancer", "externalTrafficPolicy": "Local", "annotations": {"i": "j"}},
    }).as_object_mut().unwrap());
    let peers = json!([{"namespaceSelector": {}}]);
    json!({
        "crds": {"install": false}, "image": {"tag": "1", "pullSecrets": [{"name": "pull"}]}, "echo": {"enabled": true},
        "operator": pod, "gateway": gateway, "watchNamespaces": ["default"], "adminNamespaces": ["default"],
        "ingress": {"enabled": true, "className": "c", "hosts": ["a.test"], "tlsSecretName": "t", "annotations": {"k": "l"}},
        "httpRoute": {"enabled": true, "parentRefs": [{"name": "public"}], "hostnames": ["a.test"]},
        "networkPolicy": {"enabled": true, "clients": peers, "monitoring": peers, "gatewayEgress": [{"to": peers}]},
        "monitoring": {"serviceMonitor": true, "alerts": true, "dashboard": true, "labels": {"release": "p"}},
    })
}

fn with_portal() -> Value {
    let mut all = everything();
    all["portal"] = json!({
        "enabled": true, "namespace": "default", "createNamespace": false,
        "publicUrl": "https://portal.test:8443", "gatewayUrl": "https://a.test", "oidc": {"issuer": "https://login.test", "clientId": "a: b"},
        "secret": {"cookieKey": "c", "notifyUrlKey": "n"}, "title": "A: \"B\"", "logo": {"configMapName": "logo"},
        "ingress": {"enabled": true, "tlsSecretName": "t"}, "httpRoute": {"enabled": true, "parentRefs": [{"name": "public"}]},
    });
    all["portal"]
        .as_object_mut()
        .unwrap()
        .extend(everything()["operator"].as_object().cloned().unwrap());
    all["adminNamespaces"] = json!([]);
    all["management"] = everything()["operator"].take();
    (all["management"]["enabled"], all["management"]["tls"]) =
        (json!(true), json!({"secretName": "tls"}));
    all["networkPolicy"]["managementClients"] = json!([{"podSelector": {}}]);
    all["tracing"] =
        json!({"endpoint": "https://traces.test", "sampleRatio": 0, "headersSecretName": "otlp"});
    all["gateway"]["usage"] =
        json!({"eventsUrl": "https://billing.test/e?a=b", "tokenSecretName": "billing"});
    all
}

#[test]
fn every_optional_part_is_valid_works_and_uses_only_metrics_that_exist() {
    let plane = ControlPlane::start();
    let prometheus = "github.com/prometheus-operator/prometheus-operator@v0.85.0";
    for file in [
        from_go_module(
            "sigs.k8s.io/gateway-api@v1.3.0",
            "config/crd/standard/gateway.networking.k8s.io_httproutes.yaml",
        ),
        from_go_module(
            prometheus,
            "example/prometheus-operator-crd/monitoring.coreos.com_servicemonitors.yaml",
        ),
        from_go_module(
            prometheus,
            "example/prometheus-operator-crd/monitoring.coreos.com_prometheusrules.yaml",
        ),
    ] {
        plane.kubectl("create -f").arg(file).run().ok();
    }
    plane.kubectl("wait crd --all --for=condition=Established").run().ok();
    plane.kubectl("create namespace all").run().ok();
    plane.kubectl("label namespace all pod-security.kubernetes.io/warn=restricted").run().ok();
    let mut helm =
        plane.helm("template keygate charts/keygate -n all -s templates/exposure.yaml -f -");
    let route = helm
        .feed(json!({"enabled": true, "httpRoute": everything()["httpRoute"]}).to_string())
        .ok();
    let stored = plane.kubectl("create --dry-run=server -o json -f -").feed(&route).json();
    assert_eq!(
        stored["spec"],
        serde_saphyr::from_str::<Value>(&route).unwrap()["spec"],
        "a default would be drift"
    );
    let bare = json!({"crds": {"install": false}, "ingress": {"enabled": true}, "networkPolicy": {"enabled": true}});
    for values in [bare, everything(), with_portal()] {
        let rendered =
            plane.helm("template keygate charts/keygate -n all -f -").feed(values.to_string()).ok();
        plane
            .kubectl("create --dry-run=server --validate=strict --warnings-as-errors -f -")
            .feed(rendered)
            .ok();
    }

    let (redis, authority, backend) = (Redis::default(), Authority::default(), Backend::default());
    let (certificate, key) = authority.issue("127.0.0.1");
    for (name, entries) in [
        ("tls", json!({"tls.crt": certificate, "tls.key": key})),
        ("otlp", json!({"headers": "x-token=t\n"})),
        ("redis", json!({"url": redis.tls_url() + "\n", "ca": redis.authority.pem()})),
    ] {
        plane
            .call(
                "POST",
                "/api/v1/namespaces/all/secrets",
                json!({"metadata": {"name": name}, "stringData": entries}),
            )
            .unwrap();
    }
    let (collector, mut values) = (Backend::default(), everything());
    let endpoint = format!("http://{}", collector.address);
    values["tracing"] =
        json!({"endpoint": endpoint, "sampleRatio": 1, "headersSecretName": "otlp"});
    let release = Release::install(&plane, "all", &values);
    let (operator, gateway) = (release.pod("operator"), release.pod("gateway"));
    let manifests = [
        api("a", "policies: {inbound: [{quota: {calls: 9}}]}"),
        known_subscription("s", "allApis", ""),
        api("twin", "path: a"),
    ];
    plane
        .kubectl("apply -f -")
        .feed(manifests.concat().replace("$BACKEND", &backend.address.to_string()))
        .ok();
    plane.kubectl("wait kgsub/s kgapi/a --for=condition=Ready").run().ok();
    std::fs::write(plane.path("gateway-ca.crt"), authority.pem()).unwrap();
    let mut curl = tool("curl");
    curl.args(["-sS", "-H", &key_header("s-key-1"), "--cacert"]).arg(plane.path("gateway-ca.crt"));
    until("it is admitted over TLS", || {
        curl.arg(format!("https://{}/a", gateway.port("https"))).run().ok().contains("backend")
    });
    assert_eq!(
        (
            redis.ask("KEYS keygate:quota:api:*").as_str(),
            get(gateway.port("http"), "/a", &[]).status
        ),
        ("keygate:quota:api:default/a::default/s", 401)
    );
    assert!(
        !plane
            .kubectl("get clusterrole keygate-operator-all -o yaml")
            .run()
            .ok()
            .contains("secrets")
    );

    let exported = until("spans have come", || collector.take().pop());
    assert_eq!((&*exported.target, exported.header("x-token")), ("/v1/traces", Some("t")));
    assert!(exported.body.contains("default/a"));

    until("the census has the conflict", || {
        operator.metric("keygate_operator_not_ready RouteConflict") == 1.0
    });
    let served = [&operator, &gateway].map(|pod| get(pod.port("admin"), "/metrics", &[]).body);
    served.iter().for_each(|page| drop(tool("promtool").words("check metrics").feed(page).ok()));
    let served = served.concat();
    let used = plane
        .kubectl("-n all get prometheusrule/keygate-metrics configmap/keygate-dashboard -o json")
        .run()
        .json();
    serde_json::from_str::<Value>(used["items"][1]["data"]["keygate.json"].as_str().unwrap())
        .unwrap();
    tool("promtool")
        .words("check rules /dev/stdin")
        .feed(used["items"][0]["spec"].to_string())
        .ok();
    let (names, documented) = (
        Regex::new(r"keygate_[a-z_]+").unwrap(),
        std::fs::read_to_string(checkout("docs/operations.md")).unwrap(),
    );
    assert!(names.find_iter(&used.to_string()).count() > 15);
    for name in names.find_iter(&(used.to_string() + &documented)).map(|name| name.as_str()) {
        assert!(
            served.lines().any(|line| line.split([' ', '{']).any(|word| word == name)),
            "{name} is not served"
        );
    }
}

#[test]
fn the_authz_port_is_open_only_to_its_clients_even_with_no_other_network_policy() {
    let clients = json!([{"namespaceSelector": {"matchLabels": {"team": "ingress"}}}]);
    let values = json!({"gateway": {"authz": {"enabled": true, "clients": clients}}});
    let mut helm = tool("helm");
    helm.words("template keygate -s templates/network-policy.yaml -f -");
    let rendered = helm.arg(checkout("charts/keygate")).feed(values.to_string()).ok();
    let rules = serde_saphyr::from_str::<Value>(&rendered).unwrap()["spec"]["ingress"].take();
    let port = |name| json!({"port": name, "protocol": "TCP"});
    let expected = json!([
        {"ports": [port("admin")]},
        {"ports": [port("http"), port("https")]},
        {"ports": [port("authz")], "from": clients},
    ]);
    assert_eq!(rules, expected);
}

#[test]
fn rendering_needs_no_cluster_repeats_itself_and_refuses_wrong_values() {
    let render = |values: &Value| {
        tool("helm")
            .words("template keygate -f -")
            .arg(checkout("charts/keygate"))
            .feed(values.to_string())
    };
    let mut all = with_portal();
    all["crds"] = json!({"install": true});
    all["globalPolicies"] =
        json!({"inbound": [{"when": "api == 'a/b'", "returnResponse": {"headers": {"A": "b"}}}]});
    (all["portal"]["namespace"], all["portal"]["createNamespace"]) = (json!("portal"), json!(true));
    assert_eq!(render(&all).ok(), render(&all).ok());
    // `helm upgrade --reuse-values` from a chart that had no portal gives it no such values.
    assert!(
        !render(&json!({"portal": null, "management": null, "tracing": null, "gateway": {"usage": null, "authz": null}, "networkPolicy": {"enabled": true}}))
            .ok()
            .contains("keygate-portal")
    );
    for template in checkout("charts/keygate/templates").read_dir().unwrap() {
        assert!(!std::fs::read_to_string(template.unwrap().path()).unwrap().contains("lookup"));
    }
    for (values, complaint) in [
        (json!({"gateway": {"replica": 3}}), "replica"),
        (json!({"management": {"enabled": true}}), "management.tls.secretName: name a"),
        (json!({"gateway": {"usage": {"record": true}}}), "set gateway.redis.secretName"),
        (json!({"gateway": {"authz": {"enabled": true}}}), "gateway.authz.clients: name the"),
        (json!({"gateway": {"clientCertHeader": true}}), "gateway.trustedProxies too"),
        (json!({"gateway": {"tls": {"clientCertificates": true}}}), "gateway.tls.secretName too"),
        (json!({"tracing": {"endpoint": "collector:4318"}}), "endpoint"),
        (json!({"tracing": {"sampleRatio": 5}}), "sampleRatio"),
        (json!({"gateway": {"maxStaleness": "5 minutes"}}), "maxStaleness"),
        (json!({"globalPolicies": {"inbound": [{"ratelimit": {}}]}}), "ratelimit"),
        (
            json!({"globalPolicies": {"inbound": [{"quota": {"calls": 1, "period": "1d"}}]}}),
            "inbound[0].quota.period",
        ),
        (
            json!({"globalPolicies": {"inbound": [{"quota": {"calls": 1, "renewalPeriod": "1 day"}}]}}),
            "quota.renewalPeriod: write a duration",
        ),
        (json!({"globalPolicies": {"inbound": [{"quota": {}}]}}), "inbound[0].quota.calls"),
        (
            json!({"globalPolicies": {"inbound": [{"setMethod": {"method": "GET"}}]}}),
            "move this policy",
        ),
        (json!({"gateway": {"trustedProxies": ["proxy"]}}), "trustedProxies"),
        (json!({"gateway": {"extraDenyRanges": ["10.0.0.0/33"]}}), "extraDenyRanges"),
        (
            json!({"gateway": {"service": {"externalTrafficPolicy": "Local"}}}),
            "NodePort or LoadBalancer",
        ),
        (json!({"gateway": {"autoscaling": {"enabled": true, "maxReplicas": 1}}}), "maxReplicas"),
        (json!({"httpRoute": {"enabled": true}}), "name the Gateway"),
        (json!({"portal": {"enabled": true}}), "portal.publicUrl"),
        (json!({"portal": with_portal()["portal"]}), "admin namespace"),
        (
            json!({"portal": {"enabled": true, "publicUrl": "http://192.0.2.1", "gatewayUrl": "http://a", "oidc": with_portal()["portal"]["oidc"], "ingress": {"enabled": true}}}),
            "needs a host name",
        ),
    ] {
        assert!(render(&values).err.contains(complaint), "{values}");
    }
}

#[test]
fn traffic_gets_half_of_the_gateways_memory_limit_unless_it_is_given_a_share() {
    let own = json!([{"name": "KEYGATE_TRAFFIC_MEMORY_MIB", "value": "7"}]);
    for (gateway, expected) in [
        (json!({"maxStaleness": "1h30m"}), &["256"][..]),
        (json!({"resources": {"limits": {"memory": "1.5Gi"}}}), &["768"]),
        (json!({"resources": {"limits": {"memory": "2G"}}}), &["953"]),
        (json!({"resources": {"limits": {"memory": 1 << 30}}}), &["512"]),
        (json!({"resources": {"limits": null}}), &[]),
        (json!({"extraEnv": own}), &["7"]),
    ] {
        let mut helm = tool("helm");
        helm.words("template keygate -f -").arg(checkout("charts/keygate"));
        let rendered = helm.feed(json!({"gateway": gateway}).to_string()).ok();
        let lines = rendered.lines().filter(|line| line.contains("KEYGATE_TRAFFIC_MEMORY_MIB"));
        let values: Vec<_> =
            lines.map(|line| line.replace(|c: char| !c.is_ascii_digit(), "")).collect();
        assert_eq!(values, expected, "{gateway}");
    }
}
