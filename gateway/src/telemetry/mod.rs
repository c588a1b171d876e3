//! Metrics and the access log. Neither ever holds a key, or makes a call wait.

mod access_log;
mod export;
mod metrics;
mod record;

pub(crate) use self::access_log::{AccessLog, LogSink};
pub(crate) use self::metrics::{ApiMetrics, CallMetrics, Metrics};
pub(crate) use self::record::Record;
