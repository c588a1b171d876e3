//! The request and the response, as policies read and change them. Neither holds a backend's credentials.

use std::cell::{Cell, OnceCell};

use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use keygate_body::{BodyError, Charset, Coding, Replacement};
use smol_str::SmolStr;

use crate::views::Views;

/// Headers that describe a body's bytes, and so are wrong once it has changed.
const OUTDATED: [&str; 10] = [
    "accept-ranges",
    "content-digest",
    "content-encoding",
    "content-length",
    "content-md5",
    "content-range",
    "digest",
    "etag",
    "repr-digest",
    "trailer",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Side {
    Request,
    Response,
}

/// What a request and a response have in common.
#[derive(Default)]
#[non_exhaustive]
pub struct Message {
    pub headers: HeaderMap,
    /// The header names that policies have set, each in the letter case that its policy used.
    pub header_case: Vec<(HeaderName, SmolStr)>,
    /// The whole body, once a policy has read or set it. With `None`, the sender's body streams through.
    pub body: Option<Bytes>,
    /// In place of a body it carries gRPC or WebSocket messages, which no policy can read or replace.
    pub is_tunnel: bool,
    /// Its sender gives it no body, so there is nothing to read.
    pub has_no_body: bool,
    /// What is to be replaced in the sender's body, which has not been read.
    pub(crate) replacements: Vec<Replacement>,
    pub(crate) views: OnceCell<Box<Views>>,
    /// A policy has read it as JSON, and none has put a body of its own in its place since.
    pub(crate) is_read_as_json: Cell<bool>,
    /// The backend's lines that say how to read its bytes, once a policy has overwritten them.
    pub(crate) overwritten: Vec<(HeaderName, HeaderValue)>,
}

impl Message {
    /// Whether a policy has set or deleted this header.
    pub fn has_policy_header(&self, name: &HeaderName) -> bool {
        self.header_case.iter().any(|(set, _)| set == name)
    }

    /// Whether a header or trailer with this name is wrong once a body has changed.
    pub fn describes_bytes(name: &HeaderName) -> bool {
        OUTDATED.contains(&name.as_str())
    }

    fn lines(&self, name: HeaderName) -> impl Iterator<Item = &[u8]> {
        self.headers.get_all(name).into_iter().map(HeaderValue::as_bytes)
    }

    /// Before a policy writes a response's header. A new label does not change the bytes.
    pub(crate) fn remember(&mut self, name: &HeaderName) {
        if [CONTENT_ENCODING, CONTENT_TYPE].contains(name) && !self.has_policy_header(name) {
            let lines = self.headers.get_all(name).into_iter();
            self.overwritten.extend(lines.map(|line| (name.clone(), line.clone())));
        }
    }

    fn overwritten(&self, name: HeaderName) -> impl Iterator<Item = &[u8]> {
        let lines = self.overwritten.iter().filter(move |(own, _)| *own == name);
        lines.map(|(_, line)| line.as_bytes())
    }

    pub(crate) fn coding(&self) -> Result<Option<Coding>, BodyError> {
        match Coding::of(self.overwritten(CONTENT_ENCODING))? {
            None => Coding::of(self.lines(CONTENT_ENCODING)),
            sent => Ok(sent),
        }
    }

    pub(crate) fn charset(&self) -> Result<Charset, BodyError> {
        match Charset::of(self.overwritten(CONTENT_TYPE))? {
            sent if sent.is_named() => Ok(sent),
            _ => Charset::of(self.lines(CONTENT_TYPE)),
        }
    }

    /// Whether some reader could find this lower-case text in its `Content-Type`.
    pub(crate) fn type_has(&self, part: &str) -> bool {
        let has = |line: &[u8]| {
            line.windows(part.len()).any(|own| own.eq_ignore_ascii_case(part.as_bytes()))
        };
        self.lines(CONTENT_TYPE).any(has)
    }

    pub(crate) fn is_event_stream(&self) -> bool {
        self.type_has("text/event-stream")
    }

    /// Removes the headers that describe the body's bytes, unless a policy has set them.
    pub(crate) fn forget_bytes(&mut self) {
        let is_outdated =
            |name: &&HeaderName| Self::describes_bytes(name) && !self.has_policy_header(name);
        for name in Vec::from_iter(self.headers.keys().filter(is_outdated).cloned()) {
            self.headers.remove(name);
        }
    }

    pub(crate) fn set_body(&mut self, body: Bytes) {
        self.forget_bytes();
        (self.body, self.views, self.replacements) = (Some(body), OnceCell::new(), Vec::new());
        self.is_read_as_json.set(false);
        self.overwritten.clear();
    }

    /// For a body that was made from the old one's decompressed bytes.
    pub(crate) fn set_decompressed(&mut self, body: Bytes) {
        let is_read_as_json = self.is_read_as_json.get();
        let mut types = std::mem::take(&mut self.overwritten);
        types.retain(|(name, _)| name == CONTENT_TYPE);
        self.headers.remove(CONTENT_ENCODING);
        self.set_body(body);
        self.overwritten = types;
        self.is_read_as_json.set(is_read_as_json);
    }

    /// For a body that was made from the old one's text, and so is in UTF-8 whatever that was in.
    pub(crate) fn set_text(&mut self, body: Bytes) {
        self.overwritten.clear();
        if !self.charset().is_ok_and(|own| own.writes_as_utf8("é".as_bytes())) {
            let media_type =
                self.lines(CONTENT_TYPE).flat_map(|line| line.split(|b| *b == b';')).next();
            let line = [media_type.unwrap_or_default(), b"; charset=utf-8"].concat();
            self.headers
                .extend(HeaderValue::from_bytes(&line).ok().map(|line| (Some(CONTENT_TYPE), line)));
        }
        self.set_decompressed(body);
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
    /// Set if a `rewriteBackendUrls` may run, until that takes it.
    pub backend_urls: Option<BackendUrls>,
    /// The backend has sent only a range of the body.
    pub is_partial: bool,
}

/// No URL has a final slash.
pub struct BackendUrls {
    /// The ways in which the backend that responded may write its own URL.
    pub own: Vec<String>,
    pub public: String,
}

pub fn status_has_no_body(status: StatusCode) -> bool {
    matches!(status.as_u16(), 204 | 205 | 304)
}
