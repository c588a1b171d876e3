//! Signing in with OpenID Connect: the code flow, with PKCE, `state` and `nonce`.

mod claims;

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use keygate_jose::signed_claims;
use reqwest::RequestBuilder;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::Mutex;
use url::{Url, form_urlencoded};

use self::claims::{Claims, validate_claims};
use crate::client;
use crate::options::{OpenId, ProviderOptions, SetupError};
use crate::seal::random_token;
use crate::text::one_line;
use crate::visitor::Visitor;

const MAX_RESPONSE_BYTES: usize = 1024 * 1024;
const DISCOVERY_TTL: Duration = Duration::from_secs(300);

pub(crate) struct Provider {
    pub settings: OpenId,
    options: ProviderOptions,
    client: reqwest::Client,
    discovered: Mutex<Option<(Instant, Value)>>,
    /// Whether the provider has refused the client's secret in a header, and taken it in the form.
    takes_secret_in_form: AtomicBool,
}

/// The state of one sign-in, which the browser keeps in a cookie while it is at the provider.
#[derive(Serialize, Deserialize)]
pub(crate) struct SignInAttempt {
    pub state: String,
    nonce: String,
    verifier: String,
    pub return_to: String,
    /// In Unix milliseconds.
    #[serde(default)]
    pub started: i64,
}

/// A request to the provider that has failed.
struct FetchError {
    /// For the log.
    message: String,
    is_about_client: bool,
}

impl From<FetchError> for String {
    fn from(error: FetchError) -> Self {
        error.message
    }
}

impl Provider {
    pub(crate) fn new(settings: OpenId, options: ProviderOptions) -> Result<Self, SetupError> {
        let (discovered, takes_secret_in_form) = Default::default();
        Ok(Self {
            settings,
            options,
            client: client::new(false)?,
            discovered,
            takes_secret_in_form,
        })
    }

    fn callback_url(&self) -> String {
        format!("{}sign-in/callback", self.settings.public_url)
    }

    async fn discovery(&self) -> Result<Value, String> {
        let cached = self.discovered.lock().await.clone();
        if let Some((_, cached)) = cached.filter(|(at, _)| at.elapsed() < DISCOVERY_TTL) {
            return Ok(cached);
        }
        let issuer = self.settings.issuer.as_str().trim_end_matches('/');
        let usual_url = || format!("{issuer}/.well-known/openid-configuration");
        let url = self.options.discovery_url.as_ref().map_or_else(usual_url, Url::to_string);
        let document = self.fetch("its discovery document", self.client.get(&url)).await?;
        let declared = document["issuer"].as_str().unwrap_or_default();
        if declared.contains("{tenantid}") {
            return Err(
                "it is the endpoint for all tenants; put your tenant's ID in --oidc-issuer".into(),
            );
        }
        // Azure AD B2C serves the document under a policy's path, which its issuer does not have.
        let may_differ = self.options.discovery_url.is_none()
            && Url::parse(declared).is_ok_and(|url| url.origin() == self.settings.issuer.origin());
        if declared.trim_end_matches('/') != issuer && !may_differ {
            return Err(format!(
                "it calls itself {declared:?}; give that as --oidc-issuer, and {url} as --oidc-discovery-url"
            ));
        }
        *self.discovered.lock().await = Some((Instant::now(), document.clone()));
        Ok(document)
    }

    fn endpoint(&self, discovery: &Value, name: &str) -> Result<Url, String> {
        let url = discovery[name].as_str().and_then(|url| Url::parse(url).ok());
        let url =
            url.filter(|url| ["https", self.settings.issuer.scheme()].contains(&url.scheme()));
        url.ok_or_else(|| format!("it names no https {name}"))
    }

    /// Starts a sign-in, and returns the URL to redirect the browser to. An error is a message for
    /// the log. With `must_ask`, the provider asks who the visitor is even if it knows them.
    pub(crate) async fn begin(
        &self,
        return_to: String,
        must_ask: bool,
    ) -> Result<(Url, SignInAttempt), String> {
        let mut url = self.endpoint(&self.discovery().await?, "authorization_endpoint")?;
        let [state, nonce, verifier] = [(); 3].map(|()| random_token());
        url.query_pairs_mut().extend_pairs([
            ("response_type", "code"),
            ("client_id", &self.settings.client_id),
            ("redirect_uri", &self.callback_url()),
            ("scope", &self.settings.scopes.join(" ")),
            ("state", &state),
            ("nonce", &nonce),
            ("code_challenge", &URL_SAFE_NO_PAD.encode(digest(&SHA256, verifier.as_bytes()))),
            ("code_challenge_method", "S256"),
        ]);
        url.query_pairs_mut().extend_pairs(must_ask.then_some(("prompt", "login")));
        let started = jiff::Timestamp::now().as_millisecond();
        Ok((url, SignInAttempt { state, nonce, verifier, return_to, started }))
    }

