//! A service that the operator of the gateway has named to receive its telemetry.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};
use reqwest::Client;
use url::Url;

use crate::backend::{system_trust, trust_in_file};

const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Receiver {
    url: Url,
    token_file: Option<PathBuf>,
    client: Client,
}

impl Receiver {
    pub(crate) fn new(url: Url, token_file: Option<PathBuf>) -> Result<Self, String> {
        let receiver =
            Self { token_file, ..Self::with_headers(url, HeaderMap::new(), None, TIMEOUT)? };
        receiver.authorization()?;
        Ok(receiver)
    }

    /// The authorities in `ca_file` are trusted in place of the system's.
    pub(crate) fn with_headers(
        url: Url,
        headers: HeaderMap,
        ca_file: Option<&Path>,
        timeout: Duration,
    ) -> Result<Self, String> {
        let client = Client::builder()
            .tls_backend_preconfigured(ca_file.map_or_else(|| Ok(system_trust()), trust_in_file)?)
            .redirect(reqwest::redirect::Policy::none())
            .user_agent("keygate")
            .default_headers(headers)
            .timeout(timeout);
        Ok(Self { url, token_file: None, client: client.build().map_err(describe)? })
    }

    /// The file is read each time, since Kubernetes replaces it when its Secret changes.
    fn authorization(&self) -> Result<Option<HeaderValue>, String> {
        let Some(file) = &self.token_file else { return Ok(None) };
        let unusable =
            |why: &dyn std::fmt::Display| format!("the token in {}: {why}", file.display());
        let text = std::fs::read_to_string(file).map_err(|error| unusable(&error))?;
        let token = text.trim_start_matches('\u{feff}').trim();
        let value =
            HeaderValue::try_from(format!("Bearer {token}")).ok().filter(|_| !token.is_empty());
        let mut value = value.ok_or_else(|| unusable(&"write it as the file's only line"))?;
        value.set_sensitive(true);
        Ok(Some(value))
    }

    pub(crate) async fn post(&self, content_type: &str, body: Bytes) -> Result<StatusCode, String> {
        let mut request = self.client.post(self.url.clone()).header(CONTENT_TYPE, content_type);
        if let Some(token) = self.authorization()? {
            request = request.header(AUTHORIZATION, token);
        }
        Ok(request.body(body).send().await.map_err(describe)?.status())
    }
}

/// Describes an error with its causes, but without its URL, which may be a secret.
fn describe(error: reqwest::Error) -> String {
    let error: &dyn std::error::Error = &error.without_url();
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes.map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
