//! The chart's alerts and dashboard, in a Prometheus that scrapes real processes.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use keygate_e2e::manifest::{api, key_header, known_subscription, secret, subscription};
use keygate_e2e::world::{SHARED, World};
use keygate_e2e::{
    Connection, Dev, Process, Redis, Relay, Released, Run, checkout, free_address, get, tool, until,
};
use serde_json::{Value, json};
use tempfile::TempDir;

struct Prometheus {
    address: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl Prometheus {
    /// Each target gets the labels that a ServiceMonitor gives it.
    fn start(namespace: &str, rules: &Value, pods: &[(&str, SocketAddr)]) -> Self {
        let (address, folder) = (free_address(), tempfile::tempdir().unwrap());
        let target = |(pod, at): &(&str, SocketAddr)| json!({"targets": [at], "labels": {"namespace": namespace, "pod": pod}});
        let config = json!({
            "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
            "rule_files": ["rules.yaml"],
            "scrape_configs": [{"job_name": "keygate", "static_configs": Vec::from_iter(pods.iter().map(target))}],
        });
        for (name, content) in [("prometheus.yml", &config), ("rules.yaml", rules)] {
            std::fs::write(folder.path().join(name), content.to_string()).unwrap();
        }
        let mut server = tool("prometheus");
        let words = format!(
            "--config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address={address}"
        );
        server.current_dir(&folder).words(&words);
        let mut process = Process::start(&mut server, &folder.path().join("log"));
        let is_ready = || Connection::try_open(address)?.try_call("GET", "/-/ready", &[], "");
        process.until("Prometheus is ready", || is_ready().is_ok_and(|own| own.status == 200));
        Self { address, _process: process, _folder: folder }
    }

    fn ask(&self, target: &str) -> Value {
        let response = get(self.address, &format!("/api/v1/{target}"), &[]);
        assert_eq!(response.status, 200, "{target}: {}", response.body);
        response.json()["data"].take()
    }

    fn query(&self, query: &str) -> Vec<Value> {
        let query = String::from_iter(url::form_urlencoded::byte_serialize(query.as_bytes()));
        serde_json::from_value(self.ask(&format!("query?query={query}"))["result"].take()).unwrap()
    }

    fn alerts(&self) -> Vec<Value> {
        serde_json::from_value(self.ask("alerts")["alerts"].take()).unwrap()
    }

    /// Waits until the alert fires with `words` in its summary.
    fn fires<'a>(&self, name: &'a str, words: &str) -> &'a str {
        until(&format!("{name} fires and says {words:?}"), || {
            self.alerts().iter().any(|alert| {
                let summary = alert["annotations"]["summary"].as_str().unwrap();
                alert["labels"]["alertname"] == name
                    && alert["state"] == "firing"
                    && summary.contains(words)
            })
        });
        name
    }
}

/// The rules as the chart renders them, but that none waits for minutes before it fires.
fn rules(namespace: &str) -> Value {
    let words = format!(
        "template keygate charts/keygate -n {namespace} --set monitoring.alerts=true -s templates/monitoring.yaml"
    );
    let mut rules =
        serde_saphyr::from_str::<Value>(&SHARED.helm(&words).run().ok()).unwrap()["spec"].take();
    let all = rules["groups"][0]["rules"].as_array_mut().unwrap();
    all.iter_mut().filter_map(|rule| rule.get_mut("for")).for_each(|wait| *wait = json!("2s"));
    rules
}

/// Enough Apis and subscriptions for more rows of usage than a gateway keeps.
const SIDE: usize = 460;

fn gateway_that_cannot_send_usage() -> Dev {
    let apis =
        (0..SIDE).map(|n| api(&format!("a{n}"), "policies: {inbound: [{returnResponse: {}}]}"));
    let keys =
        (0..SIDE).map(|n| known_subscription(&format!("keygate-system/s{n}"), "allApis", ""));
    let flags = format!(
        "--access-log off --usage off --usage-events-interval 1s --usage-events-url http://{}",
        free_address()
    );
    Dev::start(&String::from_iter(apis.chain(keys)).replace("$BACKEND", "a"), &flags)
}

