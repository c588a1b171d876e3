//! The gateway's services, with no network: no limit is counted, no signature or Secret is checked
//! and no call-out is sent.

use std::cell::Cell;
use std::collections::HashSet;
use std::sync::Arc;

use base64::prelude::*;
use bytes::Bytes;
use futures::executor::block_on;
use keygate_body::{Buffer, Room};
use keygate_policy::{
    CallOut, CallOutResult, CallState, Charge, CompiledPolicy, KeySource, Needs, ReadError,
    Services, Stop, TokenError, Verification, VerifiedToken, Wait,
};
use serde_json::Value;

use super::masking::{masked_query, may_be_secret};

/// One call's policies, one after another.
#[derive(Default)]
pub(super) struct DryRun {
    /// The variables that only a call-out's response can give a value.
    unknown: HashSet<String>,
    call_out: Cell<Option<String>>,
    /// The request's.
    body: Bytes,
}

pub(super) enum Outcome {
    /// With the request line of its call-out, if it makes one.
    Ran(Option<String>),
    Skipped,
    /// It reads what a call-out returns, so it has not been run.
    Unknown,
    Stopped(Stop),
}

impl DryRun {
    pub(super) fn with_body(body: Bytes) -> Self {
        Self { body, ..Self::default() }
    }

    /// Leaves in `call` the body that the backend would get.
    pub(super) fn finish_request(&self, call: &mut CallState, needs: Needs) -> Result<(), Stop> {
        block_on(call.finish_request(needs, self))?;
        let streamed = match call.take_transform()? {
            Some(transform) => transform
                .apply(self.body.clone(), Room::uncounted(usize::MAX).buffer())
                .unwrap_or_default(),
            None => self.body.clone(),
        };
        if !streamed.is_empty() {
            call.request.message.body.get_or_insert(streamed);
        }
        Ok(())
    }

    /// Runs a policy to its end, whether it waits or not.
    pub(super) fn run(&mut self, policy: &CompiledPolicy, call: &mut CallState) -> Outcome {
        let outcome = match policy.variables_read().any(|name| self.unknown.contains(name)) {
            true => Outcome::Unknown,
            false => match block_on(policy.run(call, self)) {
                Ok(true) => Outcome::Ran(self.call_out.take()),
                Ok(false) => Outcome::Skipped,
                Err(stop) => Outcome::Stopped(stop),
            },
        };
        match (policy.variable_set(), &outcome) {
            (Some(name), Outcome::Ran(None)) => self.unknown.remove(name),
            (Some(name), Outcome::Ran(Some(_)) | Outcome::Unknown) => {
                self.unknown.insert(name.into())
            }
            _ => false,
        };
        outcome
    }

    fn note(&self, CallOut { method, path, query, .. }: CallOut) {
        let query = query.map(|all| format!("?{}", masked_query(&all, may_be_secret)));
        let path = if path.is_empty() { "/" } else { &path };
        self.call_out.set(Some(format!("{method} {path}{}", query.unwrap_or_default())));
    }
}

impl Outcome {
    /// `None` if only a call-out's response can tell.
    pub(super) fn runs(&self) -> Option<bool> {
        (!matches!(self, Self::Unknown)).then_some(!matches!(self, Self::Skipped))
    }

    /// What there is to say of call-outs.
    pub(super) fn note(&self) -> Option<String> {
        match self {
            Self::Ran(Some(request)) => Some(format!("would send {request}")),
            Self::Unknown => Some("depends on a call-out's response".into()),
            _ => None,
        }
    }

    pub(super) fn into_stop(self) -> Option<Stop> {
        if let Self::Stopped(stop) = self { Some(stop) } else { None }
    }
}

impl Services for DryRun {
    fn hold_limits(&self, _: Vec<Charge>) -> Wait<'_, Result<(), Stop>> {
        Box::pin(async { Ok(()) })
    }

    fn enter(&self, _: keygate_policy::Counter, _: u32) -> bool {
        true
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

    /// No policy reads this response, since its variable counts as unknown.
    fn call_out(&self, request: CallOut) -> Wait<'_, CallOutResult> {
        self.note(request);
        Box::pin(async { Ok(Default::default()) })
    }

    fn call_out_in_background(&self, request: CallOut) {
        self.note(request);
    }

    fn read_body(&self, mut into: Buffer) -> Wait<'_, Result<Bytes, ReadError>> {
        Box::pin(
            async move { into.push(&self.body).map(|()| into.finish()).map_err(ReadError::Body) },
        )
    }

    fn test_secret(&self, _: &str, _: &dyn Fn(&[u8]) -> bool) -> Option<bool> {
        Some(true)
    }
}

fn unverified(token: &str) -> Verification {
    let claims = token.split('.').nth(1).map(|claims| claims.trim_end_matches('='));
    let claims = claims.and_then(|claims| BASE64_URL_SAFE_NO_PAD.decode(claims).ok());
    let claims = claims.and_then(|claims| serde_json::from_slice(&claims).ok());
    let claims = claims.filter(Value::is_object).ok_or(TokenError::Malformed)?;
    Ok(Arc::new(VerifiedToken { claims, provider: None }))
}
