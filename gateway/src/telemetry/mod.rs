//! Metrics, the access log, traces and usage events. None ever holds a key, or makes a call wait.

mod access_log;
mod export;
mod failover;
mod masking;
mod metrics;
mod receiver;
mod tokens;
mod traces;
mod usage_events;

pub(crate) use self::access_log::{AccessLog, Line, LogSink};
pub(crate) use self::export::Exporter;
pub(crate) use self::failover::{BackendMetrics, CacheResult, CallOutOutcome, RetryOutcome};
pub(crate) use self::masking::{mask_keys, masked, without_keys};
pub(crate) use self::metrics::{ApiMetrics, CallMetrics, Metrics, Outcome};
pub(crate) use self::receiver::Receiver;
pub(crate) use self::traces::{
    Span, SpanContext, SpanExporter, SpanKind, SpanSink, TRACEPARENT, TraceSettings, Tracer,
};
pub(crate) use self::usage_events::UsageEvents;
