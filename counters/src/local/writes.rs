//! What to write to Redis for a window, and what to make of the reply.

use keygate_policy::{Charge, Cost, Counter, Span};

use super::block;
use super::window::Window;
use crate::protocol::{Action, Amounts, Outcome, Reply, STAMPS_PER_MILLISECOND, Write};
use crate::receipt::{Usage, Verdict};

/// A pod with holds writes its share this often, to show that it lives.
const HOLD_REFRESH: i64 = 20_000;

/// What a reply means for the call that waits for it.
pub(crate) enum Decision {
    Taken(Usage),
    NotTaken(Usage),
    /// The reply was for an earlier window or share.
    AskAgain,
}

/// When a window next needs a write that no call asks for.
#[derive(PartialEq, Eq)]
pub(super) enum Due {
    Now,
    Later,
    Never,
}

impl Window {
    /// The credit that calls may spend without asking Redis.
    fn block_in_hand(&self, now: i64) -> i64 {
        let share = self.share.as_ref().filter(|share| now < share.block_ends);
        share.map_or(0, |share| share.credit(self.own).used.max(0))
    }

    /// A sliding window gets no block, since its calls would expire before a period had passed.
    fn block_wanted(&self, now: i64) -> i64 {
        let Some(share) = self.share.as_ref().filter(|_| self.slots.is_none()) else { return 0 };
        if share.block_asked > share.answered {
            return 0;
        }
        let (count, in_hand) = (self.count(), self.block_in_hand(now));
        let allowance = i64::try_from(share.allowance).unwrap_or(i64::MAX);
        let taken = count.used.saturating_add(count.held).saturating_add(in_hand);
        share.demand.top_up(in_hand, allowance.saturating_sub(taken), now)
    }

    pub(super) fn take_from_block(&mut self, charge: &Charge, now: i64) -> Option<Usage> {
        let Cost::Known(_) = charge.cost else { return None };
        let in_hand = self.block_in_hand(now);
        let is_covered = in_hand > 0 && in_hand >= Amounts::from(charge.cost).used;
        (is_covered && self.verdict(charge) == Verdict::Fits).then(|| self.spend(charge, now))
    }

    /// The correction that would make the share equal to the pod's own count and its block.
    fn correction_needed(&self, now: i64) -> Amounts {
        let block = Amounts { used: self.block_in_hand(now), held: 0 };
        self.share.as_ref().map_or(Amounts::ZERO, |share| block - share.credit(self.own))
    }

    pub(super) fn due(&self, now: i64) -> Due {
        match () {
            () if self.share.is_none() || self.has_ended(now) => Due::Never,
            () if self.correction_needed(now) != Amounts::ZERO => Due::Now,
            () if self.block_wanted(now) > 0 => Due::Now,
            () if self.own.held > 0 || !self.is_settled() => Due::Later,
            () => Due::Never,
        }
    }

    pub(super) fn report(&mut self, counter: &Counter, now: i64) -> Option<Write> {
        self.age(now);
        let share = self.share.as_ref()?;
        let is_due = match self.due(now) {
            Due::Now => true,
            Due::Later => share.is_in_doubt() || share.idle_for(now) >= HOLD_REFRESH,
            Due::Never => false,
        };
        is_due.then(|| self.write(counter, Action::Report, now))?
    }

    /// Gives back the block, and asks for no other.
    pub(super) fn end_block(&mut self) {
        for share in self.share.iter_mut() {
            (share.block_ends, share.demand) = Default::default();
        }
    }

    /// No other write for this window may be under way.
    pub(super) fn restore(&mut self, counter: &Counter, now: i64) -> Option<Write> {
        self.age(now);
        self.end_block();
        let share = self.share.as_ref().filter(|_| !self.has_ended(now))?;
        let age = (now - share.seen.time).max(0);
        let action = Action::Restore { backup: share.backup(), age, own: self.own };
        (!self.is_unused()).then(|| self.write(counter, action, now))?
    }

