//! Calls whose policies wait, here for an issuer's keys. The test is the issuer, and responds when it likes.

use std::net::TcpListener;

use jsonwebtoken::Algorithm;
use keygate_e2e::manifest::{api, known_subscription};
use keygate_e2e::{Backend, Connection, Dev, until};
use serde_json::json;

use crate::framing::accept;
use crate::jwt::Signer;
use crate::{KEY, ages, inbound, text};

struct Setting {
    issuer: TcpListener,
    signer: Signer,
    backend: Backend,
}

impl Setting {
    fn new() -> Self {
        let issuer = TcpListener::bind("127.0.0.1:0").unwrap();
        Self { issuer, signer: Signer::new("k", Algorithm::ES256), backend: Backend::default() }
    }

    /// `$JWT` in `policies` is a `validateJwt` for the issuer.
    fn manifests(&self, spec: &str, policies: &str, subscription: &str) -> String {
        let address = self.issuer.local_addr().unwrap();
        let policies =
            policies.replace("$JWT", &format!("validateJwt: {{jwksUrl: 'http://{address}/keys'}}"));
        let all = [
            api("a", &format!("{spec}{}", inbound(&policies))),
            known_subscription("s", "api a", subscription),
        ];
        text(&self.backend, &all)
    }

    fn begin(&self, dev: &Dev, path: &str) -> Connection {
        let (mut client, token) = (Connection::open(dev.address), self.signer.token(json!({})));
        client.send(format!(
            "GET {path} HTTP/1.1\r\nHost: h\r\n{KEY}\r\nAuthorization: Bearer {token}\r\n\r\n"
        ));
        client
    }

    fn next_fetch(&self) -> Connection {
        accept(&self.issuer).0
    }

    fn give_keys(&self, mut fetch: Connection) {
        let keys = json!({"keys": [self.signer.jwk]});
        fetch.send(format!("HTTP/1.0 200 OK\r\nCache-Control: max-age=1\r\n\r\n{keys}"));
    }
}

#[test]
fn a_caller_past_a_limit_causes_no_fetch_and_a_call_counts_against_all_its_limits_or_none() {
    let setting = Setting::new();
    let policies = "{quota: {calls: 2}}, {when: 'request.path != \"/a/plain\"', $JWT},
        {rateLimit: {calls: 1, renewalPeriod: 1h, key: request.path}}";
    let dev = Dev::start(&setting.manifests("", policies, ""), "");

    let mut first = setting.begin(&dev, "/a");
    setting.give_keys(setting.next_fetch());
    assert_eq!(first.response().unwrap().header("x-quota-remaining").unwrap(), "1");

    ages(&dev, 1.1);
    let mut second = setting.begin(&dev, "/a");
    let fetch = setting.next_fetch();
    assert_eq!(
        dev.get("/a/plain", &[KEY]).status,
        403,
        "the waiting call holds the last of the quota"
    );
    setting.give_keys(fetch);
    assert_eq!(second.response().unwrap().status, 429);
    assert_eq!(dev.get("/a/plain", &[KEY]).status, 200, "the refused call has given it back");

    ages(&dev, 1.1);
    assert_eq!(setting.begin(&dev, "/a/other").response().unwrap().status, 403);
    setting.issuer.set_nonblocking(true).unwrap();
    assert!(setting.issuer.accept().is_err());
}

#[test]
fn a_revocation_ends_the_wait_and_the_call_never_reaches_the_backend() {
    let setting = Setting::new();
    let dev = Dev::start(&setting.manifests("", "$JWT", ""), "");
    let mut client = setting.begin(&dev, "/a");
    let fetch = setting.next_fetch();
    dev.edit(&setting.manifests("", "$JWT", "state: Suspended"));
    setting.give_keys(fetch);
    assert_eq!(client.response().unwrap().status, 401);
    assert_eq!(dev.logged("/a")["reason"], "suspended");
    assert!(setting.backend.take().is_empty());
}

#[test]
fn a_caller_who_hangs_up_during_the_wait_is_logged_and_gets_the_held_call_back() {
    let setting = Setting::new();
    let dev = Dev::start(&setting.manifests("", "{quota: {calls: 5}}, $JWT", ""), "");
    let client = setting.begin(&dev, "/a/left");
    let fetch = setting.next_fetch();
    drop(client);
    assert_eq!(dev.logged("/a/left")["reason"], "client_left");
    setting.give_keys(fetch);
    assert_eq!(
        setting.begin(&dev, "/a").response().unwrap().header("x-quota-remaining").unwrap(),
        "4"
    );
}

#[test]
fn the_backends_time_starts_when_the_request_is_sent() {
    let setting = Setting::new();
    let dev = Dev::start(&setting.manifests("timeout: 1s, ", "$JWT", ""), "");
    let mut client = setting.begin(&dev, "/a");
    let fetch = setting.next_fetch();
    ages(&dev, 1.5);
    setting.give_keys(fetch);
    assert_eq!(client.response().unwrap().status, 200);
}

#[test]
fn only_the_first_call_waits_for_an_issuer_that_hangs() {
    let setting = Setting::new();
    let dev = Dev::start(&setting.manifests("", "$JWT", ""), "");
    let mut client = setting.begin(&dev, "/a");
    setting.give_keys(setting.next_fetch());
    assert_eq!(client.response().unwrap().status, 200);

    ages(&dev, 1.1);
    let (mut client, _hanging) = (setting.begin(&dev, "/a"), setting.next_fetch());
    assert_eq!(client.response().unwrap().status, 200);
    let failures = || dev.process.log().matches("cannot fetch token keys").count();
    until("the fetch has failed", || failures() == 1);

    ages(&dev, 11.0);
    let (mut client, mut hanging) = (setting.begin(&dev, "/a"), setting.next_fetch());
    assert_eq!(client.response().unwrap().status, 200);
    assert_eq!(failures(), 1, "the call has waited for its fetch to fail");

    // The fetch went on without the call, so a withdrawn key is still noticed.
    hanging.send("HTTP/1.0 200 OK\r\n\r\n{\"keys\": []}");
    drop((hanging, setting.issuer));
    let token = setting.signer.token(json!({}));
    until("the key is refused", || {
        dev.get("/a", &[KEY, &format!("Authorization: Bearer {token}")]).status == 401
    });
}
