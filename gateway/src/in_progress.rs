//! The calls in progress under each `concurrencyLimit`, in this process.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use keygate_policy::Counter;

/// It has an entry only while that has a call, so the number of calls bounds it.
#[derive(Default)]
pub(crate) struct InProgress(Mutex<HashMap<Counter, u32>>);

/// One call's place, which is free again when this is dropped.
pub(crate) struct Place(Arc<InProgress>, Counter);

impl InProgress {
    fn counts(&self) -> MutexGuard<'_, HashMap<Counter, u32>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `most` is at least 1.
    pub(crate) fn enter(self: &Arc<Self>, counter: Counter, most: u32) -> Option<Place> {
        let mut counts = self.counts();
        let calls =
            Some(counts.entry(counter.clone()).or_default()).filter(|calls| **calls < most)?;
        *calls += 1;
        Some(Place(self.clone(), counter))
    }
}

impl Place {
    /// For a call that meets a second limit: whether that one allows it. `None` if it has another counter.
    pub(crate) fn fits(&self, counter: &Counter, most: u32) -> Option<bool> {
        (self.1 == *counter)
            .then(|| self.0.counts().get(counter).is_none_or(|calls| *calls <= most))
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut counts = self.0.counts();
        let Some(calls) = counts.get_mut(&self.1) else { return };
        *calls -= 1;
        if *calls == 0 {
            counts.remove(&self.1);
        }
    }
}
