use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use jiff::Timestamp;
use keygate_snapshot::Name;

use super::{Kind, ObjectId};

/// One change can leave every Subscription with a status to report, and a revocation must not wait
/// for them all.
pub(super) const ENFORCED_AT_ONCE: usize = 500;

/// How far a new leader has come in its first visit to every Subscription.
#[derive(PartialEq)]
pub(super) enum Sweep {
    Due,
    After(Name),
    Done,
}

/// The objects to visit again: now, at a set time (an alarm), or once gateways enforce a revision.
#[derive(Default)]
pub(super) struct VisitQueue {
    subscriptions: Vec<Name>,
    /// Names moved from `subscriptions`, oldest first. A deleted Subscription has no creation time,
    /// and so comes first.
    by_age: BTreeSet<(Option<Timestamp>, Name)>,
    others: BTreeSet<ObjectId>,
    alarms: BTreeSet<(Timestamp, ObjectId)>,
    alarm_of: HashMap<ObjectId, Timestamp>,
    awaiting: BTreeMap<u64, HashSet<ObjectId>>,
    /// Subscriptions whose wait for gateways is over, with the latest last.
    enforced: Vec<Name>,
    /// For each object whose status waits for gateways, when the wait began.
    unsettled: HashMap<ObjectId, Timestamp>,
}

impl VisitQueue {
    pub(super) fn revisit(&mut self, kind: Kind, name: &Name) {
        match kind {
            Kind::Subscription => self.subscriptions.push(name.clone()),
            _ => drop(self.others.insert(ObjectId { kind, name: name.clone() })),
        }
    }

    pub(super) fn revisit_subscriptions<'a>(&mut self, names: impl IntoIterator<Item = &'a Name>) {
        self.subscriptions.extend(names.into_iter().cloned());
    }

    pub(super) fn revisit_unsettled(&mut self) {
        for id in self.unsettled.keys().cloned().collect::<Vec<_>>() {
            self.revisit(id.kind, &id.name);
        }
    }

    pub(super) fn next_subscription(
        &mut self,
        created: impl Fn(&Name) -> Option<Timestamp>,
    ) -> Option<Name> {
        let new = std::mem::take(&mut self.subscriptions);
        self.by_age.extend(new.into_iter().map(|name| (created(&name), name)));
        let (_, name) = self.by_age.pop_first()?;
        self.clear_alarm(&ObjectId { kind: Kind::Subscription, name: name.clone() });
        Some(name)
    }

    pub(super) fn next_other(&mut self) -> Option<ObjectId> {
        self.others.pop_first().inspect(|id| self.clear_alarm(id))
    }

    /// Schedules a visit at `time`, unless a visit is due sooner. Each visit clears the object's
    /// alarm.
    pub(super) fn alarm(&mut self, id: &ObjectId, time: Timestamp) {
        if self.alarm_of.get(id).is_none_or(|set| time < *set) {
            self.clear_alarm(id);
            self.alarm_of.insert(id.clone(), time);
            self.alarms.insert((time, id.clone()));
        }
    }

    fn clear_alarm(&mut self, id: &ObjectId) {
        if let Some(time) = self.alarm_of.remove(id) {
            self.alarms.remove(&(time, id.clone()));
        }
    }

    pub(super) fn next_alarm(&self) -> Option<Timestamp> {
        self.alarms.first().map(|(time, _)| *time)
    }

    pub(super) fn advance(&mut self, now: Timestamp) {
        while let Some((_, id)) = self.alarms.first().filter(|(time, _)| *time <= now).cloned() {
            self.clear_alarm(&id);
            self.revisit(id.kind, &id.name);
        }
    }

    pub(super) fn await_revision(
        &mut self,
        revision: u64,
        ids: impl IntoIterator<Item = ObjectId>,
    ) {
        self.awaiting.entry(revision).or_default().extend(ids);
    }

    /// Queues the objects that waited for every gateway to enforce `revision` or an earlier
    /// revision.
    pub(super) fn observe_enforced(&mut self, revision: u64) {
        while let Some(due) = self.awaiting.first_entry().filter(|due| *due.key() <= revision) {
            for id in due.remove() {
                match id.kind {
                    Kind::Subscription => self.enforced.push(id.name),
                    kind => self.revisit(kind, &id.name),
                }
            }
        }
    }

    /// Queues the next few Subscriptions whose wait for gateways is over.
    pub(super) fn take_enforced(&mut self) {
        let first = self.enforced.len().saturating_sub(ENFORCED_AT_ONCE);
        self.subscriptions.extend(self.enforced.drain(first..));
        self.enforced.shrink_to(2 * first.max(ENFORCED_AT_ONCE));
    }

    pub(super) fn has_enforced(&self) -> bool {
        !self.enforced.is_empty()
    }

    pub(super) fn unsettled_since(&mut self, id: &ObjectId, now: Timestamp) -> Timestamp {
        *self.unsettled.entry(id.clone()).or_insert(now)
    }

    pub(super) fn settle(&mut self, id: &ObjectId) {
        self.unsettled.remove(id);
    }
}
