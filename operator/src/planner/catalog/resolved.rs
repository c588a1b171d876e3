//! The result of resolving Apis and Products against each other.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use keygate_snapshot::current::{ApiEntry, Entry, ProductEntry};
use keygate_snapshot::request::CredentialStore;
use keygate_snapshot::{EntryId, Name, Scope};

use crate::planner::status::reason::{Readiness, ReadinessClass, Reason};
use crate::planner::subscriptions::entitlement::ScopeTerms;

#[derive(Default)]
pub(in crate::planner) struct ResolvedCatalog {
    /// Only the Apis that hold a route.
    pub apis: BTreeMap<Name, Arc<ApiEntry>>,
    pub products: BTreeMap<Name, Arc<ProductEntry>>,
    pub errors: HashMap<EntryId, Readiness>,
    pub terms_by_scope: HashMap<Scope, ScopeTerms>,
    /// The credential values that `apis` and `products` need.
    pub store: CredentialStore,
    /// Every Secret that one of them asks for, whether the Secret exists or not.
    pub named_secrets: HashSet<Name>,
}

impl ResolvedCatalog {
    /// Keeps a Product's first error, except that the first `Stalled` error replaces any other
    /// kind.
    pub(super) fn add_product_error(&mut self, product: &Name, error: Readiness) {
        let kept = self.errors.entry(EntryId::Product(product.clone())).or_insert(error.clone());
        if error.is(ReadinessClass::Stalled) && !kept.is(ReadinessClass::Stalled) {
            *kept = error;
        }
    }

    pub(super) fn replace(&mut self, entry: Entry) {
        match entry {
            Entry::Api(api) => drop(self.apis.insert(api.name.clone(), api)),
            Entry::Product(product) => drop(self.products.insert(product.name.clone(), product)),
            _ => {}
        }
    }

    /// Its calls get 503.
    pub(super) fn close(&mut self, id: EntryId, error: Readiness) {
        match self.entry(&id) {
            Some(Entry::Api(api)) => self.replace(Entry::Api(api.to_broken().into())),
            Some(Entry::Product(product)) => {
                self.replace(Entry::Product(product.to_broken().into()))
            }
            _ => {}
        }
        self.errors.insert(id, error);
    }

    pub(in crate::planner) fn entry(&self, id: &EntryId) -> Option<Entry> {
        match id {
            EntryId::Api(name) => self.apis.get(name).cloned().map(Entry::Api),
            EntryId::Product(name) => self.products.get(name).cloned().map(Entry::Product),
            EntryId::GlobalPolicies | EntryId::Subscription(_) => None,
        }
    }

    pub(in crate::planner) fn ids(&self) -> impl Iterator<Item = EntryId> {
        (self.apis.keys().cloned().map(EntryId::Api))
            .chain(self.products.keys().cloned().map(EntryId::Product))
            .chain(self.errors.keys().cloned())
    }

    pub(in crate::planner) fn readiness(
        &self,
        id: &EntryId,
        spec_error: Option<&Readiness>,
    ) -> Readiness {
        let error = self.errors.get(id);
        // An Api with no route gets no calls, so the "calls get 503" of its spec error would be
        // untrue.
        let first = if self.entry(id).is_some() { spec_error.or(error) } else { error };
        first.cloned().unwrap_or_else(|| Reason::Enforced.because("Every gateway enforces it"))
    }
}
