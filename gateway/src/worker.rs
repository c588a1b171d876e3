//! The state that one thread's calls use without a lock.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use keygate_counters::usage::{Ledger, Tallies};
use keygate_counters::{Counters, SharedCounters};
use keygate_jose::TokenCache;
use tokio::task::spawn_local;

use crate::backend::Backends;
use crate::config::FeedState;
use crate::options::Options;
use crate::telemetry::{AccessLog, LogSink, SpanSink, Tracer};

const FLUSH: Duration = Duration::from_millis(100);

/// What all workers share.
pub(crate) struct Shared {
    pub options: Options,
    pub current: Arc<FeedState>,
    pub counters: SharedCounters,
    pub usage: Arc<Ledger>,
    pub log: Option<LogSink>,
    pub spans: Option<SpanSink>,
    pub client_certificates: ClientCertificates,
}

/// Where callers' certificates come from.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ClientCertificates {
    pub in_handshake: bool,
    /// In a trusted proxy's `Client-Cert`.
    pub in_header: bool,
}

pub(crate) struct Worker {
    pub shared: Arc<Shared>,
    pub backends: Rc<Backends>,
    pub counters: Counters,
    pub token_cache: RefCell<TokenCache>,
    pub tallies: Option<Arc<Tallies>>,
    pub log: Option<AccessLog>,
    pub tracer: Option<Tracer>,
}

impl Worker {
    /// Also starts the worker's background tasks, on this thread.
    pub(crate) fn start(number: usize, shared: Arc<Shared>) -> Rc<Self> {
        let worker = Rc::new(Self {
            backends: Backends::start(&shared.options, shared.current.metrics.memory),
            counters: shared.counters.for_worker(),
            token_cache: RefCell::default(),
            tallies: shared.usage.of_worker(number),
            log: shared.log.clone().map(AccessLog::new),
            tracer: shared.spans.clone().map(Tracer::new),
            shared,
        });
        let flushed = worker.clone();
        spawn_local(async move {
            while flushed.log.is_some() || flushed.tracer.is_some() {
                tokio::time::sleep(FLUSH).await;
                flushed.log.iter().for_each(AccessLog::flush);
                flushed.tracer.iter().for_each(Tracer::flush);
            }
        });
        worker
    }
}
