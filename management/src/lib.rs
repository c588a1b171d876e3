//! Azure API Management's REST API for subscriptions, on keygate's resources. This crate serves the
//! `keygate` command and offers no API to other Rust programs.
//!
//! `service` takes a request to its `route`. Every write and every read of a key goes to the
//! `backend` with the caller's own token, so Kubernetes decides who may do what. Lists come from the
//! `directory`, a copy in memory, after the backend has said that the caller may list.

mod backend;
mod call;
mod catalog;
mod cluster;
mod directory;
mod entity;
mod error;
mod filter;
mod id;
mod local;
mod page;
mod reports;
mod response;
mod route;
mod service;
mod subscriptions;
mod time;

pub use self::backend::Backend;
pub use self::cluster::{InCluster, follow};
pub use self::directory::SharedDirectory;
pub use self::local::Local;
pub use self::service::{MAX_BODY_BYTES, Options, Service};
