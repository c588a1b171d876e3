//! Headless Chromium, driven by the keyboard alone. Each page of the portal that it lands on is audited.
//!
//! With KEYGATE_SCREENSHOTS set to a folder, it saves a picture of each.

use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use base64::prelude::*;
use keygate_e2e::{Connection, Process, User, fetched, free_address, tool, until};
use serde_json::{Value, json};
use tempfile::TempDir;

const TAB: &str = "\u{e004}";
const ENTER: &str = "\u{e007}";
const LOOKS: [(u32, &str); 4] = [(1280, "light"), (360, "dark"), (1280, "dark"), (360, "light")];

pub(crate) struct Browser {
    session: String,
    address: SocketAddr,
    axe: String,
    _driver: Process,
    _folder: TempDir,
}

impl Browser {
    pub(crate) fn at(url: &str) -> Self {
        let (address, folder) = (free_address(), tempfile::tempdir().unwrap());
        let mut command = tool("chromedriver");
        command.arg(format!("--port={}", address.port())).env("TMPDIR", folder.path());
        let mut driver = Process::start(&mut command, &folder.path().join("log"));
        driver.until("chromedriver listens", || TcpStream::connect(address).is_ok());
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
            --disable-component-update --disable-sync --no-proxy-server --disable-dev-shm-usage --hide-scrollbars";
        let mut flags: Vec<_> = flags.split(' ').collect();
        flags.push(
            "--host-resolver-rules=MAP localhost 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        );
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let axe = std::fs::read_to_string(fetched("node").join("axe-core/axe.min.js")).unwrap();
        let mut browser =
            Self { session: String::new(), address, axe, _driver: driver, _folder: folder };
        let wanted =
            json!({"goog:chromeOptions": {"args": flags}, "goog:loggingPrefs": {"browser": "ALL"}});
        let started = browser.post("", json!({"capabilities": {"alwaysMatch": wanted}}));
        browser.session = format!("/{}", started["sessionId"].as_str().unwrap());
        browser.open(url);
        browser
    }

    fn try_post(&self, path: &str, body: Value) -> Result<Value, Value> {
        let (target, host) =
            (format!("/session{}{path}", self.session), format!("Host: {}", self.address));
        let response =
            Connection::open(self.address).call("POST", &target, &[&host], &body.to_string());
        let value = response.json()["value"].take();
        if response.status == 200 { Ok(value) } else { Err(value) }
    }

    #[track_caller]
    fn post(&self, path: &str, body: Value) -> Value {
        self.try_post(path, body).unwrap_or_else(|error| panic!("{path}: {}", error["message"]))
    }

    #[track_caller]
    pub(crate) fn run(&self, script: &str, arguments: Value) -> Value {
        self.post("/execute/sync", json!({"script": script, "args": arguments}))
    }

    pub(crate) fn devtools(&self, command: &str, parameters: Value) -> Value {
        self.post("/goog/cdp/execute", json!({"cmd": command, "params": parameters}))
    }

    fn strike(&self, keys: &str) {
        let strokes = keys
            .chars()
            .flat_map(|key| ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key})));
        self.post(
            "/actions",
            json!({"actions": [{"type": "key", "id": "keys", "actions": Vec::from_iter(strokes)}]}),
        );
    }

    /// Presses Tab until the element that `find` gives has the focus, which has to show.
    #[track_caller]
    fn tab_to(&self, find: &str, argument: &str) {
        let script = format!(
            "const wanted = {find}; if (!wanted) throw 'there is no ' + arguments[0] + ' in ' + document.body.innerText;
             return document.activeElement === wanted && getComputedStyle(wanted).outlineStyle !== 'none'"
        );
        let is_reached = |_| {
            self.run(&script, json!([argument])) == true || {
                self.strike(TAB);
                false
            }
        };
        assert!((0..200).any(is_reached), "Tab does not reach {argument}");
    }

    /// For a button that leads to no other page.
    #[track_caller]
    pub(crate) fn press_in_place(&self, label: &str) {
        let named = "[...document.querySelectorAll('button'), ...document.querySelectorAll('a')]
            .find(e => e.textContent.trim() === arguments[0])";
        self.tab_to(named, label);
        self.strike(ENTER);
    }

    /// Clicks at a point in the window, whatever is there.
    pub(crate) fn click_at(&self, point: &Value) {
        for kind in ["mousePressed", "mouseReleased"] {
            let event = json!({"type": kind, "x": point["x"], "y": point["y"], "button": "left", "clickCount": 1});
            self.devtools("Input.dispatchMouseEvent", event);
        }
    }

    /// Does `action`, and waits for the page that it leads to.
    pub(crate) fn navigate_by(&self, action: impl FnOnce()) {
        self.run("window.isOld = true", json!([]));
        action();
        let is_new = json!({"script": "return !window.isOld && document.readyState === 'complete'", "args": []});
        until("the next page has loaded", || {
            self.try_post("/execute/sync", is_new.clone()) == Ok(json!(true))
        });
    }

    pub(crate) fn back(&self) {
        self.navigate_by(|| drop(self.post("/back", json!({}))));
    }

    fn audit(&self) {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let url = self.url();
        if url.host_str() == Some("localhost") {
            return;
        }
        self.run(&self.axe, json!([]));
        let (number, folder) = (COUNT.fetch_add(1, Relaxed), std::env::var("KEYGATE_SCREENSHOTS"));
        // Colours do not depend on the width, so two looks cover both widths and both themes.
        for (width, theme) in LOOKS.into_iter().take(if folder.is_ok() { 4 } else { 2 }).rev() {
            let screen =
                json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
            self.devtools("Emulation.setDeviceMetricsOverride", screen);
            let features = json!([{"name": "prefers-color-scheme", "value": theme}]);
            self.devtools("Emulation.setEmulatedMedia", json!({"features": features}));
            let faults = self.run(
                "return axe.run({preload: false, resultTypes: ['violations']}).then(({violations}) => [
                   ...violations.map(fault => `${fault.id}: ${fault.nodes[0].html} ${fault.nodes[0].failureSummary}`),
                   ...document.documentElement.scrollWidth > innerWidth ? ['it scrolls sideways'] : [],
                   ...performance.getEntriesByType('resource').map(r => r.name).filter(url => !url.startsWith(location.origin))])",
                json!([]),
            );
            assert_eq!(faults, json!([]), "{url} at {width} px in {theme}");
            if let Ok(folder) = &folder {
                let height = self.run("return document.documentElement.scrollHeight", json!([]));
                let clip = json!({"x": 0, "y": 0, "width": width, "height": height, "scale": 1});
                let shot = self.devtools(
                    "Page.captureScreenshot",
                    json!({"captureBeyondViewport": true, "clip": clip}),
                );
                let name = format!(
                    "{folder}/{number:03}{}-{width}-{theme}.png",
                    url.path().replace('/', "-")
                );
                std::fs::write(
                    name,
                    BASE64_STANDARD.decode(shot["data"].as_str().unwrap()).unwrap(),
                )
                .unwrap();
            }
        }
        let logged = self.post("/se/log", json!({"type": "browser"}));
        let is_fault =
            |line: &&Value| line["source"] == "javascript" || line["source"] == "security";
        assert_eq!(logged.as_array().unwrap().iter().find(is_fault), None, "{url}");
    }
}

impl User for Browser {
    fn open(&mut self, target: &str) {
        let url = if target.starts_with('/') {
            self.url().join(target).unwrap().into()
        } else {
            target.to_owned()
        };
        // A URL with a fragment would only scroll.
        self.post("/url", json!({"url": url.split('#').next()}));
        self.audit();
    }

    fn fill(&mut self, name: &str, value: &str) {
        self.tab_to(
            "document.querySelector(`[name='${arguments[0]}']:is(input, select, textarea)`)",
            name,
        );
        let is_box =
            self.run("return document.activeElement.type === 'checkbox'", json!([])) == true;
        self.strike(if is_box { " " } else { value });
    }

    fn press(&mut self, label: &str) {
        self.navigate_by(|| self.press_in_place(label));
        self.audit();
    }

    fn html(&self) -> String {
        let asked = json!({"script": "return document.documentElement.outerHTML", "args": []});
        until("the page holds still", || self.try_post("/execute/sync", asked.clone()).ok())
            .as_str()
            .unwrap()
            .into()
    }

    fn url(&self) -> url::Url {
        self.run("return location.href", json!([])).as_str().unwrap().parse().unwrap()
    }
}
