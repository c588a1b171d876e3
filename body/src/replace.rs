//! Replacing text in a stream. The result does not depend on where the pieces are cut.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use memchr::memmem::Finder;

/// A step stops once it has written this much, so that a long `to` cannot blow a piece up.
pub(crate) const PIECE_BYTES: usize = 64 * 1024;

#[derive(Clone)]
pub struct Replacement(Arc<Rule>);

struct Rule {
    from: Finder<'static>,
    to: Box<[u8]>,
    /// `from` is a URL, and does not match the start of a longer host or path segment.
    is_url: bool,
}

impl Replacement {
    /// `None` if `from` is empty.
    pub fn new(from: &str, to: &str) -> Option<Self> {
        Self::with(from, to, false)
    }

    pub fn of_url(from: &str, to: &str) -> Option<Self> {
        Self::with(from, to, true)
    }

    fn with(from: &str, to: &str, is_url: bool) -> Option<Self> {
        let rule = Rule { from: Finder::new(from).into_owned(), to: to.as_bytes().into(), is_url };
        (!from.is_empty()).then(|| Self(Arc::new(rule)))
    }

    /// What it replaces, and what with.
    pub fn texts(&self) -> [&[u8]; 2] {
        [self.0.from.needle(), &self.0.to]
    }
}

pub(crate) struct Replacer {
    rule: Arc<Rule>,
    input: Bytes,
    /// Whether all that is left of `input` may be the start of a match.
    is_waiting: bool,
    pub has_matched: bool,
    pub has_ended: bool,
}

impl Replacer {
    pub(crate) fn new(Replacement(rule): Replacement) -> Self {
        Self { rule, input: Bytes::new(), is_waiting: true, has_matched: false, has_ended: false }
    }

    /// Only while [`next`](Self::next) returns `None`. `None` is the end.
    pub(crate) fn push(&mut self, data: Option<Bytes>) {
        match data {
            None => self.has_ended = true,
            Some(data) if self.input.is_empty() => self.input = data,
            Some(data) => self.input = [&self.input[..], &data].concat().into(),
        }
        self.is_waiting = self.input.is_empty();
    }

    /// `None` once it has returned all that it can. A piece may be empty.
    pub(crate) fn next(&mut self) -> Option<Bytes> {
        if self.is_waiting {
            return None;
        }
        let (Rule { from, to, is_url }, length) = (&*self.rule, self.rule.from.needle().len());
        // The input before `done` is in `output`, and no further match starts before `searched`.
        let (mut output, mut done, mut searched) = (Vec::new(), 0, 0);
        let end = loop {
            if output.len() >= PIECE_BYTES {
                break done;
            }
            let Some(at) = from.find(&self.input[searched..]).map(|at| searched + at) else {
                self.is_waiting = true;
                break self.undecided_from(searched);
            };
            match self.input.get(at + length) {
                None if *is_url && !self.has_ended => {
                    self.is_waiting = true;
                    break at;
                }
                Some(next) if *is_url && continues_url(*next) => searched = at + 1,
                _ => {
                    output.reserve(if done == 0 {
                        self.input.len().min(PIECE_BYTES) + 1024
                    } else {
                        0
                    });
                    output.extend_from_slice(&self.input[done..at]);
                    output.extend_from_slice(to);
                    (done, searched) = (at + length, at + length);
                }
            }
        };
        if done == 0 {
            return Some(self.input.split_to(end));
        }
        output.extend_from_slice(&self.input[done..end]);
        self.input.advance(end);
        self.has_matched = true;
        Some(output.into())
    }

    /// Where the end of the input that may start a match begins, at `searched` or later.
    fn undecided_from(&self, searched: usize) -> usize {
        let (from, length) = (self.rule.from.needle(), self.input.len());
        let mut starts = searched.max(length.saturating_sub(from.len() - 1))..length;
        let start =
            starts.find(|at| self.input[*at] == from[0] && from.starts_with(&self.input[*at..]));
        start.filter(|_| !self.has_ended).unwrap_or(length)
    }
}

fn continues_url(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"-._~%:@".contains(&byte)
}
