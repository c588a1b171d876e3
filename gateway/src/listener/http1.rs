//! An HTTP/1 client's calls, one after another.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::FutureExt;
use http::header::EXPECT;
use http::{Request, Version};
use hyper::body::{Body, Frame, SizeHint};
use tokio::sync::oneshot;

use super::LINGER;
use super::activity::Watched;
use crate::call::{self, BodyError, Client, Inflow, Refusal};
use crate::http1::render::{self, Asked};
use crate::http1::{Fault, Framing, Head, Wire};
use crate::telemetry::Record;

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

pub(super) async fn serve(socket: Watched, client: Client) {
    let connection = Rc::new(Connection { wire: Wire::new(socket), awaits_continue: false.into() });
    let mut out = Vec::new();
    loop {
        match &mut poll_fn(|cx| connection.poll_request(cx, &client)).await {
            Ok(Some(head)) => match connection.exchange(head, &client, &mut out).await {
                Some(true) => continue,
                Some(false) => {}
                None => return,
            },
            Ok(None) => {}
            Err(refusal) => {
                Record::unreadable(&client, refusal);
                connection.wire.write(refusal.on_the_wire().as_bytes(), &[]).await.ok();
                connection.wire.begin_body(Framing::UntilClose);
            }
        }
        return Box::pin(connection.close()).await;
    }
}

impl Connection {
    /// `None` if there will be no more. The watchdog polls this anew after it has set a flag.
    fn poll_request(
        &self,
        cx: &mut Context,
        client: &Client,
    ) -> Poll<Result<Option<Head<Request<()>>>, Refusal>> {
        let (limits, activity) = (&client.worker.shared.options.limits, &client.activity);
        if activity.is_head_overdue() {
            return Poll::Ready(Err(Refusal::SlowHead));
        }
        let head = match self.wire.poll_head(cx, limits.header_bytes as usize) {
            Poll::Pending if activity.is_closing() && !self.wire.has_unread() => Ok(None),
            polled => ready!(polled),
        };
        let head =
            head.and_then(|head| head.map(|h| Head::of_request(&h, limits.headers)).transpose());
        Poll::Ready(head.or_else(|fault| match fault {
            Fault::Truncated => Ok(None),
            Fault::Malformed => Err(Refusal::Malformed),
            Fault::LineTooLong => Err(Refusal::UrlTooLong),
            Fault::HeadTooLarge => Err(Refusal::HeadTooLarge),
        }))
    }

    /// Answers one call. Returns whether another may follow, or `None` if the answer broke off.
    async fn exchange(
        self: &Rc<Self>,
        head: &mut Head<Request<()>>,
        client: &Client,
        out: &mut Vec<u8>,
    ) -> Option<bool> {
        let (method, version) = (head.message.method().clone(), head.message.version());
        let mut asked = Asked { method, version, keep_alive: head.keep_alive };
        let (inflow, mut reading) = self.inflow(&head.message, head.framing);
        let mut response = {
            let answering = pin!(call::answer(&mut head.message, inflow, client));
            self.while_present(&mut reading, answering).await?
        };

        // Clients that are told to close move to another pod without a failed call.
        let is_leaving =
            client.activity.is_closing() || client.worker.shared.current.draining.load(Relaxed);
        let body_will_end =
            !self.awaits_continue.take() && (reading.is_some() || self.can_skip_body());
        asked.keep_alive &= body_will_end && !is_leaving;
        let length = response.body().size_hint().exact();
        let framing = render::response(out, &mut response, length, &mut asked);
        let mut answer = response.into_body();
        let sent = self
            .while_present(&mut reading, pin!(self.wire.send(out, &mut answer, framing)))
            .await?;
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
        Some(asked.keep_alive && self.can_skip_body() && self.skip_body().await)
    }

    fn inflow(self: &Rc<Self>, request: &Request<()>, framing: Framing) -> (Inflow, Reading) {
        let is_tunnel = framing == Framing::EMPTY && call::asks_for_websocket(request);
        if framing == Framing::EMPTY && !is_tunnel {
            return (Inflow::Empty, None);
        }
        self.wire.begin_body(framing);
        let expects = request.headers().get(EXPECT).map(AsRef::as_ref).unwrap_or_default();
        let may_wait = !is_tunnel && request.version() == Version::HTTP_11;
        self.awaits_continue.set(may_wait && expects.eq_ignore_ascii_case(b"100-continue"));
        let (call, reading) = oneshot::channel();
        let body =
            Box::pin(RequestBody { connection: self.clone(), opens_tunnel: is_tunnel, call });
        (if is_tunnel { Inflow::WebSocket(body) } else { Inflow::Body(body) }, Some(reading))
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
                && self.wire.poll_stirs(cx) == Poll::Ready(false);
            if has_left { Poll::Ready(None) } else { polled.map(Some) }
        })
    }

    fn can_skip_body(&self) -> bool {
        self.wire.body_left().is_some_and(|left| left <= WORTH_SKIPPING)
    }

    /// Returns whether it came to its end.
    async fn skip_body(&self) -> bool {
        while let Some(frame) = poll_fn(|cx| self.wire.poll_body(cx)).await {
            if frame.is_err() {
                return false;
            }
        }
        true
    }

    async fn close(&self) {
        self.wire.shut_down().await;
        if self.wire.has_unread() || self.wire.body_left() != Some(0) {
            self.wire.begin_body(Framing::UntilClose);
            tokio::time::timeout(LINGER, self.skip_body()).await.ok();
        }
    }
}

struct RequestBody {
    connection: Rc<Connection>,
    /// It is first read once a backend has switched protocols. All that follows is then its own.
    opens_tunnel: bool,
    /// Tells the call when this is dropped, and this when the call is.
    call: oneshot::Sender<()>,
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let Self { connection, opens_tunnel, call } = &mut *self;
        let Connection { wire, awaits_continue } = &**connection;
        // Only a client that has stopped reading has no room for these few bytes.
        let is_deaf =
            awaits_continue.take() && wire.write(CONTINUE, &[]).now_or_never() != Some(Ok(()));
        if is_deaf || call.poll_closed(cx).is_ready() {
            return Poll::Ready(Some(Err(Fault::Truncated.into())));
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
