//! h2 writes and flushes each data frame by itself, which costs a system call for every response.
//! So h2's small writes are gathered in a buffer, and go out together once h2 has nothing more to
//! write.

use std::cell::RefCell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::memory::{Budget, Reservation};

/// One TLS record.
const MAX_GATHERED: usize = 16 * 1024;
/// A buffer of up to this size stays with its connection.
const MAX_KEPT_CAPACITY: usize = 4 * 1024;

/// The socket that h2 gets. Flushing it does nothing: its [`Flusher`] sends the gathered bytes.
pub(crate) struct GatheringSocket<S>(Rc<RefCell<State<S>>>);

pub(crate) struct Flusher<S>(Rc<RefCell<State<S>>>);

struct State<S> {
    socket: S,
    gathered: Vec<u8>,
    /// Accounts for the bytes that stay in `gathered` when the peer stops reading.
    memory: Reservation,
}

pub(crate) fn gather<S>(socket: S, budget: &'static Budget) -> (GatheringSocket<S>, Flusher<S>) {
    let state =
        Rc::new(RefCell::new(State { socket, gathered: Vec::new(), memory: budget.count(0) }));
    (GatheringSocket(state.clone()), Flusher(state))
}

impl<S: AsyncWrite + Unpin> Flusher<S> {
    /// Sends the gathered bytes. Poll this after every poll of h2's connection. It is ready only if
    /// the socket has failed.
    pub(crate) fn poll_flush_error(&self, cx: &mut Context) -> Poll<io::Error> {
        ready!(self.0.borrow_mut().poll_send(cx)).map_or_else(Poll::Ready, |()| Poll::Pending)
    }
}

impl<S: AsyncWrite + Unpin> State<S> {
    fn poll_send(&mut self, cx: &mut Context) -> Poll<io::Result<()>> {
        while !self.gathered.is_empty() {
            ready!(self.poll_write_after(cx, [&[], &[]]))?;
        }
        if self.gathered.capacity() > MAX_KEPT_CAPACITY {
            self.gathered = Vec::new();
        }
        self.memory.set(0);
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    /// Makes one write of the gathered bytes followed by `more`. Returns how much of `more` was
    /// written.
    fn poll_write_after(&mut self, cx: &mut Context, more: [&[u8]; 2]) -> Poll<io::Result<usize>> {
        let socket = Pin::new(&mut self.socket);
        let polled = match more {
            [[], []] => socket.poll_write(cx, &self.gathered),
            [a, b] => socket.poll_write_vectored(cx, &[&self.gathered[..], a, b].map(IoSlice::new)),
        };
        if polled.is_pending() {
            self.memory.set(self.gathered.capacity());
        }
        let written = Some(ready!(polled)?).filter(|written| *written > 0);
        let written = written.ok_or(io::ErrorKind::WriteZero)?;
        let own = self.gathered.drain(..written.min(self.gathered.len())).len();
        Poll::Ready(Ok(written - own))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for GatheringSocket<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.borrow_mut().socket).poll_read(cx, buf)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for GatheringSocket<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    /// h2 gives at most two pieces: its own buffer, and one frame's data.
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let mut pieces = bufs.iter().filter(|piece| !piece.is_empty());
        let pieces = [(); 2].map(|()| pieces.next().map_or(&[][..], |piece| piece));
        let (state, length) = (&mut *self.0.borrow_mut(), pieces[0].len() + pieces[1].len());
        while state.gathered.len() + length > MAX_GATHERED {
            if let written @ 1.. = ready!(state.poll_write_after(cx, pieces))? {
                return Poll::Ready(Ok(written));
            }
        }
        pieces.iter().for_each(|piece| state.gathered.extend_from_slice(piece));
        Poll::Ready(Ok(length))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        let state = &mut *self.0.borrow_mut();
        ready!(state.poll_send(cx))?;
        Pin::new(&mut state.socket).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures::executor::block_on;
    use futures::future::join;
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    proptest! {
        #![proptest_config(Config { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

        #[test]
        fn every_byte_arrives_in_order_however_little_the_peer_reads(
            sizes in prop::collection::vec((0..300_usize, 0..20_000_usize), 0..12),
            room in 50..40_000_usize,
        ) {
            let ((near, mut far), budget) = (tokio::io::duplex(room), Budget::new(0));
            let (mut socket, _flusher) = gather(near, budget);
            let sent: Vec<_> = (0..251).cycle().take(sizes.iter().map(|(a, b)| a + b).sum()).collect();
            let writing = async {
                let mut rest = &sent[..];
                for (head, data) in &sizes {
                    let [head, data] = [head, data].map(|size| rest.split_off(..*size).unwrap());
                    socket.write_all_buf(&mut bytes::Buf::chain(head, data)).await.unwrap();
                }
                socket.shutdown().await.unwrap();
            };
            let mut received = Vec::new();
            block_on(join(writing, far.read_to_end(&mut received))).1.unwrap();
            prop_assert!(received == sent && budget.used() == 0);
        }
    }
}