    pub(super) fn ask(&mut self, charge: &Charge, action: Action, now: i64) -> Option<Write> {
        self.share.as_mut()?.allowance = charge.allowance;
        let mut write = self.write(&charge.counter, action, now)?;
        // If the key is gone by the time that this arrives, the call is the first of a new window.
        if let Span::FromFirstCall { period } = charge.span {
            write.window.end = write.window.end.max(now.saturating_add(period));
            write.time_left = period;
        }
        Some(write)
    }

    fn write(&mut self, counter: &Counter, action: Action, now: i64) -> Option<Write> {
        let (block_wanted, block_in_hand) = (self.block_wanted(now), self.block_in_hand(now));
        let correction = self.correction_needed(now);
        self.track_unconfirmed(now);
        let share = self.share.as_mut()?;
        let (previous_stamp, stamp) = (share.sent, share.next_stamp(now));
        share.correction = share.correction + correction;
        if block_wanted > 0 {
            share.block_asked = stamp;
        }
        Some(Write {
            counter: counter.clone(),
            action,
            share: share.id,
            stamp,
            previous_stamp,
            expects_share: share.seen.own.stamp > 0,
            window: self.name,
            is_sliding: self.slots.is_some(),
            time_left: self.ends.map_or(0, |ends| (ends - now).max(1)),
            correction: share.correction,
            allowance: share.allowance,
            block_wanted,
            block_in_hand,
        })
    }

    /// Takes in what Redis has shown. Returns false if the write did not count in this window.
    pub(super) fn receive(&mut self, write: &Write, reply: &Reply, now: i64) -> bool {
        let Some(share) = self.share.as_mut().filter(|share| share.id == write.share) else {
            return false;
        };
        let was_folded = share.seen.own.stamp <= reply.folded_until;
        match reply.outcome {
            Outcome::Superseded => {}
            Outcome::ShareMissing | Outcome::WindowOver if self.has_ended(now) => return false,
            Outcome::ShareMissing => self.start_new_share(!was_folded),
            Outcome::WindowOver => self.clear(),
            // Redis stores nothing for a refused call under a key that it does not have.
            Outcome::Granted | Outcome::NotGranted(_) => {
                let share = self.share.as_mut().filter(|s| s.answered >= write.previous_stamp);
                share.into_iter().for_each(|s| s.answered = s.answered.max(write.stamp));
            }
        }
        self.see(write, reply, now);
        // A call that was counted before the edge of a period, but is admitted after it, would be free.
        let is_late = self.name.is_aligned && self.has_ended(now);
        matches!(reply.outcome, Outcome::Granted | Outcome::NotGranted(_)) && !is_late
    }

    fn see(&mut self, write: &Write, reply: &Reply, now: i64) {
        let sent_at = write.stamp / STAMPS_PER_MILLISECOND;
        let Some(share) = &mut self.share else { return };
        if reply.block > 0 {
            share.block_ends = sent_at + block::LIFETIME;
        }
        if !share.see(reply, now) {
            return;
        }
        self.track_unconfirmed(now);
        let Some(name) = reply.window else { return };
        // The key expires between these two times.
        let [earliest, latest] = [sent_at, now].map(|time| time.saturating_add(reply.time_left));
        self.ends = match name {
            _ if name.period == 0 => None,
            _ if name.is_aligned => Some(name.end.min(latest + 1)),
            _ if name == self.name => self.ends.map(|known| known.min(latest).max(earliest)),
            _ => Some(earliest),
        };
        self.name = name;
    }

    /// For a reply that [`receive`](Self::receive) has accepted.
    pub(super) fn decide(&mut self, charge: &Charge, outcome: Outcome, now: i64) -> Decision {
        let credit = self.share.as_ref().map(|share| share.credit(self.own));
        match outcome {
            Outcome::NotGranted(verdict) => Decision::NotTaken(self.usage(verdict, now)),
            // A reply that overtook this one may have had the grant given back.
            _ if credit.is_some_and(|credit| credit.covers(charge.cost.into())) => {
                Decision::Taken(self.spend(charge, now))
            }
            _ => Decision::AskAgain,
        }
    }
}
