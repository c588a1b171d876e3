//! A connection's timeouts. Calls and reads only set flags, which a watchdog samples each second,
//! so no timer is set or cleared for a call.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::CancellationToken;

use crate::options::Limits;
use crate::socket::Socket;

/// How long a closing connection with no open call may stay silent before it is dropped.
const CLOSE_GRACE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Activity {
    started: Cell<u64>,
    ended: Cell<u64>,
    /// Part of an HTTP/1 request's head has come.
    head_begun: Cell<bool>,
    made_progress: Cell<bool>,
    head_overdue: Cell<bool>,
    closing: Cell<bool>,
}

/// Held from a request's head to the end of its response.
pub(crate) struct OpenCall(Rc<Activity>);

impl Activity {
    pub(crate) fn open_call(self: &Rc<Self>) -> OpenCall {
        self.started.update(|calls| calls + 1);
        self.head_begun.set(false);
        OpenCall(self.clone())
    }

    pub(crate) fn is_head_overdue(&self) -> bool {
        self.head_overdue.get()
    }

    pub(crate) fn await_head(&self, has_begun: bool) {
        self.head_begun.set(has_begun);
    }

    /// Whether the connection is to take no more calls.
    pub(crate) fn is_closing(&self) -> bool {
        self.closing.get()
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.0.ended.update(|calls| calls + 1);
    }
}

pub(crate) struct Watchdog<'a> {
    activity: &'a Activity,
    limits: &'a Limits,
    /// Cancelled when all connections are to finish their calls and close.
    draining: &'a CancellationToken,
    ended: u64,
    last_call: Instant,
    last_progress: Instant,
    head_since: Option<Instant>,
    closing_since: Option<Instant>,
}

impl<'a> Watchdog<'a> {
    const PERIOD: Duration = Duration::from_secs(1);

    pub(crate) fn new(
        activity: &'a Activity,
        limits: &'a Limits,
        draining: &'a CancellationToken,
    ) -> Self {
        let now = Instant::now();
        Self {
            activity,
            limits,
            draining,
            ended: 0,
            last_call: now,
            last_progress: now,
            head_since: Some(now),
            closing_since: None,
        }
    }

    /// Runs a connection, and polls it again after each check, so that it sees new flags. Returns
    /// `None` if the connection has to be aborted.
    pub(crate) async fn supervise<T>(
        &mut self,
        mut connection: Pin<&mut impl Future<Output = T>>,
    ) -> Option<T> {
        loop {
            match tokio::time::timeout(Self::PERIOD, &mut connection).await {
                Ok(ended) => return Some(ended),
                Err(_) if self.should_abort(Instant::now()) => return None,
                Err(_) => {}
            }
        }
    }

    /// Sets the flags whose timeouts have passed. Returns true if the connection will not close by
    /// itself.
    fn should_abort(&mut self, now: Instant) -> bool {
        let Activity { started, ended, head_begun, made_progress, head_overdue, closing } =
            self.activity;
        let Limits { header_timeout, idle_timeout, stream_idle_timeout, .. } = *self.limits;
        if made_progress.take() {
            self.last_progress = now;
        }
        let ended = ended.get();
        let is_open = started.get() > ended;
        if std::mem::replace(&mut self.ended, ended) != ended || is_open {
            (self.last_call, self.head_since, self.closing_since) = (now, None, None);
        } else if head_begun.get() {
            self.head_since.get_or_insert(now);
        }
        let is_head_late = self.head_since.is_some_and(|since| now - since >= header_timeout);
        if is_head_late && head_begun.get() {
            return head_overdue.replace(true);
        }
        let is_idle = is_head_late || now - self.last_call >= idle_timeout;
        closing.update(|closing| closing || is_idle || self.draining.is_cancelled());

        let silent_for = now - self.last_progress;
        if is_open || !closing.get() {
            return is_open && silent_for >= stream_idle_timeout;
        }
        let closing_for = now - *self.closing_since.get_or_insert(now);
        closing_for.min(silent_for) >= CLOSE_GRACE || closing_for >= idle_timeout.max(CLOSE_GRACE)
    }
}

/// A client's socket, which records each read and write in the connection's [`Activity`].
pub(crate) struct WatchedSocket {
    pub socket: Socket,
    pub activity: Rc<Activity>,
}

impl WatchedSocket {
    pub(crate) fn reset_on_close(&self) {
        let tcp = match &self.socket {
            Socket::Left(plain) => plain,
            Socket::Right(secured) => secured.get_ref().0,
        };
        tcp.set_zero_linger().ok();
    }

    fn note_progress<R>(&self, poll: Poll<R>) -> Poll<R> {
        if poll.is_ready() {
            self.activity.made_progress.set(true);
        }
        poll
    }
}

impl AsyncRead for WatchedSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.socket).poll_read(cx, buf);
        self.note_progress(poll)
    }
}

impl AsyncWrite for WatchedSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write(cx, buf);
        self.note_progress(poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write_vectored(cx, bufs);
        self.note_progress(poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
