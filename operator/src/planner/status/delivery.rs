//! Whether gateways enforce an object's entry yet.

use std::time::Duration;

use keygate_snapshot::EntryId;

use crate::planner::{ObjectId, Planner};

/// A change that is undone before it is drafted brings no revision to wait for, so the object is
/// also visited again after this delay.
const RECHECK_DELAY: Duration = Duration::from_secs(1);

/// How far an object's entry has come on its way to the gateways.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::planner) enum Delivery {
    /// A Secret has yet to be read, so the planner does not know whether the entry has changed.
    Unknown,
    /// The Subscription's Secret is about to change.
    Unwritten,
    Undrafted,
    Awaiting(u64),
    Enforced,
}

impl Planner {
    pub(in crate::planner) fn delivery(&self, id: &EntryId) -> Delivery {
        match self.ledger.progress(id) {
            keygate_snapshot::Progress::Waiting => Delivery::Undrafted,
            keygate_snapshot::Progress::Drafted(revision) => self.delivery_of(revision),
        }
    }

    pub(in crate::planner) fn delivery_of(&self, revision: u64) -> Delivery {
        match self.enforced {
            Some(enforced) if enforced >= revision => Delivery::Enforced,
            _ => Delivery::Awaiting(revision),
        }
    }

    /// The delivery of the latest change to any Api or Product, and of the Subscriptions that edits
    /// to `id` affect.
    pub(in crate::planner) fn delivery_of_dependents(&mut self, id: &ObjectId) -> Delivery {
        let mut delivery =
            match self.dependents.is_catalog_undrafted && self.ledger.has_urgent_changes() {
                true => Delivery::Undrafted,
                false => self.delivery_of(self.dependents.catalog_revision),
            };
        let mut touched = self.dependents.subscriptions.remove(id).unwrap_or_default();
        while delivery == Delivery::Enforced
            && let Some(subscription) = touched.last()
        {
            delivery = self.delivery(&EntryId::Subscription(subscription.clone()));
            touched.pop_if(|_| delivery == Delivery::Enforced);
        }
        if !touched.is_empty() {
            self.dependents.subscriptions.insert(id.clone(), touched);
        }
        if delivery != Delivery::Undrafted {
            return delivery;
        }
        // The draft will name the dependent entry and not this object, so no draft queues this
        // object.
        self.queue.alarm(id, self.now + RECHECK_DELAY);
        Delivery::Awaiting(self.ledger.revision() + 1)
    }
}
