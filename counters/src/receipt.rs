//! The result of charging a call to its limits. Times are in milliseconds.

pub(crate) use keygate_policy::{Charge, Counter, Subject};

pub struct Receipt {
    /// False if some limit was used up, in which case no limit was charged.
    pub charged: bool,
    /// One item for each charge.
    pub usage: Vec<Usage>,
}

#[derive(Clone, Copy)]
pub struct Usage {
    pub used: u64,
    pub left: Option<i64>,
}

/// A change to one counter in Redis: raise it to `at_least`, and then add `calls`.
pub(crate) struct Adjustment {
    pub counter: Counter,
    pub at_least: u64,
    pub calls: i64,
    pub period: Option<i64>,
    /// How long the window lasts, if Redis has to open a new one.
    pub left: Option<i64>,
    pub is_sliding: bool,
}

impl Adjustment {
    pub(crate) fn of(charge: &Charge, calls: i64) -> Self {
        let Charge { counter, period, left, is_sliding, .. } = charge.clone();
        Self { counter, at_least: 0, calls, period, left, is_sliding }
    }
}

pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}
