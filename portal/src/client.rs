//! The HTTP client for the provider, the gateway and the webhook.

use std::time::Duration;

use reqwest::{Client, Response};

use crate::options::SetupError;

pub(crate) const TIMEOUT: Duration = Duration::from_secs(10);

/// Builds a client that follows no redirect. With `is_direct`, the client also ignores
/// `HTTPS_PROXY`.
pub(crate) fn new(is_direct: bool) -> Result<Client, SetupError> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let tls = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions();
    let tls = tls
        .map_err(|error| SetupError(error.to_string()))?
        .with_root_certificates(roots)
        .with_no_client_auth();
    let builder = Client::builder()
        .tls_backend_preconfigured(tls)
        .redirect(reqwest::redirect::Policy::none())
        .user_agent("keygate-portal")
        .timeout(TIMEOUT);
    if is_direct { builder.no_proxy() } else { builder }
        .build()
        .map_err(|e| SetupError(describe(e)))
}

/// How reading a body ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Ending {
    Complete,
    TooLarge,
    TimedOut,
    Broken,
}

/// Returns up to `max_bytes` of the response's body.
pub(crate) async fn read_body(response: &mut Response, max_bytes: usize) -> (Vec<u8>, Ending) {
    let mut body = Vec::new();
    while body.len() <= max_bytes {
        match response.chunk().await {
            Ok(Some(chunk)) => body.extend(chunk),
            Ok(None) => return (body, Ending::Complete),
            Err(error) if error.is_timeout() => return (body, Ending::TimedOut),
            Err(_) => return (body, Ending::Broken),
        }
    }
    body.truncate(max_bytes);
    (body, Ending::TooLarge)
}

/// Describes an error with its causes, but without its URL, which may be a secret.
pub(crate) fn describe(error: reqwest::Error) -> String {
    let error: &dyn std::error::Error = &error.without_url();
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
