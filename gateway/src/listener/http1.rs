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

use super::LINGER;
use crate::activity::Watched;
use crate::batching::give_way;
use crate::body::{BodyError, Polled, RequestBody};
use crate::buffer::Buffer;
use crate::call::{self, Client, RequestHead};
use crate::http1::render::{self, RequestInfo};
use crate::http1::{self, Framing, Head, HeaderCase, Http1Error, Wire};
use crate::memory::Reservation;
use crate::refusal::Refusal;

/// An unwanted body up to this long is read and dropped, which keeps the connection.
const WORTH_SKIPPING: u64 = 64 * 1024;
const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

struct Connection {
    wire: Wire<Watched>,
    /// The client waits to be asked for its body.
    awaits_continue: Cell<bool>,
}

/// Resolves once nothing reads the request's body any more. `None` from then on.
type Reading = Option<oneshot::Receiver<()>>;

/// Why a head cannot be read, and its `Origin` if that can.
type Unreadable = (Refusal, Option<HeaderValue>);

pub(super) async fn serve(socket: Watched, memory: Reservation, client: Client) {
    let wire = Wire::new(socket, memory);
    let connection = Rc::new(Connection { wire, awaits_continue: false.into() });
    let most_headers = client.worker.shared.options.limits.headers;
    let last = loop {
        let bytes = match poll_fn(|cx| connection.poll_head(cx, &client)).await {
            Ok(Some(bytes)) => bytes,
            Ok(None) => break None,
            Err(unreadable) => break Some(unreadable),
        };
        give_way().await;
        let (mut head, size) = (Head::of_request(&bytes, most_headers), bytes.len());
        let head = match &mut head {
            Ok(head) => head,
            Err(fault) => break unreadable(*fault, &bytes),
        };
        // Only what was made of it may keep the read buffer from being used again.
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

/// `None` if nobody is left to tell.
fn unreadable(fault: Http1Error, head: &[u8]) -> Option<Unreadable> {
    let refusal = match fault {
        Http1Error::Truncated => return None,
        Http1Error::Malformed => Refusal::Malformed,
        Http1Error::LineTooLong => Refusal::UrlTooLong,
        Http1Error::HeadTooLarge => Refusal::HeadTooLarge,
        Http1Error::MemoryFull => Refusal::MemoryFull,
    };
    Some((refusal, http1::origin(head)))
}

impl Connection {
    /// `None` if there will be no more. The watchdog polls this anew after it has set a flag.
    fn poll_head(
        &self,
        cx: &mut Context,
        client: &Client,
    ) -> Poll<Result<Option<Bytes>, Unreadable>> {
        let (limits, activity) = (&client.worker.shared.options.limits, &client.activity);
        if activity.is_head_overdue() {
            return Poll::Ready(Err((Refusal::SlowHead, http1::origin(&self.wire.unread()))));
        }
        Poll::Ready(match self.wire.poll_head(cx, limits.header_bytes as usize) {
            Poll::Ready(Ok(head)) => Ok(head),
            Poll::Ready(Err(fault)) => unreadable(fault, &self.wire.unread()).map_or(Ok(None), Err),
            Poll::Pending if activity.is_closing() && !self.wire.has_unread() => Ok(None),
            Poll::Pending => {
                self.wire.shrink();
                activity.await_head(self.wire.has_unread());
                return Poll::Pending;
            }
        })
    }

    async fn refuse(&self, (refusal, origin): Unreadable, client: &Client) {
        let out = &mut Buffer::take();
        let mut response = call::respond_to_unreadable(refusal, origin.as_ref(), client).await;
        let mut asked =
            RequestInfo { method: Method::GET, version: Version::HTTP_11, keep_alive: false };
        let length = response.body().size_hint().exact();
        let framing =
            render::response(out, &mut response, &HeaderCase::default(), length, &mut asked);
        self.wire.send(out, &mut response.body(), framing).await.ok();
        self.wire.begin_body(Framing::UntilClose);
    }

    /// Answers one call. Returns whether another may follow, or `None` if the answer broke off.
    async fn exchange(
        self: &Rc<Self>,
        head: &mut Head<Request<()>>,
        head_bytes: usize,
        client: &Client,
    ) -> Option<bool> {
        let (method, version) = (head.message.method().clone(), head.message.version());
        let mut asked = RequestInfo { method, version, keep_alive: head.keep_alive };
        let (body, mut reading) = self.body(&head.message, head.framing);
        let mut response = {
            let arrival = RequestHead {
                request: &mut head.message,
                header_case: &mut head.header_case,
                head_bytes,
            };
            let answering = pin!(call::respond(arrival, body, client));
            self.while_present(&mut reading, answering).await?
        };

        // Clients that are told to close move to another pod without a failed call.
        let is_leaving =
            client.activity.is_closing() || client.worker.shared.current.draining.load(Relaxed);
        let body_will_end =
            !self.awaits_continue.take() && (reading.is_some() || self.can_skip_body());
        asked.keep_alive &= body_will_end && !is_leaving;
        let (mut out, length) = (Buffer::take(), response.body().size_hint().exact());
        let framing =
            render::response(&mut out, &mut response, &head.header_case, length, &mut asked);
        let answer = response.into_body();
        give_way().await;
        let sent = {
            let mut body = &answer;
            let sending = pin!(answer.watch(self.wire.send(&mut out, &mut body, framing)));
            self.while_present(&mut reading, sending).await?
        };
        // To this client, a close would say that the answer is whole.
        if sent.is_err() && version == Version::HTTP_10 {
            self.wire.socket().reset_on_close();
        }
        sent.ok()?;
        drop(answer);

        if framing == Framing::UntilClose {
            self.wire.shut_down().await;
        }
        if let Some(reading) = reading {
            let _open = client.activity.open_call();
            reading.await.ok();
        }
        let is_read = self.wire.body_left() == Some(0);
        Some(
            asked.keep_alive
                && (is_read || self.can_skip_body() && Box::pin(self.skip_body()).await),
        )
    }

    fn body(self: &Rc<Self>, request: &Request<()>, framing: Framing) -> (RequestBody, Reading) {
        let is_tunnel = framing == Framing::EMPTY && call::asks_for_websocket(request);
        if framing == Framing::EMPTY && !is_tunnel {
            return (RequestBody::Empty, None);
        }
        self.wire.begin_body(framing);
        self.awaits_continue.set(!is_tunnel && call::expects_continue(request));
        let (call, reading) = oneshot::channel();
        let body = Box::pin(Content { connection: self.clone(), opens_tunnel: is_tunnel, call });
        (
            if is_tunnel { RequestBody::WebSocket(body) } else { RequestBody::Content(body) },
            Some(reading),
        )
    }

    /// Gives up on `work` if the client leaves. While its body is read, that reader finds out.
    fn while_present<T>(
        &self,
        reading: &mut Reading,
        mut work: Pin<&mut impl Future<Output = T>>,
    ) -> impl Future<Output = Option<T>> {
        poll_fn(move |cx| {
            let polled = work.as_mut().poll(cx);
            reading.take_if(|reading| reading.poll_unpin(cx).is_ready());
            let has_left = polled.is_pending()
                && reading.is_none()
                && self.wire.poll_peer_activity(cx) == Poll::Ready(false);
            if has_left { Poll::Ready(None) } else { polled.map(Some) }
        })
    }

    fn can_skip_body(&self) -> bool {
        self.wire.body_left().is_some_and(|left| left <= WORTH_SKIPPING)
    }

    /// Returns whether it came to its end in time.
    async fn skip_body(&self) -> bool {
        let skipping = async {
            while poll_fn(|cx| self.wire.poll_body(cx)).await.transpose()?.is_some() {}
            Ok::<_, Http1Error>(())
        };
        tokio::time::timeout(LINGER, skipping).await == Ok(Ok(()))
    }

    async fn close(&self) {
        self.wire.shut_down().await;
        if self.wire.has_unread() || self.wire.body_left() != Some(0) {
            self.wire.begin_body(Framing::UntilClose);
            self.skip_body().await;
        }
    }
}

struct Content {
    connection: Rc<Connection>,
    /// It is first read once a backend has switched protocols. All that follows is then its own.
    opens_tunnel: bool,
    /// Tells the call when this is dropped, and this when the call is.
    call: oneshot::Sender<()>,
}

impl Body for Content {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> Polled {
        let Self { connection, opens_tunnel, call } = &mut *self;
        let Connection { wire, awaits_continue } = &**connection;
        // Only a client that has stopped reading has no room for these few bytes.
        let is_deaf =
            awaits_continue.take() && wire.write(CONTINUE, &[]).now_or_never() != Some(Ok(()));
        if is_deaf || call.poll_closed(cx).is_ready() {
            return Poll::Ready(Some(Err(Http1Error::Truncated.into())));
        }
        if std::mem::take(opens_tunnel) {
            wire.begin_body(Framing::UntilClose);
        }
        wire.poll_body(cx).map_err(BodyError::from)
    }

    fn is_end_stream(&self) -> bool {
        self.size_hint().exact() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.connection.wire.size_hint()
    }
}
