//! The tasks that the planner wants run against the API server. A newer task replaces a queued task
//! with the same id.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::Duration;

use jiff::Timestamp;
use keygate_snapshot::Name;

use super::queue::BATCH;
use super::status::kinds::AnyStatus;
use super::{CallError, ObjectId, ObjectRef, SecretView, SecretWrite};

/// How long the watch may take to deliver the result of a successful write.
const WATCH_DELAY: Duration = Duration::from_secs(30);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(250);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(16);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum TaskId {
    Fetch(Name),
    Secret(Name),
    Status(ObjectId),
}

/// Every write carries the `resourceVersion` that it was planned from, so a stale write fails.
pub(crate) enum Task {
    FetchSecret(Name),
    WriteSecret {
        name: Name,
        write: SecretWrite,
        object_ref: ObjectRef,
        events: Vec<Event>,
    },
    WriteStatus {
        object_ref: ObjectRef,
        version: Box<str>,
        status: Box<AnyStatus>,
        events: Vec<Event>,
    },
}

/// A Kubernetes Event, to be recorded once its write has succeeded.
#[derive(Debug, Clone)]
pub(crate) struct Event {
    pub warning: bool,
    pub reason: String,
    pub message: String,
}

/// A fetch returns the Secret if the Secret exists. A write returns `None`.
pub(crate) type TaskResult = Result<Option<Box<SecretView>>, CallError>;

/// Highest priority first. New objects are finished before more are started, which keeps the queues
/// short.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Urgency {
    /// The task concerns an object that is in use, and goes ahead of any number of new objects.
    Urgent,
    /// The status of a Subscription in use whose own spec has not changed.
    Affected,
    Routine,
    /// The first fetch of a new Subscription's Secret.
    FirstFetch,
    /// A status that says only that a new object is on its way to the gateways. When many objects
    /// arrive at once, most of these statuses are never written.
    Interim,
}

#[derive(Default)]
pub(super) struct Outbox {
    queued: HashMap<TaskId, (Urgency, Box<Task>)>,
    /// One queue for each `Urgency`.
    lanes: [VecDeque<TaskId>; 5],
    running: HashSet<TaskId>,
    /// Tasks that may not be queued again yet: writes that the watch has not shown, and tasks that
    /// failed.
    backoffs: HashMap<TaskId, Backoff>,
}

struct Backoff {
    until: Timestamp,
    failed_attempts: u32,
    error: Option<CallError>,
}

impl Outbox {
    /// Queues a task unless the task is backing off. Returns when to request the task again if it
    /// is still wanted.
    pub(super) fn request(
        &mut self,
        id: TaskId,
        urgency: Urgency,
        task: Task,
        now: Timestamp,
    ) -> Timestamp {
        let retry_at =
            self.backoffs.get(&id).map(|backoff| backoff.until).filter(|until| now < *until);
        if retry_at.is_none() {
            self.push(id, urgency, task);
        }
        // If the watch misses the write, the object is visited again at this time.
        retry_at.unwrap_or(now + WATCH_DELAY)
    }

    pub(super) fn push(&mut self, id: TaskId, urgency: Urgency, task: Task) {
        let earlier = self.queued.insert(id.clone(), (urgency, Box::new(task)));
        if earlier.is_none_or(|(earlier, _)| earlier != urgency) {
            self.lanes[urgency as usize].push_back(id);
        }
    }

    /// Drops a task that is no longer wanted.
    pub(super) fn withdraw(&mut self, id: &TaskId) {
        self.queued.remove(id);
        if self.last_error(id).is_some() {
            self.backoffs.remove(id);
        }
    }

    /// Drops a task and its backoff, because the watch has shown a newer version of the task's
    /// object.
    pub(super) fn acknowledge(&mut self, id: &TaskId) {
        self.queued.remove(id);
        self.backoffs.remove(id);
    }

    pub(super) fn last_error(&self, id: &TaskId) -> Option<&CallError> {
        self.backoffs.get(id)?.error.as_ref()
    }

    pub(super) fn queued_count(&self) -> usize {
        self.queued.len()
    }

    pub(super) fn is_pending(&self, id: &TaskId) -> bool {
        self.queued.contains_key(id) || self.running.contains(id)
    }

    pub(super) fn next(&mut self, urgent_only: bool, now: Timestamp) -> Option<(TaskId, Task)> {
        loop {
            let open = if urgent_only { Urgency::Routine as usize } else { self.lanes.len() };
            let at = self.lanes[..open].iter().position(|lane| !lane.is_empty())?;
            // A large change leaves statuses for minutes, so the status of a later change goes first.
            let is_flooded = at == Urgency::Affected as usize && self.lanes[at].len() > BATCH;
            let lane = &mut self.lanes[at];
            let id = if is_flooded { lane.pop_back() } else { lane.pop_front() }?;
            // The same task is still running. `finish` puts the id back in its lane.
            if self.running.contains(&id) {
                continue;
            }
            let Some((_, task)) = self.queued.remove(&id) else { continue };
            self.running.insert(id.clone());
            self.backoff(&id).until = now + WATCH_DELAY;
            return Some((id, *task));
        }
    }

    pub(super) fn finish(&mut self, id: &TaskId, error: Option<CallError>, now: Timestamp) {
        self.running.remove(id);
        if let Some((urgency, _)) = self.queued.get(id) {
            self.lanes[*urgency as usize].push_back(id.clone());
        }
        match (error, self.backoffs.get_mut(id)) {
            (None, _) if matches!(id, TaskId::Fetch(_)) => drop(self.backoffs.remove(id)),
            (Some(error), Some(backoff)) => {
                backoff.until = now
                    + (FIRST_RETRY_DELAY * (1 << backoff.failed_attempts.min(8)))
                        .min(MAX_RETRY_DELAY);
                backoff.failed_attempts += 1;
                backoff.error = Some(error);
            }
            (None, Some(backoff)) => backoff.error = None,
            (_, None) => {}
        }
    }

    fn backoff(&mut self, id: &TaskId) -> &mut Backoff {
        let new = Backoff { until: Timestamp::MIN, failed_attempts: 0, error: None };
        self.backoffs.entry(id.clone()).or_insert(new)
    }
}
