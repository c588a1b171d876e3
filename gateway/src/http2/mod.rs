//! Receiving and sending HTTP/2 bodies, and gathering writes, towards both clients and backends.
//! The h2 crate does the rest.
//!
//! Streams that share a connection must not wait for each other. So the connection's own window
//! never fills: each stream has its own window, and the data buffered for a stream counts against
//! the memory budget.

mod gather;
mod receive;
mod send;

pub(crate) use self::gather::gather;
pub(crate) use self::receive::{ReceivedBody, ShedError};
pub(crate) use self::send::send_body;

/// More than all of a connection's streams can hold.
pub(crate) const CONNECTION_WINDOW: u32 = 1 << 30;
/// How much of one stream's data may be buffered for the socket.
pub(crate) const SEND_BUFFER: usize = 64 * 1024;
