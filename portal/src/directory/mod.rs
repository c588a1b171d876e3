//! An in-memory copy of the resources that the pages list. This module does no I/O.

mod approvals;
mod catalogue;
mod subscriptions;

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use keygate_crds::name_of;
use keygate_snapshot::Name;
use kube::core::DynamicObject;

pub(crate) use self::approvals::{ApprovalSummary, Approvals};
pub(crate) use self::catalogue::{
    Api, Catalogue, DocumentId, Product, RouteStatus, filters_addresses,
};
pub(crate) use self::subscriptions::{DisplayState, SubscriptionSummary, Subscriptions};
use keygate_store::Kind;

pub struct Directory {
    namespace: String,
    /// How many watches have not finished their first list. No page is served until this is zero.
    pub(crate) pending_watches: usize,
    pub(crate) catalogue: Catalogue,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) approvals: Approvals,
}

impl Directory {
    pub(crate) fn new(namespace: String) -> Self {
        let (catalogue, subscriptions, approvals) = Default::default();
        Self { namespace, pending_watches: 1, catalogue, subscriptions, approvals }
    }

    /// The portal's namespace.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    pub fn is_ready(&self) -> bool {
        self.pending_watches == 0
    }

    /// Replaces the directory's contents with `objects`.
    pub fn replace(&mut self, objects: impl IntoIterator<Item = (Kind, DynamicObject)>) {
        *self = Self { pending_watches: 0, ..Self::new(std::mem::take(&mut self.namespace)) };
        objects.into_iter().for_each(|(kind, object)| self.observe(kind, object));
    }

    /// Adds or updates an object. An object that cannot be parsed counts as deleted, and so does an
    /// object that only waits for a finalizer.
    pub(crate) fn observe(&mut self, kind: Kind, object: DynamicObject) {
        let name = name_of(&object);
        self.forget(kind, &name);
        match kind {
            _ if object.metadata.deletion_timestamp.is_some() => None,
            Kind::Api => self.catalogue.add_api(name, &object),
            Kind::ApiDocument => self.catalogue.add_document(name, &object),
            Kind::Product => self.catalogue.add_product(name, &object),
            Kind::Approval => ApprovalSummary::read(&object, &self.namespace)
                .map(|approval| self.approvals.add(approval)),
            Kind::Subscription if name.namespace() == self.namespace => {
                SubscriptionSummary::read(&object).map(|summary| self.subscriptions.add(summary))
            }
            Kind::Subscription | Kind::Secret => None,
        };
    }

    pub(crate) fn forget(&mut self, kind: Kind, name: &Name) {
        match kind {
            Kind::Api => self.catalogue.remove_api(name),
            Kind::ApiDocument => drop(self.catalogue.documents.remove(name)),
            Kind::Product => self.catalogue.remove_product(name),
            Kind::Approval => self.approvals.remove(name),
            Kind::Subscription => self.subscriptions.remove(name),
            Kind::Secret => {}
        }
    }

    pub(crate) fn retain(&mut self, kind: Kind, should_keep: impl Fn(&Name) -> bool) {
        let names: Box<dyn Iterator<Item = &Name>> = match kind {
            Kind::Api => Box::new(self.catalogue.apis.keys()),
            Kind::ApiDocument => Box::new(self.catalogue.documents.keys()),
            Kind::Product => Box::new(self.catalogue.products.keys()),
            Kind::Approval => Box::new(self.approvals.names()),
            Kind::Subscription => Box::new(self.subscriptions.names()),
            Kind::Secret => return,
        };
        let gone: Vec<_> = names.filter(|name| !should_keep(name)).cloned().collect();
        gone.iter().for_each(|name| self.forget(kind, name));
    }

    /// The priority of keeping `group` in a visitor's cookie, which may not hold every group. A
    /// lower number is a higher priority.
    pub(crate) fn group_priority(&self, group: &str) -> u8 {
        let uses = [
            self.catalogue.has_approvers_in(group),
            self.subscriptions.owned_by(&format!("group:{group}")).next().is_some(),
            self.catalogue.has_viewers_in(group),
        ];
        uses.into_iter().take_while(|is_used| !is_used).count() as u8
    }
}

#[derive(Clone)]
pub struct SharedDirectory(Arc<RwLock<Directory>>);

impl SharedDirectory {
    pub(crate) fn new(directory: Directory) -> Self {
        Self(Arc::new(RwLock::new(directory)))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Directory> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Directory> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn object(name: &str, spec: Value, status: Value) -> DynamicObject {
        let metadata = json!({"namespace": "n", "name": name});
        serde_json::from_value(json!({"metadata": metadata, "spec": spec, "status": status}))
            .unwrap()
    }

    #[test]
    fn a_products_search_text_changes_with_its_apis() {
        let mut directory = Directory::new("portal".into());
        let spec = json!({"published": true, "portal": {"visibleTo": "Everyone"}});
        directory.observe(Kind::Product, object("p", spec, json!({"apis": ["n/a"]})));
        let search_text = |Directory { catalogue, .. }: &Directory| {
            catalogue.search_text_of(catalogue.listed(None, "").next().unwrap()).to_owned()
        };
        assert!(!search_text(&directory).contains('/'));
        for path in ["/old", "/new"] {
            let spec = json!({"path": path, "serviceUrl": "http://backend"});
            directory.observe(Kind::Api, object("a", spec, json!({})));
            assert!(search_text(&directory).ends_with(path));
        }
        directory.forget(Kind::Api, &Name::new("n", "a"));
        assert!(!search_text(&directory).contains('/'));
    }
}
