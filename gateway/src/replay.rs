//! A request's body that can be sent again from its start. It is copied while it streams, so the
//! first attempt waits for nothing.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use crate::body::{AnyBody, BodyError, PIECE_BYTES, PolledFrame};
use crate::memory::{Budget, KeptBytes, Priority};

/// A body of up to this size is recorded even while memory is scarce.
const ALWAYS_RECORDED: usize = 4 * 1024;

/// Recording stops when this is dropped.
pub(crate) struct Replay(Rc<RefCell<Shared>>);

/// Only the newest reader gets data. An earlier attempt may still be sending in the background.
pub(crate) struct Reader {
    shared: Rc<RefCell<Shared>>,
    number: u32,
}

struct Shared {
    /// Dropped at its end, since only then does a listener watch for a client that hangs up.
    body: Option<AnyBody>,
    recorded: KeptBytes,
    /// Whether `recorded` has all that has been read of `body`.
    is_whole: bool,
    /// The newest reader's number, and how much of `recorded` it has returned.
    reader: u32,
    position: usize,
}

impl Replay {
    /// A body that is longer than `limit` can be replayed only while none of it has been read.
    pub(crate) fn new(body: AnyBody, limit: usize, memory: &'static Budget) -> Self {
        let limit = if body.size_hint().lower() <= limit as u64 { limit } else { 0 };
        let (body, recorded) = (Some(body), KeptBytes::new(limit, memory));
        Self(Rc::new(Shared { body, recorded, is_whole: true, reader: 0, position: 0 }.into()))
    }

    /// Ends the earlier readers. Returns whether a new reader would get the body from its start.
    pub(crate) fn rewind(&self) -> bool {
        let shared = &mut *self.0.borrow_mut();
        if shared.is_whole {
            (shared.reader, shared.position) = (shared.reader + 1, 0);
        }
        shared.is_whole
    }

    pub(crate) fn can_rewind(&self) -> bool {
        self.0.borrow().is_whole
    }

    pub(crate) fn reader(&self) -> Reader {
        Reader { shared: self.0.clone(), number: self.0.borrow().reader }
    }
}

impl Drop for Replay {
    fn drop(&mut self) {
        let shared = &mut *self.0.borrow_mut();
        shared.is_whole = false;
        shared.free_if_done();
    }
}

impl Shared {
    fn unsent(&self) -> &[u8] {
        &self.recorded.as_slice()[self.position..]
    }

    fn free_if_done(&mut self) {
        if !self.is_whole && self.unsent().is_empty() {
            self.recorded.clear();
            self.position = 0;
        }
    }

    fn poll(&mut self, cx: &mut Context) -> PolledFrame {
        if !self.unsent().is_empty() {
            let piece = &self.unsent()[..self.unsent().len().min(PIECE_BYTES)];
            let piece = Bytes::copy_from_slice(piece);
            self.position += piece.len();
            return Poll::Ready(Some(Ok(Frame::data(piece))));
        }
        let Some(body) = &mut self.body else { return Poll::Ready(None) };
        let next = ready!(body.as_mut().poll_frame(cx));
        if next.as_ref().is_none_or(|frame| frame.is_ok() && body.is_end_stream()) {
            self.body = None;
        }
        if let Some(next) = next.as_ref().filter(|_| self.is_whole) {
            // Trailers and errors are not recorded.
            self.is_whole = next.as_ref().ok().and_then(Frame::data_ref).is_some_and(|data| {
                let is_small = self.position + data.len() <= ALWAYS_RECORDED;
                self.recorded.push(data, if is_small { Priority::Call } else { Priority::Optional })
            });
            self.position = self.recorded.as_slice().len();
        }
        Poll::Ready(next)
    }
}

impl Body for Reader {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        let shared = &mut *self.shared.borrow_mut();
        if shared.reader != self.number {
            return Poll::Ready(Some(Err("a later attempt has the body".into())));
        }
        let polled = shared.poll(cx);
        shared.free_if_done();
        polled
    }

    fn is_end_stream(&self) -> bool {
        let shared = self.shared.borrow();
        shared.reader == self.number
            && shared.unsent().is_empty()
            && shared.body.as_ref().is_none_or(|body| body.is_end_stream())
    }

    fn size_hint(&self) -> SizeHint {
        let shared = self.shared.borrow();
        let rest = shared.body.as_ref().map_or(Some(0), |body| body.size_hint().exact());
        let unsent = shared.unsent().len() as u64;
        rest.map(|rest| SizeHint::with_exact(rest.saturating_add(unsent))).unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use http_body_util::{BodyExt, StreamBody};

    use super::*;

    fn replay(limit: usize, memory: &'static Budget) -> Replay {
        let pieces = ["ab", "cd", "ef"].map(|piece| Ok(Frame::data(Bytes::from(piece))));
        Replay::new(Box::pin(StreamBody::new(futures::stream::iter(pieces))), limit, memory)
    }

    fn rest(reader: Reader) -> Option<Bytes> {
        Some(reader.collect().now_or_never()?.ok()?.to_bytes())
    }

    #[test]
    fn a_later_reader_gets_the_whole_body_and_an_earlier_one_nothing_more() {
        for read in 0..=4 {
            let memory = Budget::new(1024);
            let replay = replay(6, memory);
            let mut first = replay.reader();
            (0..read).for_each(|_| drop(first.frame().now_or_never()));
            assert!(replay.rewind());
            let second = replay.reader();
            drop(replay);
            assert_eq!([rest(first), rest(second)], [None, Some("abcdef".into())]);
            assert_eq!(memory.used(), 0);
        }
    }

    #[test]
    fn a_body_past_the_limit_or_the_budget_streams_once() {
        for (limit, budget) in [(5, 1024), (6, 0)] {
            let memory = Budget::new(budget);
            let replay = replay(limit, memory);
            assert!(replay.rewind(), "none of it has been read");
            assert_eq!(rest(replay.reader()).unwrap(), "abcdef");
            assert_eq!((replay.rewind(), memory.used()), (false, 0));
        }
    }
}
