//! Admits or refuses calls, and proxies those that it admits.
//!
//! `server` accepts a connection and hands it to a `worker`: a thread with its own runtime and its
//! own `backend` pool. There `listener` reads requests, and `call` takes each through routing, the
//! access decision, its policies and the backend. Snapshots come in through a [`Feed`], from
//! [`follow`] in a cluster. Only `cluster` knows Kubernetes, and the one Secret that it
//! reads has the backends' credentials.
//!
//! The modules stand in layers, lowest first. One imports only from the layers before its own,
//! which `tests/layers.rs` checks.

mod body;
mod buffer;
mod memory;
mod options;
mod socket;
mod turn;

mod activity;
mod refusal;

mod grpc;
mod http1;
mod http2;
mod telemetry;

mod backend;
mod counters;

mod issuers;

mod plans;

mod config;
mod usage;

mod worker;

mod call;

mod listener;

mod cluster;
mod server;

pub use cluster::follow;
pub use config::Feed;
pub use options::{Limits, Options, Redis, Tls};
pub use server::{Error, Gateway};

/// What keygate's portal shares with its gateway. It serves the `keygate` command, and is no API.
#[doc(hidden)]
pub mod portal {
    pub use keygate_snapshot::run::Declarer;

    pub use crate::counters::{Day, History};
    pub use crate::issuers::signed_claims;
    pub use crate::usage::{Keep, Meter, QuotaUse};
}
