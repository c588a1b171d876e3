//! Turns refusals and other local responses into gRPC statuses.

use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::Reason;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::http1::header_map_cache;
use crate::refusal::Refusal;

const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');

#[derive(Clone, Copy)]
pub(crate) struct Grpc {
    /// If the backend cancels the call after this time, the status is `DEADLINE_EXCEEDED`.
    deadline: Option<Instant>,
}

impl Grpc {
    /// `None` for a call that is not gRPC.
    pub(crate) fn of(headers: &HeaderMap, started: Instant) -> Option<Self> {
        let rest = headers.get(CONTENT_TYPE)?.as_bytes().strip_prefix(b"application/grpc")?;
        let timeout = || timeout(headers.get("grpc-timeout")?.to_str().ok()?);
        // A backend's timer may be a little ahead of the gateway's.
        let deadline = || started.checked_add(timeout()?.saturating_sub(Duration::from_millis(20)));
        matches!(rest, [] | [b'+' | b';', ..]).then(|| Self { deadline: deadline() })
    }

    /// Turns `headers` into a complete gRPC response, with no body, for the refusal.
    pub(crate) fn refuse(self, refusal: Refusal, headers: &mut HeaderMap) {
        headers.extend(self.status(&refusal));
        refusal.describe(headers);
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    }

    /// Like [`refuse`](Self::refuse), with the status and headers that `onError` policies have set.
    /// The message stays the refusal's, since gRPC has no place for another body.
    pub(crate) fn refuse_as(self, refusal: &Refusal, status: StatusCode, headers: &mut HeaderMap) {
        let mut own = match status == refusal.status() {
            true => self.status(refusal),
            false => trailers(code(status.as_u16()), &refusal.message()),
        };
        own.extend(std::mem::take(headers));
        own.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
        *headers = own;
    }

    pub(crate) fn status(self, refusal: &Refusal) -> HeaderMap {
        let is_late = || self.deadline.is_some_and(|deadline| deadline <= Instant::now());
        let code: u16 = match (refusal, refusal.status().as_u16()) {
            (Refusal::BackendReset(_), _) if is_late() => 4, // DEADLINE_EXCEEDED
            (Refusal::BackendReset(reason), _) => match *reason {
                Reason::CANCEL => 1,              // CANCELLED
                Reason::ENHANCE_YOUR_CALM => 8,   // RESOURCE_EXHAUSTED
                Reason::INADEQUATE_SECURITY => 7, // PERMISSION_DENIED
                Reason::REFUSED_STREAM => 14,     // UNAVAILABLE
                _ => 13,                          // INTERNAL
            },
            (Refusal::Quota { .. }, _) => 8, // RESOURCE_EXHAUSTED
            (Refusal::Loop | Refusal::PolicyError(_), _) => 13, // INTERNAL, which nobody retries
            (_, status) => code(status),
        };
        trailers(code, &refusal.message())
    }
}

/// Turns the result of `returnResponse`, which cannot hold a gRPC message, into a complete gRPC
/// response.
pub(crate) fn from_policy_response(response: &mut Response<Bytes>) {
    let (status, body) =
        (std::mem::take(response.status_mut()), std::mem::take(response.body_mut()));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    if !headers.contains_key("grpc-status") {
        let message = String::from_utf8_lossy(&body[..body.len().min(1024)]);
        headers.extend(trailers(code(status.as_u16()), &message));
    }
}

/// The trailers of a call that has succeeded.
pub(crate) fn ok() -> HeaderMap {
    let mut headers = header_map_cache::take();
    headers.insert(const { HeaderName::from_static("grpc-status") }, HeaderValue::from_static("0"));
    headers
}

fn code(status: u16) -> u16 {
    match status {
        ..400 => 2,           // UNKNOWN
        414 | 429 | 431 => 8, // RESOURCE_EXHAUSTED
        400 => 3,             // INVALID_ARGUMENT
        401 => 16,            // UNAUTHENTICATED
        404 | 501 => 12,      // UNIMPLEMENTED
        504 => 4,             // DEADLINE_EXCEEDED
        500.. => 14,          // UNAVAILABLE
        _ => 7,               // PERMISSION_DENIED
    }
}

fn trailers(code: u16, message: &str) -> HeaderMap {
    let mut headers = HeaderMap::new();
    headers.insert("grpc-status", code.into());
    if let Ok(message) = utf8_percent_encode(message, ESCAPED).to_string().try_into() {
        headers.insert("grpc-message", message);
    }
    headers
}

fn timeout(text: &str) -> Option<Duration> {
    let (amount, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let amount = u64::from(amount.parse::<u32>().ok()?);
    Some(match unit {
        "H" => Duration::from_secs(3600 * amount),
        "M" => Duration::from_secs(60 * amount),
        "S" => Duration::from_secs(amount),
        "m" => Duration::from_millis(amount),
        "u" => Duration::from_micros(amount),
        "n" => Duration::from_nanos(amount),
        _ => return None,
    })
}
