//! A backend or a pool: its URL and settings, and the credentials and query parameters that every
//! call to it carries.

use keygate_snapshot::ServiceUrl;

use super::credential::Credential;
use crate::finding::Finding;
use crate::yaml::Yaml;

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Target {
    /// Empty if the export has no URL. For a pool, its first member's.
    pub url: String,
    pub credentials: Vec<Credential>,
    /// The URL's query parameters, other than secrets.
    pub query: Vec<(String, String)>,
    /// Whether its certificate is accepted, whoever has signed it.
    pub is_unchecked: bool,
    pub breaker: Option<Yaml>,
    pub retry: Option<Yaml>,
    pub pool: Vec<Member>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Member {
    pub target: Target,
    pub priority: Option<u64>,
    pub weight: Option<u64>,
}

impl Target {
    /// The placeholder for `serviceUrl` when the input has no usable URL.
    pub(crate) const UNSET: &str = "http://unset.invalid";

    pub(crate) fn pool(members: Vec<Member>) -> Result<Self, Finding> {
        let first = members.first().map(|member| member.target.clone()).unwrap_or_default();
        let fits = |Member { target, .. }: &Member| {
            target.query == first.query && target.pool.is_empty() && !target.url.is_empty()
        };
        if members.is_empty() || !members.iter().all(fits) {
            let message = "A pool has no members, or one that is a pool, has no address or has a query of its own.";
            return Err(Finding::new(message, "Write its `backends` and its `pool`."));
        }
        Ok(Self { url: first.url, query: first.query, pool: members, ..Self::default() })
    }

    /// The backend's own credentials win over these.
    pub(crate) fn add_credentials(&mut self, added: &[Credential]) {
        self.pool.iter_mut().for_each(|member| member.target.add_credentials(added));
        for credential in added {
            if self.pool.is_empty()
                && !self.credentials.iter().any(|own| own.slot.collides_with(&credential.slot))
            {
                self.credentials.push(credential.clone());
            }
        }
    }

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
