//! Taking over from another leader. Objects that are known to be out of date are planned first, so
//! that their changes are published at once. A sweep then visits every Subscription, one batch in
//! each plan.

use std::ops::Bound;

use keygate_snapshot::current::{Entry, Ledger};
use keygate_snapshot::{Name, Scope};

use super::queue::{BATCH, Sweep};
use super::status::kinds::is_ready;
use super::{Change, Kind, Planner};

impl Planner {
    /// Records a change while another operator is the leader, and queues no visit.
    pub(crate) fn observe_as_standby(&mut self, change: Change) {
        self.observe(change);
        (self.queue, self.dependents) = Default::default();
    }

    /// Loads the last published snapshot, which shows who holds each route, key and place. Call
    /// this before `plan`.
    pub(crate) fn resume(&mut self, revision: u64, entries: impl IntoIterator<Item = Entry>) {
        self.ledger = Ledger::resume(revision, entries);
        self.dependents.resume(revision);
        self.holders.reserve(self.subscriptions.len());
        for entry in self.ledger.entries() {
            if let Entry::Subscription(subscription) = entry {
                self.holders.restore(subscription, self.settings.portal());
            }
            self.catalog.restore(entry);
        }
        self.restore_key_conflicts();
        let behind = self.subscriptions.iter().filter(|(_, packed)| !packed.is_ready);
        self.queue.revisit_subscriptions(behind.map(|(name, _)| name));
        self.revisit_subscribers_of_edits();
        self.revisit_all_but_subscriptions();
        self.sweep = if self.subscriptions.is_empty() { Sweep::Done } else { Sweep::Due };
        self.set_global_policies(self.settings.global_policies.clone());
    }

    fn revisit_subscribers_of_edits(&mut self) {
        // An edit that is only partly published may have a status of its generation, but is not Ready.
        let apis = self.catalog.apis.iter().filter(|(_, api)| !is_ready(&api.object));
        let products =
            self.catalog.products.iter().filter(|(_, product)| !is_ready(&product.object));
        let apis = apis.map(|(name, _)| Scope::Api(name.clone()));
        for scope in apis.chain(products.map(|(name, _)| Scope::Product(name.clone()))) {
            self.queue.revisit_subscriptions(self.subscribers.of(&scope));
        }
    }

    pub(super) fn continue_sweep(&mut self) {
        let start = match &self.sweep {
            Sweep::Due => Bound::Unbounded,
            Sweep::After(name) => Bound::Excluded(name),
            Sweep::Done => return,
        };
        let rest = self.subscriptions.range::<Name, _>((start, Bound::Unbounded));
        let batch: Vec<_> = rest.map(|(name, _)| name).take(BATCH).collect();
        self.sweep = batch.get(BATCH - 1).map_or(Sweep::Done, |last| Sweep::After((*last).clone()));
        batch.into_iter().for_each(|name| self.queue.revisit(Kind::Subscription, name));
    }
}
