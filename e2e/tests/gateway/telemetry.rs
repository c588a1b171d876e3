use std::process::Stdio;

use keygate_e2e::manifest::{api, key_header, known_subscription, product};
use keygate_e2e::{Connection, Process, Run, free_address, get, keygate, metric, tool, until};
use serde_json::json;

use crate::{KEY, open, start};

#[test]
fn metrics_and_the_log_give_the_exact_story() {
    let mut manifests = vec![
        api("a", "operations: [{name: all, method: GET, urlTemplate: '/*'}]"),
        product("p", "apis: [{name: a}]"),
    ];
    manifests.extend(
        [("s", ""), ("t", ""), ("u", ""), ("out", "state: Suspended")]
            .map(|(n, spec)| known_subscription(n, "product p", spec)),
    );
    let (dev, _backend) = start(&manifests, "--max-subscription-series 4");
    dev.get("/a/first?subscription-key=s-key-2&secret=1", &["X-Request-Id: r\"1"]);
    for key in ["s-key-2", "t-key-1", "u-key-1", "guess"] {
        dev.get("/a", &[&key_header(key)]);
    }
    dev.get("/a/refused", &[&key_header("out-key-1")]);
    dev.get("/none", &[KEY]);

    let mut line = dev.logged("/a/first");
    assert!(
        line["time"].take().as_str().unwrap().parse::<jiff::Timestamp>().is_ok()
            && line["durationMs"].take().is_number()
    );
    assert_eq!(
        line,
        json!({
            "time": null, "durationMs": null, "client": "127.0.0.1", "method": "GET", "host": "gateway.test", "path": "/a/first",
            "requestId": "r\"1", "revision": 1, "api": "default/a", "operation": "all", "product": "default/p",
            "subscription": "default/s", "keySlot": "secondary", "status": 200, "outcome": "admitted", "bytes": 7,
        })
    );
    let line = dev.logged("/a/refused");
    assert_eq!(
        [&line["subscription"], &line["keySlot"], &line["reason"]],
        ["default/out", "primary", "suspended"]
    );

    for (series, value) in [
        (r#"calls_total api="default/a" product="default/p" outcome="admitted" status="2xx""#, 4.0),
        (r#"calls_total api="default/a" outcome="refused""#, 2.0),
        (r#"call_duration_seconds_count product="default/p""#, 4.0),
        (r#"call_duration_seconds_bucket le="+Inf""#, 7.0),
        (r#"refusals_total api="default/a" reason="suspended""#, 1.0),
        (r#"refusals_total api="" reason="no_api""#, 1.0),
        (r#"subscription_calls_total "default/s" slot="primary""#, 0.0),
        (r#"subscription_calls_total "default/s" slot="secondary""#, 2.0),
        (r#"subscription_calls_total "other""#, 1.0),
        ("snapshot_subscriptions", 5.0),
    ] {
        assert_eq!(dev.metric(&format!("keygate_gateway_{series}")), value, "{series}");
    }
}

#[test]
fn a_request_that_cannot_be_read_is_logged_and_counted() {
    let (dev, _backend) = start(&[open("a", "")], "");
    assert_eq!(dev.get("/a?subscription-key=s-key-1&filter=a b", &[]).status, 400);
    let mut line = until("it is logged", || {
        let log = dev.process.log();
        log.lines().find_map(|line| serde_json::from_str::<serde_json::Value>(line).ok())
    });
    assert_eq!(line["time"].take().as_str().unwrap().len(), "2026-01-01T00:00:00.000Z".len());
    line["durationMs"].take();
    assert_eq!(
        line,
        json!({
            "time": null, "durationMs": null, "client": "127.0.0.1", "status": 400, "outcome": "refused",
            "reason": "malformed_request", "bytes": 0,
        })
    );
    assert_eq!(dev.metric("keygate_gateway_calls_total refused"), 1.0);
}

#[test]
fn a_log_that_nobody_reads_stalls_no_call() {
    let (folder, address, admin) = (tempfile::tempdir().unwrap(), free_address(), free_address());
    std::fs::write(folder.path().join("api.yaml"), open("a", "serviceUrl: 'http://unused'"))
        .unwrap();
    let mut command = keygate();
    command.current_dir(&folder).words(&format!(
        "dev api.yaml --state-dir state --listen {address} --admin-listen {admin}"
    ));
    let mut process =
        Process::start_with(command.stdout(Stdio::piped()), &folder.path().join("log"));
    process.until("it serves", || Connection::try_open(address).is_ok());

    let (mut connection, path) = (Connection::open(address), format!("/none{}", "/x".repeat(4000)));
    (0..1500).for_each(|_| assert_eq!(connection.call("GET", &path, &[], "").status, 404));
    until("the loss is counted", || {
        metric(admin, "keygate_gateway_access_log_dropped_total") > 0.0
    });
    process.stop();
}

#[test]
fn metrics_come_in_the_format_that_is_asked_for_and_pass_promtool() {
    let (dev, _backend) = start(&[api("a", ""), known_subscription("s", "api a", "")], "");
    assert_eq!([dev.get("/a", &[KEY]).status, dev.get("/a", &[]).status], [200, 401]);
    for (accept, is_open_metrics) in [
        ("X: none", false),
        ("Accept: */*", false),
        ("Accept: text/plain;version=0.0.4, application/openmetrics-text;q=0.5", false),
        ("Accept: application/openmetrics-text;q=0", false),
        (
            "Accept: application/openmetrics-text;version=1.0.0;q=0.75,text/plain;q=0.5,*/*;q=0.1",
            true,
        ),
    ] {
        let response = get(dev.admin, "/metrics", &[accept]);
        let says =
            response.header("content-type").unwrap().starts_with("application/openmetrics-text");
        assert_eq!([says, response.body.ends_with("# EOF\n")], [is_open_metrics; 2], "{accept}");
        assert!(response.body.contains("\nkeygate_gateway_calls_total{"), "{accept}");
        if !is_open_metrics {
            tool("promtool").words("check metrics").feed(&response.body).ok();
        }
    }
}

#[test]
fn a_key_in_a_path_is_masked_whatever_is_next_to_it() {
    let key = "05c7d0ec7f29661ffd50552ad44f018c";
    let subscription = known_subscription("s", "api a", "").replace("s-key-1", key);
    let (dev, _backend) = start(&[api("a", ""), subscription], "");
    for (before, after) in [("", ""), ("key", ""), ("", "0"), ("a", "b"), ("x_", ".json")] {
        dev.get(&format!("/a/{before}{key}{after}"), &[]);
        assert_eq!(dev.logged(&format!("/a/{before}[key]{after}"))["status"], 401);
    }
}

#[test]
fn a_log_field_keeps_its_json_type_and_never_holds_a_key() {
    let fields = [
        ("own", r#"'"<" + header("Ocp-Apim-Subscription-Key").upperAscii() + ">"'"#),
        ("other", r#"'{header("X-Other"): ["sent " + header("X-Other") + ", once"]}'"#),
        ("text", r#"'query("q")'"#),
        ("status", "'0'"),
    ];
    let set = |(name, value)| format!("{{setLogField: {{name: {name}, expression: {value}}}}}");
    let (inbound, outbound) = (fields.map(set).join(", "), set(("status", "response.status")));
    let (dev, _backend) = start(
        &[
            api("a", &format!("policies: {{inbound: [{inbound}], outbound: [{outbound}]}}")),
            known_subscription("s", "api a", ""),
            known_subscription("someone-elses", "api a", ""),
        ],
        "",
    );
    dev.get("/a?q=%22%0A%7D", &[KEY, "X-Other: someone-elses-key-2", "Want-Status: 201"]);
    let line = dev.logged("/a");
    let expected = json!({"own": "<[key]>", "other": {"[key]": ["sent [key], once"]}, "text": "\"\n}", "status": 201});
    assert_eq!((&line["fields"], &line["status"]), (&expected, &json!(201)));
}
