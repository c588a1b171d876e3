//! Spans, as OpenTelemetry's published types read them.

use std::net::SocketAddr;
use std::process::Command;

use keygate_e2e::manifest::{api, credential, known_subscription, product};
use keygate_e2e::{
    Backend, Connection, Dev, Process, Run, checkout, fetched, free_address, get, keygate, tool,
    until,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{KEY, inbound, open, scripted, text};

const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
const SPAN: &str = "00f067aa0ba902b7";

fn python(words: &str) -> Command {
    let mut python = tool("python3");
    python.env("PYTHONPATH", fetched("opentelemetry").parent().unwrap());
    python.arg(checkout("e2e/tests/gateway/otlp.py")).words(words);
    python
}

struct Server {
    address: SocketAddr,
    process: Process,
    folder: TempDir,
}

impl Server {
    fn start(role: &str, more: &str) -> Self {
        let (address, folder) = (free_address(), tempfile::tempdir().unwrap());
        let mut python = python(&format!("{role} {address} {more}"));
        let mut process = Process::start(python.current_dir(&folder), &folder.path().join("log"));
        process.until("it listens", || Connection::try_open(address).is_ok());
        Self { address, process, folder }
    }

    /// All that a collector has got, oldest first, once that is `count` spans.
    fn spans(&self, count: usize) -> Vec<Value> {
        let mut all = until("the spans have come", || {
            let log = self.process.log();
            let all = Vec::from_iter(log.lines().flat_map(serde_json::from_str::<Value>));
            (all.len() >= count).then_some(all)
        });
        all.sort_by_key(|span| span["start"].as_u64());
        assert_eq!(all.len(), count, "{all:#?}");
        all
    }
}

/// Each of `variables` lacks its `OTEL_`.
fn traced(collector: SocketAddr, variables: &str, manifests: &str, flags: &str) -> Dev {
    let mut command = keygate();
    let usual = format!("EXPORTER_OTLP_ENDPOINT=http://{collector} BSP_SCHEDULE_DELAY=10");
    for (name, value) in
        usual.split(' ').chain(variables.split(' ')).flat_map(|v| v.split_once('='))
    {
        command.env(format!("OTEL_{name}"), value);
    }
    Dev::start_as(command, manifests, &[], flags)
}

#[track_caller]
fn has(span: &Value, expected: Value) {
    for (name, value) in expected.as_object().unwrap() {
        assert_eq!(&span[name], value, "{name} in {span:#}");
    }
}

#[test]
fn one_trace_joins_a_caller_the_gateway_a_call_out_a_retry_and_the_backend() {
    let collector = Server::start("collect", "");
    let backend = Server::start("serve", &collector.address.to_string());
    let spec = "operations: [{name: one, method: GET, urlTemplate: '/items/{id}'}], backends: [
        {name: east, serviceUrl: 'http://$BACKEND/fail'}, {name: west, serviceUrl: 'http://$BACKEND/west'},
        {name: both, pool: [{name: east, priority: 1}, {name: west, priority: 2}], retry: {onStatus: [503]}}],
        policies: {inbound: [{sendRequest: {backend: west, path: /ask, variable: v}}, {setBackend: {name: both}}]}";
    let manifests = [
        api("a", &format!("path: a, serviceUrl: 'http://$BACKEND', {}", spec.replace('\n', ""))),
        product("p", "apis: [{name: a}]"),
        known_subscription("s", "product p", ""),
    ];
    let manifests = manifests.concat().replace("$BACKEND", &backend.address.to_string());
    let variables = "SERVICE_NAME=edge RESOURCE_ATTRIBUTES=zone=a EXPORTER_OTLP_HEADERS=x-token=t%20u \
                     EXPORTER_OTLP_COMPRESSION=gzip";
    let dev = traced(collector.address, variables, &manifests, "");
    python(&format!("call http://{}/a/items/7?x=y {} s-key-1", dev.address, collector.address))
        .run()
        .ok();

    let all: [Value; 8] = collector.spans(8).try_into().unwrap();
    let [caller, server, call_out, asked, first, failed, second, served] = &all;
    for (parent, child) in [
        (caller, server),
        (server, call_out),
        (call_out, asked),
        (server, first),
        (first, failed),
        (server, second),
        (second, served),
    ] {
        has(child, json!({"trace": caller["trace"], "parent": parent["id"]}));
        assert!(child["start"].as_u64() <= child["end"].as_u64());
    }
    assert!(second["end"].as_u64() <= server["end"].as_u64().map(|end| end + 1_000_000));
    has(
        server,
        json!({
            "name": "GET /a/items/{id}", "kind": "SPAN_KIND_SERVER", "isError": false, "service.name": "edge", "zone": "a", "token": "t u",
            "http.request.method": "GET", "http.route": "/a/items/{id}", "url.path": "/a/items/7", "url.scheme": "http", "url.query": null,
            "http.response.status_code": 200, "client.address": "127.0.0.1", "server.port": dev.address.port(),
            "keygate.api": "default/a", "keygate.product": "default/p", "keygate.subscription": "default/s", "keygate.operation": "one",
        }),
    );
    let url = |path| format!("http://{}{path}", backend.address);
    has(call_out, json!({"name": "GET", "kind": "SPAN_KIND_CLIENT", "url.full": url("/west")}));
    has(
        first,
        json!({"url.full": url("/fail/items/7"), "isError": true, "error.type": "503", "http.request.resend_count": null}),
    );
    has(
        second,
        json!({"keygate.backend": "west", "isError": false, "http.request.resend_count": 1, "server.port": backend.address.port()}),
    );
    assert_eq!([&failed["name"], &served["name"]], ["backend 503", "backend 200"]);
    assert_eq!(dev.logged("/a/items/7")["traceId"], caller["trace"]);
}

