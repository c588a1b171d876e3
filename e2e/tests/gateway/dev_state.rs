//! `dev` loses nothing: not to another `dev`, a kill, an edit in the portal or a long reload.

use std::io::Write;

use keygate_e2e::manifest::{api, key_header, product, subscription};
use keygate_e2e::{Dev, Forms, Run, User, keygate, tool, until};

use crate::open;

fn hidden_files(dev: &Dev) -> Vec<String> {
    let names = dev.path("state").read_dir().unwrap().map(|entry| entry.unwrap().file_name());
    let mut names: Vec<_> = names.map(|name| name.into_string().unwrap()).collect();
    names.retain(|name| name.starts_with('.') && name != ".keygate.lock");
    names
}

#[test]
fn a_second_dev_on_the_same_state_is_refused_until_the_first_has_ended() {
    let mut dev = Dev::start(&open("a", "serviceUrl: 'http://a'"), "--echo");
    let state = std::fs::read(dev.path("state/state.json")).unwrap();
    std::os::unix::fs::symlink("state", dev.path("link")).unwrap();
    for folder in ["state", "./link/"] {
        let words = format!("dev manifests.yaml --listen {} --state-dir {folder}", dev.address);
        let second = keygate().current_dir(dev.path("")).words(&words).run();
        assert!(
            second.code == 1 && second.err.contains("give this one another --state-dir"),
            "{second:?}"
        );
    }
    assert_eq!(std::fs::read(dev.path("state/state.json")).unwrap(), state);
    dev.kill_and_restart();
    assert_eq!(dev.get("/a", &[]).status, 200);
}

#[test]
fn what_a_kill_has_left_half_written_is_gone_at_the_next_start() {
    let mut dev = Dev::start(&open("a", "serviceUrl: 'http://a'"), "--echo");
    let state = std::fs::read(dev.path("state/state.json")).unwrap();
    for name in [".state.json.new", ".portal.json.new", ".tmpAb3dE9"] {
        std::fs::write(dev.path("state").join(name), &state[..state.len() / 2]).unwrap();
    }
    std::fs::write(dev.path("state/.tmpOthers"), "another program's").unwrap();
    dev.kill_and_restart();
    assert_eq!(hidden_files(&dev), [".tmpOthers"]);
}

#[test]
fn a_file_still_decides_a_field_that_the_portal_has_changed() {
    let manifests = |spec: &str| {
        let spec = format!("displayName: Mine, owner: 'group:team', {spec}");
        api("a", "serviceUrl: 'http://a'")
            + &product("p", "apis: [{name: a}], published: true, portal: {}")
            + &subscription("keygate-portal/s", "product default/p", &spec)
    };
    let mut dev = Dev::start(&manifests(""), "--echo");
    let act = |dev: &Dev, buttons: &[&str]| {
        let mut user = Forms::at(&dev.portal());
        user.sign_in("ada", "team");
        user.open("/subscriptions/s");
        buttons.iter().for_each(|button| user.press(button));
        user.open("/subscriptions/s");
        user
    };
    let primary = |dev: &Dev| {
        let mut user = act(dev, &[]);
        user.press("Show keys");
        key_header(&user.all(".key code").remove(0))
    };
    let mut keys = vec![primary(&dev)];
    let mut is_replaced = |dev: &Dev| {
        let (key, before) = (primary(dev), keys.len());
        keys.extend((!keys.contains(&key)).then_some(key));
        let working: Vec<_> =
            keys.iter().filter(|key| dev.get("/a", &[key]).status == 200).collect();
        assert_eq!(working, [keys.last().unwrap()]);
        keys.len() > before
    };
    for number in [1, 2] {
        act(&dev, &["Regenerate primary", "Confirm"]);
        assert!(is_replaced(&dev));
        dev.edit(&manifests(&format!("keys: {{regenerate: {{primary: {number}}}}}")));
        assert!(is_replaced(&dev));
        dev.restart();
        assert!(!is_replaced(&dev));
    }

    act(&dev, &["Cancel subscription", "Confirm"]).sees("Cancelled");
    dev.edit(&manifests("keys: {regenerate: {primary: 2}}, state: Suspended"));
    act(&dev, &[]).sees("Suspended");
}

#[test]
fn calls_go_on_during_a_reload() {
    let dev = Dev::start(&open("a", "serviceUrl: 'http://a'"), "--echo");
    // Reading a named pipe stalls the reload for as long as this test likes.
    tool("mkfifo").arg(dev.path("pipe")).run().ok();
    std::fs::rename(dev.path("pipe"), dev.path("manifests.yaml")).unwrap();
    let mut pipe = std::fs::File::options().write(true).open(dev.path("manifests.yaml")).unwrap();
    assert_eq!(dev.get("/a", &[]).status, 200);
    Forms::at(&dev.portal()).sign_in("ada", "");
    let manifests = open("b", "serviceUrl: 'http://b'");
    pipe.write_all(manifests.as_bytes()).unwrap();
    std::fs::write(dev.path("next"), &manifests).unwrap();
    std::fs::rename(dev.path("next"), dev.path("manifests.yaml")).unwrap();
    drop(pipe);
    until("the reload has ended", || dev.get("/b", &[]).status == 200);
}
