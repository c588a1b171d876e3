use std::cell::RefCell;

use super::context::SpanContext;
use super::exporter::SpanSink;
use super::otlp;
use super::span::Span;

const BATCH_BYTES: usize = 32 * 1024;

/// One worker's spans that have ended.
pub(crate) struct Tracer {
    /// With their number.
    batch: RefCell<(Vec<u8>, u64)>,
    sink: SpanSink,
}

impl Tracer {
    pub(crate) fn new(sink: SpanSink) -> Self {
        Self { batch: RefCell::default(), sink }
    }

    /// Chance decides, and not the trace's id, which a caller could choose.
    pub(crate) fn samples(&self, trusted_parent: Option<SpanContext>) -> bool {
        let sampler = self.sink.sampler;
        match trusted_parent.filter(|_| sampler.follows_parent) {
            Some(parent) => parent.is_sampled(),
            None => rand::random::<f64>() < sampler.ratio,
        }
    }

    /// `error` is the kind of error that has ended the span, if one has.
    pub(crate) fn end(&self, span: &mut Span, name: &str, error: Option<&str>) {
        let mut batch = self.batch.borrow_mut();
        otlp::add_span(&mut batch.0, span.end(name, error));
        batch.1 += 1;
        if batch.0.len() >= BATCH_BYTES {
            drop(batch);
            self.flush();
        }
    }

    pub(crate) fn flush(&self) {
        let (spans, count) = &mut *self.batch.borrow_mut();
        if *count > 0 {
            self.sink.send(spans, std::mem::take(count));
            spans.clear();
        }
    }
}

impl Drop for Tracer {
    fn drop(&mut self) {
        self.flush();
    }
}
