//! A request's body that can be sent again from its start, if the backend refuses the request
//! unprocessed. That happens to the requests in flight whenever a backend retires a connection.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http_body::{Body, Frame};

use crate::body::{AnyBody, BodyError, PolledFrame};
use crate::memory::{Budget, Priority, Reservation};

/// HTTP/2's default window. No more can be sent before the backend reads, unless it has a larger
/// window.
const MAX_RECORDED: usize = 64 * 1024;
/// A body of up to this size is recorded even while memory is scarce.
const ALWAYS_RECORDED: usize = 4 * 1024;

pub(super) struct Replay {
    shared: Rc<RefCell<Shared>>,
    /// The data that earlier readers have read, which this reader returns first.
    earlier: Bytes,
}

struct Shared {
    body: AnyBody,
    has_ended: bool,
    /// All the data read so far. `None` once the body can no longer be replayed.
    recording: Option<(Vec<u8>, Reservation)>,
}

impl Replay {
    pub(super) fn new(body: AnyBody, memory: &'static Budget) -> Self {
        let shared =
            Shared { body, has_ended: false, recording: Some((Vec::new(), memory.count(0))) };
        Self { shared: Rc::new(RefCell::new(shared)), earlier: Bytes::new() }
    }

    /// Whether a new reader would get the body from its start.
    pub(super) fn can_replay(&self) -> bool {
        self.shared.borrow().recording.is_some()
    }

    pub(super) fn reader(&self) -> Self {
        let earlier = self.shared.borrow().recording.as_ref().map(|(read, _)| read.clone());
        Self { shared: self.shared.clone(), earlier: earlier.unwrap_or_default().into() }
    }

    pub(super) fn stop_recording(&self) {
        self.shared.borrow_mut().recording = None;
    }
}

impl Body for Replay {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        if !self.earlier.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.earlier)))));
        }
        let Shared { body, has_ended, recording } = &mut *self.shared.borrow_mut();
        let next = if *has_ended { None } else { ready!(body.as_mut().poll_frame(cx)) };
        *has_ended = next.is_none();
        if let Some((next, (read, memory))) = next.as_ref().zip(recording.as_mut()) {
            let data = next.as_ref().ok().and_then(Frame::data_ref).filter(|data| {
                let length = read.len() + data.len();
                length <= MAX_RECORDED
                    && memory.grow_to(
                        2 * length,
                        if length <= ALWAYS_RECORDED { Priority::Call } else { Priority::Optional },
                    )
            });
            match data {
                Some(data) => read.extend_from_slice(data),
                None => *recording = None,
            }
        }
        Poll::Ready(next)
    }

    fn is_end_stream(&self) -> bool {
        self.earlier.is_empty() && self.shared.borrow().body.is_end_stream()
    }
}
