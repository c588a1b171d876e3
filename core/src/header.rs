//! Which headers a policy may set, and which of a client's headers may pass the gateway.

use http::header::CONNECTION;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::FieldError;

pub const FRAMING: [&str; 9] = [
    "connection",
    "content-length",
    "expect",
    "keep-alive",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
pub const FRAMING_HEADER_REMEDY: &str =
    "choose another header: the gateway manages framing headers";
pub const GATEWAY_HEADER_REMEDY: &str =
    "choose another header: only the gateway sets X-Keygate-* headers";

pub fn header_name(field: &str, name: &str) -> Result<HeaderName, FieldError> {
    name.parse().map_err(|_| FieldError::new(field, "write a header name, with no spaces or colon"))
}

pub fn header_value(field: &str, text: &str) -> Result<HeaderValue, FieldError> {
    HeaderValue::from_bytes(text.trim_matches([' ', '\t']).as_bytes())
        .map_err(|_| FieldError::new(field, "remove line breaks and other control characters"))
}

/// Parses the name of a header that a policy or a credential is to set.
pub fn settable(field: &str, name: &str) -> Result<HeaderName, FieldError> {
    let name = header_name(field, name)?;
    FieldError::unless(!FRAMING.contains(&name.as_str()), field, FRAMING_HEADER_REMEDY)?;
    FieldError::unless(!is_gateway_header(name.as_str()), field, GATEWAY_HEADER_REMEDY)
        .map(|()| name)
}

/// Whether a backend could take `name` for an `X-Keygate-*` header. CGI reads `_` as `-`.
pub fn is_gateway_header(name: &str) -> bool {
    const PREFIX: &[u8] = b"x-keygate-";
    let same = |(found, wanted): (u8, &u8)| match wanted {
        b'-' => !found.is_ascii_alphanumeric(),
        _ => found.eq_ignore_ascii_case(wanted),
    };
    name.len() >= PREFIX.len() && name.bytes().zip(PREFIX).all(same)
}

/// Whether `text` has only what a `Host` value may.
pub fn is_host(text: &[u8]) -> bool {
    text.iter().all(|byte| {
        byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b':' | b'_' | b'[' | b']')
    })
}

/// A `Host` value without its port and final dot.
pub fn host_name(host: &str) -> &str {
    let name = match host.rsplit_once(':') {
        Some((name, port)) if !port.ends_with(']') => name,
        _ => host,
    };
    name.strip_suffix('.').unwrap_or(name)
}

/// The options in a message's `Connection` headers.
pub fn connection_options(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(CONNECTION).into_iter();
    let options = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    options.map(<[u8]>::trim_ascii)
}

/// Removes the request headers that neither policies nor the backend may get from a client. It runs
/// before the gateway adds its own headers, so a client's `Connection` header cannot remove those.
#[inline]
pub fn clean_request(headers: &mut HeaderMap, is_from_trusted_proxy: bool) {
    remove_hop_by_hop(headers, |name| {
        // The listener responds to `Expect: 100-continue` itself. A trusted proxy writes forwarding
        // headers with hyphens, so one with an underscore comes from the proxy's client.
        name == "expect"
            || is_gateway_header(name)
            || is_forwarding(name) && (!is_from_trusted_proxy || name.contains('_'))
    });
}

/// Whether each proxy on a request's way removes this header, or writes its own.
pub fn is_per_proxy(name: &str) -> bool {
    matches!(name, "connection" | "expect") || is_hop_by_hop(name) || is_forwarding(name)
}

#[inline]
fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "keep-alive"
            | "transfer-encoding"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "upgrade"
            | "http2-settings"
    )
}

/// Whether a backend could take `name` for a forwarding header. CGI reads `_` as `-`.
fn is_forwarding(name: &str) -> bool {
    name == "forwarded"
        || name.starts_with('x')
            && (matches!(name.get(2..11), Some("forwarded"))
                || matches!((name.get(2..6), name.get(7..)), (Some("real"), Some("ip"))))
}

/// Removes hop-by-hop headers, and every header for whose name `unwanted` returns true.
#[inline]
pub fn remove_hop_by_hop(headers: &mut HeaderMap, mut unwanted: impl FnMut(&str) -> bool) {
    let mut removed = Vec::new();
    let mut has_options = false;
    for name in headers.keys() {
        match name.as_str() {
            "connection" => has_options = true,
            other if is_hop_by_hop(other) || unwanted(other) => removed.push(name.clone()),
            _ => {}
        }
    }
    if has_options {
        let named = connection_options(headers)
            .filter(|option| !option.eq_ignore_ascii_case(b"keep-alive"));
        removed.extend(named.filter_map(|option| HeaderName::from_bytes(option).ok()));
        headers.remove(CONNECTION);
    }
    for name in removed {
        headers.remove(name);
    }
}
