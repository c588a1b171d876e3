//! CORS, which applies before the key is checked and to every response, and so is no step in a list.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Method, Request};

/// One compiled `cors` policy.
pub struct CorsRule {
    pub(crate) origins: Vec<String>,
    pub(crate) methods: Vec<String>,
    pub(crate) headers: Vec<String>,
    pub(crate) exposed: Option<HeaderValue>,
    pub(crate) credentials: bool,
    pub(crate) max_age: Option<u64>,
    /// It has `firstMatch`.
    pub(crate) is_alternative: bool,
    pub(crate) forwards_preflights: bool,
}

/// The `cors` policies on a call. All of them have to allow a request, so a narrower scope cannot override a wider one.
pub struct EffectiveCors<'a>(Vec<&'a CorsRule>);

/// The method that a preflight asks about; `None` for any other request.
pub fn preflight_method<B>(request: &Request<B>) -> Option<&str> {
    if request.method() != Method::OPTIONS || !request.headers().contains_key(ORIGIN) {
        return None;
    }
    request.headers().get(ACCESS_CONTROL_REQUEST_METHOD)?.to_str().ok()
}

impl<'a> EffectiveCors<'a> {
    /// `None` if there are none.
    pub fn of(policies: impl Iterator<Item = &'a CorsRule>) -> Option<Self> {
        let all: Vec<_> = policies.collect();
        (!all.is_empty()).then_some(Self(all))
    }

    /// Whether a preflight is an ordinary call, if the operation that it matches has this method.
    pub fn forwards_preflight_to(&self, method: &str) -> bool {
        method == Method::OPTIONS && self.0.iter().any(|cors| cors.forwards_preflights)
    }

    /// Of the alternatives, keeps the first that lists `origin`. If none does, they all stay and refuse it.
    fn choose_for(&mut self, origin: Option<&HeaderValue>) {
        let lists = |cors: &&&CorsRule| {
            let origin = plain(origin.and_then(|own| own.to_str().ok()).unwrap_or_default());
            cors.origins.iter().any(|listed| covers(listed, &origin))
        };
        if let Some(chosen) = self.0.iter().filter(|cors| cors.is_alternative).find(lists).copied()
        {
            self.0.retain(|cors| !cors.is_alternative || std::ptr::eq(*cors, chosen));
        }
    }

    fn allow_origin(&self, origin: &str) -> bool {
        let origin = plain(origin);
        self.0.iter().all(|cors| cors.origins.iter().any(|listed| covers(listed, &origin)))
    }

    fn allow(&self, list: fn(&CorsRule) -> &Vec<String>, asked: &str) -> bool {
        let allows = |listed: &String| listed == "*" || listed.eq_ignore_ascii_case(asked);
        self.0.iter().all(|cors| list(cors).iter().any(allows))
    }

    /// The CORS headers for a call's response or its refusal.
    pub fn headers(&mut self, origin: Option<&HeaderValue>) -> HeaderMap {
        self.choose_for(origin);
        let mut headers = HeaderMap::from_iter([(VARY, HeaderValue::from_static("Origin"))]);
        let allowed = |origin: &&HeaderValue| origin.to_str().is_ok_and(|o| self.allow_origin(o));
        let Some(origin) = origin.filter(allowed) else { return headers };
        let for_anyone = self.allow(|cors| &cors.origins, "*");
        let origin = if for_anyone { HeaderValue::from_static("*") } else { origin.clone() };
        headers.insert(ACCESS_CONTROL_ALLOW_ORIGIN, origin);
        if self.0.iter().all(|cors| cors.credentials) {
            headers.insert(ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true"));
        }
        for exposed in self.0.iter().filter_map(|cors| cors.exposed.clone()) {
            headers.append(ACCESS_CONTROL_EXPOSE_HEADERS, exposed);
        }
        headers
    }

    /// The headers of a preflight's response; `None` if it asks for something that is not allowed.
    pub fn preflight(
        mut self,
        request: &HeaderMap,
        method: &str,
        key_header: &str,
    ) -> Option<HeaderMap> {
        let mut headers = self.headers(request.get(ORIGIN));
        if !headers.contains_key(ACCESS_CONTROL_ALLOW_ORIGIN) || !self.allow(|c| &c.methods, method)
        {
            return None;
        }
        headers.insert(ACCESS_CONTROL_ALLOW_METHODS, method.parse().ok()?);
        for line in request.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
            let mut names = line.to_str().ok()?.split(',').map(str::trim).filter(|n| !n.is_empty());
            if !names.all(|name| {
                name.eq_ignore_ascii_case(key_header) || self.allow(|c| &c.headers, name)
            }) {
                return None;
            }
            headers.append(ACCESS_CONTROL_ALLOW_HEADERS, line.clone());
        }
        if let Some(seconds) = self.0.iter().filter_map(|cors| cors.max_age).min() {
            headers.insert(ACCESS_CONTROL_MAX_AGE, seconds.into());
        }
        Some(headers)
    }
}

/// In lower case, with no final slash and no port that its scheme implies.
fn plain(origin: &str) -> String {
    let origin = origin.trim_end_matches('/').to_ascii_lowercase();
    let implied = [("https:", ":443"), ("http:", ":80")]
        .into_iter()
        .find(|(scheme, _)| origin.starts_with(scheme));
    implied.and_then(|(_, port)| origin.strip_suffix(port)).unwrap_or(&origin).into()
}

/// As [`plain`], and with an international name in Punycode and an IPv6 address in its short form.
pub(crate) fn as_browsers_write(origin: &str) -> String {
    let parsed = url::Url::parse(origin).map(|url| url.origin()).ok().filter(url::Origin::is_tuple);
    plain(&parsed.map_or(origin.into(), |origin| origin.ascii_serialization()))
}

/// A `*` in a host stands for one or more whole labels.
fn covers(listed: &str, origin: &str) -> bool {
    let Some((scheme, domain)) = listed.split_once('*') else { return listed == origin };
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    let labels = origin.strip_prefix(scheme).and_then(|rest| rest.strip_suffix(domain));
    listed == "*"
        || domain.starts_with('.') && labels.is_some_and(|labels| labels.split('.').all(is_label))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_origin_matches_in_its_usual_spellings_and_a_wildcard_by_whole_labels() {
        for (listed, origin, expected) in [
            ("https://App.test:443/", "https://app.test", true),
            ("http://app.test", "HTTP://app.test:80", true),
            ("https://bücher.test", "https://xn--bcher-kva.test", true),
            ("http://[0:0::1]:8080", "http://[::1]:8080", true),
            ("Capacitor://Localhost", "capacitor://localhost", true),
            ("https://app.test:80", "https://app.test", false),
            ("https://*.app.test", "https://a.b-c.app.test", true),
            ("https://*.bücher.test:443", "https://a.xn--bcher-kva.test", true),
            ("https://*.app.test:8443", "https://a.app.test:8443", true),
            ("https://*.app.test", "https://a.app.test:8443", false),
            ("https://*.app.test", "http://a.app.test", false),
            ("https://*.app.test", "https://app.test", false),
            ("https://*.app.test", "https://.app.test", false),
            ("https://*.app.test", "https://myapp.test", false),
            ("https://*.app.test", "https://a.app.test.other", false),
            ("https://*.app.test", "https://other/.app.test", false),
            ("https://*.app.test", "null", false),
            ("*", "null", true),
        ] {
            assert_eq!(
                covers(&as_browsers_write(listed), &plain(origin)),
                expected,
                "{listed} {origin}"
            );
        }
    }
}
