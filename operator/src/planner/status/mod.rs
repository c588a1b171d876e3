//! Decides when to write an object's status, and queues the write.

mod deleting;
pub(super) mod delivery;
pub(super) mod dependents;
pub(super) mod kinds;
pub(super) mod planned;
pub(super) mod reason;

use std::time::Duration;

use keygate_snapshot::Name;

use self::delivery::Delivery;
use self::kinds::Status;
use self::planned::PlannedStatus;
use self::reason::{Readiness, ReadinessClass, Reason};
use super::writes::Urgency;
use super::{Kind, ObjectId, Planner, Task, TaskId};

/// How long a status waits for gateways before it says `Ready=False`. Most changes are enforced
/// much sooner, and so cost one status write, not two.
const GRACE: Duration = Duration::from_secs(1);

impl Planner {
    pub(super) fn report<T: Status>(&mut self, planned: PlannedStatus<T>, delivery: Delivery) {
        let id = planned.object_ref.id.clone();
        let task = TaskId::Status(id.clone());
        if let Delivery::Awaiting(revision) = delivery {
            self.queue.await_revision(revision, [id.clone()]);
        }
        let Some((status, shown)) = self.next_status(&planned, delivery) else {
            return self.outbox.withdraw(&task);
        };
        let is_new =
            planned.found.progress().ready().is_none() || planned.shows(Reason::Propagating);
        let is_edited = planned.found.progress().observed_generation != planned.generation;
        let urgency = match (is_new && planned.generation == 1, delivery) {
            (false, _) if id.kind == Kind::Subscription && !is_edited => Urgency::Affected,
            (false, _) => Urgency::Urgent,
            (true, Delivery::Enforced) => Urgency::Routine,
            (true, _) => Urgency::Interim,
        };
        let events = planned.events(&shown);
        let PlannedStatus { object_ref, version, .. } = planned;
        let write =
            Task::WriteStatus { object_ref, version, status: Box::new(status.into_any()), events };
        let again = self.outbox.request(task, urgency, write, self.now);
        self.queue.alarm(&id, again);
    }

    /// The status to write now, if any, and the readiness that this status shows.
    fn next_status<T: Status>(
        &mut self,
        planned: &PlannedStatus<T>,
        delivery: Delivery,
    ) -> Option<(T, Readiness)> {
        let (id, found) = (&planned.object_ref.id, &planned.found);
        let settled = planned.status(&planned.readiness, self.now);
        let is_seen = found.progress().observed_generation == planned.generation;
        // A correct status is left alone, so gateways that start and stop cause no writes.
        let stays = match delivery {
            Delivery::Unknown => true,
            Delivery::Unwritten => false,
            _ => settled == *found,
        };
        if stays || delivery == Delivery::Enforced {
            self.queue.settle(id);
            return (!stays).then(|| (settled, planned.readiness.clone()));
        }
        let grace_end = self.queue.unsettled_since(id, self.now) + GRACE;
        if self.now < grace_end {
            self.queue.alarm(id, grace_end);
            return None;
        }
        let shown = match planned.readiness.reason.class() {
            ReadinessClass::Ready | ReadinessClass::InTransit => self.in_transit(),
            ReadinessClass::Waiting | ReadinessClass::Stalled => planned.readiness.clone(),
        };
        let mut interim = planned.status(&shown, self.now);
        interim.reset_unenforced_fields(found);
        let is_reported =
            is_seen && shown.reason == Reason::Propagating && planned.shows(shown.reason);
        (!is_reported && interim != *found).then_some((interim, shown))
    }

    fn in_transit(&self) -> Readiness {
        match (&self.publish_error, self.enforced) {
            (Some(error), _) => Reason::PublishFailed
                .because(format!("The operator cannot write its ConfigMap: {error}")),
            (None, None) => Reason::NoGateway.because("No gateway is running to enforce it"),
            (None, Some(_)) => Reason::Propagating.because("Not every gateway enforces it yet"),
        }
    }

    pub(super) fn forget(&mut self, kind: Kind, name: &Name) {
        let id = ObjectId { kind, name: name.clone() };
        if self.deleting.contains_key(&id) {
            return self.report_deleting(&id);
        }
        self.queue.settle(&id);
        self.dependents.forget(&id);
    }
}
