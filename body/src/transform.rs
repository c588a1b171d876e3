//! Decompressing a body and replacing text in it while it streams, in constant memory.

use bytes::Bytes;

use crate::coding::{Coding, Decoder};
use crate::error::BodyError;
use crate::replace::{PIECE_BYTES, Replacement, Replacer};
use crate::room::{Buffer, Hold, Room};

pub struct Transform {
    decoder: Option<Decoder>,
    /// With no decoder: the piece that has come, or `Some(None)` from the end on.
    input: Option<Option<Bytes>>,
    replacers: Vec<Replacer>,
    /// One piece, and one more for each replacer that has matched and so has copied its input.
    hold: Hold,
}

pub enum Next {
    /// An empty piece means that some work was done, and that others should get a turn.
    Piece(Bytes),
    NeedsInput,
    End,
}

impl Transform {
    pub fn new(
        coding: Option<Coding>,
        replacements: Vec<Replacement>,
        room: &Room,
    ) -> Result<Self, BodyError> {
        Ok(Self {
            hold: room.hold(if replacements.is_empty() { 0 } else { PIECE_BYTES })?,
            decoder: coding.map(|coding| Decoder::new(coding, room)),
            input: None,
            replacers: replacements.into_iter().map(Replacer::new).collect(),
        })
    }

    /// Only after [`Next::NeedsInput`]. `None` is the end.
    pub fn push(&mut self, data: Option<Bytes>) -> Result<(), BodyError> {
        match &mut self.decoder {
            Some(decoder) => decoder.push(data)?,
            None => self.input = Some(data),
        }
        Ok(())
    }

    /// Each call does a bounded amount of work.
    pub fn pull(&mut self) -> Result<Next, BodyError> {
        let next = self.pull_through(self.replacers.len())?;
        let copies = self.replacers.iter().filter(|replacer| replacer.has_matched).count();
        self.hold.grow_to(if copies == 0 { 0 } else { (1 + copies) * PIECE_BYTES })?;
        Ok(next)
    }

    fn pull_through(&mut self, replacers: usize) -> Result<Next, BodyError> {
        let Some(at) = replacers.checked_sub(1) else { return self.decode() };
        if let Some(piece) = self.replacers[at].next() {
            return Ok(Next::Piece(piece));
        }
        if self.replacers[at].has_ended {
            return Ok(Next::End);
        }
        let data = match self.pull_through(at)? {
            Next::NeedsInput => return Ok(Next::NeedsInput),
            Next::Piece(piece) => Some(piece),
            Next::End => None,
        };
        let replacer = &mut self.replacers[at];
        replacer.push(data);
        Ok(match replacer.next() {
            None if replacer.has_ended => Next::End,
            piece => Next::Piece(piece.unwrap_or_default()),
        })
    }

    fn decode(&mut self) -> Result<Next, BodyError> {
        let Some(decoder) = &mut self.decoder else {
            return Ok(match &mut self.input {
                Some(None) => Next::End,
                input => input.take().flatten().map_or(Next::NeedsInput, Next::Piece),
            });
        };
        let mut piece = [0; 16 * 1024];
        Ok(match decoder.read(&mut piece)? {
            None => Next::NeedsInput,
            Some(0) => Next::End,
            Some(length) => Next::Piece(Bytes::copy_from_slice(&piece[..length])),
        })
    }

    /// Takes a whole body through it. It stops as soon as `output` is full, so a bomb costs little.
    pub fn apply(mut self, body: Bytes, mut output: Buffer) -> Result<Bytes, BodyError> {
        let mut input = Some(body);
        loop {
            match self.pull()? {
                Next::Piece(piece) => output.push(piece)?,
                Next::NeedsInput => self.push(input.take())?,
                Next::End => return Ok(output.finish()),
            }
        }
    }
}
