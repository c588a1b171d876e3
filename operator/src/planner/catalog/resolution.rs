//! Resolves Apis and Products against each other: routes, credentials, the Apis in each Product,
//! and open Products.
//!
//! Apis and Products are few compared with Subscriptions, so any change resolves all of them again.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use keygate_snapshot::current::{ApiEntry, ProductEntry};
use keygate_snapshot::{EntryId, Name, Scope};

use super::objects::{Catalog, CatalogItem};
use super::resolved::ResolvedCatalog;
use super::routes::{Route, Routes};
use crate::planner::Labels;
use crate::planner::object::{ApiObject, Object, ProductObject};
use crate::planner::status::reason::{Readiness, Reason};
use crate::planner::subscriptions::entitlement::ScopeTerms;

impl Catalog {
    pub(in crate::planner) fn resolve(
        &self,
        namespaces: &HashMap<String, Labels>,
        is_key_secret: impl Fn(&Name) -> bool,
    ) -> ResolvedCatalog {
        let mut next = ResolvedCatalog::default();
        self.assign_routes(&mut next);
        self.close_apis_for_old_gateways(&mut next);
        for (name, product) in self.readable(&self.products) {
            self.resolve_product_apis(name, product, namespaces, &mut next);
            next.terms_by_scope
                .insert(Scope::Product(name.clone()), ScopeTerms::of_product(&product.object));
        }
        self.assign_open_products(&mut next);
        self.close_products_for_old_gateways(&mut next);
        let apis =
            oldest_first(self.readable(&self.apis)).map(|(n, _)| (n, EntryId::Api(n.clone())));
        let products = oldest_first(self.readable(&self.products))
            .map(|(n, _)| (n, EntryId::Product(n.clone())));
        self.credentials.bind(apis.chain(products), is_key_secret, &mut next);
        for (name, api) in self.readable(&self.apis) {
            let terms = ScopeTerms::of_api(&api.object, next.apis.contains_key(name));
            next.terms_by_scope.insert(Scope::Api(name.clone()), terms);
        }
        next
    }

