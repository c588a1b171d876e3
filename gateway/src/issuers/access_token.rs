//! A token for a backend, by OAuth 2's client credentials grant. All workers share it.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST, USER_AGENT};
use http::{HeaderValue, Request, StatusCode, Uri};
use keygate_jose::{FetchError, parse_json};
use keygate_snapshot::current::{Backend, OAuth2};
use keygate_snapshot::request::SecretBytes;
use keygate_snapshot::{FieldError, ServiceUrl, query};
use serde_json::Value;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::form_urlencoded::byte_serialize;

use super::fetch::read_body;
use crate::backend::{Backends, Transport, Upstream};
use crate::http1::HeaderCase;

const TIMEOUT: Duration = Duration::from_secs(5);
/// After a fetch has failed, calls fail at once for this long, and no request goes to the endpoint.
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
/// The lifetime of a token with no `expires_in`, and the cap for a token that has one.
const DEFAULT_LIFETIME: Duration = Duration::from_secs(300);
const MAX_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// A 401 from the backend renews only a token that is older than this, however many calls get 401.
const REFRESH_AFTER_401: Duration = Duration::from_secs(10);
/// The errors of RFC 6749. Nothing else from the endpoint is logged, since it may repeat a secret.
const ERRORS: [&str; 6] = [
    "invalid_request",
    "invalid_client",
    "invalid_grant",
    "invalid_scope",
    "unauthorized_client",
    "unsupported_grant_type",
];

/// Returns the same [`AccessToken`] from one snapshot to the next, while its grant and credentials
/// are unchanged.
#[derive(Default)]
pub(crate) struct AccessTokens(HashMap<(OAuth2, [SecretBytes; 2]), Arc<AccessToken>>);

impl AccessTokens {
    pub(crate) fn get(
        &mut self,
        grant: &OAuth2,
        client: &[SecretBytes; 2],
    ) -> Result<Arc<AccessToken>, FieldError> {
        let key = (grant.clone(), client.clone());
        if let Some(known) = self.0.get(&key) {
            return Ok(known.clone());
        }
        let invalid = |why: &str| FieldError::new("oauth2.tokenUrl", why);
        let mut trust = Backend::default();
        trust.ca_bundle.clone_from(&grant.ca_bundle);
        let base = ServiceUrl::before_query(&grant.token_url).map_err(invalid)?;
        let token = AccessToken {
            endpoint: Upstream::new(&base, &trust, None)?,
            url: grant.token_url.parse().map_err(|_| invalid("write a URL"))?,
            scope: grant.scopes.join(" "),
            client: client.clone(),
            cached: ArcSwapOption::empty(),
            fetching: Mutex::default(),
        };
        Ok(self.0.entry(key).or_insert(Arc::new(token)).clone())
    }

    pub(crate) fn forget_unused(&mut self) {
        self.0.retain(|_, token| Arc::strong_count(token) > 1);
    }
}

pub(crate) struct AccessToken {
    endpoint: Upstream,
    url: Uri,
    scope: String,
    client: [SecretBytes; 2],
    cached: ArcSwapOption<CachedToken>,
    /// Locked during a fetch.
    fetching: Mutex<LastFetch>,
}

struct CachedToken {
    header: HeaderValue,
    requested_at: Instant,
    lifetime: Duration,
}

#[derive(Default)]
struct LastFetch {
    ended: Option<Instant>,
    error: Option<Arc<str>>,
    /// The endpoint wants the client's secret in the body, and not in `Authorization`.
    uses_form: bool,
}

impl AccessToken {
    /// The value for `Authorization`, or why no token is available.
    pub(crate) async fn header(
        self: &Arc<Self>,
        backends: &Rc<Backends>,
    ) -> Result<HeaderValue, Arc<str>> {
        let (now, cached) = (Instant::now(), self.cached.load_full());
        // The last tenth of a token's lifetime is a margin for the request to reach the backend.
        if let Some(cached) =
            cached.filter(|cached| now < cached.requested_at + cached.lifetime * 9 / 10)
        {
            if now > cached.requested_at + cached.lifetime * 2 / 3 {
                self.renew_in_background(backends);
            }
            return Ok(cached.header.clone());
        }
        // The fetch has its own task, so that a client that disconnects does not cancel it for
        // other calls.
        let renewing = tokio::task::spawn_local(self.clone().renew(backends.clone(), now));
        match (renewing.await, self.cached.load_full()) {
            (Ok(None), Some(cached)) => Ok(cached.header.clone()),
            (error, _) => Err(error.ok().flatten().unwrap_or_default()),
        }
    }

    /// Called when the backend has responded with 401, since the token may have been revoked.
    pub(crate) fn refresh_after_401(self: &Arc<Self>, backends: &Rc<Backends>) {
        if self
            .cached
            .load()
            .as_ref()
            .is_some_and(|cached| cached.requested_at.elapsed() > REFRESH_AFTER_401)
        {
            self.renew_in_background(backends);
        }
    }

