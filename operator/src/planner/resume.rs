//! Taking over from another leader. What is known to be behind is planned first, so that it is
//! published at once. A sweep then visits every Subscription, a slice in each plan.

use std::ops::Bound;

use keygate_snapshot::current::{Entry, Ledger};
use keygate_snapshot::{Name, Scope};

use super::object::Object;
use super::status::Status;
use super::{Change, Planner};

/// A few milliseconds of work.
pub(super) const SLICE: usize = 500;

#[derive(PartialEq)]
pub(super) enum Sweep {
    Due,
    After(Name),
    Done,
}

pub(super) fn is_ready<Spec>(object: &Object<Spec, impl Status>) -> bool {
    let progress = object.status.progress();
    progress.observed_generation == object.generation
        && progress.ready().is_some_and(|r| r.is_true())
}

impl Planner {
    /// Takes in a change while another operator does the planning.
    pub(crate) fn note(&mut self, change: Change) {
        self.observe(change);
        (self.queue, self.dependents) = Default::default();
    }

    /// Takes the last published snapshot, which says who holds what. Call it before `plan`.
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
        self.revisit_the_rest();
        self.sweep = if self.subscriptions.is_empty() { Sweep::Done } else { Sweep::Due };
        self.set_global_policies(self.settings.global_policies.clone());
    }

    fn revisit_subscribers_of_edits(&mut self) {
        fn is_edited<Spec>(object: &Object<Spec, impl Status>) -> bool {
            object.status.progress().observed_generation != object.generation
        }
        let apis = self.catalog.apis.iter().filter(|(_, api)| is_edited(&api.object));
        let products =
            self.catalog.products.iter().filter(|(_, product)| is_edited(&product.object));
        let apis = apis.map(|(name, _)| Scope::Api(name.clone()));
        for scope in apis.chain(products.map(|(name, _)| Scope::Product(name.clone()))) {
            self.queue.revisit_subscriptions(self.subscribers.of(&scope));
        }
    }

    pub(super) fn sweep_on(&mut self) {
        let start = match &self.sweep {
            Sweep::Due => Bound::Unbounded,
            Sweep::After(name) => Bound::Excluded(name),
            Sweep::Done => return,
        };
        let rest = self.subscriptions.range::<Name, _>((start, Bound::Unbounded));
        let slice: Vec<_> = rest.map(|(name, _)| name).take(SLICE).collect();
        self.sweep = slice.get(SLICE - 1).map_or(Sweep::Done, |last| Sweep::After((*last).clone()));
        self.queue.revisit_subscriptions(slice);
    }
}
