use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(60);

/// Allows `per_minute` uses a minute for each key. Each replica counts by itself.
pub(crate) struct Throttle {
    per_minute: u32,
    window: Mutex<(Instant, HashMap<String, u32>)>,
}

impl Throttle {
    pub(crate) fn new(per_minute: u32) -> Self {
        Self { per_minute, window: Mutex::new((Instant::now(), HashMap::new())) }
    }

    pub(crate) fn admits(&self, key: &str) -> bool {
        let (window_start, uses) = &mut *self.window.lock().unwrap_or_else(PoisonError::into_inner);
        if window_start.elapsed() >= PERIOD {
            (*window_start, *uses) = (Instant::now(), HashMap::new());
        }
        let used = uses.entry(key.into()).or_default();
        *used = used.saturating_add(1);
        *used <= self.per_minute
    }
}
