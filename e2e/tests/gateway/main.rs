//! The gateway on real sockets, run by `keygate dev`.

mod bounds;
mod dev;
mod framing;
mod http;
mod jwt;
mod limits;
mod paths;
mod policies;
mod streams;
mod telemetry;
mod tls;

use keygate_e2e::manifest::api;
use keygate_e2e::{Backend, Dev};

const KEY: &str = "Ocp-Apim-Subscription-Key: s-key-1";

fn text(backend: &Backend, manifests: &[String]) -> String {
    manifests.concat().replace("$BACKEND", &backend.address.to_string())
}

fn start(manifests: &[String], flags: &str) -> (Dev, Backend) {
    let backend = Backend::default();
    (Dev::start(&text(&backend, manifests), flags), backend)
}

/// An Api that needs no key.
fn open(name: &str, spec: &str) -> String {
    api(name, &format!("subscriptionRequired: false, {spec}"))
}

fn inbound(policies: &str) -> String {
    format!("policies: {{inbound: [{policies}]}}")
}
