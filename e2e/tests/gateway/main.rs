//! The gateway on real sockets, run by `keygate dev`.

mod backends;
mod bodies;
mod bounds;
mod cache;
mod call_outs;
mod certificates;
mod clients;
mod conditions;
mod costs;
mod credentials;
mod dev;
mod dev_state;
mod explain;
mod failover;
mod filters;
mod framing;
mod grpc;
mod guards;
mod http;
mod http2;
mod isolation;
mod jwks;
mod jwt;
mod limits;
mod management;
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
mod tokens;
mod traces;
mod usage;
mod waits;

use std::net::TcpListener;

use keygate_e2e::manifest::api;
use keygate_e2e::{Backend, Connection, Dev, Run, tool, until};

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

fn outbound(policies: &str) -> String {
    format!("policies: {{outbound: [{policies}]}}")
}

/// Node compresses all but zstd.
fn compressed(coding: &str, body: &[u8]) -> Vec<u8> {
    let function = match coding {
        "zstd" => return zstd::encode_all(body, 1).unwrap(),
        "br" => "brotliCompress",
        other => other,
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, body).unwrap();
    let quick = "{params: {[zlib.constants.BROTLI_PARAM_QUALITY]: 2}}";
    let script = format!(
        "fs.writeFileSync(process.argv[1], zlib.{function}Sync(fs.readFileSync(process.argv[1]), {quick}))"
    );
    tool("node").args(["-e", &script]).arg(file.path()).run().ok();
    std::fs::read(&file).unwrap()
}

/// The part of an Api's spec that has its backend spoken to in HTTP/2.
const HTTP2: &str = "backend: {protocol: Http2}";

/// A backend that responds when the test does, and its URL.
fn scripted() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    // So that a test fails, and does not hang, if no call comes.
    let patience = std::time::Duration::from_secs(60);
    socket2::SockRef::from(&listener).set_read_timeout(Some(patience)).unwrap();
    let url = format!("'http://{}'", listener.local_addr().unwrap());
    (listener, url)
}

/// A whole response for such a backend.
fn reply(status: u16, body: &str) -> String {
    format!(
        "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

/// Sends a GET with the usual key, and leaves its response to be read.
fn begin(dev: &Dev, target: &str) -> Connection {
    let mut client = Connection::open(dev.address);
    client.send(format!("GET {target} HTTP/1.1\r\nHost: gateway.test\r\n{KEY}\r\n\r\n"));
    client
}

/// Waits until the gateway's own clock has moved on, for a rule that goes by something's age.
fn ages(dev: &Dev, seconds: f64) {
    let clock = || dev.metric("keygate_gateway_snapshot_age_seconds");
    let end = clock() + seconds;
    until("it has aged", || clock() > end);
}