#[test]
fn every_alert_fires_on_its_fault_and_every_query_of_the_dashboard_has_data() {
    let mut world = World::on(&SHARED, 0, json!({"globalPolicies": {"outbound": []}}));
    let (namespace, mut redis) = (world.fill("$SYS"), Redis::default());
    let relay = Relay::to(world.plane.address);
    let flags = [format!("--redis-url={}", redis.url()), "--traffic-memory-mib=2".into()];
    let mut gateway =
        world.release.start_pod("gateway", world.plane.address, &[&flags[0], &flags[1]]).ready();
    let (mut cut_off, mut billing) = (
        world.release.start_pod("gateway", relay.address, &[]).ready(),
        gateway_that_cannot_send_usage(),
    );
    let busy = "backends: [{name: b, serviceUrl: 'http://$BACKEND', circuitBreaker: {}, retry: {onStatus: [503]}}], serviceUrl: 'http://$BACKEND', \
        policies: {inbound: [{quota: {calls: 100000}}, {sendRequest: {backend: b, variable: v}}, {setBackend: {name: b}}, {cache: {duration: 1h}}]}";
    world.settle(&[
        api("$A/busy", busy),
        api("$A/llm", "llm: {format: OpenAI}"),
        api(
            "$A/dead",
            &format!("subscriptionRequired: false, serviceUrl: 'http://{}'", free_address()),
        ),
        subscription("$ADMIN/s", "allApis", ""),
    ]);
    let pods = [
        ("operator", world.operator.port("admin")),
        ("full", gateway.port("admin")),
        ("cut-off", cut_off.port("admin")),
        ("billing", billing.admin),
    ];
    let rules = rules(&namespace);
    let prometheus = Prometheus::start(&namespace, &rules, &pods);
    let (address, key) = (gateway.port("http"), key_header(&world.key("$ADMIN/s")));
    let traffic = || {
        let mut client = Connection::open(address);
        client.call("GET", "/busy", &[&key], "");
        client.call("PUT", "/busy", &[&key, "want-status: 503"], "");
        client.call("GET", "/busy", &[], "");
        client.call(
            "POST",
            "/llm/v1/chat/completions",
            &[&key],
            r#"{"model": "m", "messages": []}"#,
        );
    };
    until("all are scraped, and no alert is active", || {
        traffic();
        prometheus.query("count_over_time(up[1m]) > 5 and up == 1").len() == pods.len()
            && prometheus.alerts().is_empty()
    });

    // This takes a minute to show, and the next few go on meanwhile.
    relay.cut();
    let mut fired = BTreeSet::new();
    world.apply(&[api("$A/twin", "path: busy")]);
    fired.insert(
        prometheus.fires("KeygateObjectsNotReady", "1 Api objects are not Ready: RouteConflict."),
    );
    let dashboard =
        std::fs::read_to_string(checkout("charts/keygate/files/dashboard.json")).unwrap();
    let dashboard: Value = serde_json::from_str(&dashboard).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    for target in panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap()) {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$namespace", &namespace)
            .replace("$__rate_interval", "5m");
        let series = until(&format!("{query} has data"), || {
            traffic();
            prometheus.query(&query).into_iter().find(|own| own["value"][1] != "NaN")
        });
        let legend = target["legendFormat"].as_str().unwrap_or_default();
        for label in legend.split("{{").skip(1).map(|rest| rest.split_once("}}").unwrap().0) {
            let has_it = |own: &Value| own["metric"].get(label).is_some();
            assert!(
                has_it(&series) || prometheus.query(&query).iter().any(has_it),
                "{query} has no {label}"
            );
        }
    }
    let variable = dashboard["templating"]["list"][1]["query"].as_str().unwrap();
    let (metric, label) = variable
        .trim_start_matches("label_values(")
        .trim_end_matches(')')
        .split_once(", ")
        .unwrap();
    assert_eq!(
        prometheus.ask(&format!("label/{label}/values?match[]={metric}")),
        json!([namespace])
    );

    let mut client = Connection::open(billing.address);
    for subscription in 0..SIDE {
        let call = |api| {
            format!(
                "GET /a{api} HTTP/1.1\r\nHost: a\r\nOcp-Apim-Subscription-Key: s{subscription}-key-1\r\n\r\n"
            )
        };
        client.send(String::from_iter((0..SIDE).map(call)));
        (0..SIDE).for_each(|_| assert_eq!(client.response().unwrap().status, 200));
    }
    fired.insert(prometheus.fires("KeygateUsageUnsent", "Gateway billing "));
    fired.insert(prometheus.fires("KeygateUsageLost", "Gateway billing "));
    redis.process.kill();
    until("the dead backend shows", || {
        traffic();
        get(address, "/dead", &[]);
        prometheus.query("ALERTS{alertname='KeygateBackendFailing', alertstate='firing'}").len()
            == 1
    });
    fired.insert(prometheus.fires("KeygateBackendFailing", &world.fill("Api $A/dead ")));
    fired.insert(prometheus.fires("KeygateRedisAway", "Gateway full "));
    let idle = Vec::from_iter((0..170).map(|_| Connection::open(address)));
    fired.insert(prometheus.fires("KeygateGatewayFull", "Gateway full "));
    drop(idle);
    fired.insert(prometheus.fires("KeygateGatewayStale", "Gateway cut-off "));

    let quota = json!({"metadata": {"name": "none"}, "spec": {"hard": {"secrets": "0"}}});
    let quotas = world.fill("/api/v1/namespaces/$A/resourcequotas");
    world.plane.call("POST", &quotas, quota).unwrap();
    let full = json!({"status": {"hard": {"secrets": "0"}, "used": {"secrets": "0"}}});
    world.plane.call("PATCH", &format!("{quotas}/none/status"), full).unwrap();
    until("the quota holds", || {
        world.kubectl("create --dry-run=server -f -").feed(world.fill(&secret("$A/x", ""))).code
            != 0
    });
    world.apply(&[subscription("$A/s", "api busy", "")]);
    fired.insert(prometheus.fires("KeygateWritesFailing", "secret writes"));
    world.kubectl("-n $B delete rolebinding keygate-operator-$SYS").run().ok();
    fired.insert(prometheus.fires("KeygateNamespaceUnreadable", &world.fill("namespace $B,")));

    world.operator.process.stop();
    fired.insert(prometheus.fires("KeygateNoLeader", ""));
    let too_new = json!({"outbound": [{"setStatus": {"status": 202}}]}).to_string();
    std::fs::write(world.operator.path("policies/policies.yaml"), too_new).unwrap();
    world.operator.restart();
    let _old = world.release.released_pod(Released::SECOND, "gateway");
    fired.insert(prometheus.fires("KeygateGlobalPoliciesHeldBack", ""));
    [&mut gateway.process, &mut cut_off.process, &mut billing.process]
        .into_iter()
        .for_each(Process::kill);
    fired.insert(prometheus.fires("KeygateNoGateway", ""));

    let all = rules["groups"][0]["rules"].as_array().unwrap();
    assert_eq!(fired, all.iter().map(|rule| rule["alert"].as_str().unwrap()).collect());
}
