use std::net::IpAddr;
use std::sync::Arc;

use http::header::HOST;
use http::{HeaderMap, HeaderValue, Method, Uri};
use keygate_core::header::clean_request;
use keygate_policy::{ClientCertificate, Facts};
use keygate_snapshot::Credential;
use keygate_snapshot::request::Asker;

/// The call to explain.
pub(super) struct Question<'a> {
    pub method: &'a Method,
    pub url: &'a Uri,
    pub headers: &'a HeaderMap,
    pub body: bytes::Bytes,
    pub client: IpAddr,
    /// In Unix milliseconds.
    pub now: i64,
    /// In place of any key in the headers and the URL.
    pub credential: Option<Credential>,
    pub certificate: Option<Arc<ClientCertificate>>,
    /// Another proxy that has the call, and asks about it.
    pub asker: Option<Asker>,
}

impl Question<'_> {
    pub(super) fn host(&self) -> &str {
        let in_header = self.headers.get(HOST).and_then(|host| host.to_str().ok());
        in_header.or(self.url.authority().map(|authority| authority.as_str())).unwrap_or_default()
    }

    /// What policies know of the call before it has been routed.
    pub(super) fn facts(&self) -> Facts {
        let host = HeaderValue::from_str(self.host()).unwrap_or(HeaderValue::from_static(""));
        let scheme = self.url.scheme_str().unwrap_or("http");
        let mut facts = Facts::new(self.method.clone(), scheme, host, Some(self.client), self.now);
        facts.client_certificate.clone_from(&self.certificate);
        facts
    }

    /// Whether a call that is not forwarded can end with this status.
    pub(super) fn can_end_with(&self, status: u16) -> bool {
        status >= 300 || self.asker.is_none_or(Asker::can_respond_with_success)
    }

    /// The headers as a gateway passes them on from a client that is no trusted proxy.
    pub(super) fn forwarded_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        clean_request(&mut headers, false);
        for (name, value) in [
            ("x-forwarded-for", &*self.client.to_string()),
            ("x-forwarded-proto", self.url.scheme_str().unwrap_or("http")),
            ("x-forwarded-host", self.host()),
        ] {
            headers.extend(
                value.parse().ok().map(|value| (http::HeaderName::from_static(name), value)),
            );
        }
        headers
    }
}
