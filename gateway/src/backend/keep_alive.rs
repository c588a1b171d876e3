//! Whether an HTTP/1.1 backend really keeps its connections open.
//!
//! Some close after each answer and do not say so. A request that meets such a close cannot be told
//! from one that was read and lost, so one that is not safe to send twice waits for evidence.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum KeepAliveBehaviour {
    Unknown,
    Keeps,
    Closes,
}

/// What all workers have seen of one backend.
#[derive(Default)]
pub(super) struct KeepAlive(AtomicU8);

impl KeepAlive {
    pub(super) fn habit(&self) -> KeepAliveBehaviour {
        [KeepAliveBehaviour::Unknown, KeepAliveBehaviour::Keeps, KeepAliveBehaviour::Closes]
            [usize::from(self.0.load(Relaxed))]
    }

    pub(super) fn note(&self, habit: KeepAliveBehaviour) {
        if habit != self.habit() {
            self.0.store(habit as u8, Relaxed);
        }
    }
}