#[test]
fn refusals_failures_checks_and_tokens_have_spans_and_no_span_has_a_secret() {
    let (collector, backend, authz) =
        (Server::start("collect", ""), Backend::default(), free_address());
    let credentials = "backend: {credentials: {headers: [{name: X-Secret, secretName: c, key: header}], \
                       query: [{name: code, secretName: c, key: query}]}}";
    let manifests = [
        api("a", credentials),
        api("moved", &inbound("{rewriteUri: {expression: '\"/\" + header(\"X-Token\")'}}")),
        api("dead", &format!("serviceUrl: 'http://{}'", free_address())),
        api("llm", "llm: {format: OpenAI}"),
        credential("c", json!({"header": "secret-in-header", "query": "secret-in-query"})),
        known_subscription("keygate-system/s", "allApis", "")
            .replace("s-key-2", TRACE)
            .replace("s-key-1", "secret-key"),
    ];
    let usage = json!({"model": "m-1", "usage": {"prompt_tokens": 11, "completion_tokens": 5}});
    backend.serve("/v1/chat/completions", usage);
    let flags = format!("--authz-listen {authz} --workers 1");
    let mut dev = traced(collector.address, "", &text(&backend, &manifests), &flags);
    let key = "Ocp-Apim-Subscription-Key: secret-key";
    let others = [
        "Authorization: Bearer secret-token",
        "Cookie: a=secret",
        "User-Agent: secret",
        "tracestate: a=secret",
    ];
    let parent = format!("traceparent: 00-{TRACE}-{SPAN}-01");
    let mut client = Connection::open(dev.address);
    client.call(
        "GET",
        "/a/secret-key/x?subscription-key=secret-key&b=secret",
        &[&others[..], &[&parent, "Host: secret-key"]].concat(),
        "",
    );
    client.call("GET", "/moved", &[key, "X-Token: secret-token"], "");
    client.call("secret-key", "/a/refused", &["Ocp-Apim-Subscription-Key: secret-unknown"], "");
    client.call("GET", "/dead", &[key], "");
    let prompt =
        json!({"model": "secret-key", "messages": [{"role": "user", "content": "secret"}]});
    let is_json =
        ["Content-Type: application/json", "want-header-content-type: application/json", key];
    client.call("POST", "/llm/v1/chat/completions", &is_json, &prompt.to_string());
    client.call("GET", "/nothing", &[], "");
    get(authz, "/envoy/default/*/dead?subscription-key=secret-key", &[]);
    drop(client);
    dev.process.stop();

    let all: [Value; 11] = collector.spans(11).try_into().unwrap();
    let [masked, sent, _, moved, refused, dead, attempt, llm, _, unrouted, check] = &all;
    has(
        masked,
        json!({"url.path": "/a/[key]/x", "server.address": "[key]", "parent": "", "name": "GET /a/*"}),
    );
    has(sent, json!({"url.full": format!("http://{}/[key]/x", backend.address)}));
    has(moved, json!({"url.full": format!("http://{}", backend.address)}));
    has(
        refused,
        json!({"name": "HTTP /a/*", "http.request.method": "_OTHER", "http.response.status_code": 401, "keygate.reason": "unknown_key", "isError": false}),
    );
    has(
        dead,
        json!({"http.response.status_code": 502, "isError": true, "error.type": dead["keygate.reason"]}),
    );
    has(
        attempt,
        json!({"isError": true, "error.type": dead["keygate.reason"], "http.response.status_code": null}),
    );
    has(
        llm,
        json!({
            "gen_ai.provider.name": "openai", "gen_ai.operation.name": "chat", "gen_ai.request.model": "[key]",
            "gen_ai.response.model": "m-1", "gen_ai.usage.input_tokens": 11, "gen_ai.usage.output_tokens": 5,
        }),
    );
    has(unrouted, json!({"name": "GET", "http.route": null, "keygate.reason": "no_api"}));
    has(
        check,
        json!({"keygate.authz": "envoy-http", "keygate.api": "default/dead", "url.path": "/dead"}),
    );
    let exported = std::fs::read(collector.folder.path().join("exported")).unwrap();
    let exported = format!("{}{}", String::from_utf8_lossy(&exported), json!(all));
    assert!(
        exported.contains("keygate.subscription")
            && !exported.contains("secret")
            && !exported.contains(TRACE)
    );
}

