//! The result of charging a call to its limits.

#[non_exhaustive]
pub struct Receipt {
    /// False if some limit had no room, in which case no limit was charged.
    pub charged: bool,
    /// One item for each charge.
    pub usage: Vec<Usage>,
}

#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Usage {
    pub used: u64,
    /// Milliseconds until the window ends, or until a sliding window's oldest call expires.
    pub left: Option<i64>,
    pub verdict: Verdict,
    /// Which of the counter's windows was charged, and when.
    pub(crate) window: u64,
    pub(crate) time: i64,
}

/// Whether a limit had room for a call.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    Fits,
    UsedUp,
    /// There would be room, but for what calls in progress hold.
    Held,
}
