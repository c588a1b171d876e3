//! Whether the API server is reached through a proxy, by the rules of Go's HTTP client.

use std::net::IpAddr;

use anyhow::Context;
use http::Uri;
use ipnet::IpNet;

/// `configured` is the kubeconfig's `proxy-url`, which no variable overrides.
pub(super) fn choose(
    server: &Uri,
    configured: Option<&str>,
    variable: impl Fn(&str) -> Option<String>,
) -> anyhow::Result<Option<Uri>> {
    let in_either_case = |name: &str| {
        [name.into(), name.to_lowercase()]
            .iter()
            .filter_map(|n| variable(n))
            .find(|v| !v.is_empty())
    };
    let (name, default_port) =
        if server.scheme_str() == Some("http") { ("HTTP_PROXY", 80) } else { ("HTTPS_PROXY", 443) };
    let host = server.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase();
    let port = server.port_u16().unwrap_or(default_port);
    let exempt = in_either_case("NO_PROXY").unwrap_or_default().to_ascii_lowercase();
    let is_direct = host == "localhost"
        || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
        || exempt.split(',').any(|entry| exempts(entry.trim(), &host, port));
    let (name, proxy) = match (configured, in_either_case(name)) {
        (Some(proxy), _) => ("proxy-url", proxy.to_owned()),
        (None, Some(proxy)) if !is_direct => (name, proxy),
        _ => return Ok(None),
    };
    let url = if proxy.contains("://") { proxy } else { format!("http://{proxy}") };
    url.parse().map(Some).with_context(|| format!("{name}: write it like http://proxy:3128"))
}

fn exempts(entry: &str, host: &str, port: u16) -> bool {
    let address = host.parse::<IpAddr>().ok();
    if let Ok(range) = entry.parse::<IpNet>() {
        return address.is_some_and(|address| range.contains(&address));
    }
    let name = match entry.rsplit_once(':').filter(|_| entry.parse::<IpAddr>().is_err()) {
        Some((name, entry_port)) if entry_port.parse() == Ok(port) => name.trim_matches(['[', ']']),
        Some(_) => return false,
        None => entry,
    };
    match (address, name.strip_prefix("*.").or(name.strip_prefix('.'))) {
        _ if name == "*" => true,
        (Some(address), _) => name.parse() == Ok(address),
        (None, Some(domain)) => host.ends_with(&format!(".{domain}")),
        (None, None) => !name.is_empty() && (host == name || host.ends_with(&format!(".{name}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxy_variables_are_read_as_kubectl_reads_them() {
        for (server, exempt, is_proxied) in [
            ("https://api.example.com", "", true),
            ("http://api.example.com", "", false),
            ("https://127.0.0.2:6443", "", false),
            ("https://[::1]:6443", "", false),
            ("https://LocalHost", "", false),
            ("https://api.example.com", "*", false),
            ("https://api.example.com", ",other, Example.com ,", false),
            ("https://api.example.com", "ample.com,", true),
            ("https://api.example.com", "*.example.com", false),
            ("https://example.com", ".example.com", true),
            ("https://example.com", "example.com:443", false),
            ("https://example.com:6443", "example.com:443", true),
            ("https://10.1.2.3", "10.0.0.0/8", false),
            ("https://10.1.2.3", "2.3,11.0.0.0/8", true),
            ("https://[fd00::1]", "fd00:0::1", false),
            ("https://[fd00::1]:6443", "[fd00::1]:6443", false),
        ] {
            let variable = |name: &str| match name {
                "HTTPS_PROXY" => Some(String::new()),
                "https_proxy" => Some("proxy:3128".into()),
                "NO_PROXY" => Some(exempt.into()),
                _ => None,
            };
            let chosen =
                |configured| choose(&server.parse().unwrap(), configured, variable).unwrap();
            let expected = is_proxied.then(|| Uri::from_static("http://proxy:3128"));
            assert_eq!(chosen(None), expected, "{server} with NO_PROXY={exempt}");
            assert_eq!(chosen(Some("socks5://s:1")), Some(Uri::from_static("socks5://s:1")));
        }
    }
}
