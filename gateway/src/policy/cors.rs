use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD, ORIGIN, VARY,
};
use http::{HeaderMap, HeaderValue, Method, Request};
use keygate_snapshot::policy;

use super::Chain;

pub(super) struct Cors {
    origins: Vec<String>,
    methods: Vec<String>,
    headers: Vec<String>,
    exposed: Option<HeaderValue>,
    credentials: bool,
    max_age: Option<u64>,
}

impl Cors {
    pub(super) fn build(policy: &policy::Cors) -> Self {
        let exposed = Some(policy.expose_headers.join(", ")).filter(|names| !names.is_empty());
        Self {
            origins: policy
                .allowed_origins
                .iter()
                .map(|o| o.trim_end_matches('/').to_owned())
                .collect(),
            methods: match &policy.allowed_methods[..] {
                [] => ["GET", "HEAD", "POST"].map(String::from).into(),
                named => named.into(),
            },
            headers: policy.allowed_headers.clone(),
            exposed: exposed.and_then(|names| names.try_into().ok()),
            credentials: policy.allow_credentials,
            max_age: policy.max_age.map(|age| age.duration().as_secs()),
        }
    }
}

/// The `cors` policies on a call. Each has to allow a thing: a narrower scope cannot skip a wider.
pub(crate) struct Applicable<'a>(Vec<&'a Cors>);

pub(crate) fn cors<'a>(chains: impl Iterator<Item = &'a Chain>) -> Option<Applicable<'a>> {
    let all: Vec<_> = chains.flat_map(|chain| &chain.cors).collect();
    (!all.is_empty()).then_some(Applicable(all))
}

/// The method that a preflight asks about; `None` for any other request.
pub(crate) fn preflight_method<B>(request: &Request<B>) -> Option<&str> {
    if request.method() != Method::OPTIONS || !request.headers().contains_key(ORIGIN) {
        return None;
    }
    request.headers().get(ACCESS_CONTROL_REQUEST_METHOD)?.to_str().ok()
}

impl Applicable<'_> {
    fn allow(&self, list: fn(&Cors) -> &Vec<String>, asked: &str) -> bool {
        let allows = |listed: &String| listed == "*" || listed.eq_ignore_ascii_case(asked);
        self.0.iter().all(|cors| list(cors).iter().any(allows))
    }

    /// For the answer to a call, or its refusal.
    pub(crate) fn headers(&self, request: &HeaderMap) -> HeaderMap {
        let mut headers = HeaderMap::from_iter([(VARY, HeaderValue::from_static("Origin"))]);
        let allowed =
            |origin: &&HeaderValue| origin.to_str().is_ok_and(|o| self.allow(|c| &c.origins, o));
        let Some(origin) = request.get(ORIGIN).filter(allowed) else { return headers };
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

    /// For the answer to a preflight; `None` if it asks for something that is not allowed.
    pub(crate) fn preflight(
        &self,
        request: &HeaderMap,
        method: &str,
        key_header: &str,
    ) -> Option<HeaderMap> {
        let mut headers = self.headers(request);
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
