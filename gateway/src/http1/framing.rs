//! Finding where a body ends, and reading and writing chunks.

use std::io::Write;

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use http_body::Frame;
use memchr::memchr;

use super::Http1Error;

/// The limit for a chunk's size line with its extensions, and for a trailer.
const MAX_LINE_BYTES: usize = 4096;
const MAX_TRAILERS: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

impl Framing {
    pub(crate) const EMPTY: Self = Self::Length(0);

    /// The framing of a response, if its status or the request's method decides it regardless of
    /// headers.
    pub(super) fn fixed_by(status: StatusCode, method: &Method) -> Option<Self> {
        match status.as_u16() {
            101 => Some(Self::UntilClose),
            100..200 | 204 | 304 => Some(Self::EMPTY),
            _ => (method == Method::HEAD).then_some(Self::EMPTY),
        }
    }

    /// Writes what goes before `length` bytes of data, and returns what goes after them.
    pub(super) fn wrap(
        &mut self,
        length: usize,
        out: &mut Vec<u8>,
    ) -> Result<&'static [u8], Http1Error> {
        match self {
            Self::Length(left) => {
                *left = left.checked_sub(length as u64).ok_or(Http1Error::Malformed)?
            }
            // An empty chunk would end the body.
            Self::Chunked if length > 0 => {
                write!(out, "{length:x}\r\n").ok();
                return Ok(b"\r\n");
            }
            Self::Chunked | Self::UntilClose => {}
        }
        Ok(b"")
    }

    /// Writes the body's end. Only a chunked body can carry trailers.
    pub(super) fn end(
        &mut self,
        trailers: Option<&HeaderMap>,
        out: &mut Vec<u8>,
    ) -> Result<(), Http1Error> {
        match std::mem::replace(self, Self::EMPTY) {
            Self::Length(1..) => return Err(Http1Error::Truncated),
            Self::Length(0) | Self::UntilClose => {}
            Self::Chunked => {
                out.extend_from_slice(b"0\r\n");
                let allowed =
                    trailers.into_iter().flatten().filter(|(name, _)| may_be_trailer(name));
                allowed.for_each(|(name, value)| {
                    field(out, name.as_str().as_bytes(), value.as_bytes())
                });
                out.extend_from_slice(b"\r\n");
            }
        }
        Ok(())
    }
}

/// Writes a header or a trailer.
pub(crate) fn field(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    out.reserve(name.len() + value.len() + 4);
    out.extend_from_slice(name);
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// Whether a field may be a trailer. A receiver that merges trailers into the head must not get a
/// second value for these fields.
fn may_be_trailer(name: &HeaderName) -> bool {
    !matches!(
        name.as_str(),
        "content-length"
            | "transfer-encoding"
            | "trailer"
            | "te"
            | "connection"
            | "host"
            | "authorization"
            | "content-type"
            | "content-encoding"
            | "content-range"
            | "set-cookie"
    )
}

/// What comes next in a body that is being read.
pub(super) enum Decoder {
    Bytes(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers(Box<HeaderMap>),
    /// The message's end is unknown, so nothing after it is read.
    Failed,
}

impl From<Framing> for Decoder {
    fn from(framing: Framing) -> Self {
        match framing {
            Framing::Length(length) => Self::Bytes(length),
            Framing::Chunked => Self::ChunkSize,
            Framing::UntilClose => Self::UntilClose,
        }
    }
}

impl Decoder {
    /// How much of the body is to come, if that is known.
    pub(super) fn left(&self) -> Option<u64> {
        if let Self::Bytes(left) = self { Some(*left) } else { None }
    }

    /// Takes a frame off `unread`. `None` if more bytes are needed, or the body has ended.
    pub(super) fn next(
        &mut self,
        unread: &mut BytesMut,
    ) -> Result<Option<Frame<Bytes>>, Http1Error> {
        self.advance(unread).inspect_err(|_| *self = Self::Failed)
    }

    /// Handles the end of the connection, which is an error unless that is how the body ends.
    pub(super) fn close(&mut self) -> Result<(), Http1Error> {
        let is_whole = matches!(self, Self::UntilClose);
        *self = if is_whole { Self::Bytes(0) } else { Self::Failed };
        is_whole.then_some(()).ok_or(Http1Error::Truncated)
    }

    fn advance(&mut self, unread: &mut BytesMut) -> Result<Option<Frame<Bytes>>, Http1Error> {
        loop {
            match self {
                Self::Failed => return Err(Http1Error::Malformed),
                Self::Chunk(0) => *self = Self::ChunkEnd,
                Self::Bytes(left) | Self::Chunk(left) => return Ok(data(unread, left)),
                Self::UntilClose => return Ok(data(unread, &mut { u64::MAX })),
                Self::ChunkSize | Self::ChunkEnd | Self::Trailers(_) => {
                    let Some(line) = line(unread)? else { return Ok(None) };
                    let (length, trailers) = (line.len(), self.take_line(line)?);
                    unread.advance(length + 2);
                    if trailers.is_some() {
                        return Ok(trailers);
                    }
                }
            }
        }
    }

    /// Returns the trailers, if this is the empty line after them.
    fn take_line(&mut self, line: &[u8]) -> Result<Option<Frame<Bytes>>, Http1Error> {
        match (&mut *self, line) {
            (Self::ChunkSize, _) => {
                *self = match chunk_size(line).ok_or(Http1Error::Malformed)? {
                    0 => Self::Trailers(Box::default()),
                    size => Self::Chunk(size),
                };
            }
            (Self::ChunkEnd, []) => *self = Self::ChunkSize,
            (Self::Trailers(all), []) => {
                let all = std::mem::take(&mut **all);
                *self = Self::Bytes(0);
                return Ok((!all.is_empty()).then(|| Frame::trailers(all)));
            }
            (Self::Trailers(all), _) if all.len() < MAX_TRAILERS => {
                let (name, value) = trailer(line).ok_or(Http1Error::Malformed)?;
                all.append(name, value);
            }
            _ => return Err(Http1Error::Malformed),
        }
        Ok(None)
    }
}

fn data(unread: &mut BytesMut, left: &mut u64) -> Option<Frame<Bytes>> {
    let length = (unread.len() as u64).min(*left);
    *left -= length;
    (length > 0).then(|| Frame::data(unread.split_to(length as usize).freeze()))
}

/// The first line, without its CRLF. A lone CR or LF is refused, since request smuggling relies on it.
fn line(unread: &[u8]) -> Result<Option<&[u8]>, Http1Error> {
    let Some(end) = memchr(b'\n', &unread[..unread.len().min(MAX_LINE_BYTES)]) else {
        return if unread.len() < MAX_LINE_BYTES { Ok(None) } else { Err(Http1Error::Malformed) };
    };
    let is_text = |line: &&[u8]| line.iter().all(|byte| *byte == b'\t' || !byte.is_ascii_control());
    unread[..end].strip_suffix(b"\r").filter(is_text).map(Some).ok_or(Http1Error::Malformed)
}

/// Chunk extensions are dropped.
fn chunk_size(line: &[u8]) -> Option<u64> {
    let digits = line.split(|byte| *byte == b';').next()?.trim_ascii_end();
    let digits = str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?;
    u64::from_str_radix(digits, 16).ok()
}

fn trailer(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(memchr(b':', line)?);
    HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(value[1..].trim_ascii()).ok())
}
