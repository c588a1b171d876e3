use std::str::FromStr;

use http::Uri;
use http::uri::Authority;

/// A parsed `serviceUrl`.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct ServiceUrl {
    pub tls: bool,
    pub authority: Authority,
    /// Empty, or a path with no final slash.
    pub base_path: String,
}

impl ServiceUrl {
    /// Parses a URL that the gateway fetches, ignoring its query.
    #[doc(hidden)]
    pub fn before_query(url: &str) -> Result<Self, &'static str> {
        url.split_once('?').map_or(url, |(base, _)| base).parse()
    }

    /// The host, without an IPv6 address's brackets.
    pub fn host(&self) -> &str {
        self.authority.host().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.authority.port_u16().unwrap_or(if self.tls { 443 } else { 80 })
    }
}

impl FromStr for ServiceUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const REMEDY: &str = "write a URL like http://weather:8080/v1";
        let uri: Uri = text.parse().map_err(|_| REMEDY)?;
        let authority = uri.authority().filter(|found| !found.host().is_empty()).ok_or(REMEDY)?;
        let tls = match uri.scheme_str() {
            Some("http") => false,
            Some("https") => true,
            _ => return Err(REMEDY),
        };
        if text.contains(['?', '#']) || authority.as_str().contains('@') {
            return Err("remove the credentials, query or fragment; a policy can add them");
        }
        if authority.as_str() != authority.host() && authority.port_u16().is_none_or(|p| p == 0) {
            return Err("write a port from 1 to 65535");
        }
        let base_path = uri.path().trim_end_matches('/').to_owned();
        Ok(Self { tls, authority: authority.clone(), base_path })
    }
}
