//! Limits by a language model's tokens.

use std::io::{BufReader, Read};
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use keygate_e2e::manifest::{api, known_subscription};
use keygate_e2e::{Backend, Connection, Dev, Redis, Response, Run, checkout, fetched, tool, until};
use serde_json::{Value, json};

use crate::framing::accept;
use crate::{KEY, compressed, inbound, reply, scripted};

const USAGE: &str =
    r#"{"choices":[],"model":"m","usage":{"prompt_tokens":5,"completion_tokens":20}}"#;
const WORDS: &str = "data: {\"choices\":[{\"delta\":{\"content\":\"four more words here\"}}]}\n\n";

fn manifests(url: &str, policies: &str) -> String {
    let spec =
        format!("serviceUrl: {url}, llm: {{format: OpenAI, defaultMaxTokens: 50}}, {policies}");
    api("a", &spec) + &known_subscription("s", "api a", "")
}

fn budget(tokens: u64) -> String {
    inbound(&format!("{{quota: {{tokens: {tokens}, calendar: Year}}}}"))
}

fn send(dev: &Dev, path: &str, body: &Value) -> Connection {
    let (mut client, body) = (Connection::open(dev.address), body.to_string());
    client.send(format!(
        "POST {path} HTTP/1.1\r\nHost: h\r\n{KEY}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    ));
    client
}

/// The next request's connection and body.
fn take(backend: &TcpListener) -> (Connection, Value) {
    let (mut back, head) = accept(backend);
    let head = String::from_utf8(head).unwrap().to_lowercase();
    let length =
        head.split("content-length: ").nth(1).map_or("0", |rest| rest.lines().next().unwrap());
    let mut body = vec![0; length.parse().unwrap()];
    back.0.read_exact(&mut body).unwrap();
    (back, serde_json::from_slice(&body).unwrap_or_default())
}

fn left(response: &Response) -> u64 {
    response.header("x-quota-remaining-tokens").unwrap().parse().unwrap()
}

#[test]
fn a_call_is_charged_however_it_ends() {
    let (backend, url) = scripted();
    let dev = Dev::start(&manifests(&url, &budget(1000)), "");
    let (chat, events) = (
        |stream| json!({"messages": [], "stream": stream}),
        "HTTP/1.0 200 OK\r\nContent-Type: text/event-stream\r\n\r\n",
    );
    let gzipped = [
        b"HTTP/1.0 200 OK\r\nContent-Encoding: gzip\r\n\r\n",
        &*compressed("gzip", format!("data: {USAGE}\n\n").as_bytes()),
    ]
    .concat();
    let mut expected_left = 1000;
    // An empty prompt is taken for 4 tokens, and `WORDS` for 5.
    for (case, is_stream, sent, leaves, cost, is_estimated) in [
        ("whole", false, reply(200, USAGE).into_bytes(), false, 25, false),
        (
            "stream",
            true,
            format!("{events}{WORDS}data: {USAGE}\n\ndata: [DONE]\n\n").into(),
            false,
            25,
            false,
        ),
        ("gzip", true, gzipped, false, 25, false),
        ("no-usage", true, format!("{events}{WORDS}").into(), false, 9, true),
        ("leaves-stream", true, format!("{events}{WORDS}").into(), true, 9, true),
        ("leaves-early", true, Vec::new(), true, 4, true),
        ("leaves-whole", false, Vec::new(), true, 54, true),
        ("error", false, reply(500, USAGE).into(), false, 0, false),
        ("breaks", false, Vec::new(), false, 0, false),
    ] {
        let path = format!("/a/{case}/chat/completions");
        let (mut client, (mut back, request)) =
            (send(&dev, &path, &chat(is_stream)), take(&backend));
        assert_eq!(
            (&request["max_completion_tokens"], request["stream_options"]["include_usage"] == true),
            (&json!(50), is_stream)
        );
        back.send(&sent);
        if !leaves {
            drop(back);
            let response = client.response().unwrap();
            assert_eq!(
                (left(&response), response.body.contains("usage")),
                (expected_left, !is_stream && !sent.is_empty()),
                "{case}"
            );
        } else if !sent.is_empty() {
            assert_eq!(client.head().and_then(|_| client.chunk()).unwrap().unwrap(), WORDS);
        }
        drop(client);
        let tokens = &dev.logged(&path)["tokens"];
        assert_eq!(
            (tokens["total"].as_u64().unwrap_or(0), tokens["estimated"] == true),
            (cost, is_estimated),
            "{case}"
        );
        expected_left -= cost;
    }
    assert_eq!(dev.metric("keygate_gateway_tokens_total \"m\" \"output\" \"false\""), 60.0);
    for (path, body) in [
        ("/a/batches", json!({})),
        ("/a/responses", json!({"background": true})),
        ("/a/chat/completions", json!({"Stream": true})),
    ] {
        let response = send(&dev, path, &body).response().unwrap();
        assert_eq!(
            (response.status, &response.json()["error"]["type"]),
            (400, &json!("invalid_request_error")),
            "{path}"
        );
    }
    assert_eq!(dev.get("/a", &[KEY, "Connection: upgrade", "Upgrade: websocket"]).status, 400);
    let mut models = crate::begin(&dev, "/a/models");
    accept(&backend).0.send(reply(200, USAGE));
    assert_eq!(left(&models.response().unwrap()), expected_left);
}

#[test]
fn money_is_a_cost_and_a_call_that_a_later_policy_makes_dear_is_not_free() {
    let (backend, url) = scripted();
    let policies = r#"policies: {
        inbound: [{quota: {name: money, calls: 900, cost: tokens.input + 10 * tokens.output}}, {quota: {tokens: 40}},
          {setMethod: {method: POST}}, {setBody: {bodyExpression: '{"messages": [], "max_tokens": 90}'}}],
        outbound: [{setHeader: {name: X-Tokens, expression: tokens.total}}]}"#;
    let dev = Dev::start(&manifests(&url, policies), "");
    let (mut client, (mut back, _)) = (crate::begin(&dev, "/a/1"), take(&backend));
    assert_eq!(dev.get("/a/held", &[KEY]).json()["error"]["code"], "rate_limit_exceeded");
    back.send(reply(200, USAGE));
    assert_eq!(client.response().unwrap().header("x-tokens").unwrap(), "25");
    dev.logged("/a/1");
    let mut client = crate::begin(&dev, "/a/2");
    take(&backend).0.send(reply(200, USAGE));
    let response = client.response().unwrap();
    assert_eq!((left(&response), &*response.header("x-quota-remaining").unwrap()), (15, "695"));
}

#[test]
fn a_price_list_that_lacks_the_model_costs_the_reserve_and_says_so_unless_nothing_was_used() {
    let (backend, url) = scripted();
    let quota = r#"{quota: {calls: 900, cost: '{"asked": 2}[tokens.model] * tokens.total'}}"#;
    let dev = Dev::start(&manifests(&url, &inbound(quota)), "");
    // The prompt is taken for 4 tokens, and the cap is 50.
    for (at, (status, expected_left)) in [(500, 900), (200, 900), (500, 792)].iter().enumerate() {
        let path = format!("/a/{at}/chat/completions");
        let mut client = send(&dev, &path, &json!({"model": "asked", "messages": []}));
        take(&backend).0.send(reply(*status, USAGE));
        let left = client.response().unwrap().header("x-quota-remaining").unwrap();
        assert_eq!(left, expected_left.to_string());
        assert_eq!(dev.logged(&path)["costFailed"].is_string(), *status == 200);
    }
}

#[test]
fn a_429_from_one_deployment_goes_to_the_next_and_a_large_response_is_counted_once_in_constant_memory()
 {
    let ((east, url), west) = (scripted(), Backend::default());
    let vector = format!("{{\"embedding\":[{}0]}},", "0.123456789,".repeat(1000));
    west.serve(
        "/embeddings",
        format!(
            r#"{{"data":[{}{{}}],"usage":{{"prompt_tokens":7,"total_tokens":7}}}}"#,
            vector.repeat(850)
        ),
    );
    let spec = format!(
        "backends: [{{name: east, serviceUrl: {url}}}, {{name: west, serviceUrl: 'http://{}'}},
           {{name: both, pool: [{{name: east}}, {{name: west, priority: 2}}], retry: {{onStatus: [429], anyMethod: true}}}}], {}",
        west.address,
        budget(100).replace("inbound: [", "inbound: [{setBackend: {name: both}}, ")
    );
    let dev = Dev::start(&manifests(&url, &spec), "--workers 1");
    let before = dev.process.memory("RssAnon");
    for expected in [100, 93] {
        let mut client = send(&dev, "/a/embeddings", &json!({"input": "a"}));
        take(&east).0.send(reply(429, USAGE));
        let response = client.response().unwrap();
        assert!(response.body.len() > 10_000_000 && left(&response) == expected);
        until("it has ended", || dev.metric("keygate_gateway_calls_in_progress") == 0.0);
    }
    assert!(dev.process.memory("RssAnon") - before < 5.0);
}

