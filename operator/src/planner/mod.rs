//! The planner, which does no I/O. [`observe`](Planner::observe) records each [`Change`], and
//! queues the objects that the change affects. [`plan`](Planner::plan) then visits (reconciles)
//! only those objects. The results are entries in the ledger, which holds the next snapshot, and
//! tasks in the outbox, which holds the calls to make to the API server.
//!
//! A plan goes through these modules:
//!
//! 1. `catalog` resolves the Apis and Products: their routes, their credentials, and which Apis
//!    each Product contains.
//! 2. `subscriptions` decides a Subscription's state, and `keys` its two keys and their Secret.
//! 3. `status` reports whether gateways enforce the result.
//! 4. `writes` queues the tasks.
//!
//! `state` defines [`Planner`], to which this file and the visits add methods.

mod call_error;
mod catalog;
mod change;
mod global_policies;
mod keys;
mod name_index;
mod object;
mod queue;
mod resume;
mod settings;
mod state;
mod status;
mod subscriptions;
#[cfg(test)]
mod tests;
mod unreadable;
mod writes;

use std::sync::Arc;

use jiff::Timestamp;
use keygate_snapshot::current::{Entry, Ledger, Policies};
use keygate_snapshot::{EntryId, Name, State};

pub(crate) use self::call_error::CallError;
pub(crate) use self::catalog::credentials::{CredentialSecret, ENTRY_OVERHEAD};
pub(crate) use self::catalog::federation::{ServiceAccount, Token, TokenError, TokenId};
pub(crate) use self::change::Change;
pub(crate) use self::keys::key_secret::{MANAGED_LABEL, SecretView, SecretWrite};
pub use self::object::Kind;
use self::object::Object;
pub(crate) use self::object::{Labels, ObjectId, ObjectRef};
use self::queue::{BATCH, Sweep};
pub use self::settings::Settings;
pub(crate) use self::state::Planner;
use self::status::kinds::Status;
pub(crate) use self::writes::{Event, Task, TaskId, TaskResult};

impl Planner {
    fn revisit_everything(&mut self) {
        self.queue.revisit_subscriptions(self.subscriptions.keys());
        self.revisit_all_but_subscriptions();
    }

    /// Queues the Apis, Products, Approvals and deleted objects, but no existing Subscription.
    fn revisit_all_but_subscriptions(&mut self) {
        self.catalog.invalidate();
        for entry in self.ledger.entries() {
            if let Entry::Subscription(entry) = entry
                && !self.subscriptions.contains_key(&entry.name)
            {
                self.queue.revisit(Kind::Subscription, &entry.name);
            }
        }
        self.catalog.apis.keys().for_each(|name| self.queue.revisit(Kind::Api, name));
        self.catalog.products.keys().for_each(|name| self.queue.revisit(Kind::Product, name));
        self.deleting.keys().for_each(|id| self.queue.revisit(id.kind, &id.name));
        self.revisit_approvals();
    }

    pub(crate) fn set_global_policies(&mut self, policies: Arc<Policies>) {
        self.global_policies.want(policies);
    }

    fn plan_global_policies(&mut self) {
        let published = || match self.ledger.get(&EntryId::GlobalPolicies) {
            Some(Entry::GlobalPolicies(policies)) => Some(policies.clone()),
            _ => (self.ledger.revision() > 0).then(Arc::default),
        };
        let gateway_level = self.catalog.gateway_level.unwrap_or(u32::MAX);
        if let Some(chosen) = self.global_policies.choose(gateway_level, published) {
            let entry = (*chosen != Policies::default()).then_some(Entry::GlobalPolicies(chosen));
            self.ledger.set(&EntryId::GlobalPolicies, entry);
        }
    }

