//! An edit to an Api, a Product or an Approval also changes other objects' entries: the edit may
//! open an Api, or revoke Subscriptions. The edited object is not Ready until gateways enforce
//! those entries too.

use std::collections::HashMap;

use keygate_snapshot::Name;

use crate::planner::ObjectId;

#[derive(Default)]
pub(in crate::planner) struct Dependents {
    /// For each edited object, the Subscriptions that the edits affect, until gateways enforce
    /// their entries.
    pub(super) subscriptions: HashMap<ObjectId, Vec<Name>>,
    /// The last revision that changed an Api or a Product. Such changes are all drafted together.
    pub(super) catalog_revision: u64,
    pub(super) is_catalog_undrafted: bool,
}

impl Dependents {
    pub(in crate::planner) fn touch(
        &mut self,
        by: ObjectId,
        subscriptions: impl IntoIterator<Item = Name>,
    ) {
        self.subscriptions.entry(by).or_default().extend(subscriptions);
    }

    pub(in crate::planner) fn touch_catalog(&mut self) {
        self.is_catalog_undrafted = true;
    }

    pub(in crate::planner) fn drafted(&mut self, revision: u64) {
        if std::mem::take(&mut self.is_catalog_undrafted) {
            self.catalog_revision = revision;
        }
    }

    pub(in crate::planner) fn resume(&mut self, revision: u64) {
        self.catalog_revision = revision;
    }

    pub(in crate::planner) fn forget(&mut self, id: &ObjectId) {
        self.subscriptions.remove(id);
    }
}
