//! Which headers cross the gateway, and in what form.

use bytes::BytesMut;
use http::header::{CONNECTION, COOKIE, EXPECT, HOST, TE, UPGRADE, VARY};
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderValue, Method, Request, Uri, Version};
use keygate_core::header::{connection_options, is_host, remove_hop_by_hop};

use crate::backend::Upstream;
use crate::http1::names_websocket;
use crate::refusal::Refusal;

/// The host that the client asked for; `None` if it is missing, repeated or invalid.
pub(super) fn host<B>(request: &Request<B>, uri: &Uri) -> Option<HeaderValue> {
    let mut lines = request.headers().get_all(HOST).into_iter();
    let host = match (uri.authority(), lines.next(), lines.next()) {
        (_, _, Some(_)) => return None,
        (Some(authority), ..) => authority.as_str().parse().ok()?,
        (None, Some(line), _) => line.clone(),
        (None, None, _) if request.version() == Version::HTTP_10 => HeaderValue::from_static(""),
        (None, None, _) => return None,
    };
    is_host(host.as_bytes()).then_some(host)
}

pub(crate) fn expects_continue<B>(request: &Request<B>) -> bool {
    let expects = request.headers().get(EXPECT).map(AsRef::as_ref).unwrap_or_default();
    request.version() >= Version::HTTP_11 && expects.eq_ignore_ascii_case(b"100-continue")
}

/// No other upgrade is forwarded: an upgrade to HTTP/2 would carry calls that nothing checks.
pub(crate) fn asks_for_websocket<B>(request: &Request<B>) -> bool {
    names_websocket(request.headers())
        && (request.method(), request.version()) == (&Method::GET, Version::HTTP_11)
        && connection_options(request.headers())
            .any(|option| option.eq_ignore_ascii_case(b"upgrade"))
}

pub(super) fn upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

/// What [`clean_response`] found in a response's headers, which saves a second search.
pub(super) struct FoundHeaders {
    pub has_location: bool,
}

pub(super) fn clean_response(headers: &mut HeaderMap, has_cors: bool) -> FoundHeaders {
    let mut has_location = false;
    remove_hop_by_hop(headers, |name| {
        has_location |= name.ends_with("location");
        has_cors && name.starts_with("access-control-")
    });
    FoundHeaders { has_location }
}

pub(super) fn for_http1<B>(request: &mut Request<B>) {
    let (from_http2, headers) = (request.version() == Version::HTTP_2, request.headers_mut());
    // HTTP/2 lets a client split its cookies over lines, and HTTP/1.1 does not.
    if from_http2 && headers.get_all(COOKIE).iter().nth(1).is_some() {
        let crumbs: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            headers.insert(COOKIE, joined);
        }
    }
}

pub(super) fn for_http2<B>(
    request: &mut Request<B>,
    upstream: &Upstream,
    is_grpc: bool,
) -> Result<(), Refusal> {
    *request.version_mut() = Version::HTTP_2;
    if is_grpc {
        request.headers_mut().insert(TE, HeaderValue::from_static("trailers"));
    }
    let host = request.headers_mut().remove(HOST).unwrap_or_else(|| upstream.host.clone());
    let mut parts = std::mem::take(request.uri_mut()).into_parts();
    parts.scheme = Some(if upstream.is_tls() { Scheme::HTTPS } else { Scheme::HTTP });
    parts.authority = Authority::try_from(host.as_bytes()).ok();
    *request.uri_mut() = Uri::from_parts(parts).map_err(|_| Refusal::Backend("backend_error"))?;
    Ok(())
}

/// Builds a header value in `buffer`, so that several values share one allocation.
#[inline]
pub(super) fn value_in(buffer: &mut BytesMut, text: &[u8]) -> Option<HeaderValue> {
    buffer.extend_from_slice(text);
    HeaderValue::from_maybe_shared(buffer.split().freeze()).ok()
}

/// Puts the gateway's own headers on a response, in place of the backend's. `Vary` is appended instead.
pub(super) fn add(headers: &mut HeaderMap, mut extra: HeaderMap) {
    if let Some(vary) = extra.remove(VARY) {
        headers.append(VARY, vary);
    }
    headers.extend(extra);
}
