//! One term as leader: observe, plan, publish, write.

use std::time::Duration;

use jiff::Timestamp;
use k8s_openapi::api::coordination::v1::Lease;
use keygate_snapshot::{CONFIG_MAP, Name};
use kube::Api;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior};
use tokio_util::sync::CancellationToken;

use super::api_server::{call, delete_if_version};
use super::gateway_leases::GatewayLeases;
use super::publisher::Publisher;
use super::revocation_priority::RevocationPriority;
use super::standby::Standby;
use super::tasks::TaskRunner;
use super::tokens::TokenRequests;
use super::watch::Observation;
use super::{Options, all_access, documents, storage};
use crate::planner::{Event, Planner, TaskId, TaskResult};

const TASKS_IN_FLIGHT: usize = 16;
/// More routine writes would gain little from a busy API server, and a revocation's writes would
/// queue behind them.
const ROUTINE_IN_FLIGHT: usize = 2;
const TICK: Duration = Duration::from_secs(1);
/// How long a stopping leader waits for the write of its last revision, which the next leader has
/// to see.
const SHUTDOWN_WAIT: Duration = Duration::from_secs(2);

struct Term<'a> {
    namespace: &'a str,
    runner: TaskRunner,
    planner: Planner,
    gateway_leases: GatewayLeases,
    publisher: Publisher,
    revocation_priority: RevocationPriority,
    storing: JoinSet<storage::StoreResult>,
    tasks: JoinSet<(TaskId, TaskResult)>,
    tokens: TokenRequests,
    background: JoinSet<()>,
    is_paused: bool,
    /// What the last Event has said of global policies that are held back.
    held_back: Option<String>,
}

/// Runs as leader. Returns when the operator is stopped or paused, or when someone else has
/// published a later revision.
pub(super) async fn serve(
    standby: Standby,
    options: &Options,
    runner: TaskRunner,
    stop: &CancellationToken,
) {
    let Standby { mut watches, mut planner, gateway_leases, published, .. } = standby;
    let tokens = TokenRequests::fetch_first(runner.client.clone(), &mut planner).await;
    let publisher =
        Publisher::resume(published, &mut planner, runner.metrics.clone(), Instant::now());
    let (namespace, mut background) = (&options.settings.namespace, JoinSet::new());
    for scope in options.scopes() {
        background.spawn(documents::follow(runner.clone(), scope.map(Into::into)));
    }
    background.spawn(all_access::create_once(runner.client.clone(), namespace.into()));
    let (storing, tasks) = (JoinSet::new(), JoinSet::new());
    let mut term = Term {
        namespace,
        runner,
        planner,
        gateway_leases,
        publisher,
        revocation_priority: RevocationPriority::default(),
        storing,
        tasks,
        tokens,
        background,
        is_paused: false,
        held_back: None,
    };
    let mut tick = tokio::time::interval(TICK);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut observations = Vec::new();
    while !(stop.is_cancelled() || term.is_paused || term.publisher.is_overtaken()) {
        let wake = term.step();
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
            Some(done) = term.tokens.running.join_next() => {
                let (id, outcome) = joined(done);
                term.planner.observe_token(&id, outcome, Timestamp::now());
            }
            _ = tick.tick() => term.on_tick(),
            () = tokio::time::sleep_until(wake) => {}
            () = stop.cancelled() => {}
        }
    }
    if term.publisher.is_overtaken() {
        tracing::warn!("someone else has published a later revision; listing everything again");
    }
    tokio::time::timeout(SHUTDOWN_WAIT, term.storing.join_next()).await.ok();
}

