//! Redis's health, for the log and `keygate_gateway_redis_up`.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use redis::RedisError;

use crate::lock::lock;
use crate::status::RedisStatus;

/// Redis counts as down for this long after an error. So an error that only some calls meet is not
/// logged for each call.
const DOWN_AFTER_ERROR: Duration = Duration::from_secs(3);

pub(super) struct Health {
    state: Mutex<State>,
    status: Arc<RedisStatus>,
}

#[derive(Default)]
struct State {
    last_error: Option<Instant>,
    /// The kinds of error that have been logged since Redis last worked.
    logged: Vec<String>,
}

impl Health {
    pub(super) fn new(status: Arc<RedisStatus>) -> Self {
        Self { state: Mutex::default(), status }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub(super) fn lost_data(&self) {
        self.status.is_up.store(false, Relaxed);
        self.status.data_losses.fetch_add(1, Relaxed);
        self.state().logged = vec!["lost".into()];
        tracing::warn!(
            "Redis has lost data, so the fallback decides calls while the pods restore their counts"
        );
    }

    pub(super) fn failed(&self, error: &RedisError) {
        if self.mark_down(error.code().unwrap_or(error.category())) {
            match error.code() {
                Some(code) => tracing::warn!(code, %error, "Redis refuses to count calls"),
                None => tracing::warn!(%error, "Redis is away"),
            }
        }
    }

    /// Records that a call has timed out, though Redis may still count it.
    pub(super) fn timed_out(&self, timeout: Duration) {
        if self.mark_down("late") {
            tracing::warn!(
                "Redis did not count a call within {timeout:?}, so the fallback decided it; \
                 find what slows Redis, or raise --redis-timeout-ms"
            );
        }
    }

    /// Marks Redis as down in the metric. Returns whether this `kind` of error has yet to be logged.
    fn mark_down(&self, kind: &str) -> bool {
        let mut state = self.state();
        state.last_error = Some(Instant::now());
        self.status.is_up.store(false, Relaxed);
        let is_new = !state.logged.iter().any(|logged| logged == kind);
        state.logged.extend(is_new.then(|| kind.into()));
        is_new
    }

    pub(super) fn worked(&self) {
        let mut state = self.state();
        if state.last_error.is_none_or(|at| at.elapsed() >= DOWN_AFTER_ERROR) {
            self.status.is_up.store(true, Relaxed);
            if !std::mem::take(&mut state.logged).is_empty() {
                tracing::info!("Redis counts calls again");
            }
        }
    }
}
