//! Limits and usage, counted in this process and in Redis. It serves the `keygate` command and offers
//! no API.
//!
//! With Redis, all replicas share the counters behind `rateLimit` and `quota`. The process also
//! keeps the last count that Redis gave for each. While Redis is away it counts by itself, starting
//! from that count, and it reports those calls when Redis is back.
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
