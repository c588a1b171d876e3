//! h2 resets a stream whose `:path` has bytes that a URI may not hold, such as the quotes that curl
//! sends in `?filter={"id":1}`. So such a path is percent-encoded before h2 reads it, and the
//! original query is added to the request as a header.
//!
//! That cannot be done for a path that the client also adds to HPACK's dynamic table, whose entries
//! have to keep their sizes. curl and browsers do not add it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use http::Request;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::hpack::{has_rare_code, integer, put_string, string};
use crate::http1::{RawQuery, escaped};

/// The header that carries the original query. A client may send it too, to no effect: a parameter
/// is taken from it only if it encodes to a parameter of the real query.
pub(super) const CARRIER: &str = "x-keygate-raw-query";
pub(super) const PREFACE: usize = 24;
pub(super) const FRAME_HEAD: usize = 9;
const LARGEST_FRAME: usize = 16 * 1024;
pub(super) const HEADERS: u8 = 1;
pub(super) const END_HEADERS: u8 = 0x4;
const PADDED: u8 = 0x8;
const PRIORITY: u8 = 0x20;

/// Moves the original query from the header that [`RawPaths`] added into the request's extensions.
pub(super) fn recover(request: &mut Request<()>) {
    if request.uri().query().is_some()
        && let Some(query) = request.headers_mut().remove(CARRIER)
    {
        request.extensions_mut().insert(RawQuery(Bytes::copy_from_slice(query.as_bytes())));
    }
}

/// Wraps a client's socket from its first byte on, and encodes the paths in the frames that it reads.
pub(super) struct RawPaths<S> {
    socket: S,
    /// How many bytes come before the next frame.
    to_next_frame: usize,
    /// Bytes that were read and not yet given to h2. The first `checked` bytes are ready for h2.
    held: BytesMut,
    checked: usize,
}

impl<S> RawPaths<S> {
    pub(super) fn new(socket: S) -> Self {
        Self { socket, to_next_frame: PREFACE, held: BytesMut::new(), checked: 0 }
    }
}

/// Returns how many of `bytes` can pass unchanged. If the next frame is complete and needs a
/// change, also returns that frame's length and its replacement.
fn scan_frames(bytes: &[u8], to_next_frame: &mut usize) -> (usize, Option<(usize, Vec<u8>)>) {
    let mut at = std::mem::take(to_next_frame);
    while let Some(&[a, b, c, kind, flags, ..]) = bytes.get(at..at + FRAME_HEAD) {
        let length = FRAME_HEAD + u32::from_be_bytes([0, a, b, c]) as usize;
        if kind == HEADERS
            && flags & (END_HEADERS | PADDED) == END_HEADERS
            && length <= LARGEST_FRAME
        {
            match bytes.get(at..at + length).map(with_encoded_path) {
                Some(None) => {}
                changed => return (at, changed.flatten().map(|frame| (length, frame))),
            }
        }
        at += length;
    }
    *to_next_frame = at.saturating_sub(bytes.len());
    (at.min(bytes.len()), None)
}

/// The HEADERS frame with its path encoded. `None` if the frame needs no change, or cannot be changed.
fn with_encoded_path(frame: &[u8]) -> Option<Vec<u8>> {
    let mut rest = frame.get(FRAME_HEAD + if frame[4] & PRIORITY == 0 { 0 } else { 5 }..)?;
    // RFC 7541, section 6. Entries 4 and 5 of the static table have the name `:path`.
    let start = loop {
        let (start, first) = (frame.len() - rest.len(), *rest.first()?);
        let name = match first {
            0x04 | 0x05 | 0x14 | 0x15 => break start,
            0x84 | 0x85 | 0x44 | 0x45 => return None,
            0x80.. | 0x20..0x40 => {
                integer(&mut rest, if first < 0x80 { 0x1f } else { 0x7f })?;
                continue;
            }
            0x40.. => integer(&mut rest, 0x3f)?,
            _ => integer(&mut rest, 0x0f)?,
        };
        (0..1 + usize::from(name == 0)).try_for_each(|_| string(&mut rest).map(drop))?;
    };
    rest = &rest[1..];
    let (is_huffman, written) = string(&mut rest)?;
    let mut path = Vec::new();
    if !is_huffman {
        path.extend(Some(written).filter(|raw| escaped(raw).count() > raw.len())?);
    } else if has_rare_code(written) {
        httlib_huffman::decode(written, &mut path, httlib_huffman::DecoderSpeed::FiveBits).ok()?;
    }
    let encoded =
        (escaped(&path).count() > path.len()).then(|| escaped(&path).collect::<Vec<_>>())?;

    let mut new = frame[..=start].to_vec();
    put_string(&encoded, &mut new);
    new.extend_from_slice(rest);
    if let Some(at) = path.iter().position(|byte| *byte == b'?') {
        new.push(0);
        put_string(CARRIER.as_bytes(), &mut new);
        put_string(&path[at + 1..], &mut new);
    }
    let length = Some(new.len() - FRAME_HEAD).filter(|length| *length <= LARGEST_FRAME)?;
    new[..3].copy_from_slice(&(length as u32).to_be_bytes()[1..]);
    Some(new)
}

impl<S: AsyncRead + Unpin> AsyncRead for RawPaths<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let (Self { socket, to_next_frame, held, checked }, start) =
            (&mut *self, buf.filled().len());
        while *checked == 0 {
            let (passing, changed) = scan_frames(held, to_next_frame);
            *checked = passing;
            if let Some((length, frame)) = changed {
                *held = [&held[..passing], &frame, &held[passing + length..]].concat()[..].into();
                *checked += frame.len();
            }
            if *checked > 0 {
                break;
            }
            ready!(Pin::new(&mut *socket).poll_read(cx, buf))?;
            let read = &buf.filled()[start..];
            // Usually nothing is held back, and all bytes stay in the caller's buffer with no copy.
            let passing = if held.is_empty() { scan_frames(read, to_next_frame).0 } else { 0 };
            let has_ended = read.is_empty();
            held.extend_from_slice(&read[passing..]);
            buf.set_filled(start + passing);
            if passing > 0 || has_ended {
                return Poll::Ready(Ok(()));
            }
        }
        let given = buf.remaining().min(*checked);
        buf.put_slice(&held[..given]);
        held.advance(given);
        *checked -= given;
        if held.is_empty() {
            *held = BytesMut::new();
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for RawPaths<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bufs: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, bufs)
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
