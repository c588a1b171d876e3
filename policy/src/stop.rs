//! How a policy ends a call.

use std::sync::Arc;

use http::{Response, StatusCode};
use keygate_core::FieldError;
use keygate_expression::EvaluationError;

/// What the caller is told of [`Stop::Failed`].
pub const POLICY_FAILED: &str = "A policy of the API has failed";

/// The reason of a `concurrencyLimit`'s refusal.
pub const TOO_MANY_AT_ONCE: &str = "concurrency_limit";

#[derive(Debug)]
pub enum Stop {
    Refused(Arc<PolicyRefusal>),
    /// The policy gives the whole response.
    Responded(Box<Response<bytes::Bytes>>),
    /// The policy could not run. The text says which policy and why, and is for the publisher alone.
    Failed(String),
    /// A limit that was being held is used up, or could not be counted. The `Services` know which.
    Limited,
    /// A body that was being read has broken off or stalled. The `Services` know how.
    Interrupted,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct PolicyRefusal {
    pub status: StatusCode,
    /// For logs and metrics.
    pub reason: &'static str,
    pub message: String,
    /// For `WWW-Authenticate`.
    pub challenge: Option<&'static str>,
    /// If the call is refused only because another service has failed: how, for the log.
    pub cause: Option<String>,
}

impl PolicyRefusal {
    pub(crate) fn new(status: StatusCode, reason: &'static str, message: &str) -> Self {
        Self { status, reason, message: message.into(), challenge: None, cause: None }
    }
}

impl From<PolicyRefusal> for Stop {
    fn from(refusal: PolicyRefusal) -> Self {
        Self::Refused(Arc::new(refusal))
    }
}

impl From<EvaluationError> for Stop {
    fn from(error: EvaluationError) -> Self {
        Self::Failed(error.to_string())
    }
}

/// A `failedStatus`, which is 401 unless it is given.
pub(crate) fn failed_status(status: Option<u16>) -> Result<StatusCode, FieldError> {
    let status = StatusCode::from_u16(status.unwrap_or(401)).ok();
    let refuses = status.filter(|status| status.is_client_error() || status.is_server_error());
    refuses.ok_or_else(|| FieldError::new("failedStatus", "write a status from 400 to 599"))
}

/// A policy's `status`.
pub(crate) fn response_status(status: u16) -> Result<StatusCode, FieldError> {
    let status = StatusCode::from_u16(status).ok().filter(|_| (200..600).contains(&status));
    status.ok_or_else(|| FieldError::new("status", "write one from 200 to 599"))
}
