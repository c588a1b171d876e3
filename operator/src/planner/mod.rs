//! The pure planner. It is told of each [`Change`], and [`plan`](Planner::plan) then revisits
//! only the objects that those changes touch. Its results are entries in the ledger and tasks in
//! the outbox.
//!
//! A change puts the objects that it touches in the `queue`. Each is then visited:
//!
//! 1. `catalog` settles the Apis and Products: their routes and credentials, and who bundles whom.
//! 2. `subscriptions` gives a Subscription its state, and `keys` its two keys and their Secret.
//! 3. `status` says whether gateways enforce the result.
//! 4. `writes` holds what is to be sent to the API server.

mod catalog;
mod keys;
mod name_index;
mod object;
mod queue;
mod resume;
mod settings;
mod status;
mod subscriptions;
#[cfg(test)]
mod tests;
mod unreadable;
mod writes;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use jiff::Timestamp;
use keygate_snapshot::current::{Entry, Ledger, Policies};
use keygate_snapshot::{EntryId, Name, Scope, State};
use serde_json::Value;

use self::catalog::Catalog;
pub(crate) use self::catalog::credentials::{CredentialSecret, OVERHEAD};
pub(crate) use self::keys::key_secret::{MANAGED_LABEL, SecretView};
use self::keys::secret_cache::SecretCache;
use self::name_index::NameIndex;
pub use self::object::Kind;
use self::object::Object;
pub(crate) use self::object::{Change, Labels, ObjectId, Subject};
use self::queue::Queue;
use self::resume::Sweep;
pub use self::settings::Settings;
use self::status::dependents::Dependents;
use self::subscriptions::approval::Approvals;
use self::subscriptions::holders::Holders;
use self::subscriptions::packed::Packed;
pub(crate) use self::writes::{Event, Failure, Outcome, SecretWrite, Task, TaskId};
use self::writes::{Outbox, Urgency};

/// Gives the bytes for a new key.
pub(crate) type Random = Box<dyn FnMut() -> [u8; 16] + Send>;

pub(crate) struct Planner {
    settings: Settings,
    random: Random,
    now: Timestamp,

    namespaces: HashMap<String, Labels>,
    catalog: Catalog,
    subscriptions: BTreeMap<Name, Box<Packed>>,
    subscribers: NameIndex<Scope>,
    /// By namespace and owner, for those that have one.
    owned: NameIndex<Name>,
    approvals: Approvals,
    secrets: SecretCache,
    holders: Holders,
    /// Deleted objects that finalizers hold, each with its status.
    deleting: HashMap<ObjectId, Box<Object<(), Value>>>,

    /// The lowest revision among live gateways; `None` if there is none.
    enforced: Option<u64>,
    publish_error: Option<String>,

    queue: Queue,
    sweep: Sweep,
    dependents: Dependents,
    ledger: Ledger,
    outbox: Outbox,
}

impl Planner {
    pub(crate) fn new(settings: Settings, random: Random) -> Self {
        Self {
            settings,
            random,
            now: Timestamp::UNIX_EPOCH,
            namespaces: HashMap::new(),
            catalog: Catalog::default(),
            subscriptions: BTreeMap::new(),
            subscribers: NameIndex::default(),
            owned: NameIndex::default(),
            approvals: Approvals::default(),
            secrets: SecretCache::default(),
            holders: Holders::default(),
            deleting: HashMap::new(),
            enforced: None,
            publish_error: None,
            queue: Queue::default(),
            sweep: Sweep::Done,
            dependents: Dependents::default(),
            ledger: Ledger::resume(0, []),
            outbox: Outbox::default(),
        }
    }

    fn revisit_everything(&mut self) {
        self.queue.revisit_subscriptions(self.subscriptions.keys());
        self.revisit_the_rest();
    }

