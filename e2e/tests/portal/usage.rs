//! Usage: that every way of reading it gives the same exact figures, and who may see which.

use std::collections::BTreeMap;

use keygate_e2e::manifest::{api, key_header, known_subscription, subscription};
use keygate_e2e::world::SHARED;
use keygate_e2e::{
    Connection, Forms, Process, Provider, Run, User, checkout, fetched, free_address, keygate,
    tool, until,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::browser::Browser;
use crate::installed::Installed;
use crate::{Site, keys, offer, subscribe};

const FIGURES: [&str; 9] = [
    "calls",
    "succeeded",
    "clientErrors",
    "failed",
    "refused",
    "requestBytes",
    "responseBytes",
    "inputTokens",
    "outputTokens",
];
const PROMPT: &str = r#"{"model":"m","messages":[{"role":"user","content":"Hello"}]}"#;
const REPLY: &str =
    r#"{"choices":[],"model":"m","usage":{"prompt_tokens":5,"completion_tokens":20}}"#;

fn sums<'a>(rows: impl IntoIterator<Item = &'a Value>, names: [&str; 9]) -> [u64; 9] {
    let add = |sums: [u64; 9], row: &Value| {
        std::array::from_fn(|at| sums[at] + row[names[at]].as_u64().unwrap())
    };
    rows.into_iter().fold([0; 9], add)
}

/// The cells of a table's rows.
fn table(user: &Forms, section: &str) -> Vec<String> {
    user.all(&format!("{section} tbody td"))
}

