use std::sync::atomic::{AtomicBool, AtomicU64};

/// What a gateway's metrics say of Redis.
#[derive(Default)]
#[non_exhaustive]
pub struct RedisStatus {
    pub is_up: AtomicBool,
    /// The limited calls that Redis did not count.
    pub failures: AtomicU64,
}
