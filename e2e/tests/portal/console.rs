use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener};

use keygate_e2e::manifest::api;
use keygate_e2e::{Backend, Dev, Forms, User, until};

use crate::{Site, keys, offer, signed_in, subscribe};

const FILTER: &str = "{inbound: [{ipFilter: {action: Allow, addresses: [127.0.0.1]}}]}";

#[test]
fn no_input_reaches_another_host_or_another_apis_path() {
    let (elsewhere, open) = (Backend::default(), "subscriptionRequired: false");
    let manifests = [
        api("a", "serviceUrl: 'http://$BACKEND/own'"),
        api("inner", &format!("path: a/inner, {open}")),
        api("b", open),
        api("named", &format!("path: a, hosts: [other.test], {open}")),
        offer("p", ""),
    ];
    let site = Site::start(&manifests, "");
    let mut user = site.user("someone", "");
    subscribe(&mut user, "default/p", "One");
    user.open("/apis/default/a");
    let (form, away) = (user.submission("Send"), elsewhere.address);
    for (field, value, reaches) in [
        ("path", "x y/é?a=1#b", Some("/own/x%20y/%C3%A9?a=1%23b".into())),
        ("path", "x/../y", Some("/own/y".into())),
        ("path", &format!("//{away}/x"), Some(format!("/own/{away}/x"))),
        ("path", &format!("@{away}"), Some(format!("/own/@{away}"))),
        ("path", &format!("http://{away}"), Some(format!("/own/http:/{away}"))),
        ("query", "a=1 HTTP/1.1\r\nHost: b", Some("/own?a=1%20HTTP/1.1%0D%0AHost:%20b".into())),
        ("method", "TRACE", Some("/own".into())),
        (
            "headers",
            &format!("want-status: 302\nwant-header-location: http://{away}/"),
            Some("/own".into()),
        ),
        ("path", "../b", None),
        ("path", "%2e%2E/b", None),
        ("path", "..%2fb", None),
        ("path", "..\\b", None),
        ("path", "..;/b", None),
        ("path", "inner/x", None),
        ("path", "x/../INNER", None),
        ("path", "%69nner", None),
        ("headers", "Host: other.test", None),
        ("headers", "X-Forwarded-Host: other.test", None),
        ("headers", "transfer_encoding: chunked", None),
        ("headers", "a: b\rHost: other.test", None),
    ] {
        let status = user.send(&form.clone().with(field, value));
        let seen = site.backend.take().pop();
        assert!(
            seen.iter()
                .all(|seen| seen.method == "GET"
                    && seen.header("x-keygate-api") == Some("default/a"))
        );
        assert_eq!(
            (status, seen.map(|seen| seen.target)),
            (if reaches.is_some() { 200 } else { 422 }, reaches),
            "{value}"
        );
    }
    assert!(elsewhere.take().is_empty());
}

#[test]
fn it_shows_no_key_and_bounds_size_time_and_rate() {
    let site = Site::start(
        &[
            api("a", "hosts: ['*.shop.test'], subscriptionKeyParameterNames: {header: Key}"),
            offer("p", ""),
        ],
        "",
    );
    let mut user = site.user("someone", "");
    subscribe(&mut user, "default/p", "One");
    let [key, _] = keys(&mut user);
    user.open("/apis/default/a");
    let form = user.submission("Send");
    for padding in [0, 128 * 1024 - 10, 128 * 1024 + 240] {
        site.backend.serve(
            "/echo",
            format!("{}{}{}", "x".repeat(padding), key.to_uppercase(), "y".repeat(padding)),
        );
        user.send(
            &form
                .clone()
                .with("path", "echo")
                .with("headers", &format!("Key: other\nwant-header-key: {key}")),
        );
        assert_eq!(site.backend.only().header("key"), Some(&*key));
        // The curl line repeats what was typed into the form.
        let answer = user.all("#answer")[0].replace(&format!("'want-header-key: {key}'"), "");
        assert!(!answer.to_lowercase().contains(&key[..8]));
        user.sees("key: ********");
    }
    user.send(&form.clone().with("path", "flood"));
    user.sees("only the start of the answer, since the console shows at most 128 KiB");
    assert!(user.all("#answer [data-copy] code")[0].contains("/a/flood'"));
    assert!(user.html().len() < 150_000);
    assert!((0..130).any(|_| user.send(&form) == 422));
    user.sees("60 calls a minute");
}

#[test]
fn it_is_off_where_calls_meet_an_address_filter() {
    let policies = format!("policies: {FILTER}");
    let operation =
        format!("operations: [{{name: o, method: '*', urlTemplate: '/*', {policies}}}]");
    for (api_spec, product_spec, global) in
        [(&*policies, "", "{}"), (&operation, "", "{}"), ("", &policies, "{}"), ("", "", FILTER)]
    {
        let manifests =
            (api("a", api_spec) + &offer("p", product_spec)).replace("$BACKEND", "127.0.0.1:1");
        let dev = Dev::start_with(
            &manifests,
            &[("global.yaml", global)],
            "--echo --global-policies=global.yaml",
        );
        let mut user = signed_in(&dev.portal(), "someone", "");
        let page = subscribe(&mut user, "default/p", "One");
        let form = user.request("POST", "/apis/default/a").with("operation", "* /*");
        assert_eq!(user.send(&form.with("subscription", page.rsplit('/').next().unwrap())), 422);
        user.open("/apis/default/a");
        user.sees("The console is off for this API");
        assert_eq!(dev.metric("keygate_gateway_calls_total"), 0.0);
    }
}

