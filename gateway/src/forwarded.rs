//! Reading the forwarding headers of trusted proxies. `X-Forwarded-*` takes precedence over the others.

use std::net::{IpAddr, SocketAddr};

use http::header::FORWARDED;
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;
use keygate_core::header::is_host;

use crate::header_list::items;

pub(crate) const FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(crate) const PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub(crate) const HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
const PORT: HeaderName = HeaderName::from_static("x-forwarded-port");
pub(crate) const REAL_IP: HeaderName = HeaderName::from_static("x-real-ip");

/// One parameter of an item in `Forwarded`.
fn parameter<'a>(item: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let pairs = str::from_utf8(item).ok()?.split(';').filter_map(|pair| pair.split_once('='));
    let mut values = pairs.filter(|(found, _)| found.trim().eq_ignore_ascii_case(name));
    Some(values.next()?.1.trim().trim_matches('"').as_bytes())
}

/// The first item of the header `name`, or else the `standard` parameter that the outermost trusted
/// proxy wrote in `Forwarded`. If `X-Forwarded-For` is present, `Forwarded` may come from the
/// client and is ignored.
fn reported<'a>(
    headers: &'a HeaderMap,
    name: HeaderName,
    standard: &str,
    trusted: &[IpNet],
) -> Option<&'a [u8]> {
    let is_from_proxy = |item| {
        let from = parameter(item, "for").and_then(parse_address);
        from.is_some_and(|from| trusted.iter().any(|net| net.contains(&from)))
    };
    let outermost = || {
        let hops = || items(headers, FORWARDED).filter(|_| !headers.contains_key(FOR));
        hops().rfind(|item| !is_from_proxy(item)).or_else(|| hops().next())
    };
    items(headers, name).next().or_else(|| parameter(outermost()?, standard))
}

pub(crate) fn address(peer: IpAddr, headers: &HeaderMap, trusted: &[IpNet]) -> Option<IpAddr> {
    if headers.contains_key(FOR) {
        return first_untrusted(peer, items(headers, FOR).map(Some), trusted);
    }
    let real = first_untrusted(peer, items(headers, REAL_IP).map(Some), trusted);
    let standard = || items(headers, FORWARDED).map(|item| parameter(item, "for"));
    if standard().all(|hop| hop.is_none()) {
        return real;
    }
    // If `Forwarded` and `X-Real-IP` disagree, the client wrote one, and there is no telling which.
    let standard = first_untrusted(peer, standard(), trusted);
    standard.filter(|_| standard == real || !headers.contains_key(REAL_IP))
}

/// Walks back through the hops to the first untrusted address. That host could have forged all
/// earlier hops.
fn first_untrusted<'a>(
    peer: IpAddr,
    hops: impl DoubleEndedIterator<Item = Option<&'a [u8]>>,
    trusted: &[IpNet],
) -> Option<IpAddr> {
    let mut address = peer;
    for hop in hops.rev() {
        address = parse_address(hop?)?;
        if !trusted.iter().any(|net| net.contains(&address)) {
            break;
        }
    }
    Some(address)
}

/// Parses an address, with or without quotes, brackets, a zone and a port.
pub(crate) fn parse_address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?.trim_matches('"');
    let bare = text.strip_prefix('[').map_or(Some(text), |rest| Some(rest.split_once(']')?.0))?;
    let with_port = || bare.parse().ok().map(|with_port: SocketAddr| with_port.ip());
    Some(bare.split('%').next()?.parse().ok().or_else(with_port)?.to_canonical())
}

/// The address that the nearest proxy has written into the header `name`.
pub(crate) fn last_address(headers: &HeaderMap, name: HeaderName) -> Option<IpAddr> {
    parse_address(items(headers, name).next_back()?)
}

/// Whether the nearest proxy says that its client used TLS.
pub(crate) fn is_last_hop_secure(headers: &HeaderMap) -> bool {
    let is_secure =
        |own: &[u8]| own.eq_ignore_ascii_case(b"https") || own.eq_ignore_ascii_case(b"wss");
    items(headers, PROTO).next_back().is_some_and(is_secure)
}

/// Whether the caller used TLS, if a header says so.
pub(crate) fn is_secure(headers: &HeaderMap, trusted: &[IpNet]) -> Option<bool> {
    let is_one_of = |value: &[u8], words: &[&str]| {
        words.iter().any(|w| value.eq_ignore_ascii_case(w.as_bytes()))
    };
    let others = ["x-forwarded-scheme", "x-forwarded-ssl"];
    let other = || others.iter().find_map(|name| headers.get(*name)).map(HeaderValue::as_bytes);
    Some(is_one_of(
        reported(headers, PROTO, "proto", trusted).or_else(other)?,
        &["https", "wss", "on"],
    ))
}

