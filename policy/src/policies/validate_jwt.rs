use std::borrow::Cow;

use http::header::AUTHORIZATION;
use http::{HeaderName, StatusCode};
use keygate_core::schema::{self, is_default, rules};
use keygate_core::{FieldError, Period, ServiceUrl, query};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::cache_rule::CallerCredential;
use crate::context::{CompileContext, Provided};
use crate::services::{Services, Wait};
use crate::state::CallState;
use crate::step::{Action, Policy, WaitingStep};
use crate::stop::{PolicyRefusal, Stop, failed_status};
use crate::token::{KeySource, TokenError, VerifiedToken};

const ONE_SOURCE: &str = "give exactly one of openidConfigUrl and jwksUrl";
const ONE_PLACE: &str = "give headerName or queryParameterName, and not both";

/// Refuses calls without a valid token. Later expressions find its claims in jwt.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = rules(&[
    ("has(self.openidConfigUrl) != has(self.jwksUrl)", ONE_SOURCE),
    ("!(has(self.headerName) && has(self.queryParameterName))", ONE_PLACE),
])))]
#[non_exhaustive]
pub struct ValidateJwt {
    /// An OpenID provider's discovery document, which names its keys and its issuer.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 2048), pattern(schema::URL))]
    pub openid_config_url: Option<String>,
    /// A JSON Web Key Set.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 2048), pattern(schema::URL))]
    pub jwks_url: Option<String>,
    /// The token's iss must be one of these. Empty: the provider's issuer, or with jwksUrl any.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 64), inner(length(max = 2048)))]
    pub issuers: Vec<String>,
    /// Accepts the OpenID provider's own issuer besides those in issuers.
    #[serde(default, skip_serializing_if = "is_default")]
    pub also_providers_issuer: bool,
    /// The token's aud must include one of these. Empty: any.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 64), inner(length(max = 2048)))]
    pub audiences: Vec<String>,
    /// Claims that the token must have.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 32))]
    pub required_claims: Vec<RequiredClaim>,
    /// How far the issuer's clock may differ from the gateway's, such as 60s. Default: not at all.
    #[serde(default, skip_serializing_if = "is_default")]
    #[serde(deserialize_with = "keygate_core::period::or_zero::deserialize")]
    #[schemars(schema_with = "keygate_core::period::or_zero::schema")]
    pub clock_skew: Option<Period>,
    /// The header that carries the token, with or without Bearer. Default: Authorization, with it.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), pattern(schema::TOKEN))]
    pub header_name: Option<String>,
    /// Accepts a token in Authorization with no Bearer before it, too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub bearer_optional: bool,
    /// The query parameter that carries the token, in place of a header.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 256))]
    pub query_parameter_name: Option<String>,
    /// The refusal's status. Default: 401.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(range(min = 400, max = 599))]
    pub failed_status: Option<u16>,
    /// The refusal's message. Default: "JWT not present." or "Invalid JWT."
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 1024))]
    pub failed_message: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct RequiredClaim {
    /// A claim, or if none has this name, the way to a nested one, such as realm_access.roles.
    #[schemars(length(min = 1, max = 256))]
    pub name: String,
    /// Values that the claim must hold. Empty: it only has to be there.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(max = 128), inner(length(max = 1024)))]
    pub values: Vec<String>,
    /// Whether it must hold All (the default) or Any of the values.
    #[serde(default, rename = "match", skip_serializing_if = "is_default")]
    pub matching: ClaimMatch,
    /// Splits a text claim into values, as " " does for scope.
    #[serde(default, skip_serializing_if = "is_default")]
    #[schemars(length(min = 1, max = 8))]
    pub separator: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub enum ClaimMatch {
    #[default]
    All,
    Any,
}

struct ValidateJwtStep {
    source: KeySource,
    policy: ValidateJwt,
    header: HeaderName,
    status: StatusCode,
}

impl Policy for ValidateJwt {
    const EXPLAINED_CAVEAT: Option<&str> = Some("passes, if the token's signature is good");

    fn compile(&self, context: &mut CompileContext) -> Result<Action, FieldError> {
        let (field, url) = match (&self.openid_config_url, &self.jwks_url) {
            (Some(url), None) => ("openidConfigUrl", url),
            (None, Some(url)) => ("jwksUrl", url),
            _ => return Err(FieldError::new("jwksUrl", ONE_SOURCE)),
        };
        ServiceUrl::before_query(url).map_err(|remedy| FieldError::new(field, remedy))?;
        let has_one_place = self.header_name.is_none() || self.query_parameter_name.is_none();
        FieldError::unless(has_one_place, "headerName", ONE_PLACE)?;
        let source = KeySource { url: url.clone(), is_discovery: self.openid_config_url.is_some() };
        let has_provider = source.is_discovery || !self.also_providers_issuer;
        FieldError::unless(
            has_provider,
            "alsoProvidersIssuer",
            "it needs openidConfigUrl; remove it",
        )?;
        if self.bearer_optional || self.also_providers_issuer {
            context.require_level(2);
        }
        context.chain.key_sources.push(source.clone());
        context.item.provides = Some(Provided::Claims);
        Ok(Action::Waiting(Box::new(ValidateJwtStep {
            source,
            header: context
                .header("headerName", self.header_name.as_deref().unwrap_or("authorization"))?,
            status: failed_status(self.failed_status)?,
            policy: self.clone(),
        })))
    }
}

impl WaitingStep for ValidateJwtStep {
    fn run<'a>(
        &'a self,
        call: &'a mut CallState,
        services: &'a dyn Services,
    ) -> Wait<'a, Result<(), Stop>> {
        Box::pin(async move {
            let refusal = |error| self.refusal(error);
            let text = self.token(call).map_err(refusal)?;
            let verification = match services.verify_token(&self.source, &text) {
                Some(verification) => verification,
                None => {
                    let text = text.into_owned();
                    services.hold_limits(std::mem::take(&mut call.charges)).await?;
                    services.fetch_keys_and_verify_token(&self.source, &text).await
                }
            };
            let token = verification.map_err(refusal)?;
            self.check_times(&token.claims, call.facts.now).map_err(refusal)?;
            self.check_claims(&token).map_err(refusal)?;
            call.variables.set_token(token);
            match &self.policy.query_parameter_name {
                Some(_) => call.credentials.push(CallerCredential::Query),
                // The call has noted that header already, if it may be cached.
                None if self.header == AUTHORIZATION => {}
                None => call.credentials.push(CallerCredential::Header(self.header.clone())),
            }
            Ok(())
        })
    }
}

