//! HTTP/1.1, as spoken to clients and to backends. httparse reads the heads.
//!
//! `parse` and `render` turn bytes into heads and back, and `framing` does so for bodies. They are
//! pure, and `wire` joins them to a socket. Nothing that is received is passed on as it came: each
//! message is written anew, with a framing that is worked out from its body alone.

mod framing;
mod header_case;
pub(crate) mod header_map_cache;
mod parse;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
pub(crate) mod render;
mod target;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use self::framing::{Framing, field};
pub(crate) use self::header_case::HeaderCase;
pub(crate) use self::parse::{Head, ReasonPhrase, names_websocket, origin};
pub(crate) use self::target::{RawQuery, escaped};
pub(crate) use self::wire::Wire;

/// What is wrong with a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Http1Error {
    #[error("the message is not valid HTTP/1.1")]
    Malformed,
    #[error("the message's first line is too long")]
    LineTooLong,
    #[error("the message's headers are too many or too large")]
    HeadTooLarge,
    #[error("the connection ended too soon")]
    Truncated,
    #[error("there is no memory for the message's headers")]
    MemoryFull,
}