/// It reports 25 tokens for each call, and counts those of the calls that it has begun.
fn model(served: Arc<AtomicU64>) -> String {
    let (backend, url) = scripted();
    let respond = move |mut back: Connection| {
        let (mut head, mut body) = (String::new(), Vec::new());
        while !head.ends_with("\r\n\r\n") {
            std::io::BufRead::read_line(&mut back.0, &mut head).ok().filter(|read| *read > 0)?;
        }
        body.resize(
            head.to_lowercase().split("content-length: ").nth(1)?.lines().next()?.parse().ok()?,
            0,
        );
        back.0.read_exact(&mut body).ok()?;
        let request: Value = serde_json::from_slice(&body).ok()?;
        let text = match (request["user"].as_str()?, request["stream"] == true) {
            ("waits", _) => return back.closes().then_some(()),
            ("leaves", _) => format!("HTTP/1.0 200 OK\r\n\r\n{WORDS}"),
            (_, true) => format!("HTTP/1.0 200 OK\r\n\r\n{WORDS}data: {USAGE}\n\n"),
            (_, false) => reply(200, USAGE),
        };
        served.fetch_add(if request["user"] == "leaves" { 9 } else { 25 }, Relaxed);
        back.send(text);
        (request["user"] == "leaves" && back.closes()).then_some(())
    };
    std::thread::spawn(move || {
        for socket in backend.incoming().flatten() {
            let respond = respond.clone();
            std::thread::spawn(move || respond(Connection(BufReader::new(socket))));
        }
    });
    url
}

