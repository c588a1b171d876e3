//! `rateLimit` and `quota`, which differ in where their windows start and in how they refuse.
//!
//! Manifests are read as the types in `spec`, and as those in `released` if they need no more. Each
//! becomes one [`Limit`], whose `step` adds a charge to the call for the gateway's counters to take.

mod declared;
mod released;
mod spec;
mod step;

pub use self::declared::{Limit, Renewal};
pub use self::released::{Quota, RateLimit};
pub use self::spec::{CountBy, LimitHeaders, MeteredQuota, MeteredRateLimit, Window};
pub(crate) use self::step::Counted;
