use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use jiff::Timestamp;
use keygate_snapshot::Name;

use super::{Kind, ObjectId};

/// One change can leave every Subscription to be visited, and a revocation must not wait for them
/// all. This many visits take a few milliseconds.
pub(super) const BATCH: usize = 500;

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
    /// Those of them that a small change has queued, and not a status, an alarm or the sweep.
    pressing: HashSet<Name>,
    /// The Subscriptions of a change that affects more than a batch.
    affected: Vec<Name>,
    /// Names moved from `affected`, oldest first.
    backlog: BTreeSet<(Option<Timestamp>, Name)>,
    others: BTreeSet<ObjectId>,
    alarms: BTreeSet<(Timestamp, ObjectId)>,
    alarm_of: HashMap<ObjectId, Timestamp>,
    awaiting: BTreeMap<u64, HashSet<ObjectId>>,
    /// Subscriptions with news of the gateways to report, with the latest last.
    statuses: Vec<Name>,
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

    /// Queues the Subscriptions that one change affects.
    pub(super) fn revisit_subscriptions<'a>(&mut self, names: impl IntoIterator<Item = &'a Name>) {
        let names = Vec::from_iter(names.into_iter().cloned());
        if names.len() > BATCH {
            return self.affected.extend(names);
        }
        self.pressing.extend(names.iter().cloned());
        self.subscriptions.extend(names);
    }

    pub(super) fn take_pressing(&mut self, name: &Name) -> bool {
        self.pressing.remove(name)
    }

    /// Moves a large change's Subscriptions to the backlog. Returns whether an earlier change's were
    /// still there.
    pub(super) fn fill_backlog(&mut self, created: impl Fn(&Name) -> Option<Timestamp>) -> bool {
        let new = std::mem::take(&mut self.affected);
        let is_second = !new.is_empty() && !self.backlog.is_empty();
        self.backlog.append(&mut new.into_iter().map(|name| (created(&name), name)).collect());
        is_second
    }

    pub(super) fn put_in_backlog(&mut self, name: Name, created: Timestamp) {
        self.backlog.insert((Some(created), name));
    }

    /// Queues the oldest `most` Subscriptions of the backlog.
    pub(super) fn take_backlog(&mut self, most: usize) {
        self.by_age.extend(std::iter::from_fn(|| self.backlog.pop_first()).take(most));
    }

    pub(super) fn has_affected(&self) -> bool {
        !self.affected.is_empty() || !self.backlog.is_empty()
    }

    pub(super) fn revisit_unsettled(&mut self) {
        for id in self.unsettled.keys().cloned().collect::<Vec<_>>() {
            self.revisit_status(id);
        }
    }

    fn revisit_status(&mut self, id: ObjectId) {
        match id.kind {
            Kind::Subscription => self.statuses.push(id.name),
            kind => self.revisit(kind, &id.name),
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

    /// Queues the objects of the first `most` alarms that are due.
    pub(super) fn advance(&mut self, now: Timestamp, most: usize) {
        for _ in 0..most {
            let due = self.alarms.first().filter(|(time, _)| *time <= now);
            let Some((_, id)) = due.cloned() else { return };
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
            due.remove().into_iter().for_each(|id| self.revisit_status(id));
        }
    }

    /// Queues the next few Subscriptions with news of the gateways to report.
    pub(super) fn take_statuses(&mut self) {
        let first = self.statuses.len().saturating_sub(BATCH);
        self.subscriptions.extend(self.statuses.drain(first..));
        self.statuses.shrink_to(2 * first.max(BATCH));
    }

    pub(super) fn has_statuses(&self) -> bool {
        !self.statuses.is_empty()
    }

    pub(super) fn unsettled_since(&mut self, id: &ObjectId, now: Timestamp) -> Timestamp {
        *self.unsettled.entry(id.clone()).or_insert(now)
    }

    pub(super) fn settle(&mut self, id: &ObjectId) {
        self.unsettled.remove(id);
    }
}
