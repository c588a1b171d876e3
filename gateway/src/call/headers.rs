//! Which headers cross the gateway, and in what form.

use http::header::{CONNECTION, CONTENT_TYPE, COOKIE, HOST, TE, UPGRADE, VARY};
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, Version};
use keygate_snapshot::policy::is_gateway_header;
use keygate_snapshot::{Context, Denial, Name, SubscriptionEntry};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::Refusal;
use crate::backend::Upstream;
use crate::http1;

/// How many headers the gateway may add to a request before policies run.
const ADDED: usize = 7;
const API: HeaderName = HeaderName::from_static("x-keygate-api");
const PRODUCT: HeaderName = HeaderName::from_static("x-keygate-product");
const SUBSCRIPTION: HeaderName = HeaderName::from_static("x-keygate-subscription");
const OWNER: HeaderName = HeaderName::from_static("x-keygate-owner");
const ESCAPED_IN_OWNER: &AsciiSet = &CONTROLS.add(b' ').add(b'%');

/// The host that the client asked for; `None` if it is missing, repeated or no host at all.
pub(super) fn host<B>(request: &Request<B>) -> Option<HeaderValue> {
    let mut lines = request.headers().get_all(HOST).into_iter();
    let host = match (request.uri().authority(), lines.next(), lines.next()) {
        (_, _, Some(_)) => return None,
        (Some(authority), ..) => authority.as_str().parse().ok()?,
        (None, Some(line), _) => line.clone(),
        (None, None, _) if request.version() == Version::HTTP_10 => HeaderValue::from_static(""),
        (None, None, _) => return None,
    };
    let is_sound = |byte: &u8| byte.is_ascii_alphanumeric() || b".-:_[]".contains(byte);
    host.as_bytes().iter().all(is_sound).then_some(host)
}

pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    let rest =
        headers.get(CONTENT_TYPE).and_then(|t| t.as_bytes().strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// No other upgrade is passed on: one to HTTP/2 would carry calls that nothing checks.
pub(crate) fn asks_for_websocket<B>(request: &Request<B>) -> bool {
    names_websocket(request.headers())
        && (request.method(), request.version()) == (&Method::GET, Version::HTTP_11)
        && options(request.headers()).any(|option| option.eq_ignore_ascii_case(b"upgrade"))
}

pub(crate) fn names_websocket(headers: &HeaderMap) -> bool {
    headers.get(UPGRADE).is_some_and(|to| to.as_bytes().eq_ignore_ascii_case(b"websocket"))
}

pub(super) fn upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

fn options(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers.get_all(CONNECTION).into_iter().flat_map(|line| http1::options(line.as_bytes()))
}

/// This runs before anything is added, so a client's `Connection` header removes nothing of ours.
pub(super) fn clean_request(headers: &mut HeaderMap, trusted: bool) {
    // The listener answers `Expect: 100-continue`, once the backend is ready for the body.
    clean(headers, |name| {
        name == "expect" || is_gateway_header(name) || !trusted && is_forwarding(name)
    });
    headers.reserve(ADDED);
}

pub(super) fn clean_response(headers: &mut HeaderMap, has_cors: bool) {
    clean(headers, |name| has_cors && name.starts_with("access-control-"));
}

fn is_forwarding(name: &str) -> bool {
    matches!(name, "forwarded" | "x-real-ip")
        || name.starts_with('x') && matches!(name.get(2..11), Some("forwarded"))
}

/// Removes hop-by-hop headers, and those that `unwanted` picks.
fn clean(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let mut doomed = Vec::new();
    let mut has_options = false;
    for name in headers.keys() {
        match name.as_str() {
            "connection" => has_options = true,
            "keep-alive"
            | "transfer-encoding"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "upgrade"
            | "http2-settings" => doomed.push(name.clone()),
            other if unwanted(other) => doomed.push(name.clone()),
            _ => {}
        }
    }
    if has_options {
        let named = options(headers).filter(|option| !option.eq_ignore_ascii_case(b"keep-alive"));
        doomed.extend(named.filter_map(|option| HeaderName::from_bytes(option).ok()));
        headers.remove(CONNECTION);
    }
    for name in doomed {
        headers.remove(name);
    }
}

/// Tells the backend whose call this is.
pub(super) fn identify(
    headers: &mut HeaderMap,
    api: &Name,
    context: Context,
) -> Result<(), Denial> {
    let value = |text: &str| text.parse::<HeaderValue>().map_err(|_| Denial::BrokenApi);
    headers.insert(API, value(api.as_str())?);
    if let Some(product) = context.product {
        headers.insert(PRODUCT, value(product.entry.name.as_str())?);
    }
    if let Some(SubscriptionEntry { name, owner, .. }) = context.holder.map(|h| h.subscription) {
        headers.insert(SUBSCRIPTION, value(name.as_str())?);
        if !owner.is_empty() {
            let owner = utf8_percent_encode(owner, ESCAPED_IN_OWNER);
            headers.insert(OWNER, value(&format!("{}/{owner}", name.namespace()))?);
        }
    }
    Ok(())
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

/// Puts the gateway's own headers on an answer, in place of the backend's. `Vary` adds up.
pub(super) fn add(headers: &mut HeaderMap, mut extra: HeaderMap) {
    if extra.is_empty() {
        return;
    }
    if let Some(vary) = extra.remove(VARY) {
        headers.append(VARY, vary);
    }
    headers.extend(extra);
}