    fn renew_in_background(self: &Arc<Self>, backends: &Rc<Backends>) {
        let now = Instant::now();
        if self.fetching.try_lock().is_ok_and(|last| !last.covers(now)) {
            tokio::task::spawn_local(self.clone().renew(backends.clone(), now));
        }
    }

    /// Returns the error, if the fetch failed.
    async fn renew(self: Arc<Self>, backends: Rc<Backends>, wanted: Instant) -> Option<Arc<str>> {
        let mut last = self.fetching.lock().await;
        if last.covers(wanted) {
            return last.error.clone();
        }
        let fetched =
            tokio::time::timeout(TIMEOUT, self.fetch(&backends, &mut last.uses_form)).await;
        match fetched.unwrap_or_else(|_| Err("it did not answer in time".into())) {
            Ok(cached) => {
                self.cached.store(Some(Arc::new(cached)));
                last.error = None;
            }
            Err(error) => {
                let url = format!(
                    "{}{}",
                    self.url.authority().map_or("", |of| of.as_str()),
                    self.url.path()
                );
                tracing::warn!(%error, url, "cannot get a token for a backend");
                last.error = Some(format!("no token from {url}: {error}").into());
            }
        }
        last.ended = Some(Instant::now());
        last.error.clone()
    }

    /// Endpoints differ in where they expect the client's secret, so a refused request is tried the
    /// other way.
    async fn fetch(
        &self,
        backends: &Backends,
        uses_form: &mut bool,
    ) -> Result<CachedToken, FetchError> {
        let requested_at = Instant::now();
        let (mut status, mut response) = self.request_token(backends, *uses_form).await?;
        if matches!(status.as_u16(), 400 | 401 | 403) {
            (status, response) = self.request_token(backends, !*uses_form).await?;
            *uses_form ^= status.is_success();
        }
        if !status.is_success() {
            let error = response.ok().and_then(|a| ERRORS.into_iter().find(|e| a["error"] == *e));
            return Err(format!(
                "it answered {status}, {}",
                error.unwrap_or("with no known error")
            )
            .into());
        }
        read(&response?, requested_at)
    }

    async fn request_token(
        &self,
        backends: &Backends,
        in_form: bool,
    ) -> Result<(StatusCode, Result<Value, FetchError>), FetchError> {
        let mut request = Request::post(self.url.path_and_query().map_or("/", |all| all.as_str()))
            .header(HOST, &self.endpoint.host)
            .header(ACCEPT, "application/json")
            .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
            .header(USER_AGENT, "keygate");
        let mut form = "grant_type=client_credentials".to_owned();
        if !self.scope.is_empty() {
            query::append(&mut form, "scope", &self.scope);
        }
        let [id, secret] =
            self.client.each_ref().map(|of| byte_serialize(of.reveal()).collect::<String>());
        if in_form {
            form = format!("{form}&client_id={id}&client_secret={secret}");
        } else {
            let credentials = STANDARD.encode(format!("{id}:{secret}"));
            request = request.header(AUTHORIZATION, format!("Basic {credentials}"));
        }
        let request = &mut request.header(CONTENT_LENGTH, form.len()).body(())?;
        let (header_case, body) = (&mut HeaderCase::default(), Bytes::from(form).into());
        let response = backends
            .send(&self.endpoint, Transport::Http1(&[]), request, header_case, body)
            .await?;
        Ok((
            response.status(),
            read_body(response.into_body()).await.and_then(|body| parse_json(&body)),
        ))
    }
}

impl LastFetch {
    /// Whether this fetch's outcome is recent enough for a call that wanted a token at the time
    /// `wanted`.
    fn covers(&self, wanted: Instant) -> bool {
        self.ended.is_some_and(|ended| {
            wanted <= ended + PAUSE_AFTER_ERROR * u32::from(self.error.is_some())
        })
    }
}

fn read(response: &Value, requested_at: Instant) -> Result<CachedToken, FetchError> {
    if response["token_type"].as_str().is_some_and(|kind| !kind.eq_ignore_ascii_case("bearer")) {
        return Err("its token is not a bearer token".into());
    }
    let token =
        response["access_token"].as_str().filter(|token| (1..32 * 1024).contains(&token.len()));
    let header = token.and_then(|token| HeaderValue::try_from(format!("Bearer {token}")).ok());
    let mut header = header.ok_or("its answer has no access_token that a header can hold")?;
    header.set_sensitive(true);
    // Some issuers write the number as text.
    let seconds = &response["expires_in"];
    let seconds = seconds.as_f64().or_else(|| seconds.as_str()?.parse().ok());
    let lifetime = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let lifetime = lifetime
        .filter(|lifetime| !lifetime.is_zero())
        .unwrap_or(DEFAULT_LIFETIME)
        .min(MAX_LIFETIME);
    Ok(CachedToken { header, requested_at, lifetime })
}
