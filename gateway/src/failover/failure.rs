use crate::backend::BackendError;
use crate::refusal::Refusal;

/// Why an attempt has no response.
pub(crate) struct Failure {
    /// What the caller gets if this was the last attempt.
    pub refusal: Refusal,
    pub fault: Fault,
    /// The call has chosen a protocol that the backend is not declared to speak, so any caller could
    /// cause this failure.
    pub is_unfair: bool,
    /// For the log. The text quotes nothing from the call.
    pub cause: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Fault {
    /// The backend cannot have acted on the request.
    NotSent,
    /// It may have, and then it broke off or timed out.
    Backend,
    /// No other attempt would fare better, and the backend is not to blame.
    Call,
}

impl Failure {
    /// Whether it came before any protocol was spoken.
    pub(crate) fn is_unreachable(&self) -> bool {
        self.fault == Fault::NotSent && !matches!(self.refusal, Refusal::Backend("backend_tls"))
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let fault = match refusal {
            Refusal::NoBackendToken => Fault::NotSent,
            Refusal::BackendTimeout => Fault::Backend,
            _ => Fault::Call,
        };
        Self { refusal, fault, is_unfair: false, cause: None }
    }
}

impl From<BackendError> for Failure {
    fn from(error: BackendError) -> Self {
        use BackendError::*;
        let fault = match error {
            Resolve(_) | Denied | Connect(_) | Tls(_) | Unprocessed => Fault::NotSent,
            // A gRPC backend cancels a call at its caller's deadline, so any caller can cause that.
            Reset(h2::Reason::CANCEL) | RequestBody => Fault::Call,
            NoResponse | Reset(_) | Http1(_) | Http2(_) => Fault::Backend,
        };
        Self { cause: Some(error.to_string()), refusal: error.into(), fault, is_unfair: false }
    }
}
