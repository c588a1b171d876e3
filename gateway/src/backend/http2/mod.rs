//! HTTP/2 backends: many calls share each connection.

mod connection;
mod pings;
mod pool;

use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};

use futures::future::{Either, select};
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream};
use http::{Request, Response};
use tokio::sync::oneshot;

use self::connection::{Connection, StreamSlot};
pub(super) use self::pool::Pool;
use super::error::BackendError;
use super::limits::{MAX_HEADERS, REQUEST_BODY_GRACE};
use super::upstream::Upstream;
use crate::body::{AnyBody, SendError};
use crate::http1::Http1Error;
use crate::http2::{ReceivedBody, send_body};
use crate::replay::{Reader, Replay};

/// How many times a request is sent, if the backend refuses it unprocessed.
const MAX_TRIES: usize = 5;
/// Tries after this many open a new connection, where other calls cannot use up the backend's
/// limits first.
const SHARED_TRIES: usize = 3;
/// How much of a body is kept for those tries. It is HTTP/2's default window, so no more can be sent
/// before the backend reads, unless it has a larger window.
const MAX_RECORDED: usize = 64 * 1024;

/// A response's body. Dropping it before all of it has arrived cancels the stream.
pub(super) struct BackendBody {
    pub body: ReceivedBody,
    /// Sending on this gives the request's body a grace period to finish. Dropping it stops that body.
    grace: Option<oneshot::Sender<()>>,
    connection: Rc<Connection>,
}

impl Drop for BackendBody {
    fn drop(&mut self) {
        if self.body.has_arrived() {
            self.grace.take().map(|grant| grant.send(()));
        } else {
            self.connection.count_cancel();
        }
    }
}

/// The request is sent again if the backend did not process it, or if it is safe to replay and the
/// connection had worked before.
pub(super) async fn send(
    request: Request<()>,
    body: Option<AnyBody>,
    is_grpc: bool,
    upstream: &Upstream,
    pool: &Pool,
) -> Result<Response<BackendBody>, BackendError> {
    let mut is_safe_to_replay = request.method().is_idempotent() && body.is_none();
    let body = body.map(|body| Replay::new(body, MAX_RECORDED, pool.memory()));
    for earlier in 0..MAX_TRIES {
        let slot = match earlier < SHARED_TRIES {
            true => pool.slot(upstream, is_grpc).await?,
            false => pool.slot_on_new_connection(upstream, is_grpc).await?,
        };
        let has_worked = slot.has_worked();
        let error =
            match exchange(request.clone(), body.as_ref().map(Replay::reader), slot, pool).await {
                Ok(response) => return Ok(response),
                Err(error) => error,
            };
        match error {
            BackendError::Unprocessed if body.as_ref().is_none_or(Replay::rewind) => {}
            BackendError::NoResponse if has_worked && std::mem::take(&mut is_safe_to_replay) => {}
            _ => return Err(error),
        }
    }
    Err(BackendError::Unprocessed)
}

async fn exchange(
    request: Request<()>,
    body: Option<Reader>,
    slot: StreamSlot,
    pool: &Pool,
) -> Result<Response<BackendBody>, BackendError> {
    let (response, mut stream) = slot.open_stream(request, body.is_none())?;
    let response = PendingResponse { response: Some(response), slot: slot.clone() };
    let (response, grace) = match body {
        None => (response.await, None),
        Some(mut body) => {
            let (held, memory) = (slot.clone(), pool.memory());
            let sending = Box::pin(async move {
                let _held = held;
                send_body(&mut stream, &mut body, Reason::CANCEL, memory).await
            });
            // A backend may respond before it has the whole body, and may even stop reading the body.
            match select(sending, response).await {
                Either::Left((Err(SendError::Body), _)) => return Err(BackendError::RequestBody),
                Either::Left((_, response)) => (response.await, None),
                Either::Right((response, sending)) => {
                    let grace = response.is_ok().then(|| send_in_background(sending));
                    (response, grace)
                }
            }
        }
    };
    let (head, stream) = response.map_err(|error| slot.failed(&error))?.into_parts();
    slot.received_data();
    if head.headers.len() > MAX_HEADERS {
        return Err(Http1Error::HeadTooLarge.into());
    }
    let connection = slot.connection();
    let body =
        ReceivedBody::new(stream, &head.headers, pool.memory(), move || slot.received_data());
    Ok(Response::from_parts(head, BackendBody { body, grace, connection }))
}

/// The future of a response's head. Dropping it before the head arrives abandons the stream.
struct PendingResponse {
    response: Option<ResponseFuture>,
    slot: StreamSlot,
}

impl Future for PendingResponse {
    type Output = Result<Response<RecvStream>, h2::Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Self::Output> {
        let polled =
            self.response.as_mut().map_or(Poll::Pending, |response| Pin::new(response).poll(cx));
        self.response.take_if(|_| polled.is_ready());
        polled
    }
}

impl Drop for PendingResponse {
    fn drop(&mut self) {
        self.response.take().into_iter().for_each(|response| self.slot.abandon(response));
    }
}

/// Sends the rest of a request's body in a new task. The task stops when the returned sender is
/// dropped, or [`REQUEST_BODY_GRACE`] after a message on that sender.
fn send_in_background(sending: impl Future + Unpin + 'static) -> oneshot::Sender<()> {
    let (grace, granted) = oneshot::channel();
    tokio::task::spawn_local(async move {
        let over = async {
            if granted.await.is_ok() {
                tokio::time::sleep(REQUEST_BODY_GRACE).await;
            }
        };
        select(sending, pin!(over)).await;
    });
    grace
}
