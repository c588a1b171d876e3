//! The request and the response, as policies read and change them. Neither holds a backend's credentials.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use smol_str::SmolStr;

/// What a request and a response have in common.
#[derive(Default)]
#[non_exhaustive]
pub struct Message {
    pub headers: HeaderMap,
    /// The header names that policies have set, each in the letter case that its policy used.
    pub header_case: Vec<(HeaderName, SmolStr)>,
    /// The body that a policy has set. With `None`, the sender's body streams through.
    pub body: Option<Bytes>,
    /// In place of a body it carries gRPC or WebSocket messages, which no policy can replace.
    pub is_tunnel: bool,
}

impl Message {
    /// Whether a policy has set or deleted this header.
    pub fn has_policy_header(&self, name: &HeaderName) -> bool {
        self.header_case.iter().any(|(set, _)| set == name)
    }
}

/// The optional fields are `None` until a policy sets them, apart from `query`.
#[derive(Default)]
#[non_exhaustive]
pub struct PolicyRequest {
    pub message: Message,
    pub query: Option<String>,
    /// What follows the backend's base path.
    pub path: Option<String>,
    pub method: Option<Method>,
    /// A position in the Api's `backends`.
    pub backend: Option<usize>,
    /// The `Host` that a policy gives the backend.
    pub policy_host: Option<HeaderValue>,
}

impl PolicyRequest {
    /// If not, its `Host` is still the client's, and the backend is to get its own name.
    pub fn has_policy_host(&self) -> bool {
        self.message.has_policy_header(&http::header::HOST)
    }
}

#[derive(Default)]
#[non_exhaustive]
pub struct PolicyResponse {
    pub message: Message,
    pub status: StatusCode,
    /// The base path of the backend that responded, until `rewriteBackendPaths` takes it.
    pub backend_path: Option<SmolStr>,
}

pub fn status_has_no_body(status: StatusCode) -> bool {
    matches!(status.as_u16(), 204 | 205 | 304)
}
