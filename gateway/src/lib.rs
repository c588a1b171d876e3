//! Admits or refuses calls, and proxies those that it admits.
//!
//! `server` accepts a connection and hands it to a `worker`: a thread with its own runtime and its
//! own `backend` pool. There `listener` reads requests, and `call` takes each through routing, the
//! access decision, its policies and the backend, by way of `cache` and `failover`. Other proxies
//! get the same decision through `authz`. Snapshots come in through a [`Feed`], from [`follow`] in a
//! cluster. Only `cluster` knows Kubernetes, and the one Secret that it reads has the backends'
//! credentials.
//!
//! Limits and usage are in `keygate-counters`, and tokens in `keygate-jose`.

mod accounts;
mod activity;
mod authz;
mod backend;
mod batching;
mod body;
mod buffer;
mod cache;
mod call;
mod cluster;
mod config;
mod failover;
mod forwarded;
mod forwarding;
mod grpc;
mod header_list;
mod http1;
mod http2;
mod in_progress;
mod issuers;
mod listener;
mod memory;
mod options;
mod plans;
mod refusal;
mod replay;
mod server;
mod socket;
mod telemetry;
mod worker;

pub use cluster::follow;
pub use config::Feed;
pub use keygate_counters::Redis;
#[doc(hidden)]
pub use listener::Certificate;
pub use options::{Limits, Options, Tls};
pub use server::{Error, Gateway};

/// The names that the second release's command line was written against.
#[doc(hidden)]
pub mod portal {
    pub use keygate_counters::{Day, History, Meter, QuotaUse, UsageStorage as Keep};
    pub use keygate_jose::signed_claims;
    pub use keygate_policy::PolicyScope as Declarer;
}
