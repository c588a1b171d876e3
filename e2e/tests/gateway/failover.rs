//! Pools, retries and breakers.

use std::io::Read;

use keygate_e2e::manifest::{api, credential, known_subscription};
use keygate_e2e::{
    Backend, Connection, Dev, Http2, Load, Nginx, Run, free_address, get, keygate, until,
};
use rustix::process::Signal;
use serde_json::json;

use crate::framing::accept;
use crate::{KEY, begin, inbound, open, reply, scripted, start, text};

const RETRY: &str = "retry: {attempts: 3, onStatus: [429, 503], backoff: 1ms}";

/// An open Api whose calls go to a pool of `east` and `west`, which are the insides of two backends.
fn pool(name: &str, [east, west]: [&str; 2], west_priority: u8, more: &str) -> String {
    let backends = format!(
        "backends: [{{name: east, {east}}}, {{name: west, {west}}},
           {{name: either, pool: [{{name: east}}, {{name: west, priority: {west_priority}}}], {more}}}]"
    );
    let chosen = inbound("{setBackend: {name: either}}");
    open(name, &format!("serviceUrl: 'http://unused', timeout: 2s, {backends}, {chosen}"))
}

fn at(address: std::net::SocketAddr, more: &str) -> String {
    format!("serviceUrl: 'http://{address}', {more}")
}

/// It responds with 503 while its folder has a file called `down`.
fn nginx() -> Nginx {
    Nginx::start(
        "listen $ADDRESS; root .; if (-f $document_root/down) { return 503; } return 200;",
        &[],
    )
}

fn failures(dev: &Dev, backend: &str) -> f64 {
    dev.metric(&format!("keygate_gateway_backend_attempts_total \"{backend}\" \"failed\""))
}

#[test]
fn no_caller_sees_one_of_two_members_die_hang_or_refuse_and_its_breaker_opens() {
    const CALLERS: usize = 4;
    for fault in ["killed", "hung", "503"] {
        let [mut east, west] = [nginx(), nginx()];
        let breaker = "circuitBreaker: {failures: 3, within: 1h, openFor: 1h, onStatus: [503]}";
        let members = [&*at(east.address, breaker), &at(west.address, breaker)];
        let dev = Dev::start(&pool("a", members, 1, RETRY), "--workers 2");
        let loads = [(); CALLERS].map(|()| {
            let mut client = Connection::open(dev.address);
            Load::start(move || assert_eq!(client.call("PUT", "/a", &[], "body").status, 200))
        });
        loads.iter().for_each(|load| load.pass(20));
        assert!(east.calls() > 20 && west.calls() > 20);
        match fault {
            "killed" => east.process.kill(),
            "hung" => east.process.signal(Signal::STOP),
            _ => std::fs::write(east.path("down"), "").unwrap(),
        }
        until("it is open", || dev.metric("keygate_gateway_breaker_open \"east\"") == 1.0);
        loads.iter().for_each(|load| load.pass(100));
        // Calls that are under way when it opens fail too.
        assert!((3..3 + CALLERS).contains(&(failures(&dev, "east") as usize)), "{fault}");
        assert_eq!(dev.metric("keygate_gateway_breaker_trips_total"), 1.0);
        east.process.kill();
    }
}

#[test]
fn with_both_members_down_retries_add_little_and_a_move_to_a_healthy_one_is_never_held_back() {
    let [east, west] = [nginx(), nginx()];
    let members = [&*at(east.address, ""), &at(west.address, "")];
    let dev = Dev::start(&pool("a", members, 2, RETRY), "--workers 2");
    let calls = |status| {
        let caller = || {
            let mut client = Connection::open(dev.address);
            (0..250).for_each(|_| assert_eq!(client.call("GET", "/a", &[], "").status, status));
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(caller))));
    };
    std::fs::write(east.path("down"), "").unwrap();
    calls(200);
    until("all are logged", || [east.calls(), west.calls()] == [1000, 1000]);

    std::fs::write(west.path("down"), "").unwrap();
    calls(503);
    let attempts = east.calls() + west.calls() - 2000;
    assert!((1100..=1300).contains(&attempts), "{attempts}");
    assert!(dev.metric("keygate_gateway_retries_total no_budget") > 800.0);
}

