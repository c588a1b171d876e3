//! Traces, sent by OTLP over HTTP. A worker encodes each `span` as it ends and collects them in its
//! `tracer`. One task for the whole gateway, the `exporter`, posts them.

mod context;
mod exporter;
mod otlp;
mod settings;
mod span;
mod tracer;

pub(crate) use self::context::{SpanContext, TRACEPARENT};
pub(crate) use self::exporter::{SpanExporter, SpanSink};
pub(crate) use self::settings::TraceSettings;
pub(crate) use self::span::{Span, SpanKind};
pub(crate) use self::tracer::Tracer;
