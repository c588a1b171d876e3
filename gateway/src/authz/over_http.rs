//! Envoy's `http_service`, nginx's `auth_request` and Traefik's `forwardAuth`. All three pass on
//! their client's other headers, so each is read in its own places and no others.

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use keygate_core::header::is_gateway_header;
use keygate_core::query;
use keygate_snapshot::request::{Asker, IDENTITY_HEADERS};

use super::question::{self, Expected, Question, Verdict};
use crate::forwarded;
use crate::refusal::Refusal;

const TO_REMOVE: HeaderName = HeaderName::from_static("x-envoy-auth-headers-to-remove");
/// nginx reads no body from a check, so a refusal's body is in this header too.
const BODY: HeaderName = HeaderName::from_static("x-keygate-body");
/// nginx has 4 KiB for a response's whole head.
const LONGEST_BODY_IN_HEADER: usize = 2048;

const USAGE: &str = "Ask at /envoy/NAMESPACE/API, /nginx/NAMESPACE/API or /traefik/NAMESPACE/API";
const FROM_NGINX: &str = "Send one each of X-Original-Method, X-Original-URI and Host";
const FROM_TRAEFIK: &str =
    "Send one each of X-Forwarded-Method, X-Forwarded-Uri and X-Forwarded-Host";
const REMOVES: &str = "The only parameter is removes, with commas between names of headers";

/// Who asks, and the rest of the path.
pub(crate) fn asker(path: &str) -> Result<(Asker, &str), Refusal> {
    let prefixes =
        [("/envoy/", Asker::EnvoyHttp), ("/nginx/", Asker::Nginx), ("/traefik/", Asker::Traefik)];
    let found = prefixes.iter().find_map(|(start, own)| Some((*own, path.strip_prefix(start)?)));
    found.ok_or(Refusal::BadCheck(USAGE))
}

/// Takes the headers out of `check`.
pub(crate) fn read(check: &mut Request<()>) -> Result<Question, Refusal> {
    let mut headers = std::mem::take(check.headers_mut());
    let (uri, (asker, rest)) = (check.uri(), asker(check.uri().path())?);
    if let Some(host) = uri.authority().and_then(|host| host.as_str().parse().ok()) {
        headers.insert(HOST, host);
    }
    let (api, path) = rest.split_at(rest.match_indices('/').nth(1).map_or(rest.len(), |at| at.0));
    let api = Expected::parse(api).ok_or(Refusal::BadCheck(USAGE))?;
    let place = if asker == Asker::Nginx { forwarded::REAL_IP } else { forwarded::FOR };
    let (address, is_secure) =
        (forwarded::last_address(&headers, place), forwarded::is_last_hop_secure(&headers));
    let mut removed_by_proxy = Vec::new();
    let request = if asker == Asker::EnvoyHttp {
        let target = [path, uri.query().map_or("", |_| "?"), uri.query().unwrap_or("")].concat();
        question::request(check.method().as_str().as_bytes(), target.as_bytes(), headers)?
    } else if !matches!(path, "" | "/") {
        return Err(Refusal::BadCheck(USAGE));
    } else {
        removed_by_proxy = removes(uri.query().unwrap_or("")).ok_or(Refusal::BadCheck(REMOVES))?;
        described_by_headers(asker, headers)?
    };
    Ok(Question { api, request, address, is_secure, certificate: None, removed_by_proxy })
}

fn described_by_headers(asker: Asker, mut headers: HeaderMap) -> Result<Request<()>, Refusal> {
    let (names, remedy) = match asker {
        Asker::Nginx => (["x-original-method", "x-original-uri", "host"], FROM_NGINX),
        _ => (["x-forwarded-method", "x-forwarded-uri", "x-forwarded-host"], FROM_TRAEFIK),
    };
    let [Some(method), Some(target), Some(host)] = names.map(|name| {
        let is_single = headers.get_all(name).iter().count() == 1;
        headers.remove(name).filter(|_| is_single)
    }) else {
        return Err(Refusal::BadCheck(remedy));
    };
    // The proxy replaces the four that it has been told of. Any other would reach the backend.
    let would_pass =
        |name| is_gateway_header(HeaderName::as_str(name)) && !IDENTITY_HEADERS.contains(&name);
    if headers.keys().any(would_pass) {
        return Err(Refusal::BadCheck("Only the gateway sets X-Keygate-* headers"));
    }
    headers.insert(HOST, host);
    question::request(method.as_bytes(), target.as_bytes(), headers)
}

fn removes(query: &str) -> Option<Vec<HeaderName>> {
    let mut names = Vec::new();
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        let list = (*query::name(pair) == *b"removes").then(|| query::form_value(pair))?;
        for name in list.split(|byte| *byte == b',') {
            names.push(HeaderName::from_bytes(name.trim_ascii()).ok()?);
        }
    }
    Some(names)
}

/// `asker` is `None` if not even that could be read.
pub(crate) fn write(asker: Option<Asker>, verdict: Verdict) -> Response<Bytes> {
    match verdict {
        Verdict::Admitted { changes, for_client } => {
            let mut response = Response::new(Bytes::new());
            let headers = response.headers_mut();
            *headers = for_client;
            headers.extend(changes.set);
            if asker == Some(Asker::EnvoyHttp) && !changes.removed.is_empty() {
                let names = Vec::from_iter(changes.removed.iter().map(HeaderName::as_str));
                headers.extend(names.join(",").parse().ok().map(|names| (TO_REMOVE, names)));
            }
            response
        }
        Verdict::Refused(mut response) => {
            let body = response.body().trim_ascii_end();
            if asker == Some(Asker::Nginx)
                && body.len() <= LONGEST_BODY_IN_HEADER
                && let Ok(body) = HeaderValue::from_bytes(body)
            {
                response.headers_mut().insert(BODY, body);
            }
            response
        }
    }
}
