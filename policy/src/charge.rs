//! What a call owes its limits. Times are in milliseconds.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use keygate_core::Name;

use crate::calendar::Calendar;

/// What one call costs one limit.
#[derive(Clone)]
#[non_exhaustive]
pub struct Charge {
    pub counter: Counter,
    /// How much the limit admits in each window.
    pub allowance: u64,
    pub span: Span,
    pub cost: Cost,
    pub is_quota: bool,
    pub unit: Unit,
    /// The part of `allowance` that only makes up for what this call has already taken of the counter.
    pub leeway: u64,
    /// For a reserve: which of the call's debts says what it costs in the end.
    pub debt: Option<usize>,
    pub headers: Option<Arc<OwnHeaders>>,
}

/// A limit's own names for its allowance, for what is left, and for the wait after a refusal.
pub type OwnHeaders = [Option<http::HeaderName>; 3];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Calls,
    Bytes,
    Tokens,
}

impl Unit {
    pub const ALL: [Self; 3] = [Self::Calls, Self::Bytes, Self::Tokens];

    /// In the singular.
    pub fn noun(self) -> &'static str {
        ["call", "byte", "token"][self as usize]
    }
}

impl Charge {
    /// For a rate limit.
    pub fn new(counter: Counter, allowance: u64, span: Span, cost: Cost) -> Self {
        Self {
            counter,
            allowance,
            span,
            cost,
            is_quota: false,
            unit: Unit::Calls,
            leeway: 0,
            debt: None,
            headers: None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    /// The call is admitted only if all of this fits.
    Known(u64),
    /// The cost is known only when the call ends, and this much is held until then. The call is
    /// admitted if anything is left.
    Reserve(u64),
}

impl Cost {
    pub(crate) fn amount(self) -> u64 {
        let (Self::Known(amount) | Self::Reserve(amount)) = self;
        amount
    }
}

/// Where a limit's windows begin and end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Span {
    Lifetime,
    /// A window begins with the first call after the last window has ended.
    FromFirstCall {
        period: i64,
    },
    /// Windows follow one another without a gap, from `start`.
    Aligned {
        period: i64,
        start: i64,
    },
    Calendar(Calendar),
    /// Each call counts for one period.
    Sliding {
        period: i64,
    },
}

impl Span {
    pub fn period(self) -> Option<i64> {
        match self {
            Self::Lifetime => None,
            Self::Calendar(calendar) => Some(calendar.nominal_length()),
            Self::FromFirstCall { period }
            | Self::Aligned { period, .. }
            | Self::Sliding { period } => Some(period),
        }
    }

    /// How long a window that opens at `now` would last.
    pub fn time_left(self, now: i64) -> Option<i64> {
        match self {
            Self::Aligned { period, start } => {
                Some(period - now.saturating_sub(start).max(0) % period)
            }
            Self::Calendar(calendar) => Some(calendar.end(now) - now),
            _ => self.period(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Counter {
    pub limit: Arc<str>,
    pub subject: Subject,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Subject {
    Subscription(Name),
    /// A tenant, as `namespace/owner`.
    Owner(Name),
    Address(IpAddr),
    /// The object that has the limit, and a digest of what its `key` gave.
    Key(Name, [u8; 16]),
    /// Clients whose address is not known, and callers for whom the pod has no more counters.
    Others,
}

/// The counter's key in Redis.
impl fmt::Display for Counter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "keygate:{}:", self.limit)?;
        match &self.subject {
            Subject::Subscription(name) => name.fmt(f),
            Subject::Owner(tenant) => write!(f, "owner:{tenant}"),
            Subject::Address(address) => address.fmt(f),
            Subject::Key(_, digest) => write!(f, "key:{}", hex::encode(digest)),
            Subject::Others => f.write_str("others"),
        }
    }
}
