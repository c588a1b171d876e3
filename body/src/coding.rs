//! Undoing a `Content-Encoding`, piece by piece.

use std::cell::RefCell;
use std::io::{self, Read};
use std::rc::Rc;

use bytes::{Buf, Bytes};

use crate::error::BodyError;
use crate::room::{Hold, Room};

/// RFC 9659's bound on zstd's window in HTTP.
const ZSTD_WINDOW_BITS: u32 = 23;
/// What a decoder holds besides its window.
const DECODER_BYTES: usize = 128 * 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Coding {
    /// From the lines of `Content-Encoding`. `None` if the body is not compressed.
    pub fn of<'a>(lines: impl Iterator<Item = &'a [u8]>) -> Result<Option<Self>, BodyError> {
        let names = lines.flat_map(|line| line.split(|byte| *byte == b','));
        let mut found = None;
        for name in names.map(|name| name.trim_ascii().to_ascii_lowercase()) {
            found = match (&name[..], found) {
                (b"" | b"identity", _) => found,
                (b"gzip" | b"x-gzip", None) => Some(Self::Gzip),
                (b"deflate", None) => Some(Self::Deflate),
                (b"br", None) => Some(Self::Brotli),
                (b"zstd", None) => Some(Self::Zstd),
                _ => return Err(BodyError::UnknownCoding),
            };
        }
        Ok(found)
    }

    /// The window that a stream with this first byte may need.
    fn window_bits(self, first: u8) -> Result<u32, BodyError> {
        let bits = |shift: u8| u32::from(first >> shift & 7);
        Ok(match (self, first & 1, bits(1), bits(4)) {
            (Self::Gzip | Self::Deflate, ..) => 15,
            (Self::Zstd, ..) => ZSTD_WINDOW_BITS,
            (Self::Brotli, 0, ..) => 16,
            // This asks for a window of up to 1 GiB, which RFC 7932 does not allow.
            (Self::Brotli, _, 0, 1) => return Err(BodyError::Corrupt),
            (Self::Brotli, _, more, _) => 17 + more,
        })
    }
}

/// The compressed bytes that have come and are unread.
#[derive(Default)]
struct Input {
    data: Bytes,
    has_ended: bool,
}

struct SharedInput(Rc<RefCell<Input>>);

impl Read for SharedInput {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Input { data, has_ended } = &mut *self.0.borrow_mut();
        if data.is_empty() && !*has_ended {
            return Err(io::ErrorKind::WouldBlock.into());
        }
        let length = data.len().min(into.len());
        data.copy_to_slice(&mut into[..length]);
        Ok(length)
    }
}

pub(crate) struct Decoder {
    coding: Coding,
    input: Rc<RefCell<Input>>,
    /// Made at the first byte. A body with none is empty in any coding.
    reader: Option<Box<dyn Read>>,
    hold: Hold,
}

impl Decoder {
    pub(crate) fn new(coding: Coding, room: &Room) -> Self {
        Self { coding, input: Rc::default(), reader: None, hold: room.empty_hold() }
    }

    /// Only after [`read`](Self::read) has asked for more. `None` is the end.
    pub(crate) fn push(&mut self, data: Option<Bytes>) -> Result<(), BodyError> {
        let first = data.as_ref().and_then(|data| data.first().copied());
        self.input.replace(Input { has_ended: data.is_none(), data: data.unwrap_or_default() });
        let Some(first) = first.filter(|_| self.reader.is_none()) else { return Ok(()) };
        self.hold.grow_to(DECODER_BYTES + (1 << self.coding.window_bits(first)?))?;
        let input = SharedInput(self.input.clone());
        self.reader = Some(match self.coding {
            Coding::Gzip => Box::new(flate2::read::MultiGzDecoder::new(input)),
            Coding::Deflate => Box::new(flate2::read::ZlibDecoder::new(input)),
            Coding::Brotli => Box::new(brotli_decompressor::Decompressor::new(input, 8192)),
            Coding::Zstd => {
                let mut reader = zstd::Decoder::new(input).map_err(|_| BodyError::NoMemory)?;
                reader.window_log_max(ZSTD_WINDOW_BITS).map_err(|_| BodyError::NoMemory)?;
                Box::new(reader)
            }
        });
        Ok(())
    }

    /// How many bytes it has written, which is 0 at the end. `None` if it needs more input.
    pub(crate) fn read(&mut self, into: &mut [u8]) -> Result<Option<usize>, BodyError> {
        let Some(reader) = &mut self.reader else {
            return Ok(self.input.borrow().has_ended.then_some(0));
        };
        match reader.read(into) {
            Ok(length) => Ok(Some(length)),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(_) => Err(BodyError::Corrupt),
        }
    }
}
