//! What all calls to the API server share: the deadline, the errors and the request parameters.

use std::time::Duration;

use kube::api::{DeleteParams, PatchParams, PostParams, Preconditions};

use crate::planner::CallError;

/// kube has no timeout of its own.
const DEADLINE: Duration = Duration::from_secs(10);
pub(super) const MANAGER: &str = "keygate-operator";

/// Makes one call to the API server, under a deadline.
pub(super) async fn call<T>(
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, CallError> {
    match tokio::time::timeout(DEADLINE, request).await {
        Ok(Ok(response)) => Ok(response),
        Ok(Err(kube::Error::Api(status))) => Err(match status.code {
            404 | 409 => CallError::Outdated,
            400 | 403 | 413 | 422 => CallError::Refused(status.message),
            _ => CallError::Unavailable(status.message),
        }),
        Ok(Err(error)) => Err(CallError::Unavailable(error.to_string())),
        Err(_) => Err(CallError::Unavailable("the API server did not answer in time".into())),
    }
}

pub(super) fn delete_if_version(version: &str) -> DeleteParams {
    let preconditions = Preconditions { resource_version: Some(version.into()), uid: None };
    DeleteParams::default().preconditions(preconditions)
}

pub(super) fn post_params() -> PostParams {
    PostParams { field_manager: Some(MANAGER.into()), ..PostParams::default() }
}

pub(super) fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}