#[test]
fn a_callers_sampled_flag_counts_only_through_a_trusted_proxy() {
    let (collector, backend) = (Server::start("collect", ""), Backend::default());
    let manifests = text(&backend, &[open("a", "")]);
    let line = |flags: &str| format!("00-{TRACE}-{SPAN}-{flags}");
    let forwarded = |dev: &Dev, target: &str, flags: &str| {
        dev.get(target, &[&format!("traceparent: {}", line(flags)), "tracestate: a=b"]);
        let seen = backend.only();
        assert_eq!(seen.headers["tracestate"], "a=b");
        seen.headers["traceparent"].clone()
    };
    assert_eq!(forwarded(&Dev::start(&manifests, ""), "/a", "01"), line("01"));
    let mut sampled = Vec::new();
    for (at, (ratio, flags, sent, is_sampled)) in [
        ("0", "", "01", false),
        ("1", "", "00", true),
        ("0", "--trusted-proxy 127.0.0.1", "01", true),
        ("1", "--trusted-proxy 127.0.0.1", "00", false),
    ]
    .into_iter()
    .enumerate()
    {
        let sampler = format!("TRACES_SAMPLER=parentbased_traceidratio TRACES_SAMPLER_ARG={ratio}");
        let mut dev = traced(collector.address, &sampler, &manifests, flags);
        let got = forwarded(&dev, &format!("/a/{at}"), sent);
        dev.process.stop();
        match is_sampled {
            true => sampled.push(got),
            false => assert_eq!(got, line("00")),
        }
    }
    let all = collector.spans(4);
    assert_eq!([&all[0]["url.path"], &all[2]["url.path"]], ["/a/1", "/a/2"]);
    let attempts =
        [&all[1], &all[3]].map(|own| format!("00-{TRACE}-{}-01", own["id"].as_str().unwrap()));
    assert_eq!(sampled, attempts);
}

#[test]
fn a_ratio_samples_about_that_share() {
    let (collector, backend) = (Server::start("collect", ""), Backend::default());
    let sampler = "TRACES_SAMPLER=traceidratio TRACES_SAMPLER_ARG=0.25";
    let mut dev = traced(collector.address, sampler, &text(&backend, &[open("a", "")]), "");
    let mut client = Connection::open(dev.address);
    (0..1000).for_each(|_| drop(client.call("GET", "/a", &[], "")));
    drop(client);
    dev.process.stop();
    let sampled = backend.take().iter().filter(|seen| seen.header("traceparent").is_some()).count();
    // Seven standard deviations to each side.
    assert!((150..350).contains(&sampled), "{sampled}");
    collector.spans(2 * sampled);
}

#[test]
fn a_collector_that_hangs_or_is_away_holds_up_no_call_and_dropped_spans_are_counted() {
    let manifests = open("a", &inbound("{returnResponse: {}}")).replace("$BACKEND", "a");
    let (hanging, _) = scripted();
    let patient = "EXPORTER_OTLP_TIMEOUT=3600000";
    for (collector, flags) in
        [(hanging.local_addr().unwrap(), "--traffic-memory-mib 1"), (free_address(), "")]
    {
        let mut dev = traced(collector, patient, &manifests, &format!("--access-log off {flags}"));
        let mut client = Connection::open(dev.address);
        until("spans are dropped", || {
            (0..100).for_each(|_| assert_eq!(client.call("GET", "/a", &[KEY], "").status, 401));
            dev.metric("keygate_gateway_spans_dropped_total") > 0.0
        });
        assert_eq!(dev.get("/a", &[]).status, 200);
        drop(client);
        dev.process.stop();
    }
}

#[test]
fn a_variable_that_cannot_be_followed_is_logged_and_stops_no_gateway() {
    let manifests = open("a", &inbound("{returnResponse: {}}")).replace("$BACKEND", "a");
    let dev = traced(free_address(), "EXPORTER_OTLP_PROTOCOL=grpc", &manifests, "");
    assert_eq!(dev.get("/a", &[]).status, 200);
    let said = "no traces are sent: OTEL_EXPORTER_OTLP_PROTOCOL: write http/protobuf";
    until("it has said why", || dev.process.log().contains(said));
}
