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
use crate::backend::upstream::Upstream;
use crate::backend::{HEAD_BYTES, HEADERS, MAX_AGE, OVERTIME};
use crate::http2::{CONNECTION_WINDOW, SEND_BUFFER, gather};
use crate::memory;

const MOST_STREAMS: usize = 100;
/// Stands for the backend's limit on streams until it has stated one. No backend can state this.
const UNSTATED: usize = usize::MAX - 1;
/// How much of an answer may wait for its client.
const STREAM_WINDOW: u32 = 128 * 1024;

const TICK: Duration = Duration::from_millis(500);
/// Servers take many cancelled streams for an attack, and close the connection under everyone's
/// calls. So only this many are cancelled as soon as their clients leave, and the rest a tick later.
const PROMPT_CANCELS: usize = 8;
/// And a connection takes no more calls after this many.
const MOST_CANCELS: usize = 50;

pub(super) struct Connection {
    /// `None` until it is connected, and again once it takes no more calls.
    sender: RefCell<Option<SendRequest<Bytes>>>,
    stage: RefCell<Stage>,
    progress: Notify,
    streams: Cell<usize>,
    carries_grpc: Cell<bool>,
    /// Since the last tick, a request has gone out; an answer's head or data has come in.
    asked: Cell<bool>,
    heard: Cell<bool>,
    /// A PING is overdue, so new calls go elsewhere.
    is_doubted: Cell<bool>,
    cancels: Cell<usize>,
    /// Streams that are yet to be cancelled. `None` once the connection has ended.
    abandoned: RefCell<Option<Vec<(ResponseFuture, Slot)>>>,
}

#[derive(Clone)]
enum Stage {
    /// The backend has not sent its settings yet.
    Opening,
    Open,
    Failed(BackendError),
}

/// Room for one stream, which is free again when the last clone is dropped.
#[derive(Clone)]
pub(super) struct Slot(Rc<Occupied>);

struct Occupied(Rc<Connection>);

impl Connection {
    pub(super) fn open(upstream: Upstream, connector: Rc<Connector>) -> Rc<Self> {
        let connection = Rc::new(Self {
            sender: RefCell::default(),
            stage: RefCell::new(Stage::Opening),
            progress: Notify::new(),
            streams: Cell::new(0),
            carries_grpc: Cell::new(false),
            asked: Cell::new(false),
            heard: Cell::new(false),
            is_doubted: Cell::new(false),
            cancels: Cell::new(0),
            abandoned: Some(Vec::new()).into(),
        });
        let running = connection.clone();
        tokio::task::spawn_local(async move {
            let failure = running.run(&upstream, &connector).await.err();
            running.retire();
            running.abandoned.take();
            running.settle(Stage::Failed(failure.unwrap_or(BackendError::Unanswered)));
        });
        connection
    }

    pub(super) fn is_opening(&self) -> bool {
        matches!(*self.stage.borrow(), Stage::Opening)
    }

    pub(super) fn is_retired(&self) -> bool {
        !self.is_opening() && self.sender.borrow().is_none()
    }

    /// Waits until an opening connection may have room.
    pub(super) async fn progress(&self) -> Result<(), BackendError> {
        self.progress.notified().await;
        match &*self.stage.borrow() {
            Stage::Failed(failure) => Err(failure.clone()),
            Stage::Opening | Stage::Open => Ok(()),
        }
    }

    pub(super) fn slot(self: &Rc<Self>, is_grpc: bool) -> Option<Slot> {
        let most = match self.sender.borrow().as_ref()?.current_max_send_streams() {
            UNSTATED => 1,
            stated => stated.min(MOST_STREAMS),
        };
        (self.streams.get() < most && !self.is_doubted.get()).then(|| {
            self.streams.update(|streams| streams + 1);
            self.carries_grpc.update(|before| before || is_grpc);
            Slot(Rc::new(Occupied(self.clone())))
        })
    }

    /// Returns how many came before.
    pub(super) fn count_cancel(&self) -> usize {
        let earlier = self.cancels.replace(self.cancels.get() + 1);
        if earlier >= MOST_CANCELS {
            self.retire();
        }
        earlier
    }

    /// It closes once its streams have ended.
    fn retire(&self) {
        self.sender.take();
    }

    fn settle(&self, stage: Stage) {
        if self.is_opening() {
            self.stage.replace(stage);
            self.progress.notify_waiters();
        }
    }

