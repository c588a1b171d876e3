//! A revocation's right of way: routine work pauses, so that a busy API server gets to it sooner.

use std::time::Duration;

use tokio::time::Instant;

/// The longest pause. Routine work then has as long again, so no run of revocations starves it.
const LONGEST: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct RightOfWay {
    /// The first that has the latest revocation.
    revision: u64,
    ends: Option<Instant>,
}

impl RightOfWay {
    /// A revocation waits to go out in `revision`.
    pub(super) fn claim(&mut self, revision: u64, now: Instant) {
        self.revision = revision;
        if self.ends.is_none_or(|ended| now >= ended + LONGEST) {
            self.ends = Some(now + LONGEST);
        }
    }

    /// When the pause ends at the latest, if there is one. Gateways have reached `enforced`.
    pub(super) fn pause(&self, enforced: Option<u64>, now: Instant) -> Option<Instant> {
        self.ends.filter(|ends| now < *ends && enforced.is_some_and(|at| at < self.revision))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_ends_when_gateways_have_the_revocation() {
        let (mut way, now) = (RightOfWay::default(), Instant::now());
        way.claim(7, now);
        let pauses = [Some(6), Some(7), None].map(|enforced| way.pause(enforced, now));
        assert_eq!(pauses, [Some(now + LONGEST), None, None]);
    }

    #[test]
    fn endless_revocations_and_a_stuck_gateway_leave_routine_work_half_the_time() {
        let (mut way, start) = (RightOfWay::default(), Instant::now());
        let paused = (1..=1000).filter(|step| {
            let now = start + Duration::from_millis(*step);
            way.claim(*step, now);
            way.pause(Some(0), now).is_some()
        });
        assert_eq!(paused.count(), 500);
    }
}
