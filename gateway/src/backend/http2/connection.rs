//! One HTTP/2 connection to a backend: how many streams it takes, and whether it is alive.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::{Builder, ResponseFuture, SendRequest};
use h2::{Ping, PingPong, SendStream};
use http::Request;
use tokio::sync::Notify;

use super::pings::{PING_TIMEOUT, Pings};
use crate::backend::connect::{CONNECT_TIMEOUT, Connector};
use crate::backend::error::BackendError;
use crate::backend::limits::{MAX_CONNECTION_AGE, MAX_HEAD_BYTES, MAX_HEADERS, REQUEST_BODY_GRACE};
use crate::backend::upstream::Upstream;
use crate::http2::{CONNECTION_WINDOW, SEND_BUFFER, gather};
use crate::memory;

const MAX_STREAMS: usize = 100;
/// A placeholder until the backend has sent its limit on streams. No backend can send this value.
const LIMIT_UNKNOWN: usize = usize::MAX - 1;
/// How much of a response may be buffered for its client.
const STREAM_WINDOW: u32 = 128 * 1024;

const TICK: Duration = Duration::from_millis(500);
/// Servers treat many cancelled streams as an attack, and close the connection with all its calls.
/// So only this many streams are cancelled as soon as their clients leave, and the rest a tick
/// later.
const IMMEDIATE_CANCELS: usize = 8;
/// A connection takes no more calls after this many cancellations.
const MAX_CANCELS: usize = 50;

pub(super) struct Connection {
    /// `None` until the connection is established, and again once it takes no more calls.
    sender: RefCell<Option<SendRequest<Bytes>>>,
    stage: RefCell<Stage>,
    progress: Notify,
    streams: Cell<usize>,
    carries_grpc: Cell<bool>,
    /// Whether, since the last tick, a request was sent, and whether a response's head or data arrived.
    sent_request: Cell<bool>,
    received_data: Cell<bool>,
    /// While a PING is overdue, new calls use other connections.
    is_ping_overdue: Cell<bool>,
    cancels: Cell<usize>,
    /// Streams that are yet to be cancelled. `None` once the connection has ended.
    abandoned: RefCell<Option<Vec<(ResponseFuture, StreamSlot)>>>,
}

#[derive(Clone)]
enum Stage {
    /// The backend has not sent its settings yet.
    Opening,
    Open,
    Failed(BackendError),
}

/// The right to open one stream. The slot is free again when the last clone is dropped.
#[derive(Clone)]
pub(super) struct StreamSlot(Rc<SlotGuard>);

struct SlotGuard(Rc<Connection>);

impl Connection {
    pub(super) fn open(upstream: Upstream, connector: Rc<Connector>) -> Rc<Self> {
        let connection = Rc::new(Self {
            sender: RefCell::default(),
            stage: RefCell::new(Stage::Opening),
            progress: Notify::new(),
            streams: Cell::new(0),
            carries_grpc: Cell::new(false),
            sent_request: Cell::new(false),
            received_data: Cell::new(false),
            is_ping_overdue: Cell::new(false),
            cancels: Cell::new(0),
            abandoned: Some(Vec::new()).into(),
        });
        let running = connection.clone();
        tokio::task::spawn_local(async move {
            let error = running.run(&upstream, &connector).await.err();
            running.retire();
            running.abandoned.take();
            running.finish_opening(Stage::Failed(error.unwrap_or(BackendError::NoResponse)));
        });
        connection
    }

    pub(super) fn is_opening(&self) -> bool {
        matches!(*self.stage.borrow(), Stage::Opening)
    }

    pub(super) fn is_retired(&self) -> bool {
        !self.is_opening() && self.sender.borrow().is_none()
    }

    /// Waits until an opening connection may have a free slot.
    pub(super) async fn progress(&self) -> Result<(), BackendError> {
        self.progress.notified().await;
        match &*self.stage.borrow() {
            Stage::Failed(error) => Err(error.clone()),
            Stage::Opening | Stage::Open => Ok(()),
        }
    }

    pub(super) fn slot(self: &Rc<Self>, is_grpc: bool) -> Option<StreamSlot> {
        let limit = match self.sender.borrow().as_ref()?.current_max_send_streams() {
            LIMIT_UNKNOWN => 1,
            stated => stated.min(MAX_STREAMS),
        };
        (self.streams.get() < limit && !self.is_ping_overdue.get()).then(|| {
            self.streams.update(|streams| streams + 1);
            self.carries_grpc.update(|before| before || is_grpc);
            StreamSlot(Rc::new(SlotGuard(self.clone())))
        })
    }

    /// Returns the number of earlier cancellations.
    pub(super) fn count_cancel(&self) -> usize {
        let earlier = self.cancels.replace(self.cancels.get() + 1);
        if earlier >= MAX_CANCELS {
            self.retire();
        }
        earlier
    }

    /// Stops taking calls. The connection closes once its streams have ended.
    fn retire(&self) {
        self.sender.take();
    }

    fn finish_opening(&self, stage: Stage) {
        if self.is_opening() {
            self.stage.replace(stage);
            self.progress.notify_waiters();
        }
    }

