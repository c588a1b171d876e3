//! A socket that carries HTTP/1.1 messages. A body can come in while another goes out, so a
//! [`MessageSocket`] is shared, and is borrowed for one poll at a time.

use std::cell::{Cell, Ref, RefCell};
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use futures::future::poll_immediate;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::io::poll_read_buf;

use super::framing::Decoder;
use super::{Framing, Http1Error, parse};
use crate::body::SendError;
use crate::memory::{Priority, Reservation};

/// The size of the first read. Reads grow whenever they fill the buffer.
const FIRST_READ: usize = 4 * 1024;
const LARGEST_READ: usize = 128 * 1024;
/// A body with this much more to come is read into [`SHARED`].
const LARGE_BODY: u64 = 12 * 1024;
/// Copying this much into one buffer costs less than `writev`.
const SMALL_WRITE: usize = 4 * 1024;

thread_local! {
    /// It is used again once the last piece that was read into it has been sent.
    static SHARED: Cell<Option<BytesMut>> = const { Cell::new(None) };
}

pub(crate) struct MessageSocket<S>(RefCell<State<S>>);

struct State<S> {
    socket: S,
    unread: BytesMut,
    read_size: usize,
    /// The last read has filled the buffer.
    was_filled: bool,
    searched: usize,
    body: Decoder,
    memory: Reservation,
    /// How much of `memory` is for the connection itself.
    baseline_memory: usize,
}

impl<S: AsyncRead + Unpin> State<S> {
    /// Reads more bytes. Returns false if the peer has closed the connection.
    fn poll_fill(&mut self, cx: &mut Context) -> Poll<io::Result<bool>> {
        let spare = |unread: &BytesMut| unread.capacity() - unread.len();
        if !self.unread.try_reclaim(self.read_size) && spare(&self.unread) < self.read_size / 4 {
            self.unread.reserve(self.read_size);
        }
        let read = ready!(poll_read_buf(Pin::new(&mut self.socket), cx, &mut self.unread))?;
        self.was_filled = spare(&self.unread) == 0;
        Poll::Ready(Ok(read > 0))
    }

    /// Like [`poll_fill`](Self::poll_fill), for the rest of a message that has begun.
    fn poll_more(&mut self, cx: &mut Context) -> Poll<io::Result<bool>> {
        let larger = (4 * self.read_size).min(LARGEST_READ);
        if std::mem::take(&mut self.was_filled) && self.reserve(larger, Priority::Optional) {
            self.read_size = larger;
        }
        self.poll_fill(cx)
    }

    /// What is unread of a large body, and all that has arrived since, as one piece. It lies in the
    /// thread's buffer, which unlike a connection's own is still in the processor's cache. `None` if
    /// nothing more can be read now.
    fn read_large(&mut self, cx: &mut Context) -> Option<BytesMut> {
        let lacking = self.body.left()?.saturating_sub(self.unread.len() as u64);
        let is_worth_it = lacking >= LARGE_BODY && self.unread.len() <= FIRST_READ;
        if !is_worth_it || !self.reserve(LARGEST_READ, Priority::Optional) {
            return None;
        }
        let mut piece = SHARED.take().unwrap_or_default();
        if !piece.try_reclaim(LARGEST_READ) {
            piece = BytesMut::with_capacity(LARGEST_READ);
        }
        piece.extend_from_slice(&self.unread);
        let read = poll_read_buf(Pin::new(&mut self.socket), cx, &mut piece);
        let whole = piece.split();
        self.was_filled = false;
        SHARED.set(Some(piece));
        // The usual read finds an error or the end again.
        matches!(read, Poll::Ready(Ok(1..))).then(|| self.unread.clear()).map(|()| whole)
    }

    /// The previous read may still be waiting to be written during the next, so `bytes` counts twice.
    fn reserve(&mut self, bytes: usize, priority: Priority) -> bool {
        self.memory.grow_to(self.baseline_memory + 2 * bytes, priority)
    }
}

impl<S: AsyncRead + Unpin> MessageSocket<S> {
    /// `memory` is for the connection with its first buffer.
    pub(crate) fn new(socket: S, memory: Reservation) -> Self {
        let (unread, body) = (BytesMut::new(), Framing::EMPTY.into());
        let (read_size, baseline_memory) = (FIRST_READ, memory.bytes());
        Self(RefCell::new(State {
            socket,
            unread,
            read_size,
            was_filled: false,
            searched: 0,
            body,
            memory,
            baseline_memory,
        }))
    }

    /// Goes back to the initial buffer size, if a larger buffer is empty.
    pub(crate) fn shrink(&self) {
        let state = &mut *self.0.borrow_mut();
        if state.memory.bytes() > state.baseline_memory && state.unread.is_empty() {
            (state.unread, state.read_size) = (BytesMut::new(), FIRST_READ);
            state.memory.set(state.baseline_memory);
        }
    }