#[test]
fn a_standby_that_has_failed_once_still_takes_a_whole_burst() {
    for is_east_up in [true, false] {
        let (east, (west, url)) = (nginx(), scripted());
        std::fs::write(east.path("down"), "").unwrap();
        let address = if is_east_up { east.address } else { free_address() };
        let members = [&*at(address, ""), &format!("serviceUrl: {url}")];
        let manifest = pool("a", members, 2, "retry: {attempts: 2, onStatus: [503]}");
        let dev =
            Dev::start(&manifest.replace("timeout: 2s", "timeout: 60s, onInvalidKey: Ignore"), "");
        for (calls, status) in [(1, 503), (50, 200)] {
            let mut clients: Vec<_> = (0..calls).map(|_| begin(&dev, "/a")).collect();
            let waiting: Vec<_> = (0..calls).map(|_| accept(&west).0).collect();
            waiting
                .into_iter()
                .for_each(|mut back| back.send(format!("HTTP/1.0 {status} X\r\n\r\n")));
            assert!(clients.iter_mut().all(|client| client.response().unwrap().status == status));
        }
    }
}

#[test]
fn a_caller_who_chooses_another_protocol_than_the_backends_opens_no_breaker() {
    let (backend, url) = scripted();
    let spec =
        |more| format!("serviceUrl: {url}, backend: {{circuitBreaker: {{failures: 1}}, {more}}}");
    let dev = Dev::start(&(open("two", &spec("protocol: Http2")) + &open("one", &spec(""))), "");
    std::thread::spawn(move || backend.incoming().for_each(drop));
    assert_eq!(dev.get("/two", &["Connection: upgrade", "Upgrade: websocket"]).status, 502);
    let connection = Http2::open(dev.address);
    let mut client = connection.begin("POST", "/one/m", &["content-type: application/grpc"]);
    client.send("", true);
    assert_eq!(client.response().unwrap().header("grpc-status").unwrap(), "14");
    assert_eq!(dev.metric("keygate_gateway_breaker_trips_total"), 0.0);
    assert_eq!([(); 2].map(|()| dev.get("/one", &[]).status), [502, 503]);
}

#[test]
fn each_member_gets_its_own_url_and_credentials_and_the_call_counts_once() {
    let ([east, west], tokens) = ([(); 2].map(|()| Backend::default()), Backend::default());
    tokens.serve("/", json!({"access_token": "east-token"}));
    let of_east = format!(
        "serviceUrl: 'http://{}/e', credentials: {{oauth2: {{tokenUrl: 'http://{}', secretName: login}},
           headers: [{{name: X-East, secretName: login, key: east}}], query: [{{name: code, secretName: login, key: east}}]}}",
        east.address, tokens.address
    );
    let of_west = format!(
        "serviceUrl: 'http://{}/w', protocol: Http2, credentials: {{headers: [{{name: X-West, secretName: login, key: west}}]}}",
        west.address
    );
    let login =
        json!({"east": "east-secret", "west": "west-secret", "clientId": "i", "clientSecret": "s"});
    let manifest = pool(
        "a",
        [&of_east, &of_west],
        2,
        "retry: {onStatus: [503], backoff: 1ms, anyMethod: true}",
    )
    .replace("inbound: [", "inbound: [{quota: {calls: 9, renewalPeriod: 1h, by: ClientIp}}, ");
    let dev = Dev::start(&(manifest + &credential("login", login)), "");
    let location = format!("want-header-location: http://{}/e/next", east.address);
    let connection = Http2::open(dev.address);
    let mut client = connection.begin("POST", "/a/x?q=1", &["want-status: 503", &location]);
    client.send("first half, ", false);
    client.send("second half", true);
    let response = client.response().unwrap();
    assert_eq!(
        (response.status, &*response.body),
        (503, "backend"),
        "the last response is passed on"
    );
    assert_eq!(response.header("x-quota-remaining").unwrap(), "8");
    assert!(response.header("location").unwrap().ends_with("/a/next"));

    let (to_east, to_west) = (east.take(), west.only());
    assert_eq!(to_east.len(), 2);
    for seen in to_east.iter().chain([&to_west]) {
        assert_eq!(
            (&*seen.body, seen.header("via")),
            ("first half, second half", Some("2 keygate"))
        );
    }
    assert_eq!(to_east[1].target, "/e/x?q=1&code=east-secret");
    assert_eq!(to_east[1].header("authorization"), Some("Bearer east-token"));
    assert_eq!((&*to_west.target, to_west.header("x-west")), ("/w/x?q=1", Some("west-secret")));
    assert!(
        !format!("{to_east:?}").contains("west-secret")
            && !format!("{to_west:?}").contains("east-")
    );
    let line = dev.logged("/a/x");
    assert_eq!((&line["backend"], &line["attempts"]), (&json!("east"), &json!(3)));
}

