//! What a call owes its limits. Times are in milliseconds.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use keygate_core::Name;

/// What one call costs one limit.
#[derive(Clone)]
pub struct Charge {
    pub counter: Counter,
    pub is_quota: bool,
    pub is_sliding: bool,
    pub calls: u64,
    /// `None` is for life.
    pub period: Option<i64>,
    /// How long a window that opens now would last.
    pub left: Option<i64>,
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