impl Term<'_> {
    fn observe(&mut self, observation: Observation) {
        let now = Instant::now();
        match observation {
            Observation::Planner(change) => self.planner.observe(change),
            Observation::Gateway(name, lease) => {
                self.gateway_leases.observe(name.name(), lease, now)
            }
            Observation::ConfigMap(name, map) => {
                self.publisher.observe(name.name(), map.map(|map| *map), &self.planner, now)
            }
            Observation::Credentials => self.publisher.credentials.request_check(),
            Observation::Interrupted => self.gateway_leases.extend_for_outage(now),
            Observation::Paused(is_paused) => self.is_paused |= is_paused,
            Observation::CaughtUp => {}
        }
    }

    /// Plans, and starts as many writes as the limits allow. Returns the latest time for the next
    /// step.
    fn step(&mut self) -> Instant {
        let enforced = self.gateway_leases.enforced(self.planner.ledger().revision());
        self.runner.metrics.enforced_revision.set(enforced.unwrap_or(0) as i64);
        self.runner.metrics.gateways.set(self.gateway_leases.len() as i64);
        self.planner.observe_gateways(enforced);
        self.planner.observe_gateway_level(self.gateway_leases.lowest_feature_level());
        self.tokens.start_due(&mut self.planner);
        self.planner.plan(Timestamp::now());
        self.report_global_policies();

        let now = Instant::now();
        let is_revoking = self.planner.ledger().has_urgent_changes();
        if is_revoking {
            self.revocation_priority
                .record_revocation(self.planner.ledger().revision().saturating_add(1), now);
        }
        let pause = self.revocation_priority.pause(enforced, now);
        let mut wake = pause.unwrap_or(now + TICK);
        if self.storing.is_empty() && (is_revoking || pause.is_none()) {
            match self.publisher.next(&mut self.planner, self.gateway_leases.highest(), now) {
                Ok(job) => {
                    let maps = Api::namespaced(self.runner.client.clone(), self.namespace);
                    let secrets = Api::namespaced(self.runner.client.clone(), self.namespace);
                    self.storing.spawn(storage::perform(
                        maps,
                        secrets,
                        self.runner.fence.clone(),
                        job,
                    ));
                }
                Err(due) => wake = wake.min(due.unwrap_or(wake)),
            }
        }
        // ConfigMap writes go ahead of routine writes, and routine writes leave slots free for
        // urgent writes.
        let routine_limit = match pause {
            Some(_) => 0,
            None if self.storing.is_empty() => ROUTINE_IN_FLIGHT,
            None => 1,
        };
        // A large change has as many statuses to write, which must not slow its own slices.
        let is_large = self.planner.is_mid_change() || self.planner.ledger().is_slicing();
        while self.tasks.len() < if is_large { ROUTINE_IN_FLIGHT } else { TASKS_IN_FLIGHT } {
            let Some((id, task)) = self.planner.next_task(self.tasks.len() >= routine_limit) else {
                break;
            };
            let runner = self.runner.clone();
            self.tasks.spawn(async move { (id, runner.perform(task).await) });
        }
        let alarm = self.planner.next_alarm().map(|time| time.duration_since(Timestamp::now()));
        alarm.map_or(wake, |wait| {
            wake.min(now + Duration::try_from(wait).unwrap_or_default().min(TICK))
        })
    }

    /// Global policies have no status, so an Event and a metric say that they are held back.
    fn report_global_policies(&mut self) {
        let held_back = &self.planner.global_policies.held_back;
        if *held_back == self.held_back {
            return;
        }
        self.held_back.clone_from(held_back);
        self.runner.metrics.global_policies_held_back.set(held_back.is_some().into());
        if let Some(message) = held_back.clone() {
            let (runner, name) = (self.runner.clone(), Name::new(self.namespace, CONFIG_MAP));
            let event = Event { warning: true, reason: "GatewayTooOld".into(), message };
            self.background.spawn(async move { runner.record_on_config_map(&name, event).await });
        }
    }

    fn on_tick(&mut self) {
        while self.background.try_join_next().is_some() {}
        self.runner.metrics.count_objects(&self.planner);
        for (name, version) in self.gateway_leases.take_expired(Instant::now()) {
            let leases = Api::<Lease>::namespaced(self.runner.client.clone(), self.namespace);
            self.background.spawn(async move {
                if call(leases.delete(&name, &delete_if_version(&version))).await.is_ok() {
                    tracing::warn!("gateway {name} stopped renewing its Lease; not waiting for it");
                }
            });
        }
    }
}

/// Nothing aborts these tasks, so a `JoinError` is always a panic.
fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
