//! The gateway's services, with no network: no limit is counted and no signature is checked.

use std::sync::Arc;

use base64::prelude::*;
use futures::executor::block_on;
use keygate_policy::{
    CallState, Charge, CompiledPolicy, KeySource, Services, Stop, TokenError, Verification,
    VerifiedToken, Wait,
};
use serde_json::Value;

/// Runs a policy to its end, whether it waits or not. Returns false if its `when` does not hold.
pub(super) fn run(policy: &CompiledPolicy, call: &mut CallState) -> Result<bool, Stop> {
    block_on(policy.run(call, &DryRun))
}

struct DryRun;

impl Services for DryRun {
    fn hold_limits(&self, _: Vec<Charge>) -> Wait<'_, Result<(), Stop>> {
        Box::pin(async { Ok(()) })
    }

    fn verify_token(&self, _: &KeySource, token: &str) -> Option<Verification> {
        Some(unverified(token))
    }

    fn fetch_keys_and_verify_token<'a>(
        &'a self,
        _: &'a KeySource,
        token: &'a str,
    ) -> Wait<'a, Verification> {
        Box::pin(async { unverified(token) })
    }
}

fn unverified(token: &str) -> Verification {
    let claims = token.split('.').nth(1).map(|claims| claims.trim_end_matches('='));
    let claims = claims.and_then(|claims| BASE64_URL_SAFE_NO_PAD.decode(claims).ok());
    let claims = claims.and_then(|claims| serde_json::from_slice(&claims).ok());
    let claims = claims.filter(Value::is_object).ok_or(TokenError::Malformed)?;
    Ok(Arc::new(VerifiedToken { claims, provider: None }))
}
