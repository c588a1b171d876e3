//! An HTTP/1 client's calls, one after another.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::FutureExt;
use http::{HeaderValue, Method, Request, Version};
use http_body::{Body, SizeHint};
use tokio::sync::oneshot;

use super::linger::LINGER;
use crate::activity::WatchedSocket;
use crate::batching::yield_to_ready_tasks;
use crate::body::{BodyError, PolledFrame, RequestBody};
use crate::buffer::Buffer;
use crate::call::{self, Client, RequestHead};
use crate::http1::render::{self, RequestInfo};
use crate::http1::{self, Framing, Head, HeaderCase, Http1Error, MessageSocket};
use crate::memory::Reservation;
use crate::refusal::Refusal;

/// An unread request body up to this long is read and discarded, so that the connection can be reused.
const MAX_SKIPPED_BODY: u64 = 64 * 1024;
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

struct Connection {
    messages: MessageSocket<WatchedSocket>,
    /// The client is waiting for `100 Continue` before it sends its body.
    awaits_continue: Cell<bool>,
}

/// Resolves once nothing reads the request's body any more, and is `None` from then on.
type Reading = Option<oneshot::Receiver<()>>;

/// Why a head cannot be parsed, and its `Origin` header if that can be found.
type Unreadable = (Refusal, Option<HeaderValue>);

pub(super) async fn serve(socket: WatchedSocket, memory: Reservation, client: Client) {
    let messages = MessageSocket::new(socket, memory);
    let connection = Rc::new(Connection { messages, awaits_continue: false.into() });
    let max_headers = client.worker.shared.options.limits.headers;
    let last = loop {
        let bytes = match poll_fn(|cx| connection.poll_head(cx, &client)).await {
            Ok(Some(bytes)) => bytes,
            Ok(None) => break None,
            Err(unreadable) => break Some(unreadable),
        };
        yield_to_ready_tasks().await;
        let (mut head, size) = (Head::of_request(&bytes, max_headers), bytes.len());
        let head = match &mut head {
            Ok(head) => head,
            Err(error) => break unreadable(*error, &bytes),
        };
        // The read buffer can be reused only once no slice of it is held, so only the parsed head
        // keeps any.
        drop(bytes);
        match connection.exchange(head, size, &client).await {
            Some(true) => {}
            Some(false) => break None,
            None => return,
        }
    };
    if let Some(unreadable) = last {
        Box::pin(connection.refuse(unreadable, &client)).await;
    }
    Box::pin(connection.close()).await;
}

/// `None` if the client has disconnected, so that there is nobody to respond to.
fn unreadable(error: Http1Error, head: &[u8]) -> Option<Unreadable> {
    let refusal = match error {
        Http1Error::Truncated => return None,
        Http1Error::Malformed => Refusal::Malformed,
        Http1Error::LineTooLong => Refusal::UrlTooLong,
        Http1Error::HeadTooLarge => Refusal::HeadTooLarge,
        Http1Error::MemoryFull => Refusal::MemoryFull,
    };
    Some((refusal, http1::origin(head)))
}

impl Connection {
    /// `None` if no more requests will come. The watchdog polls this again after it has set a flag.
    fn poll_head(
        &self,
        cx: &mut Context,
        client: &Client,
    ) -> Poll<Result<Option<Bytes>, Unreadable>> {
        let (limits, activity) = (&client.worker.shared.options.limits, &client.activity);
        if activity.is_head_overdue() {
            return Poll::Ready(Err((Refusal::SlowHead, http1::origin(&self.messages.unread()))));
        }
        Poll::Ready(match self.messages.poll_head(cx, limits.header_bytes as usize) {
            Poll::Ready(Ok(head)) => Ok(head),
            Poll::Ready(Err(error)) => {
                unreadable(error, &self.messages.unread()).map_or(Ok(None), Err)
            }
            Poll::Pending if activity.is_closing() && !self.messages.has_unread() => Ok(None),
            Poll::Pending => {
                self.messages.shrink();
                activity.await_head(self.messages.has_unread());
                return Poll::Pending;
            }
        })
    }

    async fn refuse(&self, (refusal, origin): Unreadable, client: &Client) {
        let out = &mut Buffer::take();
        let mut response = call::respond_to_unreadable(refusal, origin.as_ref(), client).await;
        let mut request_info =
            RequestInfo { method: Method::GET, version: Version::HTTP_11, keep_alive: false };
        let length = response.body().size_hint().exact();
        let framing =
            render::response(out, &mut response, &HeaderCase::default(), length, &mut request_info);
        self.messages.send(out, &mut response.body(), framing).await.ok();
        self.messages.begin_body(Framing::UntilClose);
    }

