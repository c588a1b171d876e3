//! HTTP/2 bodies, as they come from and go to both clients and backends, and gathered writes. The h2
//! crate does the rest.
//!
//! Streams that share a connection must not wait for each other. So the connection's own window
//! never fills: each stream has a window to itself, and what waits in it counts against the budget.

mod gather;
mod receive;
mod send;

pub(crate) use self::gather::gather;
pub(crate) use self::receive::{Received, Shed};
pub(crate) use self::send::send_body;

/// More than all of a connection's streams can hold.
pub(crate) const CONNECTION_WINDOW: u32 = 1 << 30;
/// How much of one stream may wait for the socket.
pub(crate) const SEND_BUFFER: usize = 64 * 1024;
