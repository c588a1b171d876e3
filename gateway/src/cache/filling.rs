//! A backend's body on its way into the cache and to one client.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use tokio::time::{sleep, timeout};

use super::look_up::Fill;
use super::stored::Head;
use crate::backend::BackendBody;
use crate::body::{BodyError, PIECE_BYTES, PolledFrame};
use crate::memory::{KeptBytes, Priority};

/// For this long the body is read at the backend's pace, so that a slow client holds up no other.
const READ_AHEAD: Duration = Duration::from_secs(1);
/// How much longer other calls wait for a body that has not ended by then.
const PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct Filling {
    /// `None` once it has ended.
    source: Option<BackendBody>,
    /// Empty once the body has been stored, or cannot be.
    fill: Rc<RefCell<Option<(Fill, Head)>>>,
    kept: KeptBytes,
    /// How much of `kept` the client has, and what comes after it and could not be kept.
    sent: usize,
    unkept: Option<Result<Frame<Bytes>, BodyError>>,
    is_stored: bool,
}

impl Filling {
    pub(crate) fn new(source: BackendBody, kept: KeptBytes, fill: Fill, head: Head) -> Self {
        let fill = Rc::new(RefCell::new(Some((fill, head))));
        Self { source: Some(source), fill, kept, sent: 0, unkept: None, is_stored: false }
    }

    /// Returns whether the body has been stored by now.
    pub(crate) async fn read_ahead(&mut self) -> bool {
        let reading = poll_fn(|cx| {
            while self.is_filling() {
                ready!(self.poll_source(cx));
            }
            Poll::Ready(())
        });
        if timeout(READ_AHEAD, reading).await.is_err() {
            let fill = Rc::downgrade(&self.fill);
            tokio::task::spawn_local(async move {
                sleep(PATIENCE).await;
                if let Some(fill) = fill.upgrade() {
                    fill.borrow_mut().iter_mut().for_each(|(fill, _)| fill.mark_unstorable());
                }
            });
        }
        self.is_stored
    }

    fn is_filling(&self) -> bool {
        self.fill.borrow().is_some()
    }

    fn unsent(&self) -> &[u8] {
        &self.kept.as_slice()[self.sent..]
    }

    /// Moves one frame from the source into `kept` or `unkept`.
    fn poll_source(&mut self, cx: &mut Context) -> Poll<()> {
        let Some(source) = &mut self.source else { return Poll::Ready(()) };
        let next = ready!(Pin::new(&mut *source).poll_frame(cx));
        if next.as_ref().is_none_or(|frame| frame.is_ok() && source.is_end_stream()) {
            self.source = None;
        }
        let data = next.as_ref().and_then(|frame| frame.as_ref().ok()?.data_ref());
        let is_kept =
            self.is_filling() && data.is_some_and(|data| self.kept.push(data, Priority::Optional));
        self.unkept = next.filter(|_| !is_kept);
        if (self.unkept.is_some() || self.source.is_none())
            && let Some((mut fill, head)) = self.fill.take()
        {
            self.is_stored = self.unkept.is_none();
            match &self.unkept {
                None => fill.store(head, self.kept.as_slice()),
                Some(Ok(_)) => fill.mark_unstorable(),
                // One of the calls that wait tries next.
                Some(Err(_)) => {}
            }
        }
        Poll::Ready(())
    }
}

impl Body for Filling {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        while self.unsent().is_empty() && self.unkept.is_none() && self.source.is_some() {
            ready!(self.poll_source(cx));
        }
        if self.unsent().is_empty() {
            self.kept.clear();
            self.sent = 0;
            return Poll::Ready(self.unkept.take());
        }
        let piece = Bytes::copy_from_slice(&self.unsent()[..self.unsent().len().min(PIECE_BYTES)]);
        self.sent += piece.len();
        Poll::Ready(Some(Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.unsent().is_empty() && self.unkept.is_none() && self.source.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        let unkept = match &self.unkept {
            None => Some(0),
            Some(frame) => frame.as_ref().ok().and_then(Frame::data_ref).map(Bytes::len),
        };
        let held = unkept.map(|unkept| (unkept + self.unsent().len()) as u64);
        let rest = self.source.as_ref().map_or(Some(0), |source| source.size_hint().exact());
        let all = held.zip(rest).map(|(held, rest)| rest.saturating_add(held));
        all.map(SizeHint::with_exact).unwrap_or_default()
    }
}
