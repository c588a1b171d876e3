//! HTTP/1.1 backends: one call at a time on each connection.

mod exchange;
mod pool;

use std::rc::Rc;

use http::Response;

pub(super) use self::exchange::{BackendBody, Outgoing};
pub(super) use self::pool::Pool;
use super::connect::Connector;
use super::error::BackendError;
use super::keep_alive::KeepAliveBehaviour;
use super::upstream::Upstream;
use crate::http1::{HeaderCase, Wire};

/// A pooled connection may have been closed by the backend just now. Then the request goes again
/// on a new one, if it is safe to replay.
pub(super) async fn send(
    request: &mut Outgoing,
    upstream: &Upstream,
    pool: &Rc<Pool>,
    connector: &Connector,
) -> Result<(Response<BackendBody>, HeaderCase), BackendError> {
    let is_replayable = request.is_replayable();
    let mut pooled = match is_replayable {
        true => pool.take(upstream),
        false => pool.take_dependable(upstream).await,
    };
    loop {
        let was_pooled = pooled.is_some();
        let lease = match pooled.take() {
            Some(lease) => lease,
            None => {
                let (socket, memory) = Box::pin(connector.open(upstream, b"http/1.1")).await?;
                pool.adopt(upstream, Wire::new(socket, memory))
            }
        };
        match request.send(lease).await {
            Err(BackendError::Unanswered) if was_pooled && is_replayable => {}
            Err(BackendError::Unanswered) if was_pooled => {
                upstream.keep_alive.note(KeepAliveBehaviour::Closes);
                return Err(BackendError::Unanswered);
            }
            answer => return answer,
        }
    }
}