    pub(crate) fn observe(&mut self, change: Change) {
        if let Some(id) = change.object() {
            self.outbox.acknowledge(&TaskId::Status(id.clone()));
            self.queue.revisit(id.kind, &id.name);
            self.deleting.remove(&id);
        }
        match change {
            Change::Api(name, api) => self.catalog.observe_api(name, api, &self.settings),
            Change::Product(name, product) => {
                self.catalog.observe_product(name, product, &self.settings)
            }
            Change::Subscription(name, object) => self.observe_subscription(name, object),
            Change::Approval(name, approval) => self.observe_approval(name, approval),
            Change::Deleting(id, object) => {
                self.observe(Change::resource(id.kind, id.name.clone(), None));
                self.deleting.insert(id, object);
            }
            Change::Namespace(name, labels) => self.observe_namespace(name, labels),
            Change::Readable(namespace, is_readable) => {
                if self.catalog.unreadable.count(namespace, is_readable) {
                    self.revisit_everything();
                }
            }
            Change::ManagedSecret(name, secret) => {
                self.catalog.touch_secret(&name);
                self.observe_secret(name, secret)
            }
            Change::OtherSecret { name, lacks_credential_label } => {
                self.catalog.observe_unlabelled(&name, lacks_credential_label);
                self.secrets.refresh(&name, &mut self.outbox)
            }
            Change::Credential(name, secret) => self.catalog.observe_credential(name, secret),
            Change::ServiceAccount(name, account) => self.catalog.observe_account(name, account),
        }
    }

    fn observe_namespace(&mut self, namespace: String, labels: Option<Labels>) {
        if self.namespaces.get(&namespace) == labels.as_ref() {
            return;
        }
        self.catalog.invalidate();
        let inside = self.subscriptions.range(Name::all_in(&namespace)).map(|(name, _)| name);
        self.queue.revisit_subscriptions(inside);
        match labels {
            Some(labels) => self.namespaces.insert(namespace, labels),
            None => self.namespaces.remove(&namespace),
        };
    }

    pub(crate) fn observe_gateways(&mut self, enforced: Option<u64>) {
        if enforced.is_some() != self.enforced.is_some() {
            self.queue.revisit_unsettled();
        }
        self.enforced = enforced;
        if let Some(revision) = enforced {
            self.queue.observe_enforced(revision);
        }
    }

    /// `level` is the lowest feature level among the live gateways.
    pub(crate) fn observe_gateway_level(&mut self, level: Option<u32>) {
        if std::mem::replace(&mut self.catalog.gateway_level, level) != level {
            self.catalog.invalidate();
        }
    }

    pub(crate) fn observe_publishing(&mut self, error: Option<String>) {
        if error.is_some() != self.publish_error.is_some() {
            self.queue.revisit_unsettled();
        }
        self.publish_error = error;
    }

    /// Brings the ledger and the outbox up to date with everything observed. A change that affects
    /// many Subscriptions takes several calls, and other changes go first in each.
    pub(crate) fn plan(&mut self, now: Timestamp) {
        // A second large change ends the batches, or a stream of them would never be published.
        let is_second = self.begin_plan(now, BATCH);
        while let Some(name) = self.next_subscription() {
            match self.subscriptions.get(&name).map(|own| own.created) {
                // It has nothing to lose, and must not take a place that is due to an older one.
                Some(created) if self.is_mid_change() && !self.is_active(&name) => {
                    self.queue.put_in_backlog(name.clone(), created)
                }
                _ => self.plan_subscription(&name),
            }
            if self.queue.take_pressing(&name) {
                self.ledger.line_up(&EntryId::Subscription(name));
            }
        }
        self.queue.take_backlog(if is_second { usize::MAX } else { BATCH });
        self.plan_subscriptions(usize::MAX);
        self.report_others();
    }

    /// Like [`plan`](Self::plan), but takes the objects in one line, and leaves the remaining ones for
    /// later once that many `tasks` are queued.
    pub(crate) fn plan_up_to(&mut self, tasks: usize, now: Timestamp) {
        self.begin_plan(now, usize::MAX);
        self.queue.take_backlog(usize::MAX);
        if self.plan_subscriptions(tasks) {
            self.report_others();
        }
    }

    /// Queues what is due. Returns whether a large change has come before the last one was planned.
    fn begin_plan(&mut self, now: Timestamp, alarms: usize) -> bool {
        self.now = now;
        self.queue.advance(now, alarms);
        self.plan_global_policies();
        self.plan_catalog();
        self.continue_sweep();
        self.queue.take_statuses();
        self.queue.fill_backlog(|name| self.subscriptions.get(name).map(|s| s.created))
    }

    /// Oldest first, so that the older Subscription wins when two newly claim the same thing.
    fn next_subscription(&mut self) -> Option<Name> {
        self.queue.next_subscription(|name| self.subscriptions.get(name).map(|s| s.created))
    }

    fn is_active(&self, subscription: &Name) -> bool {
        let entry = self.ledger.get(&EntryId::Subscription(subscription.clone()));
        matches!(entry, Some(Entry::Subscription(own)) if own.state == State::Active)
    }