    async fn run(&self, upstream: &Upstream, connector: &Connector) -> Result<(), BackendError> {
        let (socket, mut memory) = connector.open(upstream, b"h2").await?;
        memory.set(memory.bytes() + memory::HTTP2);
        let (socket, outlet) = gather(socket, connector.memory);
        let handshake = Builder::new()
            .enable_push(false)
            .initial_max_send_streams(UNSTATED)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_send_buffer_size(SEND_BUFFER)
            // HTTP/2 counts 32 bytes more for each header.
            .max_header_list_size((HEAD_BYTES + 32 * HEADERS) as u32)
            // However many calls clients cancel, the others keep their connection.
            .max_concurrent_reset_streams(10 * MOST_STREAMS)
            .max_local_error_reset_streams(None)
            .handshake(socket);
        let (sender, mut connection) =
            handshake.await.map_err(|error| BackendError::from(&error))?;
        let pings = connection.ping_pong().ok_or(BackendError::Unanswered)?;
        self.sender.replace(Some(sender));
        self.progress.notify_waiters();

        let driving = poll_fn(|cx| {
            let ended = Pin::new(&mut connection).poll(cx);
            if ended.is_pending()
                && let Poll::Ready(error) = outlet.poll_failure(cx)
            {
                return Poll::Ready(Err(BackendError::Http2(error.to_string())));
            }
            if self.is_opening() && ended.is_pending() {
                match connection.max_concurrent_send_streams() {
                    UNSTATED => {}
                    0 => {
                        return Poll::Ready(Err(BackendError::Http2("it allows no stream".into())));
                    }
                    _ => self.settle(Stage::Open),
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

    /// Also retires the connection once it is old, and cancels the streams that wait for that.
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
            if self.is_opening() && now - opened >= CONNECT_TIMEOUT || now - last_busy >= OVERTIME {
                return;
            }
            if self.heard.take() {
                pings = Pings::new(now);
            }
            if self.asked.take() {
                pings.asked(now);
            }
            if now - opened >= MAX_AGE || pings.are_used_up(is_grpc) {
                self.retire();
            }
            if self.streams.get() > 0 && pings.is_due(now, is_grpc) {
                if !self.answers_ping(&mut ping_pong).await {
                    return;
                }
                pings.answered(Instant::now());
            }
        }
    }

    async fn answers_ping(&self, pings: &mut PingPong) -> bool {
        let mut pong = std::pin::pin!(pings.ping(Ping::opaque()));
        let mut waited = Duration::ZERO;
        while waited < PING_TIMEOUT {
            if tokio::time::timeout(TICK, &mut pong).await.is_ok() {
                self.is_doubted.set(false);
                return true;
            }
            // Data shows as well that it lives, and the answer to the PING may be behind it.
            self.is_doubted.set(!self.heard.take());
            waited = if self.is_doubted.get() { waited + TICK } else { Duration::ZERO };
        }
        false
    }
}

impl Slot {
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
        connection.asked.set(true);
        // A handle of its own, since one whose last stream is still queued takes no other.
        let mut sender = connection.sender.borrow().clone().ok_or(BackendError::Unprocessed)?;
        sender.send_request(request, has_no_body).map_err(|error| {
            // Any other error is the request's own.
            if !error.is_io() && !error.is_go_away() {
                return BackendError::from(&error);
            }
            connection.retire();
            BackendError::Unprocessed
        })
    }

    pub(super) fn heard(&self) {
        self.0.0.heard.set(true);
    }

    /// Cancels a stream whose answer has not begun, now or soon.
    pub(super) fn abandon(&self, answer: ResponseFuture) {
        let connection = &self.0.0;
        let earlier = connection.count_cancel();
        if let Some(later) =
            connection.abandoned.borrow_mut().as_mut().filter(|_| earlier >= PROMPT_CANCELS)
        {
            later.push((answer, self.clone()));
        }
    }

    pub(super) fn failed(&self, error: &h2::Error) -> BackendError {
        let failure = BackendError::from(error);
        if !error.is_reset() || matches!(failure, BackendError::Unprocessed) {
            self.0.0.retire();
        }
        failure
    }
}

impl Drop for Occupied {
    fn drop(&mut self) {
        self.0.streams.update(|streams| streams - 1);
    }
}
