//! The resources that the pages list, in memory. It does no I/O.

mod catalogue;
mod rulings;
mod subscriptions;

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use keygate_crds::name_of;
use keygate_snapshot::Name;
use kube::core::DynamicObject;

pub(crate) use self::catalogue::{Api, Catalogue, DocumentId, Product};
pub(crate) use self::rulings::{Ruling, Rulings};
pub(crate) use self::subscriptions::{NOTIFIED, REQUESTER_NAME, Standing, Subscriptions, Summary};
pub use self::subscriptions::{REQUESTER_EMAIL, requester};
use crate::store::Kind;

pub struct Directory {
    namespace: String,
    /// How many watches have yet to list their objects. Until none has, no page is served.
    pub(crate) unlisted: usize,
    pub(crate) catalogue: Catalogue,
    pub(crate) subscriptions: Subscriptions,
    pub(crate) rulings: Rulings,
}

impl Directory {
    pub(crate) fn new(namespace: String) -> Self {
        let (catalogue, subscriptions, rulings) = Default::default();
        Self { namespace, unlisted: 1, catalogue, subscriptions, rulings }
    }

    /// The portal's.
    pub fn namespace(&self) -> &str {
        &self.namespace
    }

    pub fn is_ready(&self) -> bool {
        self.unlisted == 0
    }

    /// Makes `objects` all that there is.
    pub fn replace(&mut self, objects: impl IntoIterator<Item = (Kind, DynamicObject)>) {
        *self = Self { unlisted: 0, ..Self::new(std::mem::take(&mut self.namespace)) };
        objects.into_iter().for_each(|(kind, object)| self.observe(kind, object));
    }

    /// An object that cannot be read counts as gone, as does one that only a finalizer holds.
    pub(crate) fn observe(&mut self, kind: Kind, object: DynamicObject) {
        let name = name_of(&object);
        self.forget(kind, &name);
        match kind {
            _ if object.metadata.deletion_timestamp.is_some() => None,
            Kind::Api => self.catalogue.add_api(name, &object),
            Kind::ApiDocument => self.catalogue.add_document(name, &object),
            Kind::Product => self.catalogue.add_product(name, &object),
            Kind::Approval => self.rulings.add(name, &object, &self.namespace),
            Kind::Subscription if name.namespace() == self.namespace => {
                Summary::read(&object).map(|summary| self.subscriptions.add(summary))
            }
            Kind::Subscription | Kind::Secret => None,
        };
    }

    pub(crate) fn forget(&mut self, kind: Kind, name: &Name) {
        match kind {
            Kind::Api => self.catalogue.remove_api(name),
            Kind::ApiDocument => drop(self.catalogue.documents.remove(name)),
            Kind::Product => self.catalogue.remove_product(name),
            Kind::Approval => self.rulings.remove(name),
            Kind::Subscription => self.subscriptions.remove(name),
            Kind::Secret => {}
        }
    }

    pub(crate) fn retain(&mut self, kind: Kind, keeps: impl Fn(&Name) -> bool) {
        let names: Box<dyn Iterator<Item = &Name>> = match kind {
            Kind::Api => Box::new(self.catalogue.apis.keys()),
            Kind::ApiDocument => Box::new(self.catalogue.documents.keys()),
            Kind::Product => Box::new(self.catalogue.products.keys()),
            Kind::Approval => Box::new(self.rulings.names()),
            Kind::Subscription => Box::new(self.subscriptions.names()),
            Kind::Secret => return,
        };
        let gone: Vec<_> = names.filter(|name| !keeps(name)).cloned().collect();
        gone.iter().for_each(|name| self.forget(kind, name));
    }

    /// How much it matters that a visitor's cookie holds this group. Lower matters more.
    pub(crate) fn rank_of(&self, group: &str) -> u8 {
        let uses = [
            self.catalogue.has_approvers_in(group),
            self.subscriptions.owned_by(&format!("group:{group}")).next().is_some(),
            self.catalogue.has_viewers_in(group),
        ];
        uses.into_iter().take_while(|is_used| !is_used).count() as u8
    }
}

#[derive(Clone)]
pub struct Shared(Arc<RwLock<Directory>>);

impl Shared {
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
    fn a_products_search_words_follow_its_apis() {
        let mut directory = Directory::new("portal".into());
        let spec = json!({"published": true, "portal": {"visibleTo": "Everyone"}});
        directory.observe(Kind::Product, object("p", spec, json!({"apis": ["n/a"]})));
        let words = |Directory { catalogue, .. }: &Directory| {
            catalogue.words_of(catalogue.listed(None, "").next().unwrap()).to_owned()
        };
        assert!(!words(&directory).contains('/'));
        for path in ["/old", "/new"] {
            let spec = json!({"path": path, "serviceUrl": "http://backend"});
            directory.observe(Kind::Api, object("a", spec, json!({})));
            assert!(words(&directory).ends_with(path));
        }
        directory.forget(Kind::Api, &Name::new("n", "a"));
        assert!(!words(&directory).contains('/'));
    }
}