    /// Serves one call. Returns whether another may follow, or `None` if the response was cut short.
    async fn exchange(
        self: &Rc<Self>,
        head: &mut Head<Request<()>>,
        head_bytes: usize,
        client: &Client,
    ) -> Option<bool> {
        let (method, version) = (head.message.method().clone(), head.message.version());
        let mut request_info = RequestInfo { method, version, keep_alive: head.keep_alive };
        let (body, mut reading) = self.body(&head.message, head.framing);
        let mut response = {
            let request_head = RequestHead {
                request: &mut head.message,
                header_case: &mut head.header_case,
                head_bytes,
            };
            let responding = pin!(call::respond(request_head, body, client));
            self.unless_client_leaves(&mut reading, responding).await?
        };

        // `Connection: close` moves clients to another pod without a failed call.
        let is_leaving =
            client.activity.is_closing() || client.worker.shared.current.draining.load(Relaxed);
        let body_will_end =
            !self.awaits_continue.take() && (reading.is_some() || self.can_skip_body());
        request_info.keep_alive &= body_will_end && !is_leaving;
        let (mut out, length) = (Buffer::take(), response.body().size_hint().exact());
        let framing =
            render::response(&mut out, &mut response, &head.header_case, length, &mut request_info);
        let response_body = response.into_body();
        yield_to_ready_tasks().await;
        let sent = {
            let mut body = &response_body;
            let sending =
                pin!(response_body.watch(self.messages.send(&mut out, &mut body, framing)));
            self.unless_client_leaves(&mut reading, sending).await?
        };
        // An HTTP/1.0 client would take a normal close for the end of a complete response.
        if sent.is_err() && version == Version::HTTP_10 {
            self.messages.socket().reset_on_close();
        }
        sent.ok()?;
        drop(response_body);

        if framing == Framing::UntilClose {
            self.messages.shut_down().await;
        }
        if let Some(reading) = reading {
            let _open = client.activity.open_call();
            reading.await.ok();
        }
        let is_read = self.messages.body_left() == Some(0);
        Some(
            request_info.keep_alive
                && (is_read || self.can_skip_body() && Box::pin(self.skip_body()).await),
        )
    }

    fn body(self: &Rc<Self>, request: &Request<()>, framing: Framing) -> (RequestBody, Reading) {
        let is_tunnel = framing == Framing::EMPTY && call::asks_for_websocket(request);
        if framing == Framing::EMPTY && !is_tunnel {
            return (RequestBody::Empty, None);
        }
        self.messages.begin_body(framing);
        self.awaits_continue.set(!is_tunnel && call::expects_continue(request));
        let (call, reading) = oneshot::channel();
        let body = Box::pin(ClientBody { connection: self.clone(), opens_tunnel: is_tunnel, call });
        (
            if is_tunnel { RequestBody::WebSocket(body) } else { RequestBody::Content(body) },
            Some(reading),
        )
    }

    /// Gives up on `work` if the client disconnects. While the request's body is being read, its
    /// reader detects that instead.
    fn unless_client_leaves<T>(
        &self,
        reading: &mut Reading,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |cx| {
            let polled = work.as_mut().poll(cx);
            reading.take_if(|reading| reading.poll_unpin(cx).is_ready());
            let has_left = polled.is_pending()
                && reading.is_none()
                && self.messages.poll_peer_activity(cx) == Poll::Ready(false);
            if has_left { Poll::Ready(None) } else { polled.map(Some) }
        })
    }

    fn can_skip_body(&self) -> bool {
        self.messages.body_left().is_some_and(|left| left <= MAX_SKIPPED_BODY)
    }

    /// Discards the rest of the request's body. Returns whether the body ended in time.
    async fn skip_body(&self) -> bool {
        let skipping = async {
            while poll_fn(|cx| self.messages.poll_body(cx)).await.transpose()?.is_some() {}
            Ok::<_, Http1Error>(())
        };
        tokio::time::timeout(LINGER, skipping).await == Ok(Ok(()))
    }

    async fn close(&self) {
        self.messages.shut_down().await;
        if self.messages.has_unread() || self.messages.body_left() != Some(0) {
            self.messages.begin_body(Framing::UntilClose);
            self.skip_body().await;
        }
    }
}

struct ClientBody {
    connection: Rc<Connection>,
    /// A WebSocket's body is first read once the backend has switched protocols. All further bytes
    /// on the connection then belong to the body.
    opens_tunnel: bool,
    /// Tells the call when this body is dropped, and tells this body when the call is dropped.
    call: oneshot::Sender<()>,
}

impl Body for ClientBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        let Self { connection, opens_tunnel, call } = &mut *self;
        let Connection { messages, awaits_continue } = &**connection;
        // Writing these few bytes blocks only if the client has stopped reading.
        let is_blocked =
            awaits_continue.take() && messages.write(CONTINUE, &[]).now_or_never() != Some(Ok(()));
        if is_blocked || call.poll_closed(cx).is_ready() {
            return Poll::Ready(Some(Err(Http1Error::Truncated.into())));
        }
        if std::mem::take(opens_tunnel) {
            messages.begin_body(Framing::UntilClose);
        }
        messages.poll_body(cx).map_err(BodyError::from)
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.connection.messages.size_hint()
    }
}
