//! One counter's current window, and counting a call in it.

use keygate_policy::{Charge, Cost, Span};

use super::share::Share;
use super::slots::Slots;
use crate::protocol::{Amounts, WindowName, room_needed};
use crate::receipt::{Usage, Verdict};

/// Redis folds a share that has been idle for an hour. Its pod leaves it well before that, and
/// starts another.
const LEAVE_SHARE_AFTER: i64 = 30 * 60_000;
/// As in `redis/counter.lua`: holds are freed once their pod has been silent for this long.
const HOLD_LIFETIME: i64 = 90_000;

pub(super) struct Window {
    /// Tells this window from the counter's earlier ones in this process.
    pub serial: u64,
    pub name: WindowName,
    /// By this pod's clock. A sliding window ends one period after it was last used.
    pub ends: Option<i64>,
    /// What this pod's calls have used and hold. With no Redis, this is the whole count.
    pub own: Amounts,
    /// For a sliding window: the times of the calls that Redis has not confirmed.
    pub slots: Option<Box<Slots>>,
    /// `None` with no Redis.
    pub share: Option<Box<Share>>,
}

fn name_and_end(span: Span, now: i64) -> (WindowName, Option<i64>) {
    let ends = span.time_left(now).map(|left| now.saturating_add(left));
    let is_aligned = matches!(span, Span::Aligned { .. } | Span::Calendar(_));
    (WindowName { period: span.period().unwrap_or(0), end: ends.unwrap_or(0), is_aligned }, ends)
}

impl Window {
    /// Serials start at the time, so that a counter that was swept does not repeat one.
    pub(super) fn open(span: Span, is_shared: bool, now: i64) -> Self {
        let (name, ends) = name_and_end(span, now);
        Self {
            serial: now.cast_unsigned() << 16,
            name,
            ends,
            own: Amounts::ZERO,
            slots: matches!(span, Span::Sliding { .. }).then(Box::default),
            share: is_shared.then(|| Box::new(Share::new(Default::default()))),
        }
    }

    /// Opens the next window if this one has ended. A window that has counted nothing has not begun,
    /// and a change of period keeps the count.
    #[inline]
    pub(super) fn renew(&mut self, span: Span, now: i64) {
        if self.has_ended(now) {
            self.clear();
        }
        self.age(now);
        if self.count() == Amounts::ZERO || self.name.period != span.period().unwrap_or(0) {
            (self.name, self.ends) = name_and_end(span, now);
            self.share.iter_mut().for_each(|share| share.block_ends = 0);
        }
    }

    pub(super) fn clear(&mut self) {
        (self.serial, self.own) = (self.serial + 1, Amounts::ZERO);
        self.slots.iter_mut().for_each(|slots| **slots = Slots::default());
        self.share.iter_mut().for_each(|share| **share = Share::new(share.demand));
    }

    /// Forgets what has expired, and leaves a share that Redis may soon fold.
    pub(super) fn age(&mut self, now: i64) {
        let period = self.name.period;
        if let Some(slots) = &mut self.slots {
            self.own.used -= slots.forget_before(now - period);
        }
        let Some(share) = &mut self.share else { return };
        let (age, is_sliding) = (now - share.seen.time, self.slots.is_some());
        if age > HOLD_LIFETIME {
            share.seen.others.held = 0;
        }
        if is_sliding && age > period {
            share.seen.others.used = -share.seen.own.total.used;
        }
        if share.seen.own.stamp == 0 || self.own.held > 0 {
            return;
        }
        let idle = share.idle_for(now).min(age);
        if is_sliding && idle > period {
            self.start_new_share(true);
        } else if idle > LEAVE_SHARE_AFTER && self.is_settled() {
            self.leave_share();
        }
    }

    /// Goes on with a new share, which has only what Redis had not confirmed of the old one. If the
    /// old one `counts_no_more`, there is nothing to give back from it.
    pub(super) fn start_new_share(&mut self, counts_no_more: bool) {
        let Some(share) = &mut self.share else { return };
        self.own.used -= share.seen.own.total.used;
        if counts_no_more {
            self.own.used = self.own.used.max(0);
        }
        **share = Share::new(share.demand);
    }

