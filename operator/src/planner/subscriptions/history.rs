//! Decides what a visit adds to a Subscription's history.

use jiff::{SignedDuration, Timestamp};
use keygate_crds::SubscriptionStatus;
use keygate_crds::attribution::{Attribution, Signed};
use keygate_crds::history::{CHANGES_KEPT, Change, Entry, KEYS_KEPT};
use keygate_snapshot::State;

use crate::planner::keys::ReplacedKey;
use crate::planner::status::reason::Reason;

/// How far another machine's clock may be ahead. Anything later would never leave the history.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

pub(super) struct HistoryInput<'a> {
    pub history: &'a [Entry],
    pub found: &'a SubscriptionStatus,
    pub wanted: &'a SubscriptionStatus,
    /// Why the Subscription is in its `wanted` state.
    pub reason: Reason,
    /// The Subscription's own, if it counts.
    pub attribution: Option<&'a Attribution>,
    /// Whether an Approval applies.
    pub is_decided: bool,
    /// Who wrote that Approval, if that counts.
    pub decided: Option<&'a Signed<Timestamp>>,
    pub replaced_keys: Vec<ReplacedKey>,
    pub now: Timestamp,
}

impl HistoryInput<'_> {
    /// The result does not change when it is put in again, or the status would be written for ever.
    pub(super) fn next_history(&self) -> Vec<Entry> {
        let mut history = self.history.to_vec();
        let known = self.replaced_keys.iter().map(|key| self.key_entry(key)).chain(self.showings());
        for entry in known.filter(|entry| entry.time.duration_since(self.now) <= CLOCK_SKEW) {
            if !history.iter().any(|old| order(old) == order(&entry)) {
                history.push(entry);
            }
        }
        let seen = [self.creation(), self.scope_change(), self.state_change()];
        history.extend(seen.into_iter().flatten());
        history.sort_by_key(order);
        let (mut later, mut later_keys) = (history.len(), history.iter().filter(is_key).count());
        history.retain(|entry| {
            let is_kept = later <= CHANGES_KEPT || is_key(&entry) && later_keys <= KEYS_KEPT;
            (later, later_keys) = (later - 1, later_keys - usize::from(is_key(&entry)));
            is_kept
        });
        history
    }

    /// A change that this visit sees. It comes after all that earlier visits saw, whatever the clock says.
    fn entry(&self, change: Change, by: &str, detail: &str) -> Entry {
        let seen = self.history.iter().filter(|old| old.change <= Change::ScopeChanged);
        let after_last = seen.map(|old| old.time.as_millisecond() + 1).max().unwrap_or(0);
        let time = Timestamp::from_millisecond(self.now.as_millisecond().max(after_last));
        Entry {
            by: by.into(),
            detail: detail.into(),
            ..Entry::new(time.unwrap_or(self.now), change)
        }
    }

    fn creation(&self) -> Option<Entry> {
        let requester = &self.attribution?.requester;
        (self.found.state.is_none() && !requester.is_empty())
            .then(|| self.entry(Change::Created, requester, ""))
    }

    fn scope_change(&self) -> Option<Entry> {
        (!self.found.scope.is_empty() && self.found.scope != self.wanted.scope)
            .then(|| self.entry(Change::ScopeChanged, "", &self.wanted.scope))
    }

    fn state_change(&self) -> Option<Entry> {
        let last = self.history.iter().rfind(|entry| entry.change.is_of_state());
        // A name from before the last change belongs to an earlier decision.
        let name = |signed: Option<&Signed<Timestamp>>| {
            let is_new = |at: &Timestamp| last.is_none_or(|last| *at > last.time);
            signed.filter(|(at, _)| is_new(at)).map(|(_, who)| who.clone()).unwrap_or_default()
        };
        let (state, last_change) = (self.wanted.state?, last.map(|last| last.change));
        let was_waiting = matches!(self.found.state, None | Some(State::Submitted));
        let was_undecided =
            self.found.progress.ready().is_some_and(|r| r.reason == "AwaitingApproval");
        let (change, by, detail) = match state {
            _ if self.found.state == Some(state) => return None,
            State::Active
                if self.is_decided
                    && (was_undecided
                        || self.found.state == Some(State::Rejected)
                        || was_waiting && last.is_none()) =>
            {
                (Change::Approved, name(self.decided), String::new())
            }
            State::Active
                if was_waiting
                    && !was_undecided
                    && matches!(last_change, None | Some(Change::Approved | Change::Resumed)) =>
            {
                return None;
            }
            State::Active => {
                let resumed = self.attribution.and_then(|own| own.resumed.as_ref());
                (Change::Resumed, name(resumed), String::new())
            }
            State::Suspended if self.reason == Reason::SuspendedByPublisher => {
                (Change::Suspended, name(self.decided), "by the publisher".into())
            }
            State::Suspended => (Change::Suspended, String::new(), String::new()),
            State::Rejected => (Change::Rejected, name(self.decided), String::new()),
            State::Cancelled => {
                let cancelled = self.attribution.and_then(|own| own.cancelled.as_ref());
                (Change::Cancelled, name(cancelled), String::new())
            }
            State::Expired => (Change::Expired, String::new(), String::new()),
            _ if was_waiting || self.reason == Reason::Propagating => return None,
            _ => (Change::Blocked, String::new(), self.reason.to_string()),
        };
        (last_change != Some(change)).then(|| self.entry(change, &by, &detail))
    }

    fn key_entry(&self, key: &ReplacedKey) -> Entry {
        let status = [&self.wanted.primary_key, &self.wanted.secondary_key][key.slot.index()];
        let is_last =
            status.as_ref().filter(|own| own.created_at.as_second() == key.time.as_second());
        let asked = self.attribution.and_then(|own| own.regenerated[key.slot.index()].as_ref());
        let by = asked.zip(is_last).filter(|((number, _), status)| {
            key.change == Change::KeyRegenerated && *number == status.regenerated
        });
        Entry {
            slot: Some(key.slot),
            fingerprint: Some(key.fingerprint),
            by: by.map(|((_, who), _)| who.clone()).unwrap_or_default(),
            ..Entry::new(key.time, key.change)
        }
    }

    fn showings(&self) -> impl Iterator<Item = Entry> {
        let shown = self.attribution.into_iter().flat_map(|own| &own.keys_shown);
        shown.map(|(time, who)| Entry { by: who.clone(), ..Entry::new(*time, Change::KeysShown) })
    }
}