    pub(crate) fn socket(&self) -> Ref<'_, S> {
        Ref::map(self.0.borrow(), |state| &state.socket)
    }

    /// The next head, of `max_bytes` or fewer; `None` if the connection ends before a head begins.
    pub(crate) fn poll_head(
        &self,
        cx: &mut Context,
        max_bytes: usize,
    ) -> Poll<Result<Option<Bytes>, Http1Error>> {
        let state = &mut *self.0.borrow_mut();
        loop {
            if let Some(head) = parse::split(&mut state.unread, &mut state.searched, max_bytes)? {
                return Poll::Ready(Ok(Some(head)));
            }
            let so_far = state.unread.len();
            if so_far >= FIRST_READ && !state.reserve(so_far + FIRST_READ, Priority::Connection) {
                return Poll::Ready(Err(Http1Error::MemoryFull));
            }
            let read = if so_far == 0 { state.poll_fill(cx) } else { state.poll_more(cx) };
            if !ready!(read).unwrap_or(false) {
                let is_between = state.unread.is_empty();
                return Poll::Ready(if is_between { Ok(None) } else { Err(Http1Error::Truncated) });
            }
        }
    }

    pub(crate) fn begin_body(&self, framing: Framing) {
        self.0.borrow_mut().body = framing.into();
    }

    pub(crate) fn poll_body(
        &self,
        cx: &mut Context,
    ) -> Poll<Option<Result<Frame<Bytes>, Http1Error>>> {
        let state = &mut *self.0.borrow_mut();
        loop {
            let frame = match state.read_large(cx) {
                Some(mut piece) => {
                    let frame = state.body.next(&mut piece)?;
                    // The next message may have begun.
                    state.unread.extend_from_slice(&piece);
                    frame
                }
                None => state.body.next(&mut state.unread)?,
            };
            if frame.is_some() || state.body.left() == Some(0) {
                return Poll::Ready(frame.map(Ok));
            }
            if !ready!(state.poll_more(cx)).map_err(|_| Http1Error::Truncated)? {
                state.body.close()?;
            }
        }
    }

    /// How much of the body is to come, if that is known.
    pub(crate) fn body_left(&self) -> Option<u64> {
        self.0.borrow().body.left()
    }

    pub(crate) fn size_hint(&self) -> SizeHint {
        self.body_left().map_or_else(SizeHint::new, SizeHint::with_exact)
    }

    pub(crate) fn unread(&self) -> Ref<'_, [u8]> {
        Ref::map(self.0.borrow(), |state| &state.unread[..])
    }

    pub(crate) fn has_unread(&self) -> bool {
        !self.0.borrow().unread.is_empty()
    }

    /// Pending for as long as the peer is silent. Then true if the peer sent data, and false if it
    /// closed.
    pub(crate) fn poll_peer_activity(&self, cx: &mut Context) -> Poll<bool> {
        if self.has_unread() {
            return Poll::Ready(true);
        }
        self.0.borrow_mut().poll_fill(cx).map(|more| more.unwrap_or(false))
    }
}

impl<S: AsyncWrite + Unpin> MessageSocket<S> {
    /// Sends the head that is in `out`, and then the body.
    pub(crate) async fn send(
        &self,
        out: &mut Vec<u8>,
        body: &mut (impl Body<Data = Bytes> + Unpin),
        mut framing: Framing,
    ) -> Result<(), SendError> {
        while framing != Framing::EMPTY {
            // Frames that are ready go out in one write, and are never held back for a frame that
            // is not.
            let frame = match poll_immediate(body.frame()).await {
                Some(frame) => frame,
                None => {
                    self.flush(out, &[]).await?;
                    body.frame().await
                }
            };
            match frame.transpose().map(|frame| frame.map(Frame::into_data)) {
                Ok(Some(Ok(data))) => {
                    let after = framing.wrap(data.len(), out).map_err(|_| SendError::Body)?;
                    if out.len() + data.len() <= SMALL_WRITE {
                        out.extend_from_slice(&data);
                    } else {
                        self.flush(out, &data).await?;
                    }
                    out.extend_from_slice(after);
                }
                Ok(last) => {
                    let trailers = last.and_then(|frame| frame.err()?.into_trailers().ok());
                    framing.end(trailers.as_ref(), out).map_err(|_| SendError::Body)?;
                }
                Err(_) => return self.flush(out, &[]).await.and(Err(SendError::Body)),
            }
        }
        self.flush(out, &[]).await
    }

    async fn flush(&self, out: &mut Vec<u8>, data: &[u8]) -> Result<(), SendError> {
        self.write(out, data).await.map(|()| out.clear())
    }

    /// Writes `first` and then `second`.
    pub(crate) async fn write(&self, first: &[u8], second: &[u8]) -> Result<(), SendError> {
        let mut left = first.chain(second);
        let writing = poll_fn(|cx| {
            let mut state = self.0.borrow_mut();
            let mut socket = Pin::new(&mut state.socket);
            while left.has_remaining() {
                let written = ready!(match [*left.first_ref(), *left.last_ref()] {
                    [only, []] | [[], only] => socket.as_mut().poll_write(cx, only),
                    both => socket.as_mut().poll_write_vectored(cx, &both.map(IoSlice::new)),
                })?;
                if written == 0 {
                    return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
                }
                left.advance(written);
            }
            socket.poll_flush(cx)
        });
        writing.await.map_err(|_| SendError::Socket)
    }

    /// Tells the peer that nothing more will be sent.
    pub(crate) async fn shut_down(&self) {
        poll_fn(|cx| Pin::new(&mut self.0.borrow_mut().socket).poll_shutdown(cx)).await.ok();
    }
}
