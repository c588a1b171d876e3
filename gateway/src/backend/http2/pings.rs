//! When to send a backend a PING, to find out whether its connection is dead.

use std::time::{Duration, Instant};

/// How long the backend may be silent after a request before it is sent a PING.
const SILENCE_AFTER_REQUEST: Duration = Duration::from_secs(2);
/// How long the backend may be silent while streams are open and no request is new.
const SILENCE: Duration = Duration::from_secs(10);
pub(super) const PING_TIMEOUT: Duration = Duration::from_secs(6);
/// A gRPC server closes a connection at the third PING since it last sent anything, unless the
/// PINGs come five minutes apart.
const GRPC_PINGS: u32 = 2;
const GRPC_SILENCE: Duration = Duration::from_secs(310);

pub(super) struct Pings {
    quiet_since: Instant,
    /// When the first request since the backend last sent anything went out.
    request_sent_at: Option<Instant>,
    /// How many PINGs have been sent since the backend last sent a head or data.
    sent_since_data: u32,
}

impl Pings {
    /// Also used to reset the state when a response's head or data has arrived.
    pub(super) fn new(now: Instant) -> Self {
        Self { quiet_since: now, request_sent_at: None, sent_since_data: 0 }
    }

    pub(super) fn sent_request(&mut self, now: Instant) {
        self.request_sent_at.get_or_insert(now);
    }

    pub(super) fn acknowledged(&mut self, now: Instant) {
        *self = Self { sent_since_data: self.sent_since_data + 1, ..Self::new(now) };
    }

    /// A connection that cannot be checked soon should take no more calls.
    pub(super) fn are_used_up(&self, is_grpc: bool) -> bool {
        is_grpc && self.sent_since_data >= GRPC_PINGS
    }

    pub(super) fn is_due(&self, now: Instant, is_grpc: bool) -> bool {
        match self.request_sent_at {
            _ if self.are_used_up(is_grpc) => now - self.quiet_since >= GRPC_SILENCE,
            Some(sent_request) => now - sent_request >= SILENCE_AFTER_REQUEST,
            None => now - self.quiet_since >= SILENCE,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quiet_grpc_stream_gets_two_pings_and_then_one_in_five_minutes() {
        let start = Instant::now();
        for (is_grpc, expected) in [(true, [2, 12, 322, 632]), (false, [2, 12, 22, 32])] {
            let mut pings = Pings::new(start);
            pings.sent_request(start);
            let sent = (0..1000).filter(|second| {
                let now = start + Duration::from_secs(*second);
                pings.is_due(now, is_grpc).then(|| pings.acknowledged(now)).is_some()
            });
            assert_eq!(sent.take(4).collect::<Vec<_>>(), expected);
        }
    }
}
