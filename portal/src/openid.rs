//! Signing in with OpenID Connect: the code flow, with PKCE, `state` and `nonce`.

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

use crate::client;
use crate::options::{OpenId, SetupError};
use crate::seal::random_token;
use crate::visitor::{Visitor, one_line};

const MAX_RESPONSE_BYTES: usize = 1024 * 1024;
const DISCOVERY_TTL: Duration = Duration::from_secs(300);
const CLOCK_SKEW: f64 = 60.0;

pub(crate) struct Provider {
    pub settings: OpenId,
    client: reqwest::Client,
    discovered: Mutex<Option<(Instant, Value)>>,
}

/// The state of one sign-in, which the browser keeps in a cookie while it is at the provider.
#[derive(Serialize, Deserialize)]
pub(crate) struct SignInAttempt {
    pub state: String,
    nonce: String,
    verifier: String,
    pub return_to: String,
}

impl Provider {
    pub(crate) fn new(settings: OpenId) -> Result<Self, SetupError> {
        Ok(Self { settings, client: client::new(false)?, discovered: Mutex::default() })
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
        let url = format!("{issuer}/.well-known/openid-configuration");
        let document = fetch("its discovery document", self.client.get(url)).await?;
        let declared_issuer = document["issuer"].as_str().unwrap_or_default();
        if declared_issuer.trim_end_matches('/') != issuer {
            return Err(format!("it calls itself {declared_issuer:?}; give that as --oidc-issuer"));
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
    /// the log.
    pub(crate) async fn begin(&self, return_to: String) -> Result<(Url, SignInAttempt), String> {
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
        Ok((url, SignInAttempt { state, nonce, verifier, return_to }))
    }

    /// Redeems the authorization code. Returns the visitor who signed in, and all of their groups.
    pub(crate) async fn finish(
        &self,
        attempt: &SignInAttempt,
        code: &str,
    ) -> Result<(Visitor, Vec<String>), String> {
        let discovery = self.discovery().await?;
        let tokens = fetch("a token", self.token_request(&discovery, attempt, code)?).await?;
        let keys =
            fetch("its keys", self.client.get(self.endpoint(&discovery, "jwks_uri")?)).await?;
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
        let mut userinfo = Value::Null;
        if let Some(token) =
            tokens["access_token"].as_str().filter(|_| discovery["userinfo_endpoint"].is_string())
        {
            let request = self.client.get(self.endpoint(&discovery, "userinfo_endpoint")?);
            userinfo = fetch("userinfo", request.bearer_auth(token)).await?;
            if userinfo["sub"] != claims["sub"] {
                return Err("its userinfo is of someone else".into());
            }
        }
        Ok(identify([&claims, &userinfo], &self.settings.groups_claim))
    }

    fn token_request(
        &self,
        discovery: &Value,
        attempt: &SignInAttempt,
        code: &str,
    ) -> Result<RequestBuilder, String> {
        let (OpenId { client_id, client_secret, .. }, callback_url) =
            (&self.settings, self.callback_url());
        let mut request = self.client.post(self.endpoint(discovery, "token_endpoint")?);
        let mut form = vec![
            ("grant_type", "authorization_code"),
            ("code", code),
            ("redirect_uri", &callback_url),
            ("code_verifier", &attempt.verifier),
        ];
        let methods = discovery["token_endpoint_auth_methods_supported"].as_array();
        let supports_basic =
            methods.is_none_or(|all| all.iter().any(|m| m == "client_secret_basic"));
        let encoded =
            |text: &str| form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
        match client_secret {
            Some(secret) if supports_basic => {
                request = request.basic_auth(encoded(client_id), Some(encoded(secret)))
            }
            Some(secret) => form.extend([("client_id", &**client_id), ("client_secret", secret)]),
            None => form.push(("client_id", client_id)),
        }
        Ok(request.form(&form))
    }
}

async fn fetch(what: &str, request: RequestBuilder) -> Result<Value, String> {
    let sent = request.header(http::header::ACCEPT, "application/json").send().await;
    let mut response =
        sent.map_err(|error| format!("cannot get {what}: {}", client::describe(error)))?;
    let (body, _) = client::read_body(&mut response, MAX_RESPONSE_BYTES).await;
    let json: Value = serde_json::from_slice(&body).unwrap_or_default();
    if response.status().is_success() && json.is_object() {
        return Ok(json);
    }
    let error = one_line(json["error"].as_str().unwrap_or("with no JSON object"), 100);
    Err(format!("cannot get {what}: it answered {}, {error}", response.status()))
}

fn claim_strings(claim: &Value) -> impl Iterator<Item = &str> {
    claim
        .as_array()
        .map_or(std::slice::from_ref(claim), Vec::as_slice)
        .iter()
        .filter_map(Value::as_str)
}

fn validate_claims(
    claims: &Value,
    issuer: &Value,
    client: &str,
    nonce: &str,
    now: f64,
) -> Result<(), String> {
    let for_client = claims.get("azp").is_none_or(|party| party == client);
    let checks = [
        ("iss", claims["iss"] == *issuer),
        ("aud", claim_strings(&claims["aud"]).any(|audience| audience == client) && for_client),
        ("nonce", claims["nonce"] == nonce),
        ("exp", claims["exp"].as_f64().is_some_and(|expiry| now < expiry + CLOCK_SKEW)),
        ("sub", claims["sub"].as_str().is_some_and(|subject| !subject.is_empty())),
    ];
    let failed = checks.into_iter().find(|(_, passes)| !passes);
    failed.map_or(Ok(()), |(claim, _)| Err(format!("its ID token has the wrong {claim}")))
}

/// Reads the visitor and their groups from `sources`: the ID token's claims, then the userinfo.
fn identify(sources: [&Value; 2], groups_claim: &str) -> (Visitor, Vec<String>) {
    let text = |claim: &str| {
        sources.iter().find_map(|s| s[claim].as_str().filter(|t| !t.trim().is_empty()))
    };
    let is_verified =
        |source: &&&Value| source["email_verified"] == true || source["email_verified"] == "true";
    let email = sources.iter().filter(is_verified).find_map(|source| source["email"].as_str());
    let subject = sources[0]["sub"].as_str().unwrap_or_default();
    let name = text("name").or(text("preferred_username")).or(email).unwrap_or(subject);
    let groups = sources.into_iter().flat_map(|source| {
        let nested = || groups_claim.split('.').fold(source, |parent, step| &parent[step]);
        claim_strings(source.get(groups_claim).unwrap_or_else(nested)).map(String::from)
    });
    (
        Visitor::new(sources[0]["iss"].as_str().unwrap_or_default(), subject, name, email),
        groups.collect(),
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_token_for_another_issuer_client_attempt_or_time_is_refused() {
        for (claim, value, is_valid) in [
            ("aud", json!(["other", "portal"]), true),
            ("aud", json!("other"), false),
            ("azp", json!("other"), false),
            ("iss", json!("https://other"), false),
            ("nonce", json!(null), false),
            ("exp", json!(900), false),
            ("sub", json!(""), false),
        ] {
            let mut claims =
                json!({"iss": "https://i", "aud": "portal", "nonce": "n", "exp": 1000, "sub": "s"});
            claims[claim] = value;
            assert_eq!(
                validate_claims(&claims, &json!("https://i"), "portal", "n", 999.0).is_ok(),
                is_valid,
                "{claims}"
            );
        }
    }

    #[test]
    fn an_email_counts_only_where_it_is_verified_and_groups_come_from_both_sources() {
        let token = json!({"sub": "s", "email": "a@example.com", "realm": {"roles": ["one"]}});
        let (visitor, groups) = identify(
            [&token, &json!({"email_verified": true, "realm.roles": "two"})],
            "realm.roles",
        );
        assert_eq!(
            (visitor.email, &*visitor.name, groups),
            (None, "s", vec!["one".into(), "two".into()])
        );
        let userinfo = json!({"email": "B@example.com", "email_verified": "true"});
        assert_eq!(
            identify([&token, &userinfo], "groups").0.email.as_deref(),
            Some("b@example.com")
        );
    }
}
