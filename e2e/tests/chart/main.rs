//! The chart and the examples, with real Helm on a real API server.

mod argocd;
mod examples;
mod lifecycle;
mod options;

use std::sync::LazyLock;

use base64::prelude::*;
use keygate_e2e::manifest::key_header;
use keygate_e2e::{ControlPlane, Pod, Release, Run, get};
use serde_json::{Value, json};

/// The chart as the README installs it, cluster-wide, in a namespace that enforces `restricted`.
struct Installed<'a> {
    operator: Pod,
    gateway: Pod,
    echo: Pod,
    release: Release<'a>,
}

fn values() -> Value {
    json!({"echo": {"enabled": true}, "gateway": {"shutdownDelaySeconds": 0}})
}

impl<'a> Installed<'a> {
    fn on(plane: &'a ControlPlane) -> Self {
        plane.kubectl("create namespace keygate-system").run().ok();
        plane
            .kubectl("label namespace keygate-system pod-security.kubernetes.io/enforce=restricted")
            .run()
            .ok();
        let release = Release::install(plane, "keygate-system", &values());
        plane.collect_garbage();
        let (operator, echo) = (release.pod("operator"), release.pod("echo"));
        Self { gateway: gateway(&release, &echo), operator, echo, release }
    }

    /// Starts new pods from the Deployments as they are now.
    fn roll_out(&mut self) {
        self.operator.process.stop();
        self.operator = self.release.pod("operator");
        std::mem::replace(&mut self.gateway, gateway(&self.release, &self.echo)).process.stop();
    }

    fn kubectl(&self, words: &str) -> String {
        self.release.plane.kubectl(words).run().ok()
    }

    fn key(&self, namespace: &str, subscription: &str) -> String {
        let encoded = self.kubectl(&format!(
            "-n {namespace} get secret {subscription}-keys -o jsonpath={{.data.currentKey}}"
        ));
        String::from_utf8(BASE64_STANDARD.decode(encoded).unwrap()).unwrap()
    }

    fn call(&self, path: &str, key: &str) -> keygate_e2e::Response {
        get(self.gateway.port("http"), path, &[&key_header(key)])
    }
}

fn gateway(release: &Release, echo: &Pod) -> Pod {
    let resolve = format!("--resolve=keygate-echo.keygate-system.svc={}", echo.port("http"));
    release.start_pod("gateway", release.plane.address, &[&resolve]).ready()
}

fn is_helm_3() -> bool {
    keygate_e2e::tool("helm").words("version --short").run().ok().starts_with("v3.")
}

static PLANE: LazyLock<ControlPlane> = LazyLock::new(ControlPlane::bare);
static SHARED: LazyLock<Installed> = LazyLock::new(|| Installed::on(&PLANE));
