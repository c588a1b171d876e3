//! Types that were released with a shape that cannot grow, kept for the programs that use them.
//!
//! Each only converts to and from its successor, and lacks whatever the successor has gained.

pub(crate) mod entries;
mod macros;
pub(crate) mod policy;
pub(crate) mod run;