fn is_key(entry: &&Entry) -> bool {
    entry.fingerprint.is_some()
}

/// Also tells whether two entries are about one change.
fn order(entry: &Entry) -> impl Ord + use<> {
    (entry.time, entry.change, entry.slot.map(|slot| slot.index()), entry.fingerprint)
}

#[cfg(test)]
mod tests {
    use keygate_crds::history::Fingerprint;
    use keygate_snapshot::{KeyDigest, KeySlot};

    use super::*;

    fn at(second: i64) -> Timestamp {
        Timestamp::from_second(second).unwrap()
    }

    #[test]
    fn the_last_changes_and_the_last_keys_are_kept_and_then_nothing_moves() {
        let key = |number: i64| ReplacedKey {
            time: at(number / 4),
            change: Change::KeyRotated,
            slot: KeySlot::Primary,
            fingerprint: Fingerprint::of(&KeyDigest::of(&number.to_be_bytes())),
        };
        let status = SubscriptionStatus::default();
        let next = |history: &[Entry]| {
            let input = HistoryInput {
                history,
                found: &status,
                wanted: &status,
                reason: Reason::Active,
                attribution: None,
                is_decided: false,
                decided: None,
                replaced_keys: (0..41).chain([40_000]).map(key).collect(),
                now: at(200),
            };
            input.next_history()
        };
        let history = next(&Vec::from_iter((100..160).map(|n| Entry::new(at(n), Change::Resumed))));
        assert_eq!((history.iter().filter(is_key).count(), history.len()), (32, 82));
        assert_eq!((history[31].time, history[32].time), (at(10), at(110)));
        assert_eq!(next(&history), history);
    }
}
