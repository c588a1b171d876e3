//! Limits and usage, counted in this process and in Redis. This crate serves the `keygate` command
//! and offers no API.
//!
//! With Redis, all replicas share the counters behind `rateLimit` and `quota`. The process also
//! keeps the last count that Redis returned for each counter. While Redis is unavailable, the
//! process counts by itself, starting from that count, and reports those calls when Redis is back.
//!
//! `tally` adds up each subscription's calls by day, and `usage` stores and reads those sums.

mod limits;
mod local;
mod options;
mod receipt;
mod redis;
mod status;
mod tally;
mod usage;

pub use limits::{Counters, SharedCounters};
pub use options::Redis;
pub use receipt::{Receipt, Usage};
pub use status::RedisStatus;
pub use tally::{Day, History, Tallies, UsageByWorker};
pub use usage::{Meter, QuotaUse, Recorder, UsageStorage};