/// Responds to `/NAME` with that response's bytes. After `stall` it keeps the connection open.
fn raw_backend(responses: Vec<(&'static str, Vec<u8>)>) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        let mut stalled = Vec::new();
        for mut socket in listener.incoming().flatten() {
            let lines = BufReader::new(&socket).lines().map_while(Result::ok);
            let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let is_asked = |name: &str| head[0].contains(&format!(" /{name} "));
            let (name, bytes) = responses.iter().find(|(name, _)| is_asked(name)).unwrap();
            socket.write_all(bytes).ok();
            stalled.extend(name.starts_with("stall").then_some(socket));
        }
    });
    address
}

fn response(headers: &str, body: &[u8], length: usize) -> Vec<u8> {
    let head = format!(
        "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n{headers}\r\n\r\n"
    );
    [head.as_bytes(), body].concat()
}

fn at_console(backend: SocketAddr) -> (Site, Forms) {
    let site =
        Site::start(&[api("a", &format!("serviceUrl: 'http://{backend}'")), offer("p", "")], "");
    let mut user = site.user("someone", "");
    subscribe(&mut user, "default/p", "One");
    user.open("/apis/default/a");
    (site, user)
}

#[test]
fn a_body_is_decoded_and_indented_or_else_described() {
    let gzip = |bytes: &[u8]| {
        let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        gzip.write_all(bytes).unwrap();
        gzip.finish().unwrap()
    };
    let (json, zipped) = ("Content-Type: application/json", "Content-Encoding: gzip");
    let cases: [(_, _, Vec<u8>, _); 10] = [
        (
            "json",
            json,
            br#"{"z":[1],"a":1.10}"#.into(),
            "{\n  \"z\": [\n    1\n  ],\n  \"a\": 1.10\n}",
        ),
        ("latin", "Content-Type: text/plain; charset=ISO-8859-1", b"Caf\xe9".into(), "Café"),
        ("undeclared", "Content-Type: text/csv", b"Caf\xe9".into(), "Café"),
        ("wide", json, b"\xff\xfeh\0i\0".into(), "hi"),
        ("gzip", zipped, gzip("Café".as_bytes()), "Café"),
        ("bomb", zipped, gzip(&vec![b'a'; 9 << 20]), "shows at most 128 KiB"),
        (
            "pdf",
            "Content-Type: application/pdf",
            b"%PDF-1.7 plain".into(),
            "application/pdf, 14 bytes",
        ),
        ("image", "Content-Type: image/png", vec![0x89; 3 << 20], "image/png, 3 MiB"),
        ("brotli", "Content-Encoding: br", vec![1; 9], "9 bytes in the encoding br"),
        ("empty", json, Vec::new(), "The body is empty."),
    ];
    let served =
        cases.iter().map(|(name, headers, body, _)| (*name, response(headers, body, body.len())));
    let (_site, mut user) = at_console(raw_backend(served.collect()));
    let form = user.submission("Send");
    for (name, .., expected) in cases {
        user.send(&form.clone().with("path", name));
        let shown = user.all("#answer").concat();
        assert!(shown.contains(expected), "{name}: {shown:.600}");
    }
}

#[test]
fn an_answer_that_breaks_or_stalls_shows_what_arrived_and_warns_after_a_post() {
    let half = || response("Content-Type: text/plain", b"first half", 20);
    let served = vec![("close", half()), ("stall", half()), ("stall-silently", Vec::new())];
    let (_site, user) = at_console(raw_backend(served));
    std::thread::scope(|scope| {
        for (method, path, expected) in [
            (
                "GET",
                "close",
                "The connection broke before the answer ended. 10 bytes of 20 bytes arrived.",
            ),
            ("POST", "close", "The connection broke before the answer ended."),
            ("GET", "stall", "The answer timed out"),
            ("GET", "stall-silently", "No answer came within 10 seconds"),
            ("POST", "stall-silently", "No answer came within 10 seconds"),
        ] {
            let mut user = user.clone();
            scope.spawn(move || {
                user.send(&user.submission("Send").with("method", method).with("path", path));
                user.sees(expected);
                assert_eq!(user.text().contains("first half"), path != "stall-silently");
                assert_eq!(user.text().contains("may have taken effect"), method == "POST");
                assert!(user.all("#answer .good").is_empty() && !user.text().contains("is empty"));
            });
        }
    });
}

#[test]
fn a_post_that_is_sent_twice_makes_one_call_and_both_clicks_see_its_answer() {
    let backend = Backend::default();
    let (_site, user) = at_console(backend.address);
    let form = user.submission("Send").with("method", "POST").with("path", "events");
    let click = || {
        let (mut user, form) = (user.clone(), form.clone());
        std::thread::spawn(move || (user.send(&form), user.all("#answer .answer")))
    };
    let first = click();
    until("the call has arrived", || !backend.take().is_empty());
    let second = click();
    backend.emit("done");
    backend.finish_streams();
    assert_eq!(
        [first, second].map(|click| click.join().unwrap()),
        [(); 2].map(|()| (200, vec!["done".into()]))
    );
    assert!(backend.take().is_empty());
    user.clone().send(&form.with("path", "edited"));
    assert_eq!(backend.only().target, "/edited");
}
