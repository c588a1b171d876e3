//! From a head to bytes. Each function takes the message's headers, and returns its framing.

use std::cell::RefCell;
use std::time::{SystemTime, UNIX_EPOCH};

use http::header::{CONTENT_LENGTH, DATE, TRANSFER_ENCODING};
use http::uri::PathAndQuery;
use http::{HeaderMap, Method, Request, Response, Version};
use hyper::ext::ReasonPhrase;

use super::{Framing, spare};

/// The request that an answer is for.
pub(crate) struct Asked {
    pub method: Method,
    pub version: Version,
    pub keep_alive: bool,
}

/// `length` is the body's, if that is known.
pub(crate) fn request<B>(
    out: &mut Vec<u8>,
    request: &mut Request<B>,
    length: Option<u64>,
) -> Framing {
    let target = request.uri().path_and_query().map_or("/", PathAndQuery::as_str);
    for word in [request.method().as_str(), " ", target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(word.as_bytes());
    }
    let framing = length.map_or(Framing::Chunked, Framing::Length);
    // Some servers refuse a POST with no length, and others a GET with one.
    let is_stated = framing != Framing::EMPTY
        || matches!(*request.method(), Method::POST | Method::PUT | Method::PATCH)
        || request.headers().contains_key(CONTENT_LENGTH);
    finish(out, request.headers_mut(), is_stated.then_some(framing));
    framing
}

/// It clears `asked.keep_alive` if the body can end only with the connection.
pub(crate) fn response<B>(
    out: &mut Vec<u8>,
    response: &mut Response<B>,
    length: Option<u64>,
    asked: &mut Asked,
) -> Framing {
    let status = response.status();
    let reason = response.extensions().get().map(ReasonPhrase::as_bytes);
    let reason = reason.unwrap_or(status.canonical_reason().unwrap_or_default().as_bytes());
    for word in [b"HTTP/1.1 ", status.as_str().as_bytes(), b" ", reason, b"\r\n"] {
        out.extend_from_slice(word);
    }
    let is_old = asked.version == Version::HTTP_10;
    let own =
        length.map_or(if is_old { Framing::UntilClose } else { Framing::Chunked }, Framing::Length);
    let (framing, stated) = match Framing::fixed_by(status, &asked.method) {
        None => (own, Some(own)),
        Some(fixed) if matches!(status.as_u16(), ..200 | 204) => (fixed, None),
        // A HEAD or a 304 tells of a body that it does not have.
        Some(fixed) => {
            let told =
                response.headers().get(CONTENT_LENGTH).and_then(|n| n.to_str().ok()?.parse().ok());
            (fixed, told.or(length.filter(|length| *length > 0)).map(Framing::Length))
        }
    };
    asked.keep_alive &= framing != Framing::UntilClose;
    match (asked.keep_alive, is_old) {
        (false, _) if !status.is_informational() => field(out, "connection", b"close"),
        (true, true) => field(out, "connection", b"keep-alive"),
        _ => {}
    }
    if !response.headers().contains_key(DATE) {
        date(out);
    }
    finish(out, response.headers_mut(), stated);
    framing
}

/// What the headers say of the framing is left out, so it cannot differ from what is sent.
fn finish(out: &mut Vec<u8>, headers: &mut HeaderMap, framing: Option<Framing>) {
    for (name, value) in &*headers {
        if name != CONTENT_LENGTH && name != TRANSFER_ENCODING {
            field(out, name.as_str(), value.as_bytes());
        }
    }
    match framing {
        Some(Framing::Length(length)) => {
            field(out, "content-length", itoa::Buffer::new().format(length).as_bytes());
        }
        Some(Framing::Chunked) => field(out, "transfer-encoding", b"chunked"),
        Some(Framing::UntilClose) | None => {}
    }
    out.extend_from_slice(b"\r\n");
    spare::give(headers);
}

pub(super) fn field(out: &mut Vec<u8>, name: &str, value: &[u8]) {
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

fn date(out: &mut Vec<u8>) {
    thread_local! {
        static LAST: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) };
    }
    let now = SystemTime::now().max(UNIX_EPOCH);
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LAST.with_borrow_mut(|last| {
        if last.0 != second {
            *last = (second, httpdate::fmt_http_date(now));
        }
        field(out, "date", last.1.as_bytes());
    });
}
