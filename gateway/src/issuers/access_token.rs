//! A token for a backend, by OAuth 2's client credentials grant. All workers share it.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, HOST, USER_AGENT};
use http::{HeaderValue, Request, StatusCode, Uri};
use keygate_jose::{FetchError, parse_json};
use keygate_snapshot::current::{ApiEntry, Backend, OAuth2};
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
/// Tokens that work only with a proof, or are no access tokens. Issuers have many names for a bearer token.
const NOT_BEARER: [&str; 4] = ["mac", "dpop", "pop", "n_a"];
const JWT_ASSERTION: &str = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer";

/// Whose token it is.
#[derive(PartialEq, Eq, Hash)]
enum Identity {
    /// The client's id and secret.
    Secret([SecretBytes; 2]),
    /// The ServiceAccount's namespace and UID. Its token is renewed, and the access token stays good.
    ServiceAccount(String, String),
}

/// Returns the same [`AccessToken`] from one snapshot to the next, while its grant and its identity
/// are unchanged.
#[derive(Default)]
pub(crate) struct AccessTokens(HashMap<(OAuth2, Identity), Arc<AccessToken>>);

impl AccessTokens {
    pub(crate) fn get(
        &mut self,
        api: &ApiEntry,
        grant: &OAuth2,
        client: &[SecretBytes; 2],
    ) -> Result<Arc<AccessToken>, FieldError> {
        let identity = match grant.federated.as_ref().and_then(|own| api.secrets.get(&own.source()))
        {
            Some(version) => {
                let uid = version.split('/').next().unwrap_or_default();
                Identity::ServiceAccount(api.name.namespace().into(), uid.into())
            }
            None => Identity::Secret(client.clone()),
        };
        let key = (grant.clone(), identity);
        if let Some(known) = self.0.get(&key) {
            known.client.store(Arc::new(client.clone()));
            return Ok(known.clone());
        }
        let invalid = |why: &str| FieldError::new("oauth2.tokenUrl", why);
        let mut trust = Backend::default();
        trust.ca_bundle.clone_from(&grant.ca_bundle);
        let base = ServiceUrl::before_query(&grant.token_url).map_err(invalid)?;
        let token = AccessToken {
            endpoint: Upstream::new(&base, &trust, None)?,
            url: grant.token_url.parse().map_err(|_| invalid("write a URL"))?,
            form: form(grant),
            is_federated: grant.federated.is_some(),
            client: ArcSwap::from_pointee(client.clone()),
            cached: ArcSwapOption::empty(),
            fetching: Mutex::default(),
        };
        Ok(self.0.entry(key).or_insert(Arc::new(token)).clone())
    }

    pub(crate) fn forget_unused(&mut self) {
        self.0.retain(|_, token| Arc::strong_count(token) > 1);
    }
}

/// A token request's fields, apart from the client's credentials.
fn form(grant: &OAuth2) -> String {
    let mut form = "grant_type=client_credentials".to_owned();
    if !grant.scopes.is_empty() {
        query::append(&mut form, "scope", &grant.scopes.join(" "));
    }
    grant.parameters.iter().for_each(|(name, value)| query::append(&mut form, name, value));
    if grant.federated.is_some() {
        query::append(&mut form, "client_assertion_type", JWT_ASSERTION);
    }
    form
}

pub(crate) struct AccessToken {
    endpoint: Upstream,
    url: Uri,
    form: String,
    is_federated: bool,
    /// The client's id, and its secret or its assertion.
    client: ArcSwap<[SecretBytes; 2]>,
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
        if matches!(status.as_u16(), 400 | 401 | 403) && !self.is_federated {
            (status, response) = self.request_token(backends, !*uses_form).await?;
            *uses_form ^= status.is_success();
        }
        if !status.is_success() {
            let (response, client) = (response.unwrap_or_default(), self.client.load());
            let error = error_code(&response, &client[1]).unwrap_or("with no known error");
            return Err(format!("it answered {status}, {error}").into());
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
        let (mut form, client) = (self.form.clone(), self.client.load_full());
        let [id, secret] =
            client.each_ref().map(|of| byte_serialize(of.reveal()).collect::<String>());
        if self.is_federated {
            form = format!("{form}&client_id={id}&client_assertion={secret}");
        } else if in_form {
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

/// The response's error, if it is a plain word such as `invalid_resource`. Nothing else from the
/// endpoint is logged, since it may repeat a secret.
fn error_code<'a>(response: &'a Value, secret: &SecretBytes) -> Option<&'a str> {
    let code = ["error", "ErrorCode"].into_iter().find_map(|field| response[field].as_str())?;
    let is_word = (1..=48).contains(&code.len())
        && code.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let secret = String::from_utf8_lossy(secret.reveal()).to_ascii_lowercase();
    (is_word && !code.contains(&secret) && !secret.contains(code)).then_some(code)
}

fn read(response: &Value, requested_at: Instant) -> Result<CachedToken, FetchError> {
    let kind = response["token_type"].as_str().unwrap_or_default();
    if NOT_BEARER.iter().any(|other| kind.eq_ignore_ascii_case(other)) {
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
