use std::rc::Rc;
use std::sync::Arc;

use http::HeaderMap;
use http::header::AUTHORIZATION;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Header, Validation};
use keygate_snapshot::policy::{self, ClaimMatch, RequiredClaim};
use serde_json::Value;

use super::KeySets;
use super::jwks::{KeySet, Keys};
use crate::backend::Backends;
use crate::call::Refusal;

const MALFORMED: Refusal = Refusal::InvalidToken("jwt_malformed");

pub(super) struct ValidateJwt {
    policy: policy::ValidateJwt,
    keys: Arc<KeySet>,
}

impl ValidateJwt {
    pub(super) fn build(policy: &policy::ValidateJwt, key_sets: &mut KeySets) -> Box<Self> {
        Box::new(Self { keys: key_sets.get(policy), policy: policy.clone() })
    }

    pub(super) async fn check(
        &self,
        headers: &HeaderMap,
        backends: &Rc<Backends>,
    ) -> Result<(), Refusal> {
        let token = bearer_token(headers)?;
        let header = jsonwebtoken::decode_header(token).map_err(|_| MALFORMED)?;
        let keys = self.keys.covering(header.kid.as_deref(), backends).await;
        let claims = self.verify(token, &header, &*keys.ok_or(Refusal::TokenKeysUnavailable)?)?;
        let has_all = self.policy.required_claims.iter().all(|required| holds(required, &claims));
        if has_all { Ok(()) } else { Err(Refusal::InvalidToken("jwt_claims")) }
    }

    fn verify(&self, token: &str, header: &Header, keys: &Keys) -> Result<Value, Refusal> {
        let mut validation = Validation::new(header.alg);
        validation.leeway =
            self.policy.clock_skew.map_or(0, |skew| skew.duration().as_secs().min(86_400));
        validation.validate_nbf = true;
        validation.validate_aud = !self.policy.audiences.is_empty();
        if validation.validate_aud {
            validation.set_audience(&self.policy.audiences);
            validation.required_spec_claims.insert("aud".into());
        }
        let issuers = if self.policy.issuers.is_empty() {
            keys.issuer.as_slice()
        } else {
            &self.policy.issuers
        };
        if !issuers.is_empty() {
            validation.set_issuer(issuers);
            validation.required_spec_claims.insert("iss".into());
        }
        for key in keys.suiting(header) {
            let error = match jsonwebtoken::decode(token, key, &validation) {
                Ok(token) => return Ok(token.claims),
                Err(error) => error.into_kind(),
            };
            return Err(Refusal::InvalidToken(match error {
                ErrorKind::ExpiredSignature | ErrorKind::ImmatureSignature => "jwt_expired",
                ErrorKind::InvalidIssuer
                | ErrorKind::InvalidAudience
                | ErrorKind::MissingRequiredClaim(_) => "jwt_claims",
                _ => continue,
            }));
        }
        Err(Refusal::InvalidToken("jwt_signature"))
    }
}

/// A second `Authorization` header is refused: the backend might read the one we did not check.
fn bearer_token(headers: &HeaderMap) -> Result<&str, Refusal> {
    let mut lines = headers.get_all(AUTHORIZATION).into_iter();
    let line = lines.next().ok_or(Refusal::MissingToken)?;
    match line.to_str().ok().and_then(|line| line.split_once(' ')) {
        _ if lines.next().is_some() => Err(MALFORMED),
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => Ok(token.trim()),
        _ => Err(Refusal::MissingToken),
    }
}

fn holds(required: &RequiredClaim, claims: &Value) -> bool {
    let items = match &claims[&required.name] {
        Value::Null => return false,
        Value::Array(items) => &items[..],
        single => std::slice::from_ref(single),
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
