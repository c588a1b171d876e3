use crate::http1::Http1Error;
use crate::refusal::Refusal;

/// Why no response came from a backend.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum BackendError {
    #[error("its name does not resolve: {0}")]
    Resolve(String),
    #[error("its address is in a denied range")]
    Denied,
    #[error("cannot connect: {0}")]
    Connect(String),
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("the connection ended with no answer")]
    NoResponse,
    #[error("it turned the request away unread")]
    Unprocessed,
    #[error("it reset the stream: {0}")]
    Reset(h2::Reason),
    #[error("the request's body broke off")]
    RequestBody,
    #[error("{0}")]
    Http1(#[from] Http1Error),
    #[error("{0}")]
    Http2(String),
}

impl From<&h2::Error> for BackendError {
    fn from(error: &h2::Error) -> Self {
        match error.reason().filter(|_| error.is_remote()) {
            // A stream gets this error only if it comes after the last stream that the backend
            // processed.
            Some(_) if error.is_go_away() => Self::Unprocessed,
            Some(h2::Reason::REFUSED_STREAM) => Self::Unprocessed,
            Some(reason) => Self::Reset(reason),
            None if error.is_io() => Self::NoResponse,
            None => Self::Http2(error.to_string()),
        }
    }
}

impl From<BackendError> for Refusal {
    fn from(error: BackendError) -> Self {
        Self::Backend(match error {
            BackendError::RequestBody => return Self::Malformed,
            BackendError::Reset(reason) => return Self::BackendReset(reason),
            BackendError::Resolve(_) => "backend_dns",
            BackendError::Denied => "backend_denied",
            BackendError::Connect(_) => "backend_unreachable",
            BackendError::Tls(_) => "backend_tls",
            BackendError::NoResponse
            | BackendError::Unprocessed
            | BackendError::Http1(_)
            | BackendError::Http2(_) => "backend_error",
        })
    }
}
