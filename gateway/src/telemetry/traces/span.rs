use std::time::{Instant, SystemTime};

use super::context::SpanContext;
use super::otlp;
use crate::buffer::Buffer;

/// Longer text is cut off, since a client chooses some of it.
const LONGEST_TEXT: usize = 512;

// The fields of OTLP's `Span`.
const TRACE_ID: u32 = 1;
const SPAN_ID: u32 = 2;
const PARENT_ID: u32 = 4;
const NAME: u32 = 5;
const KIND: u32 = 6;
const START: u32 = 7;
const END: u32 = 8;
const ATTRIBUTES: u32 = 9;
const STATUS: u32 = 15;
/// A `Status` whose `code` is `STATUS_CODE_ERROR`.
const ERROR: &[u8] = &[3 << 3, 2];

#[derive(Clone, Copy)]
pub(crate) enum SpanKind {
    Server = 2,
    Client = 3,
}

/// A sampled span that has not ended.
pub(crate) struct Span {
    pub context: SpanContext,
    fields: Buffer,
    /// On the monotonic clock, and in Unix nanoseconds.
    started: (Instant, u64),
}

impl Span {
    pub(crate) fn start(kind: SpanKind, parent: Option<SpanContext>) -> Self {
        let (context, mut fields) = (SpanContext::below(parent), Buffer::take());
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        otlp::bytes(&mut fields, TRACE_ID, &[&context.trace.to_be_bytes()]);
        otlp::bytes(&mut fields, SPAN_ID, &[&context.span.to_be_bytes()]);
        parent
            .iter()
            .for_each(|own| otlp::bytes(&mut fields, PARENT_ID, &[&own.span.to_be_bytes()]));
        otlp::number(&mut fields, KIND, kind as u64);
        otlp::time(&mut fields, START, now);
        Self { context, fields, started: (Instant::now(), now) }
    }

    pub(crate) fn text(&mut self, key: &str, text: &str) {
        let text = &text[..text.floor_char_boundary(LONGEST_TEXT)];
        otlp::text_attribute(&mut self.fields, ATTRIBUTES, key, text);
    }

    pub(crate) fn number(&mut self, key: &str, number: u64) {
        otlp::number_attribute(&mut self.fields, ATTRIBUTES, key, number);
    }

    /// `error` is the kind of error that has ended it, if one has.
    pub(super) fn end(&mut self, name: &str, error: Option<&str>) -> &[u8] {
        if let Some(error) = error {
            self.text("error.type", error);
            otlp::bytes(&mut self.fields, STATUS, &[ERROR]);
        }
        let (instant, time) = self.started;
        otlp::bytes(&mut self.fields, NAME, &[name.as_bytes()]);
        otlp::time(&mut self.fields, END, time + instant.elapsed().as_nanos() as u64);
        &self.fields
    }
}
