//! The counters of several pods in this process, on a real Redis behind a proxy that misbehaves.
//! `gateway/redis.rs` has the same through whole gateways.

mod blocks;
mod holds;
mod model;
mod pod;
mod servers;
mod windows;

use keygate_core::Name;
use keygate_policy::{Charge, Cost, Counter, Span, Subject};

const HOUR: i64 = 3_600_000;

fn subscription() -> Name {
    Name::new("default", "s")
}

fn charge(limit: &str, allowance: u64, span: Span, cost: Cost) -> Charge {
    let counter = Counter { limit: limit.into(), subject: Subject::Subscription(subscription()) };
    Charge::new(counter, allowance, span, cost)
}

fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

/// Every kind of window, each with hours to go.
fn spans() -> [Span; 4] {
    let period = 100 * HOUR;
    [
        Span::Lifetime,
        Span::FromFirstCall { period },
        Span::Aligned { period, start: now() - HOUR },
        Span::Sliding { period },
    ]
}
