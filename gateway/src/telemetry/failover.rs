//! What is counted of attempts, breakers, call-outs and the cache.

use std::sync::atomic::{AtomicBool, AtomicU64};

/// One backend of one Api.
#[derive(Default)]
pub(crate) struct BackendMetrics {
    /// Those that went well, and those that failed.
    pub attempts: [AtomicU64; 2],
    pub(super) has_breaker: bool,
    pub is_open: AtomicBool,
    pub trips: AtomicU64,
}

impl BackendMetrics {
    pub(crate) fn new(has_breaker: bool) -> Self {
        Self { has_breaker, ..Self::default() }
    }
}

/// What became of a retry that was wanted.
#[derive(Clone, Copy)]
pub(crate) enum RetryOutcome {
    Sent,
    NoBudget,
    BodyNotKept,
}

#[derive(Clone, Copy)]
pub(crate) enum CallOutOutcome {
    Answered,
    Cached,
    Failed,
    Dropped,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CacheResult {
    Hit,
    /// The call has waited for another call's miss.
    Collapsed,
    Miss,
    Bypass,
}

impl RetryOutcome {
    pub(super) const NAMES: [&str; 3] = ["sent", "no_budget", "body_not_kept"];
}

impl CallOutOutcome {
    pub(super) const NAMES: [&str; 4] = ["answered", "cached", "failed", "dropped"];
}

impl CacheResult {
    pub(super) const NAMES: [&str; 4] = ["hit", "collapsed", "miss", "bypass"];

    pub(crate) fn as_str(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}
