//! The gateway on real sockets, run by `keygate dev`.

mod backends;
mod bodies;
mod bounds;
mod clients;
mod conditions;
mod credentials;
mod dev;
mod dev_state;
mod explain;
mod framing;
mod grpc;
mod http;
mod http2;
mod isolation;
mod jwks;
mod jwt;
mod limits;
mod memory;
mod on_error;
mod paths;
mod policies;
mod recipes;
mod redis;
mod redis_losses;
mod rewriting;
mod sliding;
mod streams;
mod telemetry;
mod tls;
mod usage;
mod waits;

use keygate_e2e::manifest::api;
use keygate_e2e::{Backend, Dev, until};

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

/// The part of an Api's spec that has its backend spoken to in HTTP/2.
const HTTP2: &str = "backend: {protocol: Http2}";

/// Waits until the gateway's own clock has moved on, for a rule that goes by something's age.
fn ages(dev: &Dev, seconds: f64) {
    let clock = || dev.metric("keygate_gateway_snapshot_age_seconds");
    let end = clock() + seconds;
    until("it has aged", || clock() > end);
}
