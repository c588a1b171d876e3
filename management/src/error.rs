//! An error, in the shape that Azure's clients read.

use std::fmt::Display;

use http::StatusCode;
use keygate_counters::usage::UsageError;
use serde_json::{Value, json};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    pub(crate) status: StatusCode,
    code: &'static str,
    pub(crate) message: String,
    /// The field or the parameter that is wrong.
    target: Option<&'static str>,
}

pub(crate) type Result<T> = std::result::Result<T, Error>;

impl Error {
    pub(crate) fn new(status: StatusCode, code: &'static str, message: impl Display) -> Self {
        Self { status, code, message: message.to_string(), target: None }
    }

    /// `remedy` says what to write instead, and quotes no key.
    pub(crate) fn invalid(target: &'static str, remedy: impl Display) -> Self {
        Self { target: Some(target), ..Self::refused(format!("{target}: {remedy}")) }
    }

    pub(crate) fn refused(message: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, "ValidationError", message)
    }

    pub(crate) fn unauthenticated(message: impl Display) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, "AuthenticationFailed", message)
    }

    pub(crate) fn forbidden(message: impl Display) -> Self {
        Self::new(StatusCode::FORBIDDEN, "AuthorizationFailed", message)
    }

    pub(crate) fn not_found(what: impl Display) -> Self {
        Self::new(StatusCode::NOT_FOUND, "ResourceNotFound", format!("{what} not found."))
    }

    pub(crate) fn conflict(message: impl Display) -> Self {
        Self::new(StatusCode::CONFLICT, "Conflict", message)
    }

    pub(crate) fn stale() -> Self {
        let message =
            "Resource was modified since last retrieval. Read it again, or send If-Match: *.";
        Self::new(StatusCode::PRECONDITION_FAILED, "PreconditionFailed", message)
    }

    /// Not 404, which a client would take for an object that is gone.
    pub(crate) fn not_served(message: impl Display) -> Self {
        Self::new(StatusCode::NOT_IMPLEMENTED, "NotImplemented", message)
    }

    pub(crate) fn unavailable(message: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "ServiceUnavailable", message)
    }

    pub(crate) fn timed_out(message: impl Display) -> Self {
        Self::new(StatusCode::GATEWAY_TIMEOUT, "GatewayTimeout", message)
    }

    pub(crate) fn is(&self, status: StatusCode) -> bool {
        self.status == status
    }

    pub(crate) fn body(&self) -> Value {
        let Self { code, message, target, .. } = self;
        let details =
            target.map(|target| [json!({"code": code, "target": target, "message": message})]);
        json!({"error": {"code": code, "message": message, "details": details}})
    }
}

impl From<UsageError> for Error {
    fn from(error: UsageError) -> Self {
        match error {
            UsageError::Unavailable(_) => Self::unavailable(error),
            _ => Self::invalid("$filter", error),
        }
    }
}
