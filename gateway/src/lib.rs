//! Admits or refuses calls, and proxies those that it admits.
//!
//! `listener` accepts a connection and hands it to a `worker`: a thread with its own runtime and
//! its own `backend` pool. There `call` takes each request through routing, the access decision,
//! each `policy` and the backend, and `telemetry` records it. Snapshots come in through a [`Feed`],
//! from [`follow`] in a cluster. `http1` speaks HTTP/1.1 on both sides, and hyper HTTP/2.
//! Only `cluster` knows Kubernetes, and it never reads a Secret.

mod backend;
mod call;
mod cluster;
mod config;
mod counters;
mod crypto;
mod http1;
mod listener;
mod options;
mod policy;
mod telemetry;
mod worker;

pub use cluster::follow;
pub use config::Feed;
pub use listener::{Error, Gateway};
pub use options::{Limits, Options, Redis, Tls};