    /// Everything but the Subscriptions that exist.
    fn revisit_the_rest(&mut self) {
        self.catalog.outdate();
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
        let entry = (*policies != Policies::default()).then_some(Entry::GlobalPolicies(policies));
        self.ledger.set(&EntryId::GlobalPolicies, entry);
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
        }
    }

    fn observe_namespace(&mut self, namespace: String, labels: Option<Labels>) {
        if self.namespaces.get(&namespace) == labels.as_ref() {
            return;
        }
        self.catalog.outdate();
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
            self.queue.reach(revision);
        }
    }

    pub(crate) fn observe_publishing(&mut self, error: Option<String>) {
        if error.is_some() != self.publish_error.is_some() {
            self.queue.revisit_unsettled();
        }
        self.publish_error = error;
    }

    /// Brings the ledger and the outbox up to date with everything observed.
    pub(crate) fn plan(&mut self, now: Timestamp) {
        self.now = now;
        self.queue.advance(now);
        self.plan_catalog();
        self.sweep_on();
        // Oldest first, so that of two new claims on one thing the older object's wins.
        while let Some(name) =
            self.queue.next_subscription(|name| self.subscriptions.get(name).map(|s| s.created))
        {
            self.plan_subscription(&name);
        }
        // The others are not Ready before the subscriptions that they touch.
        while self.sweep == Sweep::Done
            && let Some(ObjectId { kind, name }) = self.queue.next_other()
        {
            match kind {
                _ if self.catalog.unreadable.has(&name) => {}
                Kind::Api => self.report_api(&name),
                Kind::Product => self.report_product(&name),
                Kind::Approval | Kind::Subscription => self.report_approval(&name),
            }
        }
    }

    /// When `plan` has work to do even if nothing is observed.
    pub(crate) fn next_alarm(&self) -> Option<Timestamp> {
        if self.sweep == Sweep::Done { self.queue.next_alarm() } else { Some(self.now) }
    }

    pub(crate) fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// See [`Ledger::draft`].
    pub(crate) fn draft(&mut self, revision: u64, allowance: usize) {
        self.dependents.drafted(revision);
        for id in self.ledger.draft(revision, allowance) {
            self.queue.await_revision(revision, ObjectId::of_entry(id));
        }
    }

    /// Whether some keys that were or may be in use depend on a Secret that has yet to be read.
    pub(crate) fn is_reading_keys(&self) -> bool {
        self.secrets.is_reading_keys()
    }

    pub(crate) fn next_task(&mut self, urgent_only: bool) -> Option<(TaskId, Task)> {
        self.outbox.next(urgent_only, self.now)
    }

    pub(crate) fn finish(&mut self, id: TaskId, outcome: Outcome, now: Timestamp) {
        self.outbox.finish(&id, outcome.as_ref().err().cloned(), now);
        match (id, outcome) {
            (TaskId::Fetch(secret), outcome) => {
                self.secrets.fetched(&secret, outcome);
                self.queue.revisit_subscriptions(self.secrets.users(&secret));
            }
            // A write that worked comes back through the watch.
            (_, Ok(_)) => {}
            (TaskId::Secret(secret), Err(_)) => {
                self.queue.revisit_subscriptions(self.secrets.users(&secret));
            }
            (TaskId::Status(object), Err(_)) => self.queue.revisit(object.kind, &object.name),
        }
    }

    /// Each object's kind, its state if it has one, and its reason if it is not Ready.
    pub(crate) fn census(&self) -> impl Iterator<Item = (Kind, Option<State>, Option<&str>)> {
        fn row<S, T: status::Status>(object: &Object<S, T>) -> (Kind, Option<State>, Option<&str>) {
            let unready = object.status.progress().ready().filter(|ready| !ready.is_true());
            (T::KIND, object.status.state(), unready.map(|ready| ready.reason.as_str()))
        }
        (self.catalog.apis().map(row))
            .chain(self.catalog.products().map(row))
            .chain(self.approvals.all().map(row))
            .chain(
                self.subscriptions
                    .values()
                    .map(|one| (Kind::Subscription, one.state, one.why_unready.as_deref())),
            )
    }
}
