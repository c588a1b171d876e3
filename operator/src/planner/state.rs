//! The planner's state. The types of its fields do not refer to `Planner`. The visits, which read
//! and change several fields at once, are in `catalog`, `subscriptions`, `keys` and `status`.

use std::collections::{BTreeMap, HashMap};

use jiff::Timestamp;
use keygate_snapshot::current::Ledger;
use keygate_snapshot::{Name, Scope};
use serde_json::Value;

use super::catalog::objects::Catalog;
use super::global_policies::GlobalPolicies;
use super::keys::secret_cache::SecretCache;
use super::name_index::NameIndex;
use super::object::{Labels, Object, ObjectId};
use super::queue::{Sweep, VisitQueue};
use super::settings::Settings;
use super::status::dependents::Dependents;
use super::subscriptions::approval_index::Approvals;
use super::subscriptions::holders::{Claim, Holders};
use super::subscriptions::lost_keys::LostKeys;
use super::subscriptions::packed::PackedSubscription;
use super::writes::Outbox;

/// Returns random bytes for a new key.
pub(crate) type RandomSource = Box<dyn FnMut() -> [u8; 16] + Send>;

pub(crate) struct Planner {
    pub(super) settings: Settings,
    pub(super) random: RandomSource,
    pub(super) now: Timestamp,

    pub(super) namespaces: HashMap<String, Labels>,
    pub(crate) global_policies: GlobalPolicies,
    pub(super) catalog: Catalog,
    pub(super) subscriptions: BTreeMap<Name, Box<PackedSubscription>>,
    pub(super) subscribers: NameIndex<Scope>,
    /// The Subscriptions that have an owner, by namespace and owner.
    pub(super) owned: NameIndex<Name>,
    pub(super) approvals: Approvals,
    pub(super) secrets: SecretCache,
    pub(super) holders: Holders,
    pub(super) lost_keys: LostKeys,
    /// Deleted objects that a finalizer keeps in the cluster, each with its status.
    pub(super) deleting: HashMap<ObjectId, Box<Object<(), Value>>>,

    /// The lowest revision among live gateways. `None` if no gateway is live.
    pub(super) enforced: Option<u64>,
    pub(super) publish_error: Option<String>,

    pub(super) queue: VisitQueue,
    pub(super) sweep: Sweep,
    pub(super) dependents: Dependents,
    pub(super) ledger: Ledger,
    pub(super) outbox: Outbox,
}

impl Planner {
    pub(crate) fn new(settings: Settings, random: RandomSource) -> Self {
        Self {
            settings,
            random,
            now: Timestamp::UNIX_EPOCH,
            namespaces: HashMap::new(),
            global_policies: GlobalPolicies::default(),
            catalog: Catalog::default(),
            subscriptions: BTreeMap::new(),
            subscribers: NameIndex::default(),
            owned: NameIndex::default(),
            approvals: Approvals::default(),
            secrets: SecretCache::default(),
            holders: Holders::default(),
            lost_keys: LostKeys::default(),
            deleting: HashMap::new(),
            enforced: None,
            publish_error: None,
            queue: VisitQueue::default(),
            sweep: Sweep::Done,
            dependents: Dependents::default(),
            ledger: Ledger::resume(0, []),
            outbox: Outbox::default(),
        }
    }

    /// Replaces the claims that `name` holds, and queues the Subscriptions that waited for a claim
    /// that `name` has now released.
    pub(super) fn hold(&mut self, name: &Name, claims: Vec<Claim>) {
        let waiters = self.holders.hold(name, claims);
        self.queue.revisit_subscriptions(&waiters);
    }
}