impl ValidateJwtStep {
    /// A second token is refused: the backend might read the one that was not checked.
    fn token<'a>(&self, call: &'a CallState) -> Result<Cow<'a, str>, TokenError> {
        fn only<T>(mut all: impl Iterator<Item = T>) -> Result<T, TokenError> {
            let first = all.next().ok_or(TokenError::Missing)?;
            all.next().map_or(Ok(first), |_| Err(TokenError::Malformed))
        }
        if let Some(name) = &self.policy.query_parameter_name {
            let token = only(query::in_any_case(
                call.request.query.as_deref().unwrap_or(""),
                name.as_bytes(),
            ))?;
            return Ok(String::from_utf8_lossy(&token).into_owned().into());
        }
        let line =
            only(call.request.message.headers.get_all(&self.header).iter())?.to_str().unwrap_or("");
        let may_be_bare = self.header != AUTHORIZATION || self.policy.bearer_optional;
        match line.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                Ok(token.trim().into())
            }
            None if may_be_bare && !line.is_empty() => Ok(line.into()),
            _ => Err(TokenError::Missing),
        }
    }

    /// `now` is in Unix milliseconds.
    fn check_times(&self, claims: &Value, now: i64) -> Result<(), TokenError> {
        let skew = self.policy.clock_skew.map_or(0.0, |skew| skew.duration().as_secs_f64());
        let (now, skew) = (now as f64 / 1000.0, skew.min(86_400.0));
        let ends = claims["exp"].as_f64().ok_or(TokenError::Claims)?;
        let begins = if claims["nbf"].is_null() { Some(now) } else { claims["nbf"].as_f64() };
        // `now` is rounded down to a millisecond, and an issuer's `nbf` may be finer.
        let is_current =
            now - skew < ends && begins.ok_or(TokenError::Claims)? < now + skew + 0.001;
        if is_current { Ok(()) } else { Err(TokenError::Expired) }
    }

    fn check_claims(
        &self,
        VerifiedToken { claims, provider }: &VerifiedToken,
    ) -> Result<(), TokenError> {
        let ValidateJwt { issuers, audiences, required_claims, .. } = &self.policy;
        let issuers = if issuers.is_empty() { provider.as_slice() } else { issuers };
        let names_one = |claim, allowed: &[String]| {
            allowed.is_empty()
                || items(&claims[claim]).iter().any(|item| allowed.iter().any(|a| item == a))
        };
        let is_providers = self.policy.also_providers_issuer
            && provider.as_ref().is_some_and(|own| claims["iss"] == **own);
        let is_for_us = (is_providers || names_one("iss", issuers)) && names_one("aud", audiences);
        let has_all = required_claims.iter().all(|required| holds(required, claims));
        if is_for_us && has_all { Ok(()) } else { Err(TokenError::Claims) }
    }

    fn refusal(&self, error: TokenError) -> PolicyRefusal {
        let reason = match error {
            TokenError::Missing => "jwt_missing",
            TokenError::Malformed => "jwt_malformed",
            TokenError::Signature => "jwt_signature",
            TokenError::Expired => "jwt_expired",
            TokenError::Claims => "jwt_claims",
            TokenError::KeysUnavailable => {
                let message = "The gateway cannot decide this call at present";
                return PolicyRefusal::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    "jwks_unavailable",
                    message,
                );
            }
        };
        let (usual, challenge) = match error {
            TokenError::Missing => ("JWT not present.", "Bearer"),
            _ => ("Invalid JWT.", "Bearer error=\"invalid_token\""),
        };
        let message = self.policy.failed_message.as_deref().unwrap_or(usual);
        let challenge = (self.status == StatusCode::UNAUTHORIZED).then_some(challenge);
        PolicyRefusal { challenge, ..PolicyRefusal::new(self.status, reason, message) }
    }
}

fn items(claim: &Value) -> &[Value] {
    claim.as_array().map_or(std::slice::from_ref(claim), Vec::as_slice)
}

/// The claim of that very name, or else the one that its dots lead to. Any step's name may have dots.
fn find<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| {
        name.rmatch_indices('.').find_map(|(at, _)| find(claims.get(&name[..at])?, &name[at + 1..]))
    })
}

fn holds(required: &RequiredClaim, claims: &Value) -> bool {
    let Some(items) = find(claims, &required.name).filter(|claim| !claim.is_null()).map(items)
    else {
        return false;
    };
    let has = |wanted: &String| {
        items.iter().any(|item| match (item, &required.separator) {
            (Value::String(text), Some(separator)) => {
                text.split(separator).any(|part| part == wanted)
            }
            (Value::String(text), None) => text == wanted,
            (other, _) => other.to_string().as_str() == wanted,
        })
    };
    match required.matching {
        ClaimMatch::All => required.values.iter().all(has),
        ClaimMatch::Any => required.values.is_empty() || required.values.iter().any(has),
    }
}
