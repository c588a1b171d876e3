//! What `sendRequest` asks the gateway to send, and what it gets back.

use std::time::Duration;

use bytes::Bytes;
use http::{Method, Response};

use crate::cache_key::CacheKey;
use crate::message::Message;

/// A request with no address and no credentials yet.
#[non_exhaustive]
pub struct CallOut {
    /// A position in the Api's `backends`.
    pub backend: usize,
    pub method: Method,
    /// What follows the backend's base path.
    pub path: String,
    pub query: Option<String>,
    pub message: Message,
    /// For each attempt, to the end of its response's body.
    pub timeout: Duration,
    /// Where its response is cached, and for how long.
    pub cache: Option<(CacheKey, Duration)>,
}

pub type CallOutResult = Result<Response<Bytes>, CallOutError>;

pub enum CallOutError {
    /// Why, for the log. The text quotes nothing from the call.
    Failed(String),
    TimedOut,
}