/// The host that the caller asked for, if a header gives it.
pub(crate) fn host(headers: &HeaderMap, trusted: &[IpNet]) -> Option<HeaderValue> {
    let host =
        reported(headers, HOST, "host", trusted).filter(|host| !host.is_empty() && is_host(host));
    HeaderValue::from_bytes(host?).ok()
}

/// `host` with the port that the caller used, if only `X-Forwarded-Port` gives that port.
pub(crate) fn with_port(host: &HeaderValue, headers: &HeaderMap) -> Option<HeaderValue> {
    let has_port = host.as_bytes().rsplit(|byte| *byte == b']').next()?.contains(&b':');
    // A proxy behind a load balancer reports its own port, 80 or 443, so those two are ignored.
    let is_unusual =
        |port: &&[u8]| port.iter().all(u8::is_ascii_digit) && !matches!(*port, b"80" | b"443");
    let port =
        items(headers, PORT).next().filter(is_unusual).filter(|_| !has_port && !host.is_empty())?;
    HeaderValue::from_bytes(&[host.as_bytes(), b":", port].concat()).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `|` separates lines, and `x-` stands for `x-forwarded-`.
    fn headers(lines: &str) -> HeaderMap {
        let lines = lines.replace("x-", "x-forwarded-").replace("real-ip", "x-real-ip");
        let pairs = lines.split('|').filter_map(|line| line.split_once(": "));
        pairs.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    #[test]
    fn the_client_is_the_last_hop_that_is_not_a_trusted_proxy() {
        let trusted = ["10.0.0.0/8".parse().unwrap()];
        for (lines, client) in [
            ("", Some("10.0.0.1")),
            ("x-for: 192.0.2.1", Some("192.0.2.1")),
            ("x-for: junk, 198.51.100.9, 192.0.2.1, 10.0.0.2", Some("192.0.2.1")),
            ("x-for: 198.51.100.9|x-for: 192.0.2.1:443|x-for: 10.0.0.2", Some("192.0.2.1")),
            ("x-for: 192.0.2.1,,10.0.0.2,", Some("192.0.2.1")),
            ("x-for: [2001:db8::1]:443", Some("2001:db8::1")),
            ("x-for: [2001:db8::1]", Some("2001:db8::1")),
            ("x-for: \"2001:db8::1%eth0\"", Some("2001:db8::1")),
            ("x-for: ::ffff:192.0.2.1", Some("192.0.2.1")),
            ("x-for: 192.0.2.1, junk", None),
            (
                "forwarded: for=198.51.100.9, For=\"[2001:db8::1]:80\";by=a, for=10.0.0.2",
                Some("2001:db8::1"),
            ),
            ("forwarded: for=198.51.100.9;a=\", for=192.0.2.1", Some("192.0.2.1")),
            ("forwarded: for=192.0.2.1, for=unknown", None),
            ("forwarded: for=192.0.2.1, proto=https", None),
            ("forwarded: for=198.51.100.9|real-ip: 192.0.2.1", None),
            ("forwarded: for=192.0.2.1|real-ip: 192.0.2.1", Some("192.0.2.1")),
            ("forwarded: proto=https|real-ip: 192.0.2.1", Some("192.0.2.1")),
            (
                "forwarded: for=198.51.100.9|real-ip: 198.51.100.9|x-for: 192.0.2.1",
                Some("192.0.2.1"),
            ),
        ] {
            let found = address("10.0.0.1".parse().unwrap(), &headers(lines), &trusted);
            assert_eq!(found, client.map(|client| client.parse().unwrap()), "{lines}");
        }
    }

    #[test]
    fn the_scheme_and_the_host_are_read_in_their_usual_spellings() {
        for (lines, secure, name) in [
            ("", None, None),
            (
                "forwarded: host=x, for=192.0.2.1;proto=https;host=a.test, for=10.0.0.2;proto=http;host=y",
                Some(true),
                Some("a.test"),
            ),
            ("x-for: 192.0.2.1|forwarded: proto=https;host=a.test", None, None),
            ("x-proto: HTTPS, http|x-host: a.test, b.test", Some(true), Some("a.test")),
            ("x-proto: wss|x-host: a.test|x-port: 8443", Some(true), Some("a.test:8443")),
            ("x-ssl: on|x-host: [::1]|x-port: 80", Some(true), Some("[::1]")),
            ("x-scheme: http|x-host: a.test:81|x-port: 82", Some(false), Some("a.test:81")),
            ("forwarded: host=\"a.test:81\"; Proto=https", Some(true), Some("a.test:81")),
            ("x-proto: http|forwarded: proto=https|x-host: a.test/b", Some(false), None),
        ] {
            let (headers, name) = (headers(lines), name.map(HeaderValue::from_static));
            let trusted = ["10.0.0.0/8".parse().unwrap()];
            let found =
                host(&headers, &trusted).map(|host| with_port(&host, &headers).unwrap_or(host));
            assert_eq!((is_secure(&headers, &trusted), found), (secure, name), "{lines}");
        }
    }
}
