//! An HTTP/2 client's calls, each in a task of its own.

mod hpack;
#[cfg(test)]
mod properties;
mod raw_path;

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Reason, RecvStream};
use http::header::{CONTENT_LENGTH, DATE};
use http::{Method, Request, Response, StatusCode};
use http_body::{Body, SizeHint};
use tokio::io::AsyncWriteExt;
use tokio::sync::oneshot;
use tokio::time::timeout;

use self::raw_path::RawPaths;
use super::linger::LINGER;
use crate::activity::{Watchdog, WatchedSocket};
use crate::body::{BodyError, PolledFrame, RequestBody};
use crate::call::{self, Client, RequestHead, ResponseBody};
use crate::http1::{HeaderCase, head_bytes, render};
use crate::http2::{CONNECTION_WINDOW, ReceivedBody, SEND_BUFFER, gather, send_body};
use crate::memory::{self, Budget, Priority, Reservation};
use crate::refusal::Refusal;

/// How much of a request's body may be buffered for its backend.
const STREAM_WINDOW: u32 = 256 * 1024;
/// Empty SETTINGS, and a GOAWAY with ENHANCE_YOUR_CALM which says that no stream was processed.
const OVERLOADED_FRAMES: &[u8] = b"\0\0\0\x04\0\0\0\0\0\0\0\x08\x07\0\0\0\0\0\0\0\0\0\0\0\0\x0b";
/// How long a last GOAWAY may take to go out.
const GOAWAY_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) async fn serve(
    mut socket: WatchedSocket,
    mut memory: Reservation,
    client: Client,
    mut watchdog: Watchdog<'_>,
) {
    let client = Rc::new(client);
    let (limits, metrics) =
        (&client.worker.shared.options.limits, &client.worker.shared.current.metrics);
    if !memory.grow_to(memory.bytes() + memory::HTTP2, Priority::Connection) {
        metrics.unrouted.count_refusal(Refusal::TooManyConnections.reason());
        timeout(GOAWAY_TIMEOUT, async {
            socket.write_all(OVERLOADED_FRAMES).await.and(socket.shutdown().await)
        })
        .await
        .ok();
        return;
    }
    memory.mark_baseline();
    let (socket, flusher) = gather(socket, metrics.memory);
    let handshake = Builder::new()
        .max_concurrent_streams(limits.streams)
        // `call` enforces the real limit on a head, with a proper response. This only bounds what
        // is read.
        .max_header_list_size(limits.header_bytes.saturating_mul(2))
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buffer_size(SEND_BUFFER)
        // A client may cancel as many streams as it may open, and its other calls go on.
        .max_pending_accept_reset_streams((limits.streams as usize).max(20))
        .max_concurrent_reset_streams((limits.streams as usize).max(50))
        .handshake(RawPaths::new(socket));
    let Ok(Ok(mut connection)) = timeout(limits.header_timeout, handshake).await else { return };

    let accepting = poll_fn(|cx| {
        if client.activity.is_closing() {
            connection.graceful_shutdown();
        }
        while let Poll::Ready(accepted) = connection.poll_accept(cx) {
            let Some(Ok((request, respond))) = accepted else { return Poll::Ready(()) };
            // Unboxed, its large future would be copied several times on its way into the task.
            tokio::task::spawn_local(Box::pin(exchange(request, respond, client.clone())));
        }
        flusher.poll_flush_error(cx).map(drop)
    });
    if watchdog.supervise(pin!(accepting)).await.is_none() {
        connection.abrupt_shutdown(Reason::NO_ERROR);
        timeout(GOAWAY_TIMEOUT, poll_fn(|cx| connection.poll_closed(cx))).await.ok();
    }
}

/// What a call and its request's body share.
struct Stream {
    respond: RefCell<SendResponse<Bytes>>,
    body: Option<RefCell<ReceivedBody>>,
    /// The client is waiting for `100 Continue` before it sends its body.
    awaits_continue: Cell<bool>,
}

