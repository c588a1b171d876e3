//! Builds a status's conditions from the object's readiness, and the Events that go with them.

use jiff::Timestamp;
use keygate_crds::{Condition, Progress};
use keygate_snapshot::Name;

use super::kinds::Status;
use super::reason::{Readiness, ReadinessClass, Reason};
use crate::planner::object::Object;
use crate::planner::{Event, ObjectId, ObjectRef};

/// An object, and the status that the object should have once gateways enforce its entry.
pub(in crate::planner) struct PlannedStatus<T> {
    pub(super) object_ref: ObjectRef,
    pub(super) version: Box<str>,
    pub(super) generation: i64,
    pub(super) found: T,
    pub(super) wanted: T,
    pub(super) readiness: Readiness,
    pub notices: Vec<Notice>,
}

/// An extra condition that is true, and does not affect `Ready`.
pub(in crate::planner) struct Notice {
    pub kind: &'static str,
    pub reason: &'static str,
    pub message: String,
    /// Whether each new message is also a warning Event.
    pub warns: bool,
}

impl<T: Status> PlannedStatus<T> {
    pub(in crate::planner) fn new<S>(
        name: &Name,
        object: &Object<S, T>,
        wanted: T,
        readiness: Readiness,
    ) -> Self {
        let id = ObjectId { kind: T::KIND, name: name.clone() };
        Self {
            object_ref: ObjectRef { id, uid: object.uid.clone() },
            version: object.version.clone(),
            generation: object.generation,
            found: object.status.clone(),
            wanted,
            readiness,
            notices: Vec::new(),
        }
    }

    pub(super) fn status(&self, shown: &Readiness, now: Timestamp) -> T {
        let condition = |kind: &str, is_true: bool, reason: String, message: &str| {
            let earlier = self.found.progress().condition(kind).filter(|c| c.is_true() == is_true);
            Condition {
                kind: kind.into(),
                status: if is_true { "True" } else { "False" }.into(),
                reason,
                message: message.into(),
                observed_generation: self.generation,
                last_transition_time: earlier
                    .map_or(whole_seconds(now), |c| c.last_transition_time),
            }
        };
        let condition_of =
            |kind, is_true| condition(kind, is_true, shown.reason.to_string(), &shown.message);
        let mut conditions = vec![condition_of(Condition::READY, shown.is(ReadinessClass::Ready))];
        if shown.is(ReadinessClass::Stalled) {
            conditions.push(condition_of(Condition::STALLED, true));
        }
        for Notice { kind, reason, message, .. } in &self.notices {
            conditions.push(condition(kind, true, (*reason).into(), message));
        }
        let mut status = self.wanted.clone();
        *status.progress_mut() = Progress { observed_generation: self.generation, conditions };
        status
    }

    pub(super) fn shows(&self, reason: Reason) -> bool {
        self.found.progress().ready().is_some_and(|ready| ready.reason == reason.to_string())
    }

    pub(super) fn events(&self, shown: &Readiness) -> Vec<Event> {
        let Readiness { reason, message } = &self.readiness;
        let event = |warning, reason: String, message: String| Event { warning, reason, message };
        let warning = self.readiness.is(ReadinessClass::Stalled);
        let is_new_reason = !shown.is(ReadinessClass::InTransit) && !self.shows(*reason);
        let mut events = Vec::new();
        match self.wanted.state() {
            Some(_)
                if self.found.state().is_none() && self.readiness.is(ReadinessClass::InTransit) => {
            }
            Some(state) if self.found.state() != Some(state) => {
                events.push(event(warning, reason.to_string(), format!("Now {state}. {message}")));
            }
            Some(_) if self.readiness.is(ReadinessClass::Ready) => {}
            _ if is_new_reason => events.push(event(warning, reason.to_string(), message.clone())),
            _ => {}
        }
        for notice in self.notices.iter().filter(|notice| notice.warns) {
            let reported =
                self.found.progress().condition(notice.kind).map(|reported| &reported.message);
            if reported != Some(&notice.message) {
                events.push(event(true, notice.reason.into(), notice.message.clone()));
            }
        }
        events
    }
}

pub(in crate::planner) fn whole_seconds(time: Timestamp) -> Timestamp {
    Timestamp::from_second(time.as_second()).unwrap_or(time)
}
