//! From a head to bytes. Each function empties the message's headers, and returns the body's framing.

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use http::header::{CONTENT_LENGTH, DATE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue, Method, Request, Response, Version};

use super::framing::field;
use super::parse::ReasonPhrase;
use super::target::RawQuery;
use super::{Framing, HeaderCase, header_map_cache};

/// What rendering a response needs to know about its request.
pub(crate) struct RequestInfo {
    pub method: Method,
    pub version: Version,
    pub keep_alive: bool,
}

/// `added` holds further header lines. `length` is the body's length, if that is known.
pub(crate) fn request<B>(
    out: &mut Vec<u8>,
    request: &mut Request<B>,
    header_case: &HeaderCase,
    added: &[u8],
    length: Option<u64>,
) -> Framing {
    for word in [request.method().as_str(), " ", request.uri().path()] {
        out.extend_from_slice(word.as_bytes());
    }
    if let Some(query) = request.uri().query() {
        out.push(b'?');
        match request.extensions().get::<RawQuery>() {
            Some(raw) => raw.restore(query, out),
            None => out.extend_from_slice(query.as_bytes()),
        }
    }
    out.extend_from_slice(b" HTTP/1.1\r\n");
    let framing = length.map_or(Framing::Chunked, Framing::Length);
    // Some servers refuse a POST with no length, and others a GET with one.
    let is_stated = framing != Framing::EMPTY
        || matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH)
        || request.headers().contains_key(CONTENT_LENGTH);
    fields(out, request.headers_mut(), header_case, is_stated.then_some(framing));
    out.extend_from_slice(added);
    out.extend_from_slice(b"\r\n");
    framing
}

/// Roughly the size that a request's head would have in HTTP/1.1.
pub(crate) fn head_bytes(request: &Request<()>) -> usize {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let lines = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    target + lines.sum::<usize>()
}

/// Clears `request.keep_alive` if the body can end only by closing the connection.
pub(crate) fn response<B>(
    out: &mut Vec<u8>,
    response: &mut Response<B>,
    header_case: &HeaderCase,
    length: Option<u64>,
    request: &mut RequestInfo,
) -> Framing {
    let status = response.status();
    let reason = response.extensions().get().map(|ReasonPhrase(words)| words.as_bytes());
    let reason = reason.unwrap_or(status.canonical_reason().unwrap_or_default().as_bytes());
    for word in [b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason, b"\r\n"] {
        out.extend_from_slice(word);
    }
    let is_http_10 = request.version == Version::HTTP_10;
    let own = length
        .map_or(if is_http_10 { Framing::UntilClose } else { Framing::Chunked }, Framing::Length);
    let (framing, stated) = match Framing::fixed_by(status, &request.method) {
        None => (own, Some(own)),
        Some(fixed) if matches!(status.as_u16(), ..200 | 204) => (fixed, None),
        // A response to HEAD, or a 304, gives the length of a body that it does not carry.
        Some(fixed) => {
            let declared =
                response.headers().get(CONTENT_LENGTH).and_then(|n| n.to_str().ok()?.parse().ok());
            (fixed, declared.or(length.filter(|length| *length > 0)).map(Framing::Length))
        }
    };
    request.keep_alive &= framing != Framing::UntilClose;
    match (request.keep_alive, is_http_10) {
        (false, _) if !status.is_informational() => field(out, b"connection", b"close"),
        (true, true) => field(out, b"connection", b"keep-alive"),
        _ => {}
    }
    if !response.headers().contains_key(DATE) {
        with_date(|date| field(out, b"date", date.as_bytes()));
    }
    fields(out, response.headers_mut(), header_case, stated);
    out.extend_from_slice(b"\r\n");
    framing
}

/// Writes the headers. Framing headers come from `framing` alone, so they always match the body
/// that is sent.
fn fields(
    out: &mut Vec<u8>,
    headers: &mut HeaderMap,
    names: &HeaderCase,
    framing: Option<Framing>,
) {
    let mut spell = names.speller();
    for (name, value) in &*headers {
        if name != CONTENT_LENGTH && name != TRANSFER_ENCODING {
            field(out, spell(name.as_str()), value.as_bytes());
        }
    }
    match framing {
        Some(Framing::Length(length)) => {
            field(out, spell("content-length"), itoa::Buffer::new().format(length).as_bytes());
        }
        Some(Framing::Chunked) => field(out, spell("transfer-encoding"), b"chunked"),
        Some(Framing::UntilClose) | None => {}
    }
    drop(spell);
    header_map_cache::give(headers);
}

/// Calls `with_value` with the current `Date` header, which is formatted once a second.
pub(crate) fn with_date(with_value: impl FnOnce(&HeaderValue)) {
    thread_local! {
        static LAST: RefCell<(u64, HeaderValue)> =
            const { RefCell::new((u64::MAX, HeaderValue::from_static(""))) };
    }
    let now = SystemTime::now().max(UNIX_EPOCH);
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LAST.with_borrow_mut(|last| {
        if last.0 != second
            && let Ok(date) = httpdate::fmt_http_date(now).try_into()
        {
            *last = (second, date);
        }
        with_value(&last.1);
    });
}