    /// Returns whether it has visited all that were queued.
    fn plan_subscriptions(&mut self, tasks: usize) -> bool {
        while let Some(name) = self.next_subscription() {
            self.queue.take_pressing(&name);
            self.plan_subscription(&name);
            if self.outbox.queued_count() >= tasks {
                return false;
            }
        }
        true
    }

    fn report_others(&mut self) {
        // Apis, Products and Approvals come last, since they are not Ready before the Subscriptions
        // that they affect.
        while !self.has_backlog()
            && let Some(ObjectId { kind, name }) = self.queue.next_other()
        {
            match kind {
                _ if self.catalog.unreadable.contains(&name) => {}
                Kind::Api => self.report_api(&name),
                Kind::Product => self.report_product(&name),
                Kind::Approval | Kind::Subscription => self.report_approval(&name),
            }
        }
    }

    /// When `plan` next has work to do even if nothing changes.
    pub(crate) fn next_alarm(&self) -> Option<Timestamp> {
        if self.has_backlog() { Some(self.now) } else { self.queue.next_alarm() }
    }

    /// Whether `plan` has left Subscriptions for its next call, so that changes get in between.
    pub(crate) fn has_backlog(&self) -> bool {
        self.sweep != Sweep::Done || self.queue.has_statuses() || self.is_mid_change()
    }

    /// Whether the ledger has only a part of some change, and so must not be drafted whole.
    pub(crate) fn is_mid_change(&self) -> bool {
        self.queue.has_affected()
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    #[cfg(test)]
    pub(crate) fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    /// See [`Ledger::draft`].
    pub(crate) fn draft(&mut self, revision: u64, allowance: usize) {
        self.dependents.drafted(revision);
        self.draft_with(|ledger| ledger.draft(revision, allowance));
    }

    /// See [`Ledger::draft_ahead`].
    pub(crate) fn draft_ahead(&mut self, revision: u64) {
        self.draft_with(|ledger| ledger.draft_ahead(revision));
    }

    /// See [`Ledger::draft_slice`].
    pub(crate) fn draft_slice(&mut self, revision: u64, allowance: usize) {
        self.draft_with(|ledger| ledger.draft_slice(revision, allowance));
    }

    fn draft_with(&mut self, draft: impl FnOnce(&mut Ledger) -> Vec<EntryId>) {
        for id in draft(&mut self.ledger) {
            self.queue.await_revision(self.ledger.revision(), ObjectId::of_entry(id));
        }
    }

    /// Whether a Secret has yet to be read that keys in use, or possibly in use, depend on.
    pub(crate) fn is_fetching_keys(&self) -> bool {
        self.secrets.is_fetching_keys()
    }

    pub(crate) fn next_task(&mut self, urgent_only: bool) -> Option<(TaskId, Task)> {
        self.outbox.next(urgent_only, self.now)
    }

    pub(crate) fn finish(&mut self, id: TaskId, outcome: TaskResult, now: Timestamp) {
        self.outbox.finish(&id, outcome.as_ref().err().cloned(), now);
        match (id, outcome) {
            (TaskId::Fetch(secret), outcome) => {
                self.secrets.fetched(&secret, outcome);
                self.queue.revisit_subscriptions(self.secrets.users(&secret));
            }
            // The watch delivers the result of a successful write.
            (_, Ok(_)) => {}
            (TaskId::Secret(secret), Err(_)) => {
                self.queue.revisit_subscriptions(self.secrets.users(&secret));
            }
            (TaskId::Status(object), Err(_)) => self.queue.revisit(object.kind, &object.name),
        }
    }

    /// For each object: its kind, its state if it is a Subscription, and its reason if it is not
    /// Ready.
    pub(crate) fn object_states(
        &self,
    ) -> impl Iterator<Item = (Kind, Option<State>, Option<&str>)> {
        fn row<S, T: Status>(object: &Object<S, T>) -> (Kind, Option<State>, Option<&str>) {
            let unready = object.status.progress().ready().filter(|ready| !ready.is_true());
            (T::KIND, object.status.state(), unready.map(|ready| ready.reason.as_str()))
        }
        (self.catalog.apis().map(row))
            .chain(self.catalog.products().map(row))
            .chain(self.approvals.all().map(row))
            .chain(self.subscriptions.values().map(|packed| {
                (Kind::Subscription, packed.state, packed.not_ready_reason.as_deref())
            }))
    }
}