    fn readable<'a, T>(
        &self,
        all: &'a BTreeMap<Name, T>,
    ) -> impl Iterator<Item = (&'a Name, &'a T)> {
        all.iter().filter(|(name, _)| !self.unreadable.contains(name))
    }

    /// An Api keeps each route that it holds and still asks for. New claims are then decided,
    /// oldest Api first.
    fn assign_routes(&self, next: &mut ResolvedCatalog) {
        let mut routes = Routes::default();
        for (name, held) in
            self.resolved.apis.iter().filter(|(name, _)| self.unreadable.contains(name))
        {
            Route::all_of(held).into_iter().for_each(|route| routes.grant(route, name));
            let mut closed = held.to_broken();
            closed.open_product = None;
            next.apis.insert(name.clone(), Arc::new(closed));
        }
        for (name, api) in self.readable(&self.apis) {
            let held = self.resolved.apis.get(name).map(|a| Route::all_of(a)).unwrap_or_default();
            for route in Route::all_of(&api.wanted) {
                if held.contains(&route)
                    && (api.wanted.admin
                        || !route.is_catch_all() && !route.covers_a_top_level_domain())
                {
                    routes.grant(route, name);
                }
            }
        }
        let unheld = |routes: &Routes, api: &ApiEntry| {
            let mut wanted = Route::all_of(api);
            wanted.retain(|route| routes.holder(route) != Some(&api.name));
            wanted
        };
        for (name, CatalogItem { wanted, .. }) in oldest_first(self.readable(&self.apis)) {
            let new = unheld(&routes, wanted);
            if new.iter().all(|route| refusal(&routes, route, wanted).is_none()) {
                new.into_iter().for_each(|route| routes.grant(route, name));
            }
        }
        // Reasons are worked out after all grants, so that a refusal has the same reason after a
        // restart.
        for (name, CatalogItem { wanted, .. }) in self.readable(&self.apis) {
            let refused = unheld(&routes, wanted);
            let mut entry = wanted.clone();
            if !refused.is_empty() {
                let why = refused.iter().find_map(|route| refusal(&routes, route, wanted));
                next.errors.extend(why.map(|why| (EntryId::Api(name.clone()), why)));
                let is_refused =
                    |host: &String| refused.iter().any(|r| r.host.as_ref() == Some(host));
                Arc::make_mut(&mut entry).hosts.retain(|host| !is_refused(host));
            }
            if refused.is_empty() || !entry.hosts.is_empty() {
                next.apis.insert(name.clone(), entry);
            }
        }
    }

    fn resolve_product_apis(
        &self,
        name: &Name,
        product: &CatalogItem<ProductObject, ProductEntry>,
        namespaces: &HashMap<String, Labels>,
        next: &mut ResolvedCatalog,
    ) {
        let namespace = name.namespace();
        let mut apis = BTreeSet::new();
        for (at, reference) in product.object.spec.apis.iter().enumerate() {
            let api = reference.resolve(namespace);
            if let Some(error) = self.unreadable.error_for(&format!("spec.apis[{at}]"), &api) {
                next.add_product_error(name, error);
                continue;
            }
            let consents = |found: &CatalogItem<ApiObject, _>| {
                let consent = &found.object.spec.allowed_products;
                consent.allows(api.namespace(), namespace, namespaces.get(namespace))
            };
            let (reason, why) = match self.apis.get(&api) {
                None => (Reason::ApiNotFound, "does not exist; create it, or correct the name"),
                Some(found) if !consents(found) => (
                    Reason::NotAllowed,
                    "does not allow Products in this namespace; ask its publisher to widen allowedProducts",
                ),
                Some(_) if !next.apis.contains_key(&api) => {
                    (Reason::ApiNotServed, "holds no route; see its status")
                }
                Some(_) => {
                    apis.insert(api);
                    continue;
                }
            };
            next.add_product_error(
                name,
                reason.because(format!("spec.apis[{at}]: Api {api} {why}")),
            );
        }
        let mut entry = ProductEntry::clone(&product.wanted);
        entry.apis = Vec::from_iter(apis);
        next.products.insert(name.clone(), Arc::new(entry));
    }

    fn assign_open_products(&self, next: &mut ResolvedCatalog) {
        let open = oldest_first(self.readable(&self.products))
            .filter(|(_, p)| !p.object.spec.subscription_required);
        let mut claims: Vec<(Name, &Name)> = open
            .flat_map(|(name, _)| next.products[name].apis.iter().map(move |a| (a.clone(), name)))
            .collect();
        let holder = |api: &Name| self.resolved.apis.get(api)?.open_product.as_ref();
        claims.sort_by_key(|(api, product)| holder(api) != Some(product));
        for (api, product) in claims {
            let Some(entry) = next.apis.get_mut(&api) else { continue };
            let Some(holder) = &entry.open_product else {
                Arc::make_mut(entry).open_product = Some(product.clone());
                continue;
            };
            let conflict = Reason::OpenProductConflict.because(format!(
                "spec.apis: Api {api} is in the open Product {holder} already; \
                 remove it from one, or set subscriptionRequired: true"
            ));
            next.add_product_error(product, conflict);
        }
    }
}

fn refusal(routes: &Routes, route: &Route, api: &ApiEntry) -> Option<Readiness> {
    if route.is_catch_all() && !api.admin {
        return Some(Reason::NotAllowed.because(
            "spec.path: only admin namespaces may serve the root of every host; give a path or hosts",
        ));
    }
    if route.covers_a_top_level_domain() && !api.admin {
        return Some(Reason::NotAllowed.because(format!(
            "spec.hosts: only admin namespaces may serve {route}; name your domain, as in *.example.com"
        )));
    }
    let (held, holder) = routes.conflict(route, &api.name, api.admin)?;
    Some(Reason::RouteConflict.because(format!(
        "spec.path: {route} would take calls from Api {holder}, which holds {held}; \
         choose another path or other hosts"
    )))
}

fn oldest_first<'a, S: 'a, T: 'a, E: 'a>(
    all: impl Iterator<Item = (&'a Name, &'a CatalogItem<Object<S, T>, E>)>,
) -> impl Iterator<Item = (&'a Name, &'a CatalogItem<Object<S, T>, E>)> {
    let mut all: Vec<_> = all.collect();
    all.sort_by_key(|(_, item)| item.object.created);
    all.into_iter()
}