#[test]
fn every_reader_gives_exactly_the_calls_that_were_made_through_two_outages() {
    let receiver_address = free_address();
    let usage = json!({"eventsUrl": format!("http://{receiver_address}/events"), "tokenSecretName": "keygate-portal", "tokenKey": "clientSecret"});
    let mut site = Installed::on(
        &SHARED,
        json!({"gateway": {"usage": usage, "extraArgs": ["--usage-events-interval=1s"]}}),
    );
    let third = site.world.release.pod("gateway");
    site.world.gateways.push(third);
    let world = &site.world;
    site.offer(&[
        api("$A/a", "policies: {inbound: [{checkHeader: {name: x-pass}}]}"),
        api("$A/llm", "llm: {format: OpenAI}"),
        offer("$A/p", "apis: [{name: a}, {name: llm}], allowedSubscribers: {from: All}"),
        api("$ADMIN/elsewhere", ""),
        known_subscription("$ADMIN/foreign", "api elsewhere", ""),
        known_subscription("$B/s", "product $A/p", "owner: '=SUM(A1)'"),
    ]);
    let (_pod, client) = world.start_management();
    let mut subscriber = site.user("someone", "");
    let page = subscribe(&mut subscriber, &world.fill("$A/p"), "Mine");
    let [mine, _] = keys(&mut subscriber);
    world.backend.serve("/v1/chat/completions", REPLY);

    // What the client itself has seen, for each key.
    let mut expected = [0; 9];
    let mut round = |gateways: &[keygate_e2e::Pod]| {
        for (gateway, key) in gateways.iter().flat_map(|own| [(own, &*mine), (own, "s-key-2")]) {
            let mut connection = Connection::open(gateway.port("http"));
            for (path, header, body, status, class) in [
                ("/a", "x-pass: 1", "12345", 200, 1),
                ("/a", "x-pass: 1\r\nwant-status: 404", "", 404, 2),
                ("/a", "x-pass: 1\r\nwant-status: 503", "1", 503, 3),
                ("/llm/v1/chat/completions", "Content-Type: application/json", PROMPT, 200, 1),
                ("/a", "x-other: 1", "", 401, 4),
            ] {
                let response = connection.call("POST", path, &[&key_header(key), header], body);
                assert_eq!(response.status, status);
                let tokens = u64::from(body == PROMPT);
                let received = if class == 4 { 0 } else { response.body.len() as u64 };
                for (at, more) in [
                    (0, 1),
                    (class, 1),
                    (5, body.len() as u64),
                    (6, received),
                    (7, 5 * tokens),
                    (8, 20 * tokens),
                ] {
                    expected[at] += if key == mine { more } else { 0 };
                }
            }
        }
    };
    let printed = |words: &str| {
        let words = world
            .fill(&format!("usage --from 2026-01-01 {words} --redis-url {}", site.redis.url()));
        keygate().words(&words).run().ok()
    };
    let from_command = |words: &str| {
        sums(
            &serde_json::from_str::<Vec<Value>>(&printed(&format!("-o json {words}"))).unwrap(),
            FIGURES,
        )
    };
    round(&world.gateways);
    until("the first calls are in Redis", || from_command("")[0] == 30);
    site.redis.process.signal(Signal::STOP);
    for gateway in &world.gateways {
        round(&world.gateways);
        until("a write has failed", || {
            gateway.process.log().contains("cannot write usage to Redis")
        });
        assert!(gateway.metric("keygate_gateway_usage_event_failures_total") > 0.0);
    }
    site.redis.process.signal(Signal::CONT);
    let mut python = tool("python3");
    python
        .env("PYTHONPATH", fetched("cloudevents").parent().unwrap())
        .arg(checkout("e2e/tests/portal/usage_receiver.py"));
    let receiver = Process::start(
        python.arg(receiver_address.to_string()),
        &world.plane.path(&world.fill("$SYS-events")),
    );
    until("events come", || !receiver.log().is_empty());
    assert_eq!(world.call("/elsewhere", "foreign-key-1"), 200);
    // A pod that stops hands over what it has, so nothing more is waited for.
    round(&world.gateways);
    let url = site.redis.url();
    site.world.gateways.iter_mut().for_each(|gateway| gateway.process.stop());

    let (world, both) = (&site.world, expected.map(|figure| 2 * figure));
    let printed = |words: &str| {
        keygate()
            .words(&world.fill(&format!("usage --from 2026-01-01 {words} --redis-url {url}")))
            .run()
            .ok()
    };
    let from_command = |words: &str| {
        sums(
            &serde_json::from_str::<Vec<Value>>(&printed(&format!("-o json {words}"))).unwrap(),
            FIGURES,
        )
    };
    let too_early = keygate().words(&format!("usage --month 2026-01 --redis-url {url}")).run();
    assert!(too_early.code == 1 && too_early.err.contains("usage only from"), "{too_early:?}");
    assert_eq!(expected[..5], [75, 30, 15, 15, 15]);
    assert_eq!([from_command("-n $PORTAL"), from_command("-n $B --by day,api")], [expected; 2]);
    assert_eq!(
        [from_command("-n $A --by product"), from_command("-n $A --by owner,day")],
        [both; 2]
    );
    assert!(printed("-n $B -o csv").contains(&world.fill("\n$B,s,'=SUM(A1),75,30,15,15,15,")));

    let lines: Vec<Value> =
        receiver.log().lines().map(|line| serde_json::from_str(line).expect(line)).collect();
    let events: BTreeMap<_, _> = lines.iter().map(|event| (event["id"].as_str(), event)).collect();
    assert!(
        events.len() < lines.len()
            && lines.iter().all(|event| events[&event["id"].as_str()] == event)
    );
    assert_eq!(
        lines[0]["authorization"],
        format!(
            "Bearer {}",
            Provider::secret()["stringData"]["clientSecret"].as_str().unwrap().trim()
        )
    );
    let of = |field: &str, value: &str| {
        sums(events.values().copied().filter(|event| event[field] == world.fill(value)), FIGURES)
    };
    assert_eq!([of("subject", "$B/s"), of("product", "$A/p")], [expected, both]);

    let mut names = FIGURES;
    names[..5].copy_from_slice(&[
        "callCountTotal",
        "callCountSuccess",
        "callCountOther",
        "callCountFailed",
        "callCountBlocked",
    ]);
    let report = |kind: &str, test: &str| {
        client.get(&format!(
            "reports/{kind}?interval=P1D&$filter=timestamp ge datetime'2026-01-01'{test}"
        ))["value"]
            .take()
    };
    for kind in ["bySubscription", "byApi", "byProduct", "byUser", "byTime"] {
        assert_eq!(sums(report(kind, "").as_array().unwrap(), names), both, "{kind}");
        for test in [
            " and subscriptionId eq 's' and productId eq '/products/p'",
            " and userId eq '=SUM(A1)'",
        ] {
            assert_eq!(
                sums(report(kind, test).as_array().unwrap(), names),
                expected,
                "{kind}{test}"
            );
        }
    }

    let mut approver = site.user("approver", "owners");
    approver.open("/usage");
    for words in [
        "120 accepted calls 30 refused calls",
        "30 4xx responses 30 5xx responses",
        "150 input tokens 600 output tokens",
    ] {
        approver.sees(words);
    }
    let (cells, bytes) = (table(&approver, "#subscribers"), expected[5] + expected[6]);
    assert_eq!([&cells[1..6], &cells[9..14]], [["75", "30", "15", "15", "15"]; 2]);
    assert!(
        approver.html().contains(&format!("title=\"{},{:03} bytes\"", bytes / 1000, bytes % 1000))
            && cells[7] == "375"
    );
    approver.open(&approver.hrefs("a[download]")[0]);
    let mut csv: Vec<_> = approver.html().lines().map(String::from).collect();
    let mut same: Vec<_> =
        printed("-n $A --by subscription,product,api -o csv").lines().map(String::from).collect();
    csv.sort();
    same.sort();
    assert_eq!((csv.len(), &csv), (5, &same));
    subscriber.open(&page);
    subscriber.sees("60 accepted calls 15 refused calls");
    assert_eq!(table(&subscriber, "#usage .figures")[..6], ["a", "60", "15", "15", "15", "15"]);
}

