//! HTTP/1.1 backends: one call at a time on each connection.

mod exchange;
mod pool;

use std::rc::Rc;

use http::Response;

pub(super) use self::exchange::{BackendBody, OutgoingRequest};
pub(super) use self::pool::Pool;
use super::connect::Connector;
use super::error::BackendError;
use super::keep_alive::KeepAliveBehaviour;
use super::upstream::Upstream;
use crate::http1::{HeaderCase, MessageSocket};

/// The backend may have just closed a pooled connection. The request is then sent again on a new
/// connection, if it is safe to replay.
pub(super) async fn send(
    request: &mut OutgoingRequest,
    upstream: &Upstream,
    pool: &Rc<Pool>,
    connector: &Connector,
) -> Result<(Response<BackendBody>, HeaderCase), BackendError> {
    let is_replayable = request.is_replayable();
    let mut pooled = match is_replayable {
        true => pool.take(upstream),
        false => pool.take_for_unreplayable(upstream).await,
    };
    loop {
        let was_pooled = pooled.is_some();
        let lease = match pooled.take() {
            Some(lease) => lease,
            None => {
                let (socket, memory) = Box::pin(connector.open(upstream, b"http/1.1")).await?;
                pool.register(upstream, MessageSocket::new(socket, memory))
            }
        };
        match request.send(lease).await {
            Err(BackendError::NoResponse) if was_pooled && is_replayable => {}
            Err(BackendError::NoResponse) if was_pooled => {
                upstream.keep_alive.note(KeepAliveBehaviour::Closes);
                return Err(BackendError::NoResponse);
            }
            response => return response,
        }
    }
}
