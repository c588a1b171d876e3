use std::net::IpAddr;

use http::{HeaderMap, Method, Uri};
use keygate_snapshot::Credential;

/// The call to explain.
pub(super) struct Question<'a> {
    pub method: &'a Method,
    pub url: &'a Uri,
    pub headers: &'a HeaderMap,
    pub client: IpAddr,
    /// In place of any key in the headers and the URL.
    pub credential: Option<Credential>,
}
