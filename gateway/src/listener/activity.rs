//! A connection's timeouts. Calls and reads only set flags, which a watchdog samples each second,
//! so no timer is set or cleared for a call.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::Limits;
use crate::crypto::Socket;

#[derive(Default)]
pub(crate) struct Activity {
    started: Cell<u64>,
    ended: Cell<u64>,
    /// Bytes have come in since a call last started or ended.
    unanswered: Cell<bool>,
    moved: Cell<bool>,
    head_overdue: Cell<bool>,
    closing: Cell<bool>,
}

/// Held from a request's head to its answer's end.
pub(crate) struct OpenCall(Rc<Activity>);

impl Activity {
    pub(crate) fn open_call(self: &Rc<Self>) -> OpenCall {
        self.count(&self.started);
        OpenCall(self.clone())
    }

    pub(super) fn is_head_overdue(&self) -> bool {
        self.head_overdue.get()
    }

    /// Asks the connection to take no more calls.
    pub(super) fn close(&self) {
        self.closing.set(true);
    }

    pub(super) fn is_closing(&self) -> bool {
        self.closing.get()
    }

    fn count(&self, calls: &Cell<u64>) {
        calls.update(|calls| calls + 1);
        self.unanswered.set(false);
    }
}

impl Drop for OpenCall {
    fn drop(&mut self) {
        self.0.count(&self.0.ended);
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Lapse {
    /// A request's head is taking too long.
    Head,
    /// It has had no call for a while.
    Idle,
    /// Nothing moves, and waiting for it to close would be in vain.
    Dead,
}

pub(super) struct Watchdog<'a> {
    activity: &'a Activity,
    limits: &'a Limits,
    http2: bool,
    ended: u64,
    last_call: Instant,
    last_move: Instant,
    head_since: Option<Instant>,
}

impl<'a> Watchdog<'a> {
    pub(super) const PERIOD: Duration = Duration::from_secs(1);

    pub(super) fn new(activity: &'a Activity, limits: &'a Limits, http2: bool) -> Self {
        let now = Instant::now();
        Self {
            activity,
            limits,
            http2,
            ended: 0,
            last_call: now,
            last_move: now,
            head_since: Some(now),
        }
    }

    pub(super) fn sample(&mut self, now: Instant) -> Option<Lapse> {
        let Activity { started, ended, unanswered, moved, head_overdue, .. } = self.activity;
        if moved.take() {
            self.last_move = now;
        }
        let ended = ended.get();
        let is_open = started.get() > ended;
        if std::mem::replace(&mut self.ended, ended) != ended || is_open {
            (self.last_call, self.head_since) = (now, None);
        } else if unanswered.get() && !self.http2 {
            self.head_since.get_or_insert(now);
        }
        let Limits { header_timeout, idle_timeout, stream_idle_timeout, .. } = *self.limits;
        let still = now - self.last_move;
        if is_open {
            return (still >= stream_idle_timeout).then_some(Lapse::Dead);
        }
        if self.head_since.is_some_and(|since| now - since >= header_timeout) {
            let told = head_overdue.replace(true);
            return Some(if told || self.http2 { Lapse::Dead } else { Lapse::Head });
        }
        match now - self.last_call {
            idle if idle >= 2 * idle_timeout && (self.http2 || still >= idle_timeout) => {
                Some(Lapse::Dead)
            }
            idle => (idle >= idle_timeout).then_some(Lapse::Idle),
        }
    }
}

/// A client's socket.
pub(super) struct Watched {
    pub socket: Socket,
    pub activity: Rc<Activity>,
}

impl Watched {
    pub(super) fn reset_on_close(&self) {
        let tcp = match &self.socket {
            Socket::Left(plain) => plain,
            Socket::Right(secured) => secured.get_ref().0,
        };
        tcp.set_zero_linger().ok();
    }

    fn note<R>(&self, poll: Poll<R>) -> Poll<R> {
        if poll.is_ready() {
            self.activity.moved.set(true);
        }
        poll
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.socket).poll_read(cx, buf);
        if poll.is_ready() {
            self.activity.unanswered.set(true);
        }
        self.note(poll)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write(cx, buf);
        self.note(poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.socket).poll_write_vectored(cx, bufs);
        self.note(poll)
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
