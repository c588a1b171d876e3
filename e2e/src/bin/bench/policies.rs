//! What a tenant's policies can cost at worst.

use std::time::Instant;

use keygate_e2e::manifest::api;
use keygate_e2e::{Connection, Dev, Run, keygate};
use serde_json::{Value, json};

use crate::quantile;

pub(crate) fn run() {
    worst_expressions();
    worst_patterns();
}

fn mock(name: &str, items: Vec<Value>) -> String {
    let items = [items, vec![json!({"returnResponse": {}})]].concat();
    let spec = format!(
        "serviceUrl: 'http://none', subscriptionRequired: false, policies: {}",
        json!({"inbound": items})
    );
    api(name, &spec)
}

/// Each step is repeated until the call's budget is spent, on a head of nearly the largest size.
fn worst_expressions() {
    let steps = [
        "jwt.none",
        "a + b * c == -1",
        "[a, b, c] == [[]]",
        "{a: b, 'c': c} == {}",
        "uuid() == ''",
        "request.clientIp == ''",
        "string(0.1 / 3.0) == ''",
        "string(now) == ''",
        "timestamp('2027-01-01T00:00:00Z') == now",
        "double('1e-300') == 0.0",
        "query('q') == 'x'",
        "header('Long') == ''",
        "header('Wide').upper() == ''",
        "header('Long').contains('aab')",
        "header('Long').matches('a[ab]{8}c')",
        "header('Long').split('a') == []",
        "header('Long').replace('a', 'b') == ''",
        "header('Long').substring(30000) == ''",
        "header('Long').lastIndexOf('ba') == 1",
        "base64(header('Long')) == ''",
    ];
    let many = format!("{:?}", (0..100).collect::<Vec<_>>());
    let apis = steps.iter().enumerate().map(|(at, step)| {
        let when = format!("{many}.exists(a, {many}.exists(b, {many}.exists(c, {step})))");
        mock(&format!("a{at}"), vec![json!({"when": when, "returnResponse": {}})])
    });
    let dev = Dev::start(
        &apis.chain([mock("none", Vec::new())]).collect::<String>(),
        "--workers 1 --access-log off",
    );
    let headers = [format!("Long: {}", "a".repeat(40_000)), format!("Wide: {}", "ŉ".repeat(2_000))];
    let mut connection = Connection::open(dev.address);
    let mut microseconds = |path: &str, status| {
        let target = format!("/{path}?{}", "q=%41&".repeat(2_600));
        let times = (0..300).map(|_| {
            let started = Instant::now();
            assert_eq!(
                connection.call("GET", &target, &[&headers[0], &headers[1]], "").status,
                status
            );
            started.elapsed().as_secs_f64() * 1e6
        });
        quantile(times, 0.5)
    };
    let floor = microseconds("none", 200);
    println!(
        "\n| repeated until the budget is spent | µs, beyond the {floor:.0} of the same call with no expression |\n| --- | --- |"
    );
    for (at, step) in steps.iter().enumerate() {
        println!("| `{step}` | {:.0} |", microseconds(&format!("a{at}"), 500) - floor);
    }
}

fn worst_patterns() {
    println!(
        "\n| 1,000 patterns like | ms in `check`, beyond the same with no pattern |\n| --- | --- |"
    );
    let milliseconds = |function: &str, pattern: &str| {
        let item = |n| {
            let terms: Vec<_> =
                (0..40).map(|m| format!("api.{function}(r'{pattern}{n}-{m}')")).collect();
            json!({"when": terms.join("||"), "returnResponse": {}})
        };
        let (manifest, started) = (mock("a", (0..25).map(item).collect()), Instant::now());
        keygate().words("check -").feed(manifest);
        started.elapsed().as_secs_f64() * 1e3
    };
    for pattern in [
        "",
        "^.{30}",
        "a[ab]{9}",
        r"\pL",
        "(a?){200}",
        r"((\b|\B)x?){40}a{9}",
        "(.?){40}",
        "(?i)[ -\u{ffff}]",
        r"(?i)(\PL|\pL|\PN|\pN){0}",
    ] {
        println!(
            "| `{pattern}` | {:.0} |",
            milliseconds("matches", pattern) - milliseconds("contains", pattern)
        );
    }
}
