//! Which backend gets each attempt, and whether a failed attempt is followed by another.
//!
//! Every backend that a call can choose is a [`Pool`], most of them with one member. A member is a
//! [`Target`], whose `health` has its breaker. [`Attempts`] takes one request through a pool, within
//! the pool's retry `budget`. Nothing here sends anything.

mod attempts;
mod budget;
mod failure;
mod health;
mod pool;

pub(crate) use self::attempts::{AttemptResult, Attempts};
pub(crate) use self::failure::Failure;
pub(crate) use self::health::HealthByBackend;
pub(crate) use self::pool::{Member, Pool, Target};
