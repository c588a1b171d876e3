//! The Apis and Products that the planner knows.

use std::collections::BTreeMap;
use std::sync::Arc;

use keygate_policy::{Chain, PolicyScope, Requirement};
use keygate_snapshot::current::{ApiEntry, Entry, ProductEntry};
use keygate_snapshot::{Name, Scope};

use super::api::{self, Wanted};
use super::credentials::{CredentialSecret, Credentials};
use super::federation::ServiceAccount;
use super::resolved::ResolvedCatalog;
use crate::planner::Settings;
use crate::planner::object::{ApiObject, Object, ProductObject};
use crate::planner::status::reason::Readiness;
use crate::planner::subscriptions::entitlement::ScopeTerms;
use crate::planner::unreadable::UnreadableNamespaces;

#[derive(Default)]
pub(in crate::planner) struct Catalog {
    pub apis: BTreeMap<Name, CatalogItem<ApiObject, ApiEntry>>,
    pub products: BTreeMap<Name, CatalogItem<ProductObject, ProductEntry>>,
    pub resolved: ResolvedCatalog,
    pub(super) credentials: Credentials,
    pub unreadable: UnreadableNamespaces,
    /// The lowest feature level among the live gateways. `None` if no gateway is live.
    pub gateway_level: Option<u32>,
    pub(super) is_current: bool,
}

/// An Api or a Product, with the entry that its spec asks for.
pub(in crate::planner) struct CatalogItem<O, E> {
    pub object: Box<O>,
    pub wanted: Arc<E>,
    pub(super) spec_error: Option<Readiness>,
    pub(super) requirement: Option<Requirement>,
}

impl Catalog {
    pub(in crate::planner) fn restore(&mut self, entry: &Entry) {
        self.resolved.replace(entry.clone());
    }

    pub(in crate::planner) fn invalidate(&mut self) {
        self.is_current = false;
    }

    pub(in crate::planner) fn observe_api(
        &mut self,
        name: Name,
        api: Option<Box<ApiObject>>,
        settings: &Settings,
    ) {
        let has_changed =
            store(&mut self.apis, name, api, |name, api| api::build(name, api, settings));
        self.is_current &= !has_changed;
        self.credentials.federation.is_current &= !has_changed;
    }

    pub(in crate::planner) fn observe_product(
        &mut self,
        name: Name,
        product: Option<Box<ProductObject>>,
        settings: &Settings,
    ) {
        let build = |name: &Name, product: &ProductObject| build_product(name, product, settings);
        self.is_current &= !store(&mut self.products, name, product, build);
    }

    pub(in crate::planner) fn observe_credential(
        &mut self,
        name: Name,
        secret: Option<Box<CredentialSecret>>,
    ) {
        self.touch_secret(&name);
        match secret {
            Some(secret) => self.credentials.labelled.insert(name, secret),
            None => self.credentials.labelled.remove(&name),
        };
    }

    pub(in crate::planner) fn observe_account(
        &mut self,
        name: Name,
        found: Option<ServiceAccount>,
    ) {
        self.is_current &= !self.credentials.federation.observe_account(name, found);
    }

    pub(in crate::planner) fn observe_unlabelled(&mut self, name: &Name, exists: bool) {
        let known = &mut self.credentials.unlabelled;
        if if exists { known.insert(name.clone()) } else { known.remove(name) } {
            self.touch_secret(name);
        }
    }

    pub(in crate::planner) fn touch_secret(&mut self, name: &Name) {
        self.is_current &= !self.resolved.named_secrets.contains(name);
    }

    pub(in crate::planner) fn apis(&self) -> impl Iterator<Item = &ApiObject> {
        self.apis.values().map(|item| &*item.object)
    }

    pub(in crate::planner) fn products(&self) -> impl Iterator<Item = &ProductObject> {
        self.products.values().map(|item| &*item.object)
    }

    pub(in crate::planner) fn terms(&self, scope: &Scope) -> Option<&ScopeTerms> {
        self.resolved.terms_by_scope.get(scope)
    }
}

/// Stores or removes an object. Returns whether its spec changed.
fn store<S, T, E>(
    all: &mut BTreeMap<Name, CatalogItem<Object<S, T>, E>>,
    name: Name,
    object: Option<Box<Object<S, T>>>,
    build: impl FnOnce(&Name, &Object<S, T>) -> Wanted<E>,
) -> bool {
    let Some(object) = object else { return all.remove(&name).is_some() };
    if let Some(known) = all.get_mut(&name).filter(|known| known.object.has_spec_of(&object)) {
        known.object = object;
        return false;
    }
    let Wanted { entry: wanted, spec_error, requirement } = build(&name, &object);
    all.insert(name, CatalogItem { object, wanted, spec_error, requirement });
    true
}

fn build_product(name: &Name, object: &ProductObject, settings: &Settings) -> Wanted<ProductEntry> {
    let (spec, mut entry) = (&object.spec, ProductEntry::new(name.clone()));
    entry.apis = spec.apis.iter().map(|api| api.resolve(name.namespace())).collect();
    entry.policies = spec.policies.clone();
    entry.portal_namespace = spec.portal.as_ref().and(settings.portal()).map(Into::into);
    let chain = Chain::compile(&entry.policies, PolicyScope::Product(name));
    let (chain, entry) = (chain.map_err(|error| error.within("policies")), Arc::new(entry));
    let parse_error = object.parse_error.as_deref();
    match api::spec_error(parse_error, chain.as_ref().err(), Entry::Product(entry.clone())) {
        None => {
            let requirement = chain.ok().and_then(|chain| chain.requirement());
            Wanted {
                entry,
                spec_error: None,
                requirement: requirement.map(|r| r.within("policies")),
            }
        }
        spec_error => Wanted { entry: entry.to_broken().into(), spec_error, requirement: None },
    }
}
