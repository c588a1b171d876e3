//! Requests to the Kubernetes API server, each under a deadline.

use std::time::Duration;

/// kube has no timeout of its own.
const DEADLINE: Duration = Duration::from_secs(3);
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(500);

pub(super) type ClusterError = Box<dyn std::error::Error + Send + Sync>;

pub(super) async fn with_deadline<T>(
    request: impl Future<Output = kube::Result<T>>,
) -> Result<T, ClusterError> {
    match tokio::time::timeout(DEADLINE, request).await {
        Ok(Err(kube::Error::Api(status))) => Err(status.message.into()),
        Ok(response) => Ok(response?),
        Err(_) => Err("the API server did not answer in time".into()),
    }
}