async fn exchange(request: Request<RecvStream>, respond: SendResponse<Bytes>, client: Rc<Client>) {
    let ((head, body), memory) =
        (request.into_parts(), client.worker.shared.current.metrics.memory);
    let body =
        (!body.is_end_stream()).then(|| ReceivedBody::new(body, &head.headers, memory, || {}));
    let mut request = Request::from_parts(head, ());
    raw_path::recover(&mut request);
    let stream = Rc::new(Stream {
        respond: respond.into(),
        awaits_continue: call::expects_continue(&request).into(),
        body: body.map(RefCell::new),
    });
    let (reading, unread) = stream.body.is_some().then(oneshot::channel).unzip();
    let body = reading.map_or(RequestBody::Empty, |_reading| {
        RequestBody::Content(Box::pin(ClientBody { stream: stream.clone(), _reading }))
    });
    let (is_head, header_case) = (request.method() == Method::HEAD, &mut HeaderCase::default());
    let head_bytes = head_bytes(&request);
    let response = {
        let mut responding = pin!(call::respond(
            RequestHead { request: &mut request, header_case, head_bytes },
            body,
            &client
        ));
        let unless_reset = poll_fn(|cx| match stream.respond.borrow_mut().poll_reset(cx) {
            Poll::Ready(_) => Poll::Ready(None),
            Poll::Pending => Poll::Pending,
        });
        tokio::select! {
            biased;
            none = unless_reset => none,
            response = &mut responding => Some(response),
        }
    };
    let Some(response) = response else { return };
    stream.awaits_continue.set(false);
    let is_local = response.body().is_local();
    let sending = async {
        let sent = stream.send(response, is_head, memory);
        // A client that does not read even a refusal must not keep its stream open.
        if is_local {
            Box::pin(timeout(LINGER, sent)).await.unwrap_or_default()
        } else {
            sent.await
        }
        .ok_or(())
    };
    // Dropping a request's body before its end resets the stream, and curl then discards the response.
    let skipping = async {
        if let Some((body, unread)) = stream.body.as_ref().zip(unread) {
            unread.await.ok();
            let next = || poll_fn(|cx| Pin::new(&mut *body.borrow_mut()).poll_frame(cx));
            Box::pin(timeout(LINGER, async { while let Some(Ok(_)) = next().await {} })).await.ok();
        }
        Ok(())
    };
    tokio::try_join!(biased; sending, skipping).ok();
}

impl Stream {
    /// `None` if the response was cut short.
    async fn send(
        &self,
        response: Response<ResponseBody>,
        is_head: bool,
        memory: &'static Budget,
    ) -> Option<()> {
        let (mut head, body) = response.into_parts();
        let mut body = &body;
        let has_no_body = matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let length = body.size_hint().exact().filter(|length| *length > 0 && !has_no_body);
        if head.status == StatusCode::NO_CONTENT {
            head.headers.remove(CONTENT_LENGTH);
        }
        if let Some(length) = length {
            head.headers.insert(CONTENT_LENGTH, length.into());
        }
        if !head.headers.contains_key(DATE) {
            render::with_date(|date| drop(head.headers.insert(DATE, date.clone())));
        }
        let is_whole = is_head || has_no_body || body.is_end_stream();
        let sent =
            self.respond.borrow_mut().send_response(Response::from_parts(head, ()), is_whole);
        let mut stream = sent.ok()?;
        if is_whole {
            Some(())
        } else {
            let sent =
                body.watch(send_body(&mut stream, &mut body, Reason::INTERNAL_ERROR, memory)).await;
            sent.inspect_err(|_| stream.send_reset(Reason::INTERNAL_ERROR)).ok()
        }
    }
}

struct ClientBody {
    stream: Rc<Stream>,
    /// Tells the call when this body is dropped.
    _reading: oneshot::Sender<()>,
}

impl Body for ClientBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        let Stream { respond, body, awaits_continue } = &*self.stream;
        if awaits_continue.take() {
            let mut interim = Response::new(());
            *interim.status_mut() = StatusCode::CONTINUE;
            respond.borrow_mut().send_informational(interim)?;
        }
        body.as_ref()
            .map_or(Poll::Ready(None), |body| Pin::new(&mut *body.borrow_mut()).poll_frame(cx))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.body.as_ref().is_none_or(|body| body.borrow().is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        self.stream.body.as_ref().map_or(SizeHint::with_exact(0), |body| body.borrow().size_hint())
    }
}