    /// From here on, the old share is remembered like another pod's.
    fn leave_share(&mut self) {
        let Some(old) = &self.share else { return };
        let (time, others, backup) = (old.seen.time, old.seen.others + self.own, old.backup());
        let frees_at = old.seen.frees_at;
        self.start_new_share(false);
        for new in self.share.iter_mut().map(|share| &mut share.seen) {
            (new.time, new.others, new.frees_at) = (time, others, frees_at);
            new.backup = backup.clone();
        }
    }

    /// Whether Redis is known to have exactly this pod's count.
    pub(super) fn is_settled(&self) -> bool {
        let is_level = |share: &Share| share.credit(self.own) == Amounts::ZERO;
        self.share.as_ref().is_none_or(|share| !share.is_in_doubt() && is_level(share))
    }

    pub(super) fn is_unused(&self) -> bool {
        self.count() == Amounts::ZERO && self.is_settled()
    }

    pub(super) fn has_ended(&self, now: i64) -> bool {
        let awaits_costs = self.slots.is_some() && self.own.held > 0;
        self.ends.is_some_and(|ends| ends <= now) && !awaits_costs
    }

    /// The whole counter, as far as this pod knows, without the unused part of its block.
    pub(super) fn count(&self) -> Amounts {
        self.share.as_ref().map_or(self.own, |share| share.seen.others + self.own)
    }

    pub(super) fn verdict(&self, charge: &Charge) -> Verdict {
        let (count, needed) = (self.count(), room_needed(charge.cost));
        let left = i64::try_from(charge.allowance).unwrap_or(i64::MAX).saturating_sub(count.used);
        match () {
            () if needed == 0 => Verdict::Fits,
            () if needed > left => Verdict::UsedUp,
            () if needed > left.saturating_sub(count.held) => Verdict::Held,
            () => Verdict::Fits,
        }
    }

    pub(super) fn spend(&mut self, charge: &Charge, now: i64) -> Usage {
        self.add(charge.cost.into(), now);
        if let Some(share) = &mut self.share {
            share.allowance = charge.allowance;
            share.demand.add(Amounts::from(charge.cost).used, now);
        }
        self.usage(Verdict::Fits, now)
    }

    /// Replaces what a call was `charged` by its `cost`, unless the charge has expired.
    pub(super) fn settle(&mut self, charged: Cost, usage: &Usage, cost: u64, now: i64) {
        let has_left_window = self.slots.is_some()
            && matches!(charged, Cost::Known(_))
            && usage.time < now - self.name.period;
        if usage.window == self.serial && !self.has_ended(now) && !has_left_window {
            self.add(Amounts::from(Cost::Known(cost)) - charged.into(), now);
        }
    }

    fn add(&mut self, amounts: Amounts, now: i64) {
        self.own = self.own + amounts;
        self.track_unconfirmed(now);
    }

    /// Keeps a sliding window's slots in step with the calls that Redis has not confirmed.
    pub(super) fn track_unconfirmed(&mut self, now: i64) {
        let Some(slots) = &mut self.slots else { return };
        let confirmed = self.share.as_ref().map_or(0, |share| share.seen.own.total.used);
        slots.resize((self.own.used - confirmed).max(0), self.name.period, now);
        self.ends = self.ends.max(Some(now.saturating_add(self.name.period) + 1));
    }

    pub(super) fn usage(&self, verdict: Verdict, now: i64) -> Usage {
        let frees_at = self.slots.as_ref().and_then(|slots| {
            let in_redis = self.share.as_ref().map(|share| share.seen.frees_at);
            let here = || slots.oldest().map(|oldest| oldest + self.name.period);
            in_redis.filter(|time| *time > now).or_else(here)
        });
        // A calendar's period may be longer than its nominal length.
        let longest = if self.name.is_aligned { i64::MAX } else { self.name.period.max(1) };
        Usage {
            used: self.count().used.max(0).cast_unsigned(),
            left: frees_at.or(self.ends).map(|time| (time - now).clamp(1, longest)),
            verdict,
            window: self.serial,
            time: now,
        }
    }
}
