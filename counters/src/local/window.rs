//! One counter's current window.

use super::slots::Slots;
use crate::receipt::{Charge, Usage};

/// How long a window's period and end are trusted after Redis has confirmed them.
const CONFIRMED_FOR: i64 = 60_000;
/// After a policy is edited, how long another pod may still send Redis the old period.
const OTHER_PODS_LAG: i64 = 2000;

pub(super) struct Window {
    /// The last count that Redis returned, and when it arrived.
    pub reported: u64,
    reported_at: i64,
    /// When Redis last confirmed this window's period and end.
    confirmed_at: i64,
    /// Calls that were counted here and not in Redis, less refunds. With no Redis, this is the
    /// whole count.
    pub unreported: i64,
    pub period: Option<i64>,
    /// A sliding window ends one period after it was last used.
    ends: Option<i64>,
    /// For a sliding window: the times of the unreported calls. Reported calls count for a whole
    /// period.
    slots: Option<Box<Slots>>,
}

impl Window {
    pub(super) fn open(charge: &Charge, now: i64) -> Self {
        let (period, ends) = (charge.period, charge.left.map(|left| now + left));
        let slots = charge.is_sliding.then(Box::default);
        Self {
            reported: 0,
            reported_at: i64::MIN,
            confirmed_at: i64::MIN,
            unreported: 0,
            period,
            ends,
            slots,
        }
    }

    /// Opens a new window if this one has ended or is unused. A change of period keeps the count.
    pub(super) fn renew(&mut self, charge: &Charge, now: i64) {
        if self.has_ended(now) || self.is_unused() {
            *self = Self::open(charge, now);
        } else if self.period != charge.period {
            (self.period, self.ends) = (charge.period, charge.left.map(|left| now + left));
            self.confirmed_at = i64::MIN;
        }
        self.slide(now);
    }

    pub(super) fn is_unused(&self) -> bool {
        (self.reported, self.unreported) == (0, 0)
    }

    pub(super) fn is_sliding(&self) -> bool {
        self.slots.is_some()
    }

    /// Forgets the calls that are more than a period old.
    pub(super) fn slide(&mut self, now: i64) {
        let Some((slots, period)) = self.slots.as_mut().zip(self.period) else { return };
        self.unreported -= slots.forget_before(now - period);
        if self.reported_at < now - period {
            (self.reported, self.unreported) = (0, self.unreported.max(0));
        }
    }

    /// Counts calls locally. A negative number is a refund.
    pub(super) fn count(&mut self, calls: i64, now: i64) {
        let before = self.unreported.max(0);
        self.unreported += calls;
        let Some((slots, period)) = self.slots.as_mut().zip(self.period) else { return };
        match self.unreported.max(0) - before {
            more @ 1.. => {
                slots.add(more, period, now);
                self.ends = self.ends.max(Some(now + period + 1));
            }
            fewer => slots.remove(-fewer),
        }
    }

    /// Records that Redis has been told of these calls, or of these refunds if the number is negative.
    pub(super) fn mark_reported(&mut self, calls: i64, now: i64) {
        // Some of the calls may have left the sliding window since they were sent.
        let calls = match self.is_sliding() {
            true => calls.clamp(self.unreported.min(0), self.unreported.max(0)),
            false => calls,
        };
        self.count(-calls, now);
        self.reported = self.reported.saturating_add_signed(calls.min(0));
    }

    pub(super) fn has_ended(&self, now: i64) -> bool {
        self.ends.is_some_and(|ends| ends <= now)
    }

    pub(super) fn usage(&self, now: i64) -> Usage {
        let used = self.reported.saturating_add_signed(self.unreported);
        let oldest = self.slots.as_ref().and_then(|slots| slots.oldest());
        let frees = oldest.zip(self.period).map(|(oldest, period)| oldest + period).or(self.ends);
        Usage { used, left: frees.map(|frees| (frees - now).max(1)) }
    }

    /// Like [`update`](Self::update), for a script that also checked the window's period.
    pub(super) fn confirm(&mut self, usage: Usage, sent_at: i64, now: i64) {
        self.update(usage, sent_at, now);
        self.confirmed_at = now;
    }

    /// Whether Redis can charge this window by just adding one to its count. A confirmation from
    /// around the time when policies were last `edited` does not count, since another pod may have
    /// set the old period again.
    pub(super) fn is_open_in_redis(&self, charge: &Charge, edited: i64, now: i64) -> bool {
        let is_recent = self.confirmed_at > (now - CONFIRMED_FOR).max(edited + OTHER_PODS_LAG);
        let is_confirmed = is_recent && self.period == charge.period;
        is_confirmed && self.reported > 0 && !self.is_sliding() && !self.has_ended(now)
    }

    pub(super) fn update(&mut self, usage: Usage, sent_at: i64, now: i64) {
        if self.update_count(usage.used, sent_at, now) {
            let left = if self.is_sliding() { self.period } else { usage.left };
            self.ends = left.map(|left| now + left);
        }
    }

    /// Results from Redis may arrive out of order. So a result lowers the count only if its command
    /// was sent after the previous result arrived. Returns whether the count was stored.
    pub(super) fn update_count(&mut self, used: u64, sent_at: i64, now: i64) -> bool {
        let is_newer = used > self.reported || sent_at > self.reported_at;
        if is_newer {
            // A count that has not risen may belong to a new window.
            if used <= self.reported {
                self.confirmed_at = i64::MIN;
            }
            (self.reported, self.reported_at) = (used, now);
        }
        is_newer
    }
}