#[test]
fn two_hundred_callers_on_three_gateways_overdraw_by_one_call_at_most_and_a_dead_gateways_hold_is_freed()
 {
    const BUDGET: u64 = 6000;
    let (served, redis) = (Arc::<AtomicU64>::default(), Redis::default());
    let manifests = manifests(&model(served.clone()), &budget(BUDGET));
    let flags = format!("--redis-url {} --redis-timeout-ms 20000 --workers 1", redis.url());
    let [one, two, mut dies] = [(); 3].map(|()| Dev::start(&manifests, &flags));
    let chat = |user, stream: bool| json!({"messages": [], "user": user, "stream": stream, "max_tokens": 40});
    let waiting: Vec<_> =
        (0..3).map(|_| send(&dies, "/a/chat/completions", &chat("waits", false))).collect();
    until("they hold their reserves", || dies.metric("keygate_gateway_calls_in_progress") == 3.0);
    let status = |dev: &Dev, number: usize| {
        let user = if number.is_multiple_of(5) { "leaves" } else { "stays" };
        let mut client = send(
            dev,
            "/a/chat/completions",
            &chat(user, user == "leaves" || number.is_multiple_of(2)),
        );
        let head = if user == "leaves" { client.head() } else { client.response() };
        let status = head.unwrap().status;
        (user == "leaves" && status == 200).then(|| client.chunk());
        status
    };
    std::thread::scope(|scope| {
        for number in 0..200 {
            let dev = [&one, &two, &dies][number % 3];
            scope.spawn(move || {
                (0..2).for_each(|_| assert!([200, 403, 429].contains(&status(dev, number))))
            });
        }
    });
    // What a gateway has not yet told Redis dies with it.
    let used = || {
        redis.ask("HGET keygate:quota-tokens:api:default/a::default/s used").parse::<u64>().unwrap()
    };
    let is_settled =
        || [&one, &two].iter().all(|dev| dev.metric("keygate_gateway_calls_in_progress") == 0.0);
    until("all is settled", || {
        is_settled()
            && dies.metric("keygate_gateway_calls_in_progress") == 3.0
            && used() >= served.load(Relaxed)
    });
    dies.process.kill();
    drop(waiting);
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(120);
    while status(&one, 1) != 403 {
        assert!(std::time::Instant::now() < deadline, "something stays held");
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    until("all is settled", || used() >= served.load(Relaxed));
    assert!(
        (BUDGET..BUDGET + 25).contains(&used()) && served.load(Relaxed) < BUDGET + 25,
        "{}",
        used()
    );
    assert_eq!(status(&two, 1), 403);
}

#[test]
fn the_providers_own_sdks_work_and_read_refusals() {
    let one = |(format, header): (&str, &str)| {
        let name = format.to_lowercase();
        let spec = format!(
            "serviceUrl: 'http://model', llm: {{format: {format}}}, subscriptionKeyParameterNames: {{header: {header}}}, {}",
            budget(60)
        );
        api(&name, &spec) + &known_subscription(&name, &format!("api {name}"), "")
    };
    let formats =
        [("OpenAI", "Authorization"), ("Anthropic", "Authorization"), ("Gemini", "x-goog-api-key")];
    let dev = Dev::start(&formats.map(one).concat(), "--echo");
    let mut python = tool("python3");
    python
        .env("PYTHONPATH", fetched("llm-sdks").parent().unwrap())
        .arg(checkout("e2e/tests/gateway/llm_sdks.py"));
    let report = python.arg(format!("http://{}", dev.address)).run().ok();
    for format in ["openai", "anthropic", "gemini"] {
        let reported: f64 = report
            .lines()
            .find_map(|line| line.strip_prefix(format))
            .unwrap()
            .trim()
            .parse()
            .unwrap();
        let counted = |kind| {
            dev.metric(&format!(
                "keygate_gateway_tokens_total default/{format} \"{kind}\" \"false\""
            ))
        };
        until("it has counted the same", || counted("input") + counted("output") == reported);
        assert_eq!(
            dev.metric(&format!("keygate_gateway_refusals_total default/{format} \"quota\"")),
            1.0,
            "it was retried"
        );
    }
}
