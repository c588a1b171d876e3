//! Gives revocations priority: routine writes pause, so that a busy API server handles the
//! revocation sooner.

use std::time::Duration;

use tokio::time::Instant;

/// The longest pause. Routine writes then run for at least as long, so a stream of revocations
/// cannot starve them.
const MAX_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct RevocationPriority {
    /// The first revision that contains the latest revocation.
    revision: u64,
    ends: Option<Instant>,
}

impl RevocationPriority {
    /// Records that a revocation waits to be published in `revision`.
    pub(super) fn record_revocation(&mut self, revision: u64, now: Instant) {
        self.revision = revision;
        if self.ends.is_none_or(|ended| now >= ended + MAX_PAUSE) {
            self.ends = Some(now + MAX_PAUSE);
        }
    }

    /// When the current pause ends at the latest, or `None` if there is no pause. `enforced` is the
    /// revision that every gateway has reached.
    pub(super) fn pause(&self, enforced: Option<u64>, now: Instant) -> Option<Instant> {
        self.ends.filter(|ends| now < *ends && enforced.is_some_and(|at| at < self.revision))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_ends_when_gateways_have_the_revocation() {
        let (mut priority, now) = (RevocationPriority::default(), Instant::now());
        priority.record_revocation(7, now);
        let pauses = [Some(6), Some(7), None].map(|enforced| priority.pause(enforced, now));
        assert_eq!(pauses, [Some(now + MAX_PAUSE), None, None]);
    }

    #[test]
    fn endless_revocations_and_a_stuck_gateway_leave_routine_work_half_the_time() {
        let (mut priority, start) = (RevocationPriority::default(), Instant::now());
        let paused = (1..=1000).filter(|step| {
            let now = start + Duration::from_millis(*step);
            priority.record_revocation(*step, now);
            priority.pause(Some(0), now).is_some()
        });
        assert_eq!(paused.count(), 500);
    }
}
