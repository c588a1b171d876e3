//! What both versions of HTTP, and both sides, say of bodies.

use std::pin::Pin;
use std::task::Poll;

use bytes::Bytes;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, Full};

pub(crate) type BodyError = Box<dyn std::error::Error + Send + Sync>;
pub(crate) type AnyBody = Pin<Box<dyn Body<Data = Bytes, Error = BodyError>>>;
pub(crate) type Polled = Poll<Option<Result<Frame<Bytes>, BodyError>>>;

/// What follows a request's head.
pub(crate) enum RequestBody {
    Empty,
    Content(AnyBody),
    /// The request asks for a WebSocket, and this is the client's side of that.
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

/// Which side stopped a message from being sent whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Broken {
    Body,
    Socket,
}
