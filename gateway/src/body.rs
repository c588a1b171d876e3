//! Body types that HTTP/1.1 and HTTP/2 share, towards both clients and backends.

use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, Full};

pub(crate) type BodyError = Box<dyn std::error::Error + Send + Sync>;
pub(crate) type AnyBody = Pin<Box<dyn Body<Data = Bytes, Error = BodyError>>>;
pub(crate) type PolledFrame = Poll<Option<Result<Frame<Bytes>, BodyError>>>;

/// A body that the gateway holds goes out in pieces of this size, so that a revocation can end it.
pub(crate) const PIECE_BYTES: usize = 64 * 1024;

/// What follows a request's head.
pub(crate) enum RequestBody {
    Empty,
    Content(AnyBody),
    /// The request asks for a WebSocket, and this is the data that the client sends through it.
    WebSocket(AnyBody),
}

/// Makes a [`RequestBody`] of the same kind from other content.
pub(crate) type BodyKind = fn(AnyBody) -> RequestBody;

impl RequestBody {
    /// `None` if it is empty.
    pub(crate) fn into_parts(self) -> Option<(AnyBody, BodyKind)> {
        match self {
            Self::Empty => None,
            Self::Content(body) => Some((body, Self::Content)),
            Self::WebSocket(body) => Some((body, Self::WebSocket)),
        }
    }
}

impl From<Bytes> for RequestBody {
    fn from(whole: Bytes) -> Self {
        match whole.is_empty() {
            true => Self::Empty,
            false => Self::Content(Box::pin(Full::new(whole).map_err(|never| match never {}))),
        }
    }
}

/// Why a message was not sent whole: its body failed, or the socket did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum SendError {
    Body,
    Socket,
}
