//! Limits count what Azure counted, together where Azure did.

use keygate_e2e::{Connection, until};
use serde_json::json;

use crate::{Export, inbound, key};

const ADDRESS: &str = "@(context.Request.IpAddress)";

fn rate(calls: u8, period: u16, key: &str, more: &str) -> String {
    format!(
        r#"<rate-limit-by-key calls="{calls}" renewal-period="{period}" counter-key="{key}" {more} />"#
    )
}

#[test]
fn a_keys_value_has_one_counter_whichever_scope_expression_or_period_has_it() {
    let by_variable = format!(
        r#"<set-variable name="who" value="{ADDRESS}" />{}"#,
        rate(3, 300, r#"@((string)context.Variables["who"])"#, "")
    );
    let export = Export::new();
    export
        .api("address", &rate(3, 300, ADDRESS, ""))
        .api("variable", &by_variable)
        .api("period", &rate(9, 200, ADDRESS, ""))
        .api("prefix", &rate(3, 300, r#"@("own:" + context.Request.IpAddress)"#, ""))
        .product("p", &["address"], &inbound(&rate(9, 300, ADDRESS, "")));
    let statuses = |served: &crate::Served| {
        ["/address", "/variable", "/period", "/variable", "/address", "/prefix"]
            .map(|path| served.dev.get(path, &[&key("p")]).status)
    };
    let served = export.serve();
    assert_eq!(statuses(&served), [200, 200, 200, 429, 429, 200]);
    assert_eq!(statuses(&served.export.serve_with("--force --split-counters")), [200; 6]);
}

#[test]
fn only_the_calls_that_meet_the_condition_count_and_each_as_much_as_it_says() {
    let good = r#"increment-condition="@(context.Response.StatusCode < 400)""#;
    let marked = r#"increment-condition="@(context.Request.Headers.ContainsKey("Counts"))""#;
    let export = Export::new();
    export
        .api("good", &rate(1, 300, "a", good))
        .api("marked", &rate(1, 300, "b", marked))
        .api("heavy", &rate(4, 300, "c", r#"increment-count="2""#))
        .api(
            "sized",
            &rate(
                4,
                300,
                "d",
                r#"increment-count="@(Math.Min(int.Parse(context.Request.Headers["N"][0]), 3))""#,
            ),
        );
    let served = export.serve();
    for (path, calls) in [
        ("/good", [("want-status: 500", 500), ("A: 1", 200), ("want-status: 500", 429)]),
        ("/marked", [("A: 1", 200), ("Counts: 1", 200), ("A: 1", 429)]),
        ("/heavy", [("A: 1", 200), ("A: 1", 200), ("A: 1", 429)]),
        ("/sized", [("N: 9", 200), ("N: 1", 200), ("N: 1", 429)]),
    ] {
        for (header, status) in calls {
            assert_eq!(served.dev.get(path, &[header]).status, status, "{path} {header}");
        }
    }
}

#[test]
fn a_quota_by_key_renews_when_azures_did_and_bandwidth_counts_bytes() {
    let quota = |id: &str, more: &str| format!(r#"<quota-by-key counter-key="{id}" {more} />"#);
    let export = Export::new();
    export
        .api("day", &quota("a", r#"calls="9" renewal-period="86400""#))
        .api("odd", &quota("b", r#"calls="9" renewal-period="2629800""#))
        .api(
            "ahead",
            &quota(
                "c",
                r#"calls="9" renewal-period="86400" first-period-start="2999-01-01T06:00:00Z""#,
            ),
        )
        .api("volume", &quota("d", r#"bandwidth="1" renewal-period="0""#));
    let served = export.serve();
    let year_one = "0001-01-01T00:00:00Z".parse::<jiff::Timestamp>().unwrap().as_second();
    for (path, period, start) in
        [("/day", 86_400, 0), ("/odd", 2_629_800, year_one), ("/ahead", 86_400, 6 * 3_600)]
    {
        let before = jiff::Timestamp::now().as_second();
        let left: i64 = served.dev.get(path, &[]).header("x-quota-reset").unwrap().parse().unwrap();
        let mut calls = before..=jiff::Timestamp::now().as_second();
        assert!(calls.any(|now| (now + left - start) % period == 0), "{path}: {left}");
    }
    served.export.backend.serve("/v1/big", "x".repeat(1024));
    assert_eq!(served.dev.get("/volume/big", &[]).status, 200);
    served.dev.logged("/volume/big");
    assert_eq!(served.dev.get("/volume", &[]).status, 403);
}

#[test]
fn a_limit_has_its_own_headers() {
    let names = r#"remaining-calls-header-name="Left" total-calls-header-name="All" retry-after-header-name="Wait""#;
    let export = Export::new();
    export.api("a", &rate(1, 300, "a", names));
    let served = export.serve();
    let [first, second] = [(); 2].map(|()| served.dev.get("/a", &[]));
    assert_eq!(
        ["left", "all", "wait"].map(|name| first.header(name)),
        [Some("0".into()), Some("1".into()), None]
    );
    assert_eq!((second.status, second.header("wait")), (429, second.header("retry-after")));
}

#[test]
fn calls_in_progress_share_a_count_by_their_key() {
    let limit =
        r#"<limit-concurrency key="one" max-count="1"><forward-request /></limit-concurrency>"#;
    let policy = format!("<policies><backend>{limit}</backend></policies>");
    let export = Export::new();
    export.api_with("a", json!({}), &policy).api_with("b", json!({}), &policy);
    export.product("p", &["b"], &inbound(r#"<limit-concurrency key="one" max-count="1" />"#));
    let served = export.serve();
    let mut first = Connection::open(served.dev.address);
    first.send("GET /a/events HTTP/1.1\r\nHost: h\r\n\r\n");
    first.head().unwrap();
    assert_eq!(["/a", "/b/1"].map(|path| served.dev.get(path, &[]).status), [429, 429]);
    served.export.backend.finish_streams();
    until("its place is free, and a call that meets two limits takes one", || {
        served.dev.get("/b", &[&key("p")]).status == 200
    });
}

#[test]
fn tokens_are_counted_for_the_subscription_in_a_product_or_an_api() {
    let quota = r#"<llm-token-limit counter-key="@(context.Subscription.Id)" token-quota="40" token-quota-period="Yearly" estimate-prompt-tokens="false" remaining-quota-tokens-header-name="Left" />"#;
    let rate = r#"<azure-openai-token-limit counter-key="@(context.Subscription.Key)" tokens-per-minute="20" estimate-prompt-tokens="true" tokens-consumed-header-name="Used" />"#;
    let chat =
        json!({"openapi": "3.0.1", "paths": {"/chat/completions": {"post": {}}}}).to_string();
    let export = Export::new();
    export.api("a", "").api("b", rate).product("budget", &["a"], &inbound(quota)).product(
        "free",
        &["b"],
        &inbound(""),
    );
    export.file("apis/a/specification.json", &chat).file("apis/b/specification.json", &chat);
    export.backend.serve(
        "/v1/chat/completions",
        json!({"usage": {"prompt_tokens": 5, "completion_tokens": 20}}),
    );
    let served = export.serve();
    let ask = |api: &str, product: &str| {
        let mut connection = Connection::open(served.dev.address);
        connection.call(
            "POST",
            &format!("/{api}/chat/completions"),
            &[&key(product)],
            r#"{"messages": [], "max_tokens": 20}"#,
        )
    };
    assert_eq!(ask("a", "budget").header("left").unwrap(), "40");
    served.dev.logged("/a/chat/completions");
    assert_eq!(ask("a", "budget").header("left").unwrap(), "15");
    until("the quota is used up", || ask("a", "budget").status == 403);
    assert_eq!(ask("b", "free").header("used").unwrap(), "25");
    assert_eq!(ask("b", "free").status, 429);
}

#[test]
fn a_key_that_is_read_in_two_ways_closes_both_limits_and_no_other() {
    let by_header = |name| {
        rate(1, 300, &format!(r#"@(context.Request.Headers.GetValueOrDefault("{name}", ""))"#), "")
    };
    let export = Export::new();
    export
        .api("key", &rate(1, 300, "@(context.Subscription.Key)", ""))
        .api("other", &by_header("Rate-Key"))
        .import("");
    assert_eq!(["apis/key", "apis/other"].map(|own| export.standing(own)), ["complete"; 2]);
    export.api("header", &by_header("Ocp-Apim-Subscription-Key")).import("--force");
    assert_eq!(
        ["apis/key", "apis/header", "apis/other"].map(|own| export.standing(own)),
        ["closed", "closed", "complete"]
    );
}
