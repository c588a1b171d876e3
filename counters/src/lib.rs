//! Limits and usage, counted in this process and in Redis. This crate serves the `keygate` command
//! and offers no API.
//!
//! Each process counts its own calls in the `local` table. With Redis, a counter is the sum of one
//! share for each pod, and `redis` keeps this pod's shares equal to its own counts. `protocol` says
//! why a write for that can be repeated, delayed or lost.
//!
//! `usage` adds up each subscription's calls by day, and stores, reads and exports those sums.

mod clock;
mod limits;
mod local;
mod lock;
mod options;
mod protocol;
mod receipt;
mod redis;
mod status;
pub mod usage;

pub use self::limits::{Counters, SharedCounters};
pub use self::options::Redis;
pub use self::receipt::{Receipt, Usage, Verdict};
pub use self::redis::LinkThread;
pub use self::status::RedisStatus;
pub use self::usage::{Day, History, KeyTag, Meter, QuotaUse, Recorder, SpentQuota, UsageStorage};
