//! A connection's timeouts. Calls and reads only set flags, which a watchdog samples each second,
//! so no timer is set or cleared for a call.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::OwnedSemaphorePermit;

use crate::Limits;
use crate::call::Refusal;

const SMALL_WRITE: usize = 4096;

/// One thread uses it. It is atomic because hyper wants upgradable connections to be `Send`.
#[derive(Default)]
pub(crate) struct Activity {
    started: AtomicU64,
    ended: AtomicU64,
    /// Bytes have come in since a call last started or ended.
    unanswered: AtomicBool,
    moved: AtomicBool,
    head_overdue: AtomicBool,
}

/// Held from a request's head to its answer's end.
pub(crate) struct OpenCall(Arc<Activity>);

impl Activity {
    pub(crate) fn open_call(self: &Arc<Self>) -> OpenCall {
        self.count(&self.started);
        OpenCall(self.clone())
    }

    /// Whether any bytes have moved since this was last asked.
    pub(crate) fn take_moved(&self) -> bool {
        self.moved.swap(false, Relaxed)
    }

    fn count(&self, calls: &AtomicU64) {
        calls.store(calls.load(Relaxed) + 1, Relaxed);
        self.unanswered.store(false, Relaxed);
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
        let Activity { started, ended, unanswered, head_overdue, .. } = self.activity;
        if self.activity.take_moved() {
            self.last_move = now;
        }
        let ended = ended.load(Relaxed);
        let is_open = started.load(Relaxed) > ended;
        if std::mem::replace(&mut self.ended, ended) != ended || is_open {
            (self.last_call, self.head_since) = (now, None);
        } else if unanswered.load(Relaxed) && !self.http2 {
            self.head_since.get_or_insert(now);
        }
        let Limits { header_timeout, idle_timeout, stream_idle_timeout, .. } = *self.limits;
        let still = now - self.last_move;
        if is_open {
            return (still >= stream_idle_timeout).then_some(Lapse::Dead);
        }
        if self.head_since.is_some_and(|since| now - since >= header_timeout) {
            let told = head_overdue.swap(!self.http2, Relaxed);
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

/// A client's socket. It keeps the connection's slot for as long as it lives, in a tunnel too.
pub(super) struct Watched<T> {
    pub socket: T,
    pub activity: Arc<Activity>,
    pub _slot: OwnedSemaphorePermit,
}

impl<T> Watched<T> {
    fn note<R>(&self, poll: Poll<R>) -> Poll<R> {
        if poll.is_ready() {
            self.activity.moved.store(true, Relaxed);
        }
        poll
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncRead for Watched<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.activity.head_overdue.load(Relaxed) {
            // hyper has no way to answer a request that it has not read. One try is all this gets.
            let _ = Pin::new(&mut self.socket)
                .poll_write(cx, Refusal::SlowHead.on_the_wire().as_bytes());
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let poll = Pin::new(&mut self.socket).poll_read(cx, buf);
        if poll.is_ready() {
            self.activity.unanswered.store(true, Relaxed);
        }
        self.note(poll)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Watched<T> {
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
        // Copying a small answer together costs less than the kernel's way through `writev`.
        let length: usize = bufs.iter().map(|buf| buf.len()).sum();
        if length <= SMALL_WRITE {
            let mut whole = Vec::with_capacity(length);
            bufs.iter().for_each(|buf| whole.extend_from_slice(buf));
            return self.poll_write(cx, &whole);
        }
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
