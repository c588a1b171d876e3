//! A response in the cache, and which responses may become one.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{
    AGE, CONTENT_TYPE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, SET_COOKIE,
};
use http::{HeaderMap, HeaderValue, Response, StatusCode};
use http_body::{Body, Frame, SizeHint};
use keygate_core::header::remove_hop_by_hop;
use keygate_policy::cache_directives;

use crate::backend::BackendBody;
use crate::body::{BodyError, PIECE_BYTES, PolledFrame};
use crate::http1::HeaderCase;
use crate::memory::Reservation;

/// The memory that a header line takes besides its name and value.
const LINE_OVERHEAD: usize = 192;

/// The head of a response with the status 200.
pub(crate) struct Head {
    pub headers: HeaderMap,
    pub header_case: HeaderCase,
    /// The backend that it came from, as a position in the Api's `backends`.
    pub backend: Option<usize>,
    /// The `Age` that it came with.
    first_age: u64,
}

pub(crate) struct Stored {
    pub head: Head,
    pub body: Bytes,
    pub(super) stored_at: Instant,
    /// Once it has left the cache, it counts against the traffic's budget until no client reads it.
    pub(super) evicted: OnceLock<Reservation>,
}

impl Head {
    pub(crate) fn new(
        received: &HeaderMap,
        header_case: HeaderCase,
        backend: Option<usize>,
    ) -> Self {
        // A received value is a slice of a connection's buffer, and would keep all of that alive.
        let copy = |value: &HeaderValue| HeaderValue::from_bytes(value.as_bytes()).ok();
        let lines = received.iter().filter_map(|(name, value)| Some((name.clone(), copy(value)?)));
        let mut headers: HeaderMap = lines.collect();
        remove_hop_by_hop(&mut headers, |_| false);
        let first_age = headers.remove(AGE).and_then(|age| age.to_str().ok()?.parse().ok());
        // For those that each response adds.
        headers.try_reserve(2).ok();
        Self { headers, header_case, backend, first_age: first_age.unwrap_or(0) }
    }
}

impl Stored {
    pub(super) fn weight(&self) -> usize {
        let lines = self.head.headers.iter().map(|(name, value)| name.as_str().len() + value.len());
        let head: usize = lines.map(|bytes| bytes + LINE_OVERHEAD).sum();
        head + self.head.header_case.bytes() + self.body.len()
    }

    /// `age` is its time in this cache.
    pub(crate) fn to_response(self: Arc<Self>, age: Duration) -> Response<BackendBody> {
        let mut headers = self.head.headers.clone();
        headers.insert(AGE, self.head.first_age.saturating_add(age.as_secs()).into());
        let mut response = Response::new(BackendBody::new(StoredBody { stored: self, sent: 0 }));
        *response.headers_mut() = headers;
        response
    }
}

struct StoredBody {
    stored: Arc<Stored>,
    sent: usize,
}

impl Body for StoredBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context) -> PolledFrame {
        let (start, body) = (self.sent, &self.stored.body);
        let piece = body.slice(start..body.len().min(start + PIECE_BYTES));
        self.sent += piece.len();
        Poll::Ready((!piece.is_empty()).then(|| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.sent == self.stored.body.len()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact((self.stored.body.len() - self.sent) as u64)
    }
}

/// Whether the `cache` policy may give this response to another call.
pub(crate) fn is_storable<B>(response: &Response<B>) -> bool {
    let headers = response.headers();
    let is_any = |text: &[u8], words: &[&str]| {
        words.iter().any(|word| text.trim_ascii().eq_ignore_ascii_case(word.as_bytes()))
    };
    let media_types = headers.get_all(CONTENT_TYPE).into_iter();
    let mut media_types = media_types.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
    response.status() == StatusCode::OK
        && !headers.contains_key(SET_COOKIE)
        && !cache_directives(headers).any(|word| is_any(word, &["no-store", "no-cache", "private"]))
        && !media_types.any(|media_type| is_any(media_type, &["text/event-stream"]))
}

/// Whether a request with these headers already has the response with those.
pub(crate) fn is_not_modified(request: &HeaderMap, response: &HeaderMap) -> bool {
    fn opaque(tag: &[u8]) -> &[u8] {
        tag.strip_prefix(b"W/").unwrap_or(tag)
    }
    if request.contains_key(IF_NONE_MATCH) {
        let own = response.get(ETAG).map(|tag| opaque(tag.as_bytes()));
        let lines = request.get_all(IF_NONE_MATCH).into_iter().map(HeaderValue::as_bytes);
        // A tag may hold a comma, so a whole line is tried too.
        let mut tags = lines.flat_map(|line| line.split(|byte| *byte == b',').chain([line]));
        return tags.any(|tag| tag == b"*" || Some(opaque(tag.trim_ascii())) == own);
    }
    let date = |value: Option<&HeaderValue>| httpdate::parse_http_date(value?.to_str().ok()?).ok();
    date(request.get(IF_MODIFIED_SINCE))
        .is_some_and(|since| date(response.get(LAST_MODIFIED)).is_some_and(|own| own <= since))
}
