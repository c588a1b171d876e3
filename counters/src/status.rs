use std::sync::atomic::{AtomicBool, AtomicU64};

/// The state of Redis, for a gateway's metrics.
#[derive(Default)]
#[non_exhaustive]
pub struct RedisStatus {
    pub is_up: AtomicBool,
    /// The limited calls that Redis did not count.
    pub failures: AtomicU64,
    /// How often this process has found that Redis had lost data.
    pub data_losses: AtomicU64,
}