#[test]
fn a_request_that_was_sent_goes_again_only_if_that_is_safe_and_its_body_was_kept() {
    let backend = Backend::default();
    let retrying = |name, more| {
        let retry = format!("retry: {{attempts: 2, onStatus: [503], backoff: 0s, {more}}}");
        open(name, &format!("maxBodyBytes: 100000, backend: {{{retry}}}"))
    };
    let members = [&*at(free_address(), ""), &at(backend.address, "")];
    let manifests =
        [retrying("a", ""), retrying("any", "anyMethod: true"), pool("unsent", members, 2, "")];
    let dev = Dev::start(&text(&backend, &manifests), "");
    for (method, path, bytes, sent) in [
        ("GET", "/a", 0, 2),
        ("PUT", "/a", 100_000, 2),
        ("PUT", "/a", 100_001, 1),
        ("POST", "/a", 0, 1),
        ("PATCH", "/a", 5, 1),
        ("POST", "/any", 5, 2),
        ("POST", "/unsent", 3 << 20, 1),
    ] {
        let body: String = (0..bytes).map(|n| char::from(b'a' + (n % 23) as u8)).collect();
        let response =
            Connection::open(dev.address).call(method, path, &["want-status: 503"], &body);
        let seen = backend.take();
        assert_eq!((response.status, seen.len()), (503, sent), "{method} {path} {bytes}");
        assert!(seen.iter().all(|seen| seen.body == body));
    }
    assert_eq!(dev.metric("keygate_gateway_retries_total body_not_kept"), 1.0);
    assert_eq!((dev.get("/a", &["want-status: 500"]).status, backend.take().len()), (500, 1));
}

#[test]
fn a_backend_that_refuses_halfway_through_an_upload_leaves_the_next_the_whole_body() {
    let ((east, url), west) = (scripted(), Backend::default());
    let members = [&*format!("serviceUrl: {url}"), &at(west.address, "")];
    let dev = Dev::start(&pool("a", members, 2, RETRY), "");
    let mut client = Connection::open(dev.address);
    client.send(
        "PUT /a HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n",
    );
    assert_eq!(client.response().unwrap().status, 100);
    client.send("5\r\nfirst\r\n");
    let (mut back, _) = accept(&east);
    assert_eq!(back.chunk().unwrap().unwrap(), "first");
    back.send(reply(429, ""));
    until("it has failed", || failures(&dev, "east") == 1.0);
    client.send("5\r\n, end\r\n0\r\n\r\n");
    assert_eq!((client.response().unwrap().status, &*west.only().body), (200, "first, end"));
}

#[test]
fn an_open_breaker_outlives_an_edit_gives_503_for_free_and_then_lets_one_call_try() {
    let (backend, url) = scripted();
    let manifests = |timeout| {
        let breaker =
            "circuitBreaker: {failures: 1, openFor: 1h, onStatus: [429], acceptRetryAfter: true}";
        let spec = format!("serviceUrl: {url}, timeout: {timeout}, backend: {{{breaker}}}, ");
        api("a", &(spec + &inbound("{quota: {calls: 9}}"))) + &known_subscription("s", "api a", "")
    };
    let dev = Dev::start(&manifests("60s"), "");
    let trip = |seconds| {
        let mut client = begin(&dev, "/a");
        accept(&backend).0.send(format!("HTTP/1.0 429 X\r\nRetry-After: {seconds}\r\n\r\n"));
        assert_eq!(client.response().unwrap().status, 429);
    };
    trip(1);
    backend.set_nonblocking(true).unwrap();
    let (mut trial, socket) = until("a call gets through", || {
        let mut client = begin(&dev, "/a");
        client.0.get_ref().set_nonblocking(true).unwrap();
        let socket = until("it is refused or sent", || match backend.accept() {
            Ok((socket, _)) => Some(Some(socket)),
            Err(_) => client.0.read(&mut [0]).ok().map(|_| None),
        });
        Some((client, socket?))
    });
    let refused = dev.get("/a/waits", &[KEY]);
    assert_eq!((refused.status, &*refused.header("retry-after").unwrap()), (503, "1"));
    assert_eq!(dev.logged("/a/waits")["reason"], "backend_open");
    backend.set_nonblocking(false).unwrap();
    trial.0.get_ref().set_nonblocking(false).unwrap();
    let mut back = Connection(std::io::BufReader::new(socket));
    back.send(reply(200, ""));
    assert_eq!(trial.response().unwrap().header("x-quota-remaining").unwrap(), "7");
    assert_eq!(dev.metric("keygate_gateway_breaker_open"), 0.0);

    trip(600);
    dev.edit(&manifests("61s"));
    let seconds = dev.get("/a", &[KEY]).header("retry-after").unwrap();
    assert!((500..=600).contains(&seconds.parse().unwrap()));
}

