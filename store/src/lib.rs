//! keygate's resources as the portal, the management API and the commands reach them. This crate
//! serves the `keygate` command and offers no API.
//!
//! A [`Store`] takes a `request` about one object. It is the `cluster`, or the files of `keygate dev`.
//! `watch` follows many objects, and `published` reads the snapshot that the gateways read.

mod cluster;
mod published;
mod request;
mod watch;

pub use self::cluster::Cluster;
pub use self::published::{Published, PublishedError};
pub use self::request::{Kind, Request, Store, StoreError};
pub use self::watch::{Seen, watch};
