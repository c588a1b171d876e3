//! How a policy ends a call.

use std::sync::Arc;

use http::{Response, StatusCode};
use keygate_expression::EvaluationError;

#[derive(Debug)]
pub enum Stop {
    Refused(Arc<Refused>),
    /// The gateway answers in the backend's place.
    Answered(Box<Response<bytes::Bytes>>),
    /// An expression has no value. The text says which and why, for the publisher alone.
    Failed(String),
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Refused {
    pub status: StatusCode,
    /// For logs and metrics.
    pub reason: &'static str,
    pub message: String,
    /// For `WWW-Authenticate`.
    pub challenge: Option<&'static str>,
}

impl Refused {
    pub(crate) fn new(status: StatusCode, reason: &'static str, message: &str) -> Self {
        Self { status, reason, message: message.into(), challenge: None }
    }
}

impl From<Refused> for Stop {
    fn from(refused: Refused) -> Self {
        Self::Refused(Arc::new(refused))
    }
}

impl From<EvaluationError> for Stop {
    fn from(failure: EvaluationError) -> Self {
        Self::Failed(failure.to_string())
    }
}
