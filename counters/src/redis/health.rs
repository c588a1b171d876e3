//! What the log and `keygate_gateway_redis_up` say of Redis, for all workers together.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use redis::RedisError;

use crate::status::RedisStatus;

/// An error that only some calls meet shows for this long, so that it is not logged for each.
const SHOWN: Duration = Duration::from_secs(3);

pub(super) struct Health {
    state: Mutex<State>,
    status: Arc<RedisStatus>,
}

#[derive(Default)]
struct State {
    workers_unconnected: usize,
    last_error: Option<Instant>,
    /// The kinds of error that have been logged since Redis last worked.
    logged: Vec<String>,
}

impl Health {
    pub(super) fn new(status: Arc<RedisStatus>) -> Self {
        Self { state: Mutex::default(), status }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn unconnected(&self) {
        self.state().workers_unconnected += 1;
        self.status.is_up.store(false, Relaxed);
    }

    pub(super) fn connected(&self) {
        self.state().workers_unconnected -= 1;
    }

    pub(super) fn failed(&self, error: &RedisError) {
        if self.note(error.code().unwrap_or(error.category())) {
            match error.code() {
                Some(code) => tracing::warn!(code, %error, "Redis refuses to count calls"),
                None => tracing::warn!(%error, "Redis is away"),
            }
        }
    }

    /// A call has stopped waiting, though Redis may yet answer.
    pub(super) fn late(&self, timeout: Duration) {
        if self.note("late") {
            tracing::warn!(
                "Redis did not count a call within {timeout:?}, so the fallback decided it; \
                 find what slows Redis, or raise --redis-timeout-ms"
            );
        }
    }

    /// Shows a fault in the metric. Returns whether its `kind` has yet to be logged.
    fn note(&self, kind: &str) -> bool {
        let mut state = self.state();
        state.last_error = Some(Instant::now());
        self.status.is_up.store(false, Relaxed);
        let is_new = !state.logged.iter().any(|logged| logged == kind);
        state.logged.extend(is_new.then(|| kind.into()));
        is_new
    }

    pub(super) fn worked(&self) {
        let mut state = self.state();
        if state.workers_unconnected == 0 && state.last_error.is_none_or(|at| at.elapsed() >= SHOWN)
        {
            self.status.is_up.store(true, Relaxed);
            if !std::mem::take(&mut state.logged).is_empty() {
                tracing::info!("Redis counts calls again");
            }
        }
    }
}
