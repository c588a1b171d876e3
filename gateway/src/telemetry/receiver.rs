//! A service that the operator of the gateway has named to receive its telemetry.

use std::path::PathBuf;
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, StatusCode};
use reqwest::Client;
use url::Url;

use crate::backend::system_trust;

const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Receiver {
    url: Url,
    token_file: Option<PathBuf>,
    client: Client,
}

impl Receiver {
    pub(crate) fn new(url: Url, token_file: Option<PathBuf>) -> Result<Self, String> {
        let client = Client::builder()
            .tls_backend_preconfigured(system_trust())
            .redirect(reqwest::redirect::Policy::none())
            .user_agent("keygate")
            .timeout(TIMEOUT);
        let receiver = Self { url, token_file, client: client.build().map_err(describe)? };
        receiver.authorization()?;
        Ok(receiver)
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

    pub(crate) async fn post(
        &self,
        content_type: &str,
        body: Vec<u8>,
    ) -> Result<StatusCode, String> {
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
