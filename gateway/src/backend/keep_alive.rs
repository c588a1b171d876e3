//! Whether an HTTP/1.1 backend really keeps its connections open.
//!
//! Some backends close after each response without sending `Connection: close`. A request that
//! races with such a close looks the same as a request that was read and lost. So a request that is
//! not safe to send twice reuses a connection only once the backend has been seen to keep it open.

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
    pub(super) fn behaviour(&self) -> KeepAliveBehaviour {
        [KeepAliveBehaviour::Unknown, KeepAliveBehaviour::Keeps, KeepAliveBehaviour::Closes]
            [usize::from(self.0.load(Relaxed))]
    }

    pub(super) fn note(&self, behaviour: KeepAliveBehaviour) {
        if behaviour != self.behaviour() {
            self.0.store(behaviour as u8, Relaxed);
        }
    }
}