    async fn run(&self, upstream: &Upstream, connector: &Connector) -> Result<(), BackendError> {
        let (socket, mut memory) = connector.open(upstream, b"h2").await?;
        memory.set(memory.bytes() + memory::HTTP2);
        let (socket, flusher) = gather(socket, connector.memory);
        let handshake = Builder::new()
            .enable_push(false)
            .initial_max_send_streams(LIMIT_UNKNOWN)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(SEND_BUFFER)
            // HTTP/2 counts 32 bytes more for each header.
            .max_header_list_size((MAX_HEAD_BYTES + 32 * MAX_HEADERS) as u32)
            // However many calls clients cancel, the other calls keep their connection.
            .max_concurrent_reset_streams(10 * MAX_STREAMS)
            .max_local_error_reset_streams(None)
            .handshake(socket);
        let (sender, mut connection) =
            handshake.await.map_err(|error| BackendError::from(&error))?;
        let pings = connection.ping_pong().ok_or(BackendError::NoResponse)?;
        self.sender.replace(Some(sender));
        self.progress.notify_waiters();

        let driving = poll_fn(|cx| {
            let ended = Pin::new(&mut connection).poll(cx);
            if ended.is_pending()
                && let Poll::Ready(error) = flusher.poll_flush_error(cx)
            {
                return Poll::Ready(Err(BackendError::Http2(error.to_string())));
            }
            if self.is_opening() && ended.is_pending() {
                match connection.max_concurrent_send_streams() {
                    LIMIT_UNKNOWN => {}
                    0 => {
                        return Poll::Ready(Err(BackendError::Http2("it allows no stream".into())));
                    }
                    _ => self.finish_opening(Stage::Open),
                }
            }
            ended.map_err(|error| BackendError::Http2(error.to_string()))
        });
        tokio::select! {
            biased;
            ended = driving => ended,
            () = self.until_dead(pings) => Err(BackendError::Http2("it has fallen silent".into())),
        }
    }

    /// Returns when the connection is dead. Until then, it retires the connection once that is old,
    /// and cancels abandoned streams.
    async fn until_dead(&self, mut ping_pong: PingPong) {
        let opened = Instant::now();
        let (mut pings, mut last_busy, mut due) = (Pings::new(opened), opened, Vec::new());
        loop {
            tokio::time::sleep(TICK).await;
            let (now, is_grpc) = (Instant::now(), self.carries_grpc.get());
            due.clear();
            due.extend(self.abandoned.borrow_mut().iter_mut().flat_map(std::mem::take));
            if self.streams.get() > 0 || !self.is_retired() {
                last_busy = now;
            }
            if self.is_opening() && now - opened >= CONNECT_TIMEOUT
                || now - last_busy >= REQUEST_BODY_GRACE
            {
                return;
            }
            if self.received_data.take() {
                pings = Pings::new(now);
            }
            if self.sent_request.take() {
                pings.sent_request(now);
            }
            if now - opened >= MAX_CONNECTION_AGE || pings.are_used_up(is_grpc) {
                self.retire();
            }
            if self.streams.get() > 0 && pings.is_due(now, is_grpc) {
                if !self.acknowledges_ping(&mut ping_pong).await {
                    return;
                }
                pings.acknowledged(Instant::now());
            }
        }
    }

    async fn acknowledges_ping(&self, pings: &mut PingPong) -> bool {
        let mut pong = std::pin::pin!(pings.ping(Ping::opaque()));
        let mut waited = Duration::ZERO;
        while waited < PING_TIMEOUT {
            if tokio::time::timeout(TICK, &mut pong).await.is_ok() {
                self.is_ping_overdue.set(false);
                return true;
            }
            // Data also shows that the backend is alive, and the PING's acknowledgement may be
            // queued behind it.
            self.is_ping_overdue.set(!self.received_data.take());
            waited = if self.is_ping_overdue.get() { waited + TICK } else { Duration::ZERO };
        }
        false
    }
}

impl StreamSlot {
    pub(super) fn connection(&self) -> Rc<Connection> {
        self.0.0.clone()
    }

    pub(super) fn has_worked(&self) -> bool {
        !self.0.0.is_opening()
    }

    pub(super) fn open_stream(
        &self,
        request: Request<()>,
        has_no_body: bool,
    ) -> Result<(ResponseFuture, SendStream<Bytes>), BackendError> {
        let connection = &self.0.0;
        connection.sent_request.set(true);
        // Each request clones the handle, since a handle whose last stream is still queued accepts
        // no other.
        let mut sender = connection.sender.borrow().clone().ok_or(BackendError::Unprocessed)?;
        sender.send_request(request, has_no_body).map_err(|error| {
            // Any other error concerns only this request, and not the connection.
            if !error.is_io() && !error.is_go_away() {
                return BackendError::from(&error);
            }
            connection.retire();
            BackendError::Unprocessed
        })
    }

    pub(super) fn received_data(&self) {
        self.0.0.received_data.set(true);
    }

    /// Cancels a stream whose response has not begun, either now or at a later tick.
    pub(super) fn abandon(&self, response: ResponseFuture) {
        let connection = &self.0.0;
        let earlier = connection.count_cancel();
        if let Some(later) =
            connection.abandoned.borrow_mut().as_mut().filter(|_| earlier >= IMMEDIATE_CANCELS)
        {
            later.push((response, self.clone()));
        }
    }

    pub(super) fn failed(&self, error: &h2::Error) -> BackendError {
        let converted = BackendError::from(error);
        if !error.is_reset() || matches!(converted, BackendError::Unprocessed) {
            self.0.0.retire();
        }
        converted
    }
}

impl Drop for SlotGuard {
    fn drop(&mut self) {
        self.0.streams.update(|streams| streams - 1);
    }
}