#[test]
fn a_key_that_is_revoked_during_a_pause_or_an_attempt_gets_no_response() {
    for (status, backoff) in [(200, "1ms"), (503, "1ms"), (503, "30s")] {
        let (backend, url) = scripted();
        let manifests = |state| {
            let spec = format!(
                "serviceUrl: {url}, backend: {{retry: {{onStatus: [503], backoff: {backoff}}}}}"
            );
            api("a", &spec) + &known_subscription("s", "api a", state)
        };
        let dev = Dev::start(&manifests(""), "");
        let (mut client, (mut back, _)) = (begin(&dev, "/a"), accept(&backend));
        if backoff == "30s" {
            back.send(reply(status, "secret"));
            until("it pauses", || dev.metric("keygate_gateway_retries_total") == 1.0);
        }
        dev.edit(&manifests("state: Suspended"));
        std::io::Write::write_all(back.0.get_mut(), reply(status, "secret").as_bytes()).ok();
        assert_eq!(client.response().unwrap().status, 401);
        backend.set_nonblocking(true).unwrap();
        assert!(backend.accept().is_err());
    }
}

#[test]
fn bodies_that_are_kept_for_a_retry_stay_within_the_budget() {
    let spec = format!("backend: {{{RETRY}}}");
    let (dev, backend) = start(&[open("a", &spec)], "--workers 1 --traffic-memory-mib 32");
    assert_eq!(get(dev.address, "/a", &[]).status, 200);
    let (before, body) = (dev.process.memory("RssAnon"), "x".repeat(1 << 20));
    let upload = |_| {
        let mut client = Connection::open(dev.address);
        client.send(format!(
            "PUT /a/hang HTTP/1.1\r\nHost: h\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        ));
        until("it has arrived", || backend.take().iter().any(|seen| seen.body == body));
        client
    };
    let waiting: Vec<_> = (0..120).map(upload).collect();
    let reserved = || dev.metric("keygate_gateway_traffic_memory_bytes") / f64::from(1 << 20);
    let taken = dev.process.memory("RssAnon") - before;
    assert!((8.0..20.0).contains(&reserved()) && taken < 32.0, "{} and {taken} MiB", reserved());
    drop(waiting);
    until("it is given back", || reserved() < 1.0);
}

#[test]
fn check_names_what_is_wrong_with_a_pool_and_explain_shows_it() {
    let check = |backends: &str| {
        let spec = format!(
            "serviceUrl: 'http://a', backends: [{{name: one, serviceUrl: 'https://b'}}, {backends}]"
        );
        keygate().words("check -").feed(api("a", &spec)).out
    };
    for (backends, complaint) in [
        ("{name: p}", "give exactly one of serviceUrl and pool"),
        ("{name: p, pool: [{name: two}]}", "backends[1].pool[0].name: add a backend called two"),
        ("{name: p, pool: [{name: p}]}", "p is a pool"),
        (
            "{name: p, pool: [{name: one}, {name: one}]}",
            "pool[1].name: one is in this pool already",
        ),
        (
            "{name: p, pool: [{name: one}], circuitBreaker: {}}",
            "circuitBreaker: move this to each member",
        ),
        ("{name: p, pool: [{name: one}], retry: {backoff: soon}}", "retry.backoff"),
        ("{name: p, pool: [{name: one}], retry: {backoff: 100}}", "like 100ms or 2s"),
        ("{name: p, pool: [{name: one}], retry: {backoff: 1h}}", "no pause lasts over 30s"),
        ("{name: p, pool: [{name: one}]}", "backends[1]: no policy names this pool"),
        (
            "{name: m, serviceUrl: 'http://c', retry: {}}, {name: p, pool: [{name: m}]}",
            "backends[1].retry: a pool goes by its own retry",
        ),
        ("], policies: {inbound: [{retry: {}}]}, hosts: [", "move it under backend"),
        ("], policies: {outbound: [{cache: {}}]}, hosts: [", "move this policy to inbound"),
        (
            "], policies: {inbound: [{sendRequest: {backend: one, variable: v}},
               {when: vars.v.statusCode != 200, returnResponse: {}}]}, hosts: [",
            "inbound[1].when: vars.v has no statusCode",
        ),
        ("{name: p, serviceUrl: 'http://c', insecureSkipVerify: true}", "use an https serviceUrl"),
        (
            "{name: p, serviceUrl: 'https://c', insecureSkipVerify: true}",
            "warning: Api default/a: spec.backends[1].insecureSkipVerify",
        ),
    ] {
        assert!(check(backends).contains(complaint), "{}", check(backends));
    }
    let text = crate::explain::explain(r#"POST /failover/1 -H "$ACME""#);
    for line in [
        "a POST that has been sent needs anyMethod",
        "east gets no calls for 30s",
        "west (priority 2",
        "/echo-status/503/1",
    ] {
        assert!(text.contains(line), "{text}");
    }
}
