//! An incoming body. Its frames are taken off the connection at once, whether or not anything reads
//! them. If they stayed with h2, each frame would keep a whole read buffer alive, and many small
//! frames would make h2 close the connection.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use h2::RecvStream;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body::{Body, Frame, SizeHint};
use tokio_util::task::AbortOnDropHandle;

use crate::body::{BodyError, PolledFrame};
use crate::memory::{Budget, Reservation};

const BLOCK_BYTES: usize = 32 * 1024;
/// While memory is short, a body is dropped if none of its buffered data is read for this long.
const SHED_AFTER: Duration = Duration::from_millis(100);
/// How often an idle stream checks whether memory has become short.
const MEMORY_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
#[error("nothing took the stream's data while memory was short")]
pub(crate) struct ShedError;

pub(crate) struct ReceivedBody {
    inbox: Rc<RefCell<Inbox>>,
    /// How much of the `Content-Length` has yet to be read.
    left: Option<u64>,
    _filling: Option<AbortOnDropHandle<()>>,
}

struct Inbox {
    /// `None` once nothing more will come.
    stream: Option<RecvStream>,
    blocks: VecDeque<Vec<u8>>,
    /// What follows the last block: trailers or an error.
    end: Option<Result<HeaderMap, BodyError>>,
    blocks_taken: u64,
    /// The size of the block that was taken last, which its reader may still hold.
    lent: usize,
    memory: Reservation,
    reader: Waker,
}

impl ReceivedBody {
    /// `on_frames` is called whenever more frames have arrived, and is dropped when the last one has.
    pub(crate) fn new(
        stream: RecvStream,
        headers: &HeaderMap,
        budget: &'static Budget,
        on_frames: impl Fn() + 'static,
    ) -> Self {
        let stated = headers.get(CONTENT_LENGTH).and_then(|n| n.to_str().ok()?.parse().ok());
        let left = if stream.is_end_stream() { Some(0) } else { stated };
        let mut inbox = Inbox {
            stream: Some(stream),
            blocks: VecDeque::new(),
            end: None,
            blocks_taken: 0,
            lent: 0,
            memory: budget.count(0),
            reader: Waker::noop().clone(),
        };
        // Most bodies are small, and arrive together with their head.
        let _ = inbox.poll_fill(&mut Context::from_waker(Waker::noop()));
        let needs_task = inbox.stream.is_some() || inbox.blocks.len() > 1;
        let inbox = Rc::new(RefCell::new(inbox));
        let filling = needs_task.then(|| tokio::task::spawn_local(fill(inbox.clone(), on_frames)));
        Self { inbox, left, _filling: filling.map(AbortOnDropHandle::new) }
    }

    /// Whether the sender has finished, though some data may be left to read.
    pub(crate) fn has_arrived(&self) -> bool {
        self.inbox.borrow().stream.is_none()
    }
}

async fn fill(inbox: Rc<RefCell<Inbox>>, on_frames: impl Fn()) {
    let collecting = async {
        let on_frames = on_frames;
        while inbox.borrow().stream.is_some() {
            poll_fn(|cx| inbox.borrow_mut().poll_fill(cx)).await;
            on_frames();
            inbox.borrow().reader.wake_by_ref();
        }
    };
    let guarding = async {
        loop {
            // This is polled after `collecting`, so it sees the data that makes memory short.
            let stalled =
                poll_fn(|_| inbox.borrow().stalled_at().map_or(Poll::Pending, Poll::Ready));
            let Ok(mark) = tokio::time::timeout(MEMORY_CHECK_INTERVAL, stalled).await else {
                continue;
            };
            tokio::time::sleep(SHED_AFTER).await;
            if inbox.borrow().stalled_at() == Some(mark) {
                return inbox.borrow_mut().shed();
            }
        }
    };
    tokio::select! {
        biased;
        () = collecting.then(|()| std::future::pending()) => {}
        () = guarding => {}
    }
}

impl Inbox {
    /// Buffers all frames that have arrived. Pending if there are none.
    fn poll_fill(&mut self, cx: &mut Context) -> Poll<()> {
        ready!(self.poll_one(cx));
        while self.stream.is_some() && self.poll_one(cx).is_ready() {}
        self.count_memory();
        Poll::Ready(())
    }

    fn poll_one(&mut self, cx: &mut Context) -> Poll<()> {
        let Some(stream) = &mut self.stream else { return Poll::Ready(()) };
        let end = match ready!(stream.poll_data(cx)) {
            Some(Ok(data)) => {
                match self.blocks.back_mut() {
                    Some(block) if block.len() + data.len() <= BLOCK_BYTES => {
                        block.extend_from_slice(&data)
                    }
                    _ => self.blocks.extend((!data.is_empty()).then(|| data.to_vec())),
                }
                return Poll::Ready(());
            }
            Some(Err(error)) => Some(Err(error)),
            None => ready!(stream.poll_trailers(cx)).transpose(),
        };
        (self.stream, self.end) = (None, end.map(|end| end.map_err(BodyError::from)));
        Poll::Ready(())
    }

    fn count_memory(&mut self) {
        let waiting: usize = self.blocks.iter().map(Vec::capacity).sum();
        self.memory.set(waiting + self.lent);
    }

    /// The number of blocks that the reader has taken, if memory is short and more blocks are waiting.
    fn stalled_at(&self) -> Option<u64> {
        let is_short = !self.blocks.is_empty() && self.memory.budget().is_short();
        is_short.then_some(self.blocks_taken)
    }

    fn shed(&mut self) {
        (self.stream, self.end) = (None, Some(Err(ShedError.into())));
        self.blocks.clear();
        self.count_memory();
        self.reader.wake_by_ref();
    }
}

impl Body for ReceivedBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context) -> PolledFrame {
        let Self { inbox, left, .. } = &mut *self;
        let inbox = &mut *inbox.borrow_mut();
        let block = inbox.blocks.pop_front();
        inbox.lent = block.as_ref().map_or(0, Vec::capacity);
        inbox.count_memory();
        match (block, &mut inbox.stream) {
            (Some(block), stream) => {
                inbox.blocks_taken += 1;
                *left = left.map(|left| left.saturating_sub(block.len() as u64));
                if let Some(stream) = stream {
                    stream.flow_control().release_capacity(block.len()).ok();
                }
                Poll::Ready(Some(Ok(Frame::data(block.into()))))
            }
            (None, None) => Poll::Ready(inbox.end.take().map(|end| end.map(Frame::trailers))),
            (None, Some(_)) => {
                inbox.reader.clone_from(cx.waker());
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        let inbox = self.inbox.borrow();
        inbox.stream.is_none() && inbox.blocks.is_empty() && inbox.end.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map_or_else(SizeHint::new, SizeHint::with_exact)
    }
}
