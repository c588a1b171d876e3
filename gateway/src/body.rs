//! Body types that HTTP/1.1 and HTTP/2 share, towards both clients and backends.

use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, Full};

pub(crate) type BodyError = Box<dyn std::error::Error + Send + Sync>;
pub(crate) type AnyBody = Pin<Box<dyn Body<Data = Bytes, Error = BodyError>>>;
pub(crate) type PolledFrame = Poll<Option<Result<Frame<Bytes>, BodyError>>>;

/// What follows a request's head.
pub(crate) enum RequestBody {
    Empty,
    Content(AnyBody),
    /// The request asks for a WebSocket, and this is the data that the client sends through it.
    WebSocket(AnyBody),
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