#[test]
fn usage_is_shown_only_to_its_products_approvers_and_its_own_owner() {
    let manifests = |owner: &str| {
        let old = known_subscription(
            "keygate-portal/s",
            "product default/p",
            &format!("owner: 'group:{owner}', displayName: Named by {owner}"),
        );
        [api("a", ""), offer("p", ""), offer("q", "portal: {approvers: [others]}"), old]
    };
    let site = Site::start(&manifests("first"), "");
    (0..3).for_each(|_| assert_eq!(site.call("s-key-1"), 200));
    site.edit(&manifests("second"));
    assert_eq!(site.call("s-key-1"), 200);
    let mut second = site.user("someone", "second");
    second.open("/subscriptions/s");
    second.sees("1 accepted call 0 refused calls");

    let mut approver = site.user("approver", "owners");
    approver.open("/usage");
    let cells = table(&approver, "#subscribers");
    assert_eq!(
        [&cells[0], &cells[1], &cells[7], &cells[8]],
        ["keygate-portal/s group:first", "3", "Named by second group:second", "1"]
    );
    let pages = [
        approver.hrefs("#subscribers td a"),
        approver.hrefs("a[download]"),
        vec!["/usage?product=default/p".into()],
    ]
    .concat();
    for (mut user, status) in [
        (approver, 200),
        (second, 404),
        (site.user("other", "others"), 404),
        (Forms::at(&site.dev.portal()), 303),
    ] {
        for page in &pages {
            assert_eq!(user.send_once(&user.request("GET", page)), status, "{page}");
        }
    }
    let mut other = site.user("other", "others");
    let through_their_own = other.request(
        "GET",
        "/usage/subscription?product=default/q&name=keygate-portal/s&owner=group:second",
    );
    assert_eq!(other.send_once(&through_their_own), 404);
}

#[test]
fn a_history_names_who_did_what_in_the_portal() {
    let mut site = Site::offering("approvalRequired: true");
    let (mut user, mut approver) = (site.user("someone", ""), site.user("approver", "owners"));
    let page = subscribe(&mut user, "default/p", "One");
    crate::decide(&mut approver, "One", "Approve", "");
    let [leaked, _] = keys(&mut user);
    ["Regenerate primary", "Confirm"].into_iter().for_each(|button| user.press(button));
    ["Suspend", "Resume"]
        .into_iter()
        .for_each(|button| crate::decide(&mut approver, "One", button, ""));
    ["Cancel subscription", "Confirm"].into_iter().for_each(|button| user.press(button));
    site.dev.restart();
    let mut user = site.user("someone", "");
    user.open(&page);
    let expected = [
        "Cancelled by someone",
        "Resumed by approver",
        "Suspended (by the publisher) by approver",
        "Primary key regenerated by someone",
        "Keys shown by someone",
        "Approved by approver",
        "Created by someone",
    ];
    assert_eq!(
        Vec::from_iter(
            user.all(".history td + td").iter().map(|line| line.split('@').next().unwrap())
        ),
        expected
    );
    let mut whois = keygate();
    whois.current_dir(site.dev.path("")).words("whois -f manifests.yaml --state-dir state");
    assert!(whois.feed(format!("/a?subscription-key={leaked}")).ok().contains("regenerated at"));
}

/// The browser checks each page that it opens, in both colour schemes and at a phone's width.
#[test]
fn the_charts_are_usable_in_a_browser() {
    let mut manifests = vec![
        api("a", "displayName: Forecasts"),
        api("llm", "displayName: Chat, llm: {format: OpenAI}"),
    ];
    manifests.push(offer("p", "displayName: Gold, apis: [{name: a}, {name: llm}]"));
    manifests.extend((0..17).map(|n| {
        known_subscription(
            &format!("keygate-portal/s{n}"),
            "product default/p",
            &format!("owner: 'group:team-{n}', displayName: App {n}"),
        )
    }));
    manifests.push(subscription("keygate-portal/idle", "product default/p", ""));
    let site = Site::start(&manifests, "");
    site.backend.serve("/v1/chat/completions", REPLY);
    let mut connection = Connection::open(site.dev.address);
    for (n, status) in (0..17).flat_map(|n| {
        [200, 200, 404, 500].into_iter().cycle().take(20 - n).map(move |status| (n, status))
    }) {
        let key = key_header(&format!("s{n}-key-1"));
        connection.call("GET", "/a", &[&key, &format!("want-status: {status}")], "");
        connection.call("POST", "/llm/v1/chat/completions", &[&key], PROMPT);
    }
    let mut browser = Browser::at(&site.dev.portal());
    browser.sign_in("approver", "owners,team-16");
    browser.press("Usage");
    browser.sees("Top subscribers (17)");
    assert_eq!(browser.all("svg.chart").len(), 3);
    browser.press("Next");
    browser.press("App 16");
    browser.sees("8 accepted calls");
    browser.open("/subscriptions/s16");
    browser.sees("By API");
}
