//! One term as leader: observe, plan, publish, write.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use kube::Api;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior};
use tokio_util::sync::CancellationToken;

use super::fleet::Fleet;
use super::publisher::Publisher;
use super::right_of_way::RightOfWay;
use super::standby::Standby;
use super::tasks::{Hands, only_at};
use super::watch::Observation;
use super::{Options, all_access, call, documents, storage};
use crate::planner::{Outcome, Planner, TaskId};

const TASKS_IN_FLIGHT: usize = 16;
/// More would gain little from a busy API server, and a revocation's writes would queue behind them.
const ROUTINE_IN_FLIGHT: usize = 2;
const TICK: Duration = Duration::from_secs(1);
/// How long a leader that stops waits for its last revision, which the next one has to know of.
const PARTING: Duration = Duration::from_secs(2);

struct Term<'a> {
    namespace: &'a str,
    hands: Hands,
    planner: Planner,
    fleet: Fleet,
    publisher: Publisher,
    right_of_way: RightOfWay,
    storing: JoinSet<storage::Done>,
    tasks: JoinSet<(TaskId, Outcome)>,
    chores: JoinSet<()>,
    is_paused: bool,
}

/// Returns when told to stop or to pause, or when someone else has published a later revision.
pub(super) async fn serve(
    standby: Standby,
    options: &Options,
    hands: Hands,
    stop: &CancellationToken,
) {
    let Standby { mut watches, mut planner, fleet, published, .. } = standby;
    let publisher =
        Publisher::resume(published, &mut planner, hands.metrics.clone(), Instant::now());
    let (namespace, mut chores) = (&options.settings.namespace, JoinSet::new());
    for scope in options.scopes() {
        chores.spawn(documents::follow(hands.clone(), scope.map(Into::into)));
    }
    chores.spawn(all_access::create_once(hands.client.clone(), namespace.into()));
    let (storing, tasks) = (JoinSet::new(), JoinSet::new());
    let mut term = Term {
        namespace,
        hands,
        planner,
        fleet,
        publisher,
        right_of_way: RightOfWay::default(),
        storing,
        tasks,
        chores,
        is_paused: false,
    };
    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut observations = Vec::new();
    while !(stop.is_cancelled() || term.is_paused || term.publisher.is_overtaken()) {
        let wake = term.act();
        tokio::select! {
            _ = watches.observations.recv_many(&mut observations, 1024) => {
                observations.drain(..).for_each(|observation| term.observe(observation));
            }
            Some(done) = term.storing.join_next() => {
                term.publisher.finish(joined(done), &mut term.planner, Instant::now());
            }
            Some(done) = term.tasks.join_next() => {
                let (id, outcome) = joined(done);
                term.planner.finish(id, outcome, Timestamp::now());
            }
            _ = tick.tick() => term.do_chores(),
            () = tokio::time::sleep_until(wake) => {}
            () = stop.cancelled() => {}
        }
    }
    if term.publisher.is_overtaken() {
        tracing::warn!("someone else has published a later revision; listing everything again");
    }
    tokio::time::timeout(PARTING, term.storing.join_next()).await.ok();
}

impl Term<'_> {
    fn observe(&mut self, observation: Observation) {
        let now = Instant::now();
        match observation {
            Observation::Planner(change) => self.planner.observe(change),
            Observation::Gateway(name, lease) => self.fleet.observe(name.name(), lease, now),
            Observation::Stored(name, map) => {
                self.publisher.observe(name.name(), map.map(|map| *map), &self.planner, now)
            }
            Observation::Credentials => self.publisher.credentials.doubt(),
            Observation::Interrupted => self.fleet.wait_out_outage(now),
            Observation::Paused(is_paused) => self.is_paused |= is_paused,
            Observation::Current => {}
        }
    }

    /// Plans, and starts what there is room for. Returns when to act again at the latest.
    fn act(&mut self) -> Instant {
        let enforced = self.fleet.enforced(self.planner.ledger().revision());
        self.hands.metrics.enforced_revision.set(enforced.unwrap_or(0) as i64);
        self.hands.metrics.gateways.set(self.fleet.len() as i64);
        self.planner.observe_gateways(enforced);
        self.planner.plan(Timestamp::now());

        let now = Instant::now();
        let is_revoking = self.planner.ledger().has_urgent_changes();
        if is_revoking {
            self.right_of_way.claim(self.planner.ledger().revision().saturating_add(1), now);
        }
        let pause = self.right_of_way.pause(enforced, now);
        let mut wake = pause.unwrap_or(now + TICK);
        if self.storing.is_empty() && (is_revoking || pause.is_none()) {
            match self.publisher.next(&mut self.planner, self.fleet.highest(), now) {
                Ok(job) => {
                    let maps = Api::namespaced(self.hands.client.clone(), self.namespace);
                    let secrets = Api::namespaced(self.hands.client.clone(), self.namespace);
                    self.storing.spawn(storage::perform(
                        maps,
                        secrets,
                        self.hands.fence.clone(),
                        job,
                    ));
                }
                Err(due) => wake = wake.min(due.unwrap_or(wake)),
            }
        }
        // The ConfigMap goes ahead of routine writes, which leave room for urgent ones.
        let room = match pause {
            Some(_) => 0,
            None if self.storing.is_empty() => ROUTINE_IN_FLIGHT,
            None => 1,
        };
        while self.tasks.len() < TASKS_IN_FLIGHT {
            let Some((id, task)) = self.planner.next_task(self.tasks.len() >= room) else { break };
            let hands = self.hands.clone();
            self.tasks.spawn(async move { (id, hands.perform(task).await) });
        }
        let alarm = self.planner.next_alarm().map(|time| time.duration_since(Timestamp::now()));
        alarm.map_or(wake, |wait| {
            wake.min(now + Duration::try_from(wait).unwrap_or_default().min(TICK))
        })
    }

    fn do_chores(&mut self) {
        while self.chores.try_join_next().is_some() {}
        self.hands.metrics.take_census(&self.planner);
        for (name, version) in self.fleet.take_ended(Instant::now()) {
            let leases = Api::<Lease>::namespaced(self.hands.client.clone(), self.namespace);
            self.chores.spawn(async move {
                if call(leases.delete(&name, &only_at(&version))).await.is_ok() {
                    tracing::warn!("gateway {name} stopped renewing its Lease; not waiting for it");
                }
            });
        }
    }
}

/// Nothing aborts these tasks, so one that did not end has panicked.
fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
