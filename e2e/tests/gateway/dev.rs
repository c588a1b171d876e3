use std::os::unix::fs::PermissionsExt;

use keygate_e2e::manifest::{api, key_header, subscription};
use keygate_e2e::{Dev, Run, checkout, keygate, tool, until};

use crate::open;

fn curl_lines(dev: &Dev) -> Vec<String> {
    until("it has printed", || dev.process.log().contains("all-access is Active"));
    dev.process.log().lines().filter(|line| line.starts_with("  curl")).map(String::from).collect()
}

fn first_key(dev: &Dev) -> String {
    curl_lines(dev)[0].split("Key: ").nth(1).unwrap()[..32].into()
}

fn manifests(spec: &str) -> String {
    api("a", "serviceUrl: 'http://a'") + &subscription("s", "api a", spec)
}

#[test]
fn its_curl_lines_work_as_pasted() {
    let odd = "hosts: [shop.test], subscriptionKeyParameterNames: {header: \"X-It's\"}, serviceUrl: 'https://b',
        operations: [{name: o, method: POST, urlTemplate: '/c/{id}.json/*'}]";
    let manifests =
        [api("odd", odd), subscription("s", "api odd", ""), open("free", "serviceUrl: 'http://c'")]
            .concat();
    let dev =
        Dev::start(&manifests, &format!("--echo {}", checkout("examples/quickstart").display()));
    let lines = curl_lines(&dev);
    assert_eq!(lines.len(), 6, "{lines:?}");
    for line in lines {
        assert!(tool("sh").arg("-c").arg(&line).run().ok().starts_with("HTTP/1.1 200"), "{line}");
    }
}

#[test]
fn keys_outlive_a_restart_in_a_file_that_only_the_user_can_read() {
    let mut dev = Dev::start(&manifests(""), "--echo");
    let key = first_key(&dev);
    dev.restart();
    assert_eq!(dev.get("/a", &[&key_header(&key)]).status, 200);
    let mode = |name| dev.path(name).metadata().unwrap().permissions().mode() & 0o777;
    assert_eq!([mode("state"), mode("state/state.json")], [0o700, 0o600]);
    let explain = "explain GET /a --key-stdin -f manifests.yaml --state-dir state";
    assert!(
        keygate()
            .current_dir(dev.path(""))
            .words(explain)
            .feed(&key)
            .ok()
            .contains("Subscription default/s")
    );

    dev.process.stop();
    let damaged = std::fs::read_to_string(dev.path("state/state.json"))
        .unwrap()
        .replace("secrets", "sec\"rets");
    std::fs::write(dev.path("state/state.json"), &damaged).unwrap();
    let ended = keygate()
        .current_dir(dev.path(""))
        .words("dev manifests.yaml --state-dir state --listen 127.0.0.1:0")
        .run();
    assert!(ended.code == 1 && ended.err.contains("move it away to get new keys"), "{ended:?}");
    assert_eq!(std::fs::read_to_string(dev.path("state/state.json")).unwrap(), damaged);
}

#[test]
fn a_half_saved_file_keeps_the_last_good_configuration() {
    let dev = Dev::start(&manifests(""), "--echo");
    let (key, suspended) = (key_header(&first_key(&dev)), manifests("state: Suspended"));
    for (count, half) in (1..).zip([
        "",
        &suspended[..suspended.len() - 8],
        &suspended[..suspended.rfind("spec:").unwrap()],
    ]) {
        std::fs::write(dev.path("manifests.yaml"), half).unwrap();
        until("it has been passed over", || {
            dev.process.log().matches("Keeping the last good").count() >= count
        });
        assert_eq!(dev.get("/a", &[&key]).status, 200);
    }
    for (manifests, status) in
        [(suspended, 401), (api("a", "serviceUrl: 'http://a'"), 401), (manifests(""), 200)]
    {
        dev.edit(&manifests);
        assert_eq!(dev.get("/a", &[&key]).status, status);
    }
}

#[test]
fn it_rotates_keys_and_follows_the_global_policies() {
    let dev = Dev::start_with(
        &manifests("keys: {rotateEvery: 1s}"),
        &[("global.yaml", "{}")],
        "--echo --global-policies global.yaml",
    );
    let key = key_header(&first_key(&dev));
    until("the first key has been rotated out", || dev.get("/a", &[&key]).status == 401);
    dev.edit(&open("a", "serviceUrl: 'http://a'"));
    std::fs::write(
        dev.path("global.yaml"),
        "inbound: [{ipFilter: {action: Forbid, addresses: [127.0.0.1]}}]",
    )
    .unwrap();
    until("the new policy applies", || dev.get("/a", &[]).status == 403);
}

/// The sample is a state file, with a key Secret in it, as a release wrote it. It is never edited.
#[test]
fn state_of_format_1_opens_with_its_keys_their_history_and_its_holders() {
    let older_rival = api("rival", "path: a, serviceUrl: 'http://a'");
    let at = |number| {
        older_rival.clone() + &manifests(&format!("keys: {{regenerate: {{primary: {number}}}}}"))
    };
    let dev =
        Dev::start_with(&at(2), &[("state/state.json", include_str!("state-1.json"))], "--echo");
    let statuses = || ["s-key-1", "s-key-2"].map(|key| dev.get("/a", &[&key_header(key)]).status);
    assert_eq!(statuses(), [200, 200]);
    assert!(curl_lines(&dev)[0].contains("s-key-2"), "the move of currentKey is finished");
    dev.edit(&at(3));
    assert_eq!(statuses(), [401, 200]);
}
