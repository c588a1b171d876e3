//! One counter's present window.

use super::slots::Slots;
use crate::receipt::{Charge, Usage};

/// How long Redis's word on a window's period and end is relied on.
const CONFIRMED_FOR: i64 = 60_000;
/// After an edit, how long another pod may still give Redis the period from before.
const OTHERS_LAG: i64 = 2000;

pub(super) struct Window {
    /// What Redis last said, and when.
    pub reported: u64,
    reported_at: i64,
    /// When Redis last showed this period and this end.
    confirmed_at: i64,
    /// Calls that were counted here and not in Redis, less refunds. With no Redis, that is all.
    pub unreported: i64,
    pub period: Option<i64>,
    /// For one that slides: a period after it was last used.
    ends: Option<i64>,
    /// For one that slides: the unreported calls. The reported ones count for a whole period.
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

    /// Opens a new one if this has ended or is unused. A new period keeps the count.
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

    /// Counts calls here, or takes some back.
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

    /// Redis has been told of these calls, or refunds.
    pub(super) fn settle(&mut self, calls: i64, now: i64) {
        // Some of them may have slid out since.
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

    /// Learns from an answer for which Redis checked this period.
    pub(super) fn confirm(&mut self, usage: Usage, asked: i64, now: i64) {
        self.learn(usage, asked, now);
        self.confirmed_at = now;
    }

    /// Whether charging it is a matter of adding one to its count there. Since policies were last
    /// `edited`, it may have had another period for a while.
    pub(super) fn is_open_in_redis(&self, charge: &Charge, edited: i64, now: i64) -> bool {
        let is_recent = self.confirmed_at > (now - CONFIRMED_FOR).max(edited + OTHERS_LAG);
        let is_confirmed = is_recent && self.period == charge.period;
        is_confirmed && self.reported > 0 && !self.is_sliding() && !self.has_ended(now)
    }

    pub(super) fn learn(&mut self, usage: Usage, asked: i64, now: i64) {
        if self.learn_count(usage.used, asked, now) {
            let left = if self.is_sliding() { self.period } else { usage.left };
            self.ends = left.map(|left| now + left);
        }
    }

    /// Answers may overtake each other, so one lowers the count only if it was `asked` for after
    /// the last one came. Returns whether it was taken.
    pub(super) fn learn_count(&mut self, used: u64, asked: i64, now: i64) -> bool {
        let is_news = used > self.reported || asked > self.reported_at;
        if is_news {
            // A count that falls may be another window's.
            if used <= self.reported {
                self.confirmed_at = i64::MIN;
            }
            (self.reported, self.reported_at) = (used, now);
        }
        is_news
    }
}
