//! Reads a response's usage as its body passes, whole or as a stream.

use bytes::Bytes;

use crate::estimate::TOKEN;
use crate::report::{Count, Report};
use crate::scanner::{Message, Scanner};
use crate::tokens::Tokens;

/// An event that grows past this is no usage chunk, and is passed on before its end.
const MAX_HELD: usize = 16 * 1024;
const DATA: &[u8] = b"data:";

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Shape {
    #[default]
    Unknown,
    Whole,
    Array,
    Events,
}

/// The place in a line of an event stream.
#[derive(Clone, Copy)]
enum Line {
    /// This much of it has matched [`DATA`].
    Start(usize),
    Data,
    Other,
}

#[derive(Default)]
struct Sum {
    report: Report,
    /// Of what the model has written since it last reported its output.
    unreported: u64,
    messages: u64,
    has_error: bool,
    /// The present event has usage and nothing else.
    is_usage_chunk: bool,
}

pub struct Reader {
    shape: Shape,
    line: Line,
    scanner: Scanner,
    sum: Sum,
    hides_usage: bool,
    /// The start of an event that has not ended. No client can act on it yet, so holding it delays nothing.
    held: Vec<u8>,
    /// The length of the present event so far.
    event_bytes: usize,
}

impl Sum {
    fn add(&mut self, Message { report, weight, has_choices, has_error }: Message) {
        self.messages += 1;
        self.has_error |= has_error;
        self.unreported += weight;
        if !report.is_empty() {
            self.report.update(&report);
            self.is_usage_chunk = !has_choices && !has_error;
            self.unreported *= u64::from(report.get(Count::Output).unwrap_or(0) == 0);
        }
    }
}

impl Reader {
    /// With `hides_usage`, the event that has only usage is left out, since the caller has not asked for it.
    pub fn new(hides_usage: bool) -> Self {
        let (shape, scanner, sum, held, event_bytes) = Default::default();
        Self { shape, line: Line::Start(0), scanner, sum, hides_usage, held, event_bytes }
    }

    /// Returns what the caller is to get now.
    pub fn push(&mut self, piece: Bytes) -> Bytes {
        let mut start = 0;
        if self.shape == Shape::Unknown {
            // Past white space and a byte-order mark.
            let Some(first) = piece.iter().position(u8::is_ascii_graphic) else { return piece };
            start = first;
            self.shape = match piece[first] {
                b'{' => Shape::Whole,
                b'[' => Shape::Array,
                _ => Shape::Events,
            };
        }
        if self.shape != Shape::Events {
            self.scan(&piece[start..]);
            return piece;
        }
        // `piece[passed..kept]` is to be passed on after `out`, and the present event starts at `kept`.
        let (mut out, mut passed, mut kept) = (Vec::new(), 0, start);
        while start < piece.len() {
            let end =
                memchr::memchr(b'\n', &piece[start..]).map_or(piece.len(), |at| start + at + 1);
            let ends_event = self.read_line(&piece[start..end]);
            (self.event_bytes, start) = (self.event_bytes + end - start, end);
            let is_passed = !self.hides_usage || self.event_bytes > MAX_HELD;
            if ends_event && self.sum.is_usage_chunk && !is_passed {
                self.held.clear();
                out.extend_from_slice(&piece[passed..kept]);
                (passed, kept) = (end, end);
            } else if ends_event || is_passed {
                out.append(&mut self.held);
                kept = end;
            }
            if ends_event {
                (self.event_bytes, self.sum.is_usage_chunk) = (0, false);
            }
        }
        self.held.extend_from_slice(&piece[kept..]);
        if out.is_empty() {
            return piece.slice(passed..kept);
        }
        out.extend_from_slice(&piece[passed..kept]);
        out.into()
    }

    /// What is still to be passed on at the body's end.
    pub fn finish(&mut self) -> Bytes {
        std::mem::take(&mut self.held).into()
    }

    /// `part` is a line, or a part of one. Returns whether it ends a blank line.
    fn read_line(&mut self, mut part: &[u8]) -> bool {
        let ends_line = part.ends_with(b"\n");
        while let (Line::Start(matched), Some((byte, rest))) = (self.line, part.split_first()) {
            self.line = match (matched, *byte) {
                (0, b'\r') => self.line,
                (0, b'\n') => {
                    self.scanner.restart();
                    return true;
                }
                (_, byte) if byte != DATA[matched] => Line::Other,
                _ if matched + 1 == DATA.len() => Line::Data,
                _ => Line::Start(matched + 1),
            };
            part = rest;
        }
        if matches!(self.line, Line::Data) {
            self.scan(part);
        }
        if ends_line {
            self.line = Line::Start(0);
        }
        false
    }

    fn scan(&mut self, mut json: &[u8]) {
        while let Some(message) = self.scanner.scan(&mut json) {
            self.sum.add(message);
        }
    }

    /// What the call has used so far. `most` has the request's estimate. `None` until a response that
    /// does not stream has all come.
    pub fn tokens(&self, most: &Tokens, is_stream: bool) -> Option<Tokens> {
        let Sum { report, unreported, messages, has_error, .. } = &self.sum;
        match self.shape {
            Shape::Whole if *messages == 0 => return None,
            Shape::Unknown if !is_stream => return None,
            _ => {}
        }
        let unreported = (unreported + self.scanner.message.weight).div_ceil(TOKEN);
        let model = match &self.scanner.model[..] {
            [] => most.model.clone(),
            reported => String::from_utf8_lossy(reported).into(),
        };
        if *has_error && report.is_empty() && unreported == 0 {
            return Some(Tokens { model, ..Tokens::default() });
        }
        let input = report.input().unwrap_or(most.input);
        let tokens = Tokens::estimated(input, report.output(input) + unreported, &model);
        Some(Tokens {
            cached: report.cached(),
            estimated: report.input().is_none() || unreported > 0,
            ..tokens
        })
    }
}
