//! HTTP/2 backends: many calls share each connection.

mod connection;
mod pings;
mod pool;
mod replay;

use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};

use futures::future::{Either, select};
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream};
use http::{Request, Response};
use tokio::sync::oneshot;

use self::connection::{Connection, Slot};
pub(super) use self::pool::Pool;
use self::replay::Replay;
use super::error::BackendError;
use super::upstream::Upstream;
use super::{HEADERS, OVERTIME};
use crate::body::{AnyBody, Broken};
use crate::http1::Http1Error;
use crate::http2::{Received, send_body};

/// How often a request is sent, if the backend turns it away unread.
const TRIES: usize = 5;
/// The later tries get a connection to themselves, where no others can use up what the backend allows.
const SHARED_TRIES: usize = 3;

/// An answer's body. If it is dropped before it has arrived, the stream is cancelled.
pub(super) struct BackendBody {
    pub body: Received,
    /// Lets the request's body go on for a while.
    overtime: Option<oneshot::Sender<()>>,
    connection: Rc<Connection>,
}

impl Drop for BackendBody {
    fn drop(&mut self) {
        if self.body.has_arrived() {
            self.overtime.take().map(|grant| grant.send(()));
        } else {
            self.connection.count_cancel();
        }
    }
}

/// It goes again if the backend did not take it up, or if it is safe to replay and the connection
/// was one that had worked before.
pub(super) async fn send(
    request: Request<()>,
    body: Option<AnyBody>,
    is_grpc: bool,
    upstream: &Upstream,
    pool: &Pool,
) -> Result<Response<BackendBody>, BackendError> {
    let mut is_safe_to_replay = request.method().is_idempotent() && body.is_none();
    let body = body.map(|body| Replay::new(body, pool.memory()));
    for earlier in 0..TRIES {
        let slot = match earlier < SHARED_TRIES {
            true => pool.slot(upstream, is_grpc).await?,
            false => pool.slot_apart(upstream, is_grpc).await?,
        };
        let has_worked = slot.has_worked();
        let failure =
            match exchange(request.clone(), body.as_ref().map(Replay::reader), slot, pool).await {
                Ok(response) => {
                    body.iter().for_each(Replay::stop_recording);
                    return Ok(response);
                }
                Err(failure) => failure,
            };
        match failure {
            BackendError::Unprocessed if body.as_ref().is_none_or(Replay::is_whole) => {}
            BackendError::Unanswered if has_worked && std::mem::take(&mut is_safe_to_replay) => {}
            _ => return Err(failure),
        }
    }
    Err(BackendError::Unprocessed)
}

async fn exchange(
    request: Request<()>,
    body: Option<Replay>,
    slot: Slot,
    pool: &Pool,
) -> Result<Response<BackendBody>, BackendError> {
    let (answer, mut stream) = slot.open_stream(request, body.is_none())?;
    let answer = Awaited { answer: Some(answer), slot: slot.clone() };
    let (answer, overtime) = match body {
        None => (answer.await, None),
        Some(mut body) => {
            let (held, memory) = (slot.clone(), pool.memory());
            let sending = Box::pin(async move {
                let _held = held;
                send_body(&mut stream, &mut body, Reason::CANCEL, memory).await
            });
            // A backend may answer before it has the whole body, and even stop reading it.
            match select(sending, answer).await {
                Either::Left((Err(Broken::Body), _)) => return Err(BackendError::Upload),
                Either::Left((_, answer)) => (answer.await, None),
                Either::Right((answer, sending)) => {
                    let overtime = answer.is_ok().then(|| go_on(sending));
                    (answer, overtime)
                }
            }
        }
    };
    let (head, stream) = answer.map_err(|error| slot.failed(&error))?.into_parts();
    slot.heard();
    if head.headers.len() > HEADERS {
        return Err(Http1Error::HeadTooLarge.into());
    }
    let connection = slot.connection();
    let body = Received::new(stream, &head.headers, pool.memory(), move || slot.heard());
    Ok(Response::from_parts(head, BackendBody { body, overtime, connection }))
}

/// An answer's head. If it is dropped before that has come, the stream is abandoned.
struct Awaited {
    answer: Option<ResponseFuture>,
    slot: Slot,
}

impl Future for Awaited {
    type Output = Result<Response<RecvStream>, h2::Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<Self::Output> {
        let polled = self.answer.as_mut().map_or(Poll::Pending, |answer| Pin::new(answer).poll(cx));
        self.answer.take_if(|_| polled.is_ready());
        polled
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        self.answer.take().into_iter().for_each(|answer| self.slot.abandon(answer));
    }
}

/// Sends the rest of a body until the sender is dropped, or has granted overtime and that is over.
fn go_on(sending: impl Future + Unpin + 'static) -> oneshot::Sender<()> {
    let (overtime, granted) = oneshot::channel();
    tokio::task::spawn_local(async move {
        let over = async {
            if granted.await.is_ok() {
                tokio::time::sleep(OVERTIME).await;
            }
        };
        select(sending, pin!(over)).await;
    });
    overtime
}
