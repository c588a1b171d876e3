//! The backend's address and the gateway's, for the URLs in a response.

use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, HeaderName, HeaderValue};
use keygate_policy::BackendUrls;
use keygate_snapshot::ServiceUrl;
use keygate_snapshot::current::ApiEntry;

use super::client::PublicOrigin;

/// Azure-style APIs use `Operation-Location` to tell clients where to poll.
const URL_HEADERS: [HeaderName; 3] =
    [LOCATION, CONTENT_LOCATION, HeaderName::from_static("operation-location")];

/// `alias` is a `Host` that a policy sent to the backend, and `path` is the Api's path.
pub(super) fn rewrite(
    headers: &mut HeaderMap,
    own: &ServiceUrl,
    alias: Option<&HeaderValue>,
    path: &str,
    origin: &PublicOrigin,
) {
    // A backend that gets the gateway's own host name may know the public paths too, so that alias
    // is not rewritten.
    let alias = alias.filter(|alias| **alias != origin.host);
    let alias = alias.and_then(|alias| alias.as_bytes().try_into().ok());
    let alias = alias.map(|authority| ServiceUrl { authority, ..own.clone() });
    for name in URL_HEADERS {
        let Some(value) = headers.get_mut(name) else { continue };
        let mut backends = std::iter::once(own).chain(&alias);
        if let Some(public_url) =
            backends.find_map(|backend| public_url(value.as_bytes(), backend, path, origin))
        {
            *value = public_url;
        }
    }
}

/// What `rewriteBackendUrls` looks for. It knows the same spellings as [`rewrite`], and a Service's
/// bare name.
pub(super) fn backend_urls(
    own: &ServiceUrl,
    alias: Option<&HeaderValue>,
    api: &ApiEntry,
    origin: &PublicOrigin,
) -> Option<BackendUrls> {
    let (scheme, default_port) = if own.tls { ("https", 443) } else { ("http", 80) };
    let (host, port) = (own.authority.host(), own.port());
    let bare = host
        .strip_suffix(".svc")
        .and_then(|rest| rest.strip_suffix(api.name.namespace())?.strip_suffix('.'));
    let mut authorities = Vec::new();
    for host in [host].into_iter().chain(bare) {
        authorities.push(format!("{host}:{port}"));
        authorities.extend((port == default_port).then(|| host.into()));
    }
    authorities.extend(
        alias
            .filter(|alias| **alias != origin.host)
            .and_then(|own| Some(own.to_str().ok()?.into())),
    );
    let schemes = [Some(scheme), Some(origin.scheme).filter(|public| *public != scheme)];
    let urls = schemes.into_iter().flatten().flat_map(|scheme| {
        authorities.iter().map(move |authority| format!("{scheme}://{authority}{}", own.base_path))
    });
    let start = match origin.host.to_str().ok()? {
        "" => String::new(),
        host => format!("{}://{host}", origin.scheme),
    };
    Some(BackendUrls {
        own: urls.collect(),
        public: format!("{start}/{}", api.path).trim_end_matches('/').into(),
    })
}

/// `None` for a URL that is not under the backend's URL, since the Api does not serve it.
fn public_url(
    url: &[u8],
    backend: &ServiceUrl,
    path: &str,
    origin: &PublicOrigin,
) -> Option<HeaderValue> {
    let start = memchr::memmem::find(url, b"//")? + 2;
    let end = start + url[start..].iter().take_while(|byte| !b"/?#".contains(byte)).count();
    let (scheme, authority) = str::from_utf8(&url[..end]).ok()?.split_at(start);
    let own = if backend.tls { "https" } else { "http" };
    let scheme = if scheme == "//" { own } else { scheme.strip_suffix("://")? };
    let named: ServiceUrl =
        format!("{}://{authority}", scheme.to_ascii_lowercase()).parse().ok()?;
    // A backend that honours `X-Forwarded-Proto` puts the caller's scheme before its own name.
    let is_backend = named.host().eq_ignore_ascii_case(backend.host())
        && (named.port() == backend.port()
            || named.authority == backend.authority && scheme.eq_ignore_ascii_case(origin.scheme));
    let rest = url[end..].strip_prefix(backend.base_path.as_bytes()).filter(|_| is_backend)?;
    if !matches!(rest, [] | [b'/' | b'?' | b'#' | b';', ..]) {
        return None;
    }
    let slash = if path.is_empty() && rest.starts_with(b"/") { "" } else { "/" };
    let start = match origin.host.to_str().ok()? {
        // In a URL with no host, a path that starts with two slashes would be read as a host.
        "" if slash.is_empty() && rest.starts_with(b"//") => "/.".into(),
        "" => String::new(),
        host => format!("{}://{host}", origin.scheme),
    };
    HeaderValue::from_bytes(&[start.as_bytes(), slash.as_bytes(), path.as_bytes(), rest].concat())
        .ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_url_under_the_backends_becomes_the_gateways() {
        let origin = PublicOrigin { scheme: "https", host: HeaderValue::from_static("front:8443") };
        for (backend, path, url, expected) in [
            (
                "http://b/v1",
                "a",
                "http://b/v1/next?to=http://b/v1#f",
                Some("/a/next?to=http://b/v1#f"),
            ),
            ("http://b/v1", "a", "HTTP://B:80/v1", Some("/a")),
            ("http://b/v1", "a", "//b/v1?q", Some("/a?q")),
            ("http://b/v1", "a", "https://b/v1/é", Some("/a/é")),
            ("http://b:81", "a/b", "http://b:81/", Some("/a/b/")),
            ("https://[::1]/v1", "", "https://[::1]:443/v1/x", Some("/x")),
            ("http://b/v1", "", "http://b/v1?q", Some("/?q")),
            ("http://b/v1", "a", "http://b/v10", None),
            ("http://b/v1", "a", "http://b/other", None),
            ("http://b/v1", "a", "http://b:81/v1", None),
            ("http://b/v1", "a", "http://b.other/v1", None),
            ("http://b/v1", "a", "http://b@other/v1", None),
            ("http://b/v1", "a", "/v1/next", None),
            ("http://b/v1", "a", "/go?to=http://b/v1", None),
        ] {
            let found = public_url(url.as_bytes(), &backend.parse().unwrap(), path, &origin);
            let expected = expected.map(|path| format!("https://front:8443{path}"));
            assert_eq!(
                found.as_ref().map(HeaderValue::as_bytes),
                expected.as_ref().map(String::as_bytes),
                "{url}"
            );
        }
    }
}
