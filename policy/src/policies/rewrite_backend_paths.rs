use http::HeaderValue;
use http::header::{CONTENT_LOCATION, LOCATION, SET_COOKIE};
use keygate_core::FieldError;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::context::CompileContext;
use crate::state::CallState;
use crate::step::{Action, Policy, Step};
use crate::stop::Stop;

/// Maps a Location that is only a path, and a cookie's Path, from the backend's path to the Api's.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RewriteBackendPaths {}

impl Policy for RewriteBackendPaths {
    fn compile(&self, _: &mut CompileContext) -> Result<Action, FieldError> {
        Ok(self.clone().into())
    }
}

impl Step for RewriteBackendPaths {
    fn run(&self, call: &mut CallState) -> Result<(), Stop> {
        let (Some(api), Some(response)) = (&call.facts.api, &mut call.response) else {
            return Ok(());
        };
        // Taken, so that the same policy in a second scope does not map the paths again.
        let Some(base) = response.backend_path.take() else { return Ok(()) };
        let (base, own) = (base.as_str(), api.path.as_str());
        for (name, value) in response.message.headers.iter_mut() {
            let mapped = if name == SET_COOKIE {
                cookie(value.as_bytes(), base, own)
            } else if name == LOCATION || name == CONTENT_LOCATION || name == "operation-location" {
                public(value.as_bytes(), base, own)
            } else {
                None
            };
            if let Some(mapped) = mapped.and_then(|bytes| HeaderValue::from_bytes(&bytes).ok()) {
                *value = mapped;
            }
        }
        Ok(())
    }
}

/// Browsers read what follows either of these starts as a host.
fn names_a_host(url: &[u8]) -> bool {
    url.starts_with(b"//") || url.starts_with(b"/\\")
}

/// `None` for anything but a path under `base`.
fn public(url: &[u8], base: &str, own: &str) -> Option<Vec<u8>> {
    let is_path = url.starts_with(b"/") && !names_a_host(url);
    let rest = url.strip_prefix(base.as_bytes()).filter(|_| is_path)?;
    let slash: &[u8] = if own.is_empty() && rest.starts_with(b"/") { b"" } else { b"/" };
    let mapped = [slash, own.as_bytes(), rest].concat();
    (matches!(rest, [] | [b'/' | b'?' | b'#' | b';', ..]) && !names_a_host(&mapped))
        .then_some(mapped)
}

fn cookie(line: &[u8], base: &str, own: &str) -> Option<Vec<u8>> {
    // Browsers refuse such a cookie with any path but the root.
    if line.starts_with(b"__Host-") {
        return None;
    }
    let mut parts: Vec<_> = line.split(|byte| *byte == b';').map(<[u8]>::to_vec).collect();
    for part in &mut parts[1..] {
        let Some(equals) = part.iter().position(|byte| *byte == b'=') else { continue };
        let (name, path) = (part[..equals].trim_ascii(), part[equals + 1..].trim_ascii());
        // A cookie for all of the backend has to be sent to the Api's bare path too.
        let path =
            if path == b"/" && !own.is_empty() && base.is_empty() { None } else { Some(path) };
        let mapped = path.map_or(Some(format!("/{own}").into()), |path| public(path, base, own));
        if let Some(mapped) = mapped.filter(|_| name.eq_ignore_ascii_case(b"path")) {
            part.splice(equals + 1.., mapped);
        }
    }
    Some(parts.join(&b';'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_path_under_the_backends_is_mapped() {
        for (base, own, url, expected) in [
            ("/v1", "a", "/v1/next?to=/v1", Some("/a/next?to=/v1")),
            ("/v1", "a", "/v1", Some("/a")),
            ("/v1", "", "/v1?q", Some("/?q")),
            ("", "a/b", "/next", Some("/a/b/next")),
            ("/v1", "a", "/v10", None),
            ("", "a", "//other/x", None),
            ("/v1", "", "/v1//other/x", None),
            ("", "a", "next", None),
            ("", "a", "http://other/x", None),
        ] {
            assert_eq!(public(url.as_bytes(), base, own), expected.map(Vec::from), "{url}");
        }
        for (base, line, expected) in [
            ("/v1", "path=/v1; PATH = /v1/x ; Secure", "path=/v1; PATH =/a/x; Secure"),
            ("", "id=1; Path=/", "id=1; Path=/a"),
            ("/v1", "id=1; Path=/", "id=1; Path=/"),
        ] {
            assert_eq!(cookie(line.as_bytes(), base, "a"), Some(expected.into()), "{line}");
        }
    }
}
