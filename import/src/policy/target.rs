//! A backend's URL, with the credentials and query parameters that every call to the backend
//! carries.

use keygate_snapshot::ServiceUrl;

use super::credential::Credential;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Target {
    /// Empty if the export has no URL.
    pub url: String,
    pub credentials: Vec<Credential>,
    /// The URL's query parameters, other than secrets.
    pub query: Vec<(String, String)>,
}

impl Target {
    /// The placeholder for `serviceUrl` when the input has no usable URL.
    pub(crate) const UNSET: &str = "http://unset.invalid";

    /// Normalizes `url` for `serviceUrl`. `None` if `serviceUrl` would not accept it.
    pub(crate) fn plain_url(url: &str) -> Option<String> {
        let (scheme, rest) = url.trim().split_once("://")?;
        let scheme = scheme.to_lowercase().replace("ws", "http");
        let url = format!("{scheme}://{}", rest.trim_end_matches('/').replace(' ', "%20"));
        let is_label = |label: &str| {
            (1..64).contains(&label.len())
                && label.trim_matches('-') == label
                && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte))
        };
        let parsed = url.parse::<ServiceUrl>().ok()?;
        let host = parsed.host().trim_end_matches('.');
        let is_name =
            host.split('.').all(is_label) && host.rsplit('.').next()?.parse::<u64>().is_err();
        let is_host = is_name && host.len() < 254 || host.parse::<std::net::IpAddr>().is_ok();
        (is_host && url.len() <= 2048 && url.is_ascii() && !url.contains('{')).then_some(url)
    }
}
