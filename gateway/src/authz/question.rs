//! What all protocols have in common.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderName, Method, Request, Response};
use keygate_policy::ClientCertificate;
use keygate_snapshot::Name;
use keygate_snapshot::request::Changes;

use crate::http1::escaped;
use crate::refusal::Refusal;

/// A call that another proxy has received.
pub(crate) struct Question {
    pub api: Expected,
    pub request: Request<()>,
    pub address: Option<IpAddr>,
    pub is_secure: bool,
    pub certificate: Option<Arc<ClientCertificate>>,
    /// The headers that the proxy's own configuration takes off the request.
    pub removed_by_proxy: Vec<HeaderName>,
}

pub(crate) enum Verdict {
    Admitted {
        changes: Changes,
        for_client: HeaderMap,
    },
    /// The client gets this, and the backend nothing.
    Refused(Response<Bytes>),
}

/// The Api that the proxy's route is for, or with `*` any Api of one namespace.
pub(crate) struct Expected(Name);

impl Expected {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (namespace, name) = text.split_once('/')?;
        let is_name = |part: &str| !part.is_empty() && !part.contains(['/', '*']);
        (is_name(namespace) && (name == "*" || is_name(name)))
            .then(|| Self(Name::new(namespace, name)))
    }

    pub(crate) fn allows(&self, api: &Name) -> bool {
        self.0 == *api || self.0.name() == "*" && self.0.namespace() == api.namespace()
    }
}

/// The call's own request. `target` is its path and query, as the client sent them.
pub(super) fn request(
    method: &[u8],
    target: &[u8],
    mut headers: HeaderMap,
) -> Result<Request<()>, Refusal> {
    // A fragment would be dropped here, and perhaps not by the backend.
    if !target.starts_with(b"/") || target.contains(&b'#') {
        return Err(keygate_snapshot::Denial::BadPath.into());
    }
    let target = PathAndQuery::from_maybe_shared(Bytes::from_iter(escaped(target)));
    // The proxy may well forward the headers that `Connection` names, so policies have to see them.
    headers.remove(http::header::CONNECTION);
    let mut request = Request::new(());
    *request.method_mut() = Method::from_bytes(method).map_err(|_| Refusal::Malformed)?;
    *request.uri_mut() = target.map_err(|_| Refusal::Malformed)?.into();
    *request.headers_mut() = headers;
    Ok(request)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_is_for_one_api_or_for_one_namespace() {
        let allows = |text, name: &str| {
            let (namespace, name) = name.split_once('/').unwrap();
            Expected::parse(text).map(|own| own.allows(&Name::new(namespace, name)))
        };
        assert_eq!(allows("shop/orders", "shop/orders"), Some(true));
        assert_eq!(allows("shop/orders", "shop/order"), Some(false));
        assert_eq!(allows("shop/orders", "shops/orders"), Some(false));
        assert_eq!(allows("shop/*", "shop/orders"), Some(true));
        assert_eq!(allows("shop/*", "shops/orders"), Some(false));
        for text in ["", "shop", "shop/", "/orders", "*/*", "*/orders", "shop/o*", "shop/a/b"] {
            assert_eq!(allows(text, "shop/orders"), None, "{text}");
        }
    }
}
