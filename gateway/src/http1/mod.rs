//! HTTP/1.1, towards both clients and backends. httparse reads the heads.
//!
//! `parse` and `render` turn bytes into heads and back, and `framing` does so for bodies. They are
//! pure, and `message_socket` joins them to a socket. No received message is forwarded byte for byte: each is
//! serialised again, with a framing that is worked out from its body alone.

mod error;
mod framing;
mod header_case;
pub(crate) mod header_map_cache;
mod message_socket;
mod parse;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
pub(crate) mod render;
mod target;
#[cfg(test)]
mod tests;

pub(crate) use self::error::Http1Error;
pub(crate) use self::framing::{Framing, field};
pub(crate) use self::header_case::HeaderCase;
pub(crate) use self::message_socket::MessageSocket;
pub(crate) use self::parse::{Head, ReasonPhrase, names_websocket, origin};
pub(crate) use self::render::head_bytes;
pub(crate) use self::target::{RawQuery, escaped};