    /// Redeems the authorization code. Returns the visitor who signed in, and all of their groups.
    pub(crate) async fn finish(
        &self,
        attempt: &SignInAttempt,
        code: &str,
    ) -> Result<(Visitor, Vec<String>), String> {
        let discovery = self.discovery().await?;
        let tokens = self.redeem(&discovery, attempt, code).await?;
        let keys =
            self.fetch("its keys", self.client.get(self.endpoint(&discovery, "jwks_uri")?)).await?;
        let claims = signed_claims(tokens["id_token"].as_str().unwrap_or_default(), &keys);
        let claims =
            claims.ok_or("it gave no ID token that one of its published keys has signed")?;
        let now = jiff::Timestamp::now().as_second() as f64;
        validate_claims(
            &claims,
            &discovery["issuer"],
            &self.settings.client_id,
            &attempt.nonce,
            now,
        )?;
        // AD FS, and Entra with an `api://` scope, give an access token that their userinfo refuses.
        let userinfo = self.userinfo(&discovery, &tokens).await.inspect_err(|error| {
            tracing::warn!(error, "signing a visitor in with the claims of their ID token alone");
        });
        if userinfo.as_ref().is_ok_and(|info| !info.is_null() && info["sub"] != claims["sub"]) {
            return Err("its userinfo is of someone else".into());
        }
        Claims { id_token: claims, userinfo: userinfo.ok() }
            .identify(&self.settings.groups_claim, &self.options)
    }

    /// `Null` if the provider offers none.
    async fn userinfo(&self, discovery: &Value, tokens: &Value) -> Result<Value, String> {
        let token = tokens["access_token"].as_str();
        let Some(token) = token.filter(|_| discovery["userinfo_endpoint"].is_string()) else {
            return Ok(Value::Null);
        };
        let request = self.client.get(self.endpoint(discovery, "userinfo_endpoint")?);
        Ok(self.fetch("userinfo", request.bearer_auth(token)).await?)
    }

    /// A provider lists the ways to send a secret that any of its clients may use, and not which of
    /// them this client was registered with. So if one way is refused, the other is tried.
    async fn redeem(
        &self,
        discovery: &Value,
        attempt: &SignInAttempt,
        code: &str,
    ) -> Result<Value, String> {
        let url = self.endpoint(discovery, "token_endpoint")?;
        let ask = async |in_form| {
            self.fetch("a token", self.token_request(url.clone(), attempt, code, in_form)).await
        };
        let methods = discovery["token_endpoint_auth_methods_supported"].as_array();
        let in_form = self.takes_secret_in_form.load(Relaxed)
            || methods.is_some_and(|all| all.iter().all(|method| method != "client_secret_basic"));
        match ask(in_form).await {
            Err(error) if error.is_about_client && self.settings.client_secret.is_some() => {
                let second = ask(!in_form).await;
                if second.as_ref().is_err_and(|error| error.is_about_client) {
                    return Err(format!("{}; check the client's ID and secret", error.message));
                }
                self.takes_secret_in_form.store(!in_form, Relaxed);
                Ok(second?)
            }
            first => Ok(first?),
        }
    }

    fn token_request(
        &self,
        url: Url,
        attempt: &SignInAttempt,
        code: &str,
        has_secret_in_form: bool,
    ) -> RequestBuilder {
        let (OpenId { client_id, client_secret, .. }, callback_url) =
            (&self.settings, self.callback_url());
        let mut request = self.client.post(url);
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &callback_url),
            ("code_verifier", &attempt.verifier),
        ];
        let encoded =
            |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        match client_secret {
            Some(secret) if has_secret_in_form => {
                form.extend([("client_id", &**client_id), ("client_secret", secret)])
            }
            Some(secret) => request = request.basic_auth(encoded(client_id), Some(encoded(secret))),
            None => form.push(("client_id", client_id)),
        }
        request.form(&form)
    }

    async fn fetch(&self, what: &str, request: RequestBuilder) -> Result<Value, FetchError> {
        let sent = request.header(http::header::ACCEPT, "application/json").send().await;
        let mut response = sent.map_err(|error| FetchError {
            message: format!("cannot get {what}: {}", client::describe(error)),
            is_about_client: false,
        })?;
        let (body, _) = client::read_body(&mut response, MAX_RESPONSE_BYTES).await;
        let (json, status) =
            (serde_json::from_slice(&body).unwrap_or(Value::Null), response.status());
        if status.is_success() && json.is_object() && json["error"].is_null() {
            return Ok(json);
        }
        let error = json["error"].as_str().unwrap_or("with no JSON object");
        let mut reason = json["error_description"]
            .as_str()
            .map_or(error.into(), |description| format!("{error}: {description}"));
        if let Some(secret) = &self.settings.client_secret {
            reason = reason.replace(secret, "***");
        }
        Err(FetchError {
            message: format!("cannot get {what}: it answered {status}, {}", one_line(&reason, 400)),
            is_about_client: status == http::StatusCode::UNAUTHORIZED
                || ["invalid_client", "unauthorized_client", "invalid_request"].contains(&error),
        })
    }
}
