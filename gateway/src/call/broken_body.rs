//! What a call ends with when its client's body fails, or its backend's.

use crate::backend::BackendError;
use crate::body::BodyError;
use crate::http1::Http1Error;
use crate::http2::ShedError;
use crate::refusal::Refusal;

pub(super) fn refusal_of_upload(error: &BodyError) -> Refusal {
    match error.downcast_ref() {
        None if error.is::<ShedError>() || error.is::<keygate_body::BodyError>() => {
            Refusal::MemoryFull
        }
        Some(Http1Error::Truncated) | None => Refusal::ClientLeft,
        Some(_) => Refusal::Malformed,
    }
}

pub(super) fn refusal_of_download(error: &BodyError) -> Refusal {
    match (error.downcast_ref::<h2::Error>(), error.downcast_ref()) {
        (Some(error), _) => BackendError::from(error).into(),
        (_, Some(keygate_body::BodyError::NoMemory)) => Refusal::MemoryFull,
        (_, Some(_)) => Refusal::Backend("backend_body"),
        _ if error.is::<ShedError>() => Refusal::MemoryFull,
        _ => BackendError::NoResponse.into(),
    }
}
