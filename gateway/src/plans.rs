//! Everything that calls need from a snapshot's catalog, built when the snapshot is loaded.

use std::collections::HashMap;
use std::sync::Arc;

use keygate_jose::KeySets;
use keygate_policy::{ApiOutline, Chain, PolicyScope, PolicySecret};
use keygate_snapshot::current::{ApiEntry, ProductEntry};
use keygate_snapshot::request::{CredentialStore, SecretBytes};
use keygate_snapshot::{Catalog, FieldError, Name};

use crate::forwarding::{Forwarding, ForwardingBuilder};
use crate::in_progress::InProgress;
use crate::options::Options;
use crate::telemetry::{ApiMetrics, CallMetrics, Metrics};

/// Indexed like the snapshot's catalog. Whatever could not be built is `None`, and its calls get 503.
pub(crate) struct Plans {
    pub global: Option<Chain>,
    pub apis: Vec<Arc<ApiPlan>>,
    pub products: Vec<Option<Arc<Chain>>>,
    pub key_sets: KeySets,
    /// The values that policies read from Secrets, by [`PolicySecret::id`].
    pub secrets: HashMap<String, SecretBytes>,
    /// The same from one snapshot to the next.
    pub in_progress: Arc<InProgress>,
}

pub(crate) struct ApiPlan {
    /// The Api's position in [`Plans::apis`].
    pub index: usize,
    pub entry: Arc<ApiEntry>,
    pub outline: Arc<ApiOutline>,
    pub metrics: Arc<ApiMetrics>,
    /// Sorted by the product's index.
    product_metrics: Vec<(usize, Arc<CallMetrics>)>,
    pub forwarding: Option<Arc<Forwarding>>,
}

impl ApiPlan {
    pub(crate) fn metrics_in(&self, product: usize) -> Option<&CallMetrics> {
        let at = self.product_metrics.binary_search_by_key(&product, |(index, _)| *index).ok()?;
        Some(&self.product_metrics[at].1)
    }
}

pub(crate) struct PlanBuilder(ForwardingBuilder);

impl PlanBuilder {
    pub(crate) fn new(options: &Options, metrics: Arc<Metrics>) -> Self {
        Self(ForwardingBuilder::new(options, metrics))
    }

    /// An object that is unchanged since `before` is not built again, so one tenant's many
    /// expressions do not slow another tenant's change.
    pub(crate) fn plans(
        &mut self,
        catalog: &Catalog,
        store: &CredentialStore,
        before: Option<(&Catalog, &Plans)>,
        metrics: &Metrics,
    ) -> Plans {
        self.0.forget_unused();
        let mut products_by_api: HashMap<&Name, Vec<_>> = HashMap::new();
        for product in catalog.products() {
            product
                .definition
                .apis
                .iter()
                .for_each(|api| products_by_api.entry(api).or_default().push(product));
        }
        metrics.keep_only(catalog);
        let apis = catalog.apis().iter().map(|api| {
            let (entry, name) = (api.definition.clone(), &api.definition.name);
            let products = products_by_api.get(name).into_iter().flatten();
            let product_metrics =
                products.map(|p| (p.index, metrics.product(name, &p.definition.name)));
            let old =
                before.and_then(|(catalog, plans)| Some(&*plans.apis[catalog.api(name)?.index]));
            let forwarding = if entry.broken { None } else { self.renew(&entry, old, store) };
            let (metrics, product_metrics) = (metrics.api(name), product_metrics.collect());
            let (index, outline) = (api.index, api.outline().clone());
            Arc::new(ApiPlan { index, outline, entry, metrics, product_metrics, forwarding })
        });
        let apis: Vec<_> = apis.collect();
        let products = catalog.products().iter().map(|product| {
            let ProductEntry { name, policies, .. } = &*product.definition;
            let known = before.and_then(|(catalog, plans)| {
                let old = catalog.product(name)?;
                plans.products[old.index].clone().filter(|_| old.definition.policies == *policies)
            });
            let build = || Chain::compile(policies, PolicyScope::Product(name)).map(Arc::new);
            known.or_else(|| log_error(name.as_str(), build()))
        });
        let products: Vec<_> = products.collect();
        let global =
            log_error("the global policies", Chain::compile(catalog.global(), PolicyScope::Global));

        let of_apis = apis.iter().flat_map(|api| &api.forwarding).map(|api| &api.chains);
        let chains = (of_apis.flat_map(|chains| chains.all()))
            .chain(products.iter().flatten().map(Arc::as_ref))
            .chain(&global);
        let known = before.map(|(_, plans)| &plans.key_sets);
        let key_sets = KeySets::new(chains.flat_map(Chain::key_sources), known);
        let in_progress = before.map(|(_, plans)| plans.in_progress.clone()).unwrap_or_default();
        Plans {
            in_progress,
            global,
            apis,
            products,
            key_sets,
            secrets: policy_secrets(catalog, store),
        }
    }

    fn renew(
        &mut self,
        api: &ApiEntry,
        old: Option<&ApiPlan>,
        store: &CredentialStore,
    ) -> Option<Arc<Forwarding>> {
        let is_the_same = |old: &&ApiPlan| {
            *old.entry == *api
                || !api.secrets.is_empty() && {
                    let mut rotated = ApiEntry::clone(&old.entry);
                    rotated.secrets.clone_from(&api.secrets);
                    rotated == *api
                }
        };
        let known = old.filter(is_the_same).and_then(|old| old.forwarding.clone());
        if known.as_ref().is_some_and(|known| known.secrets == api.secrets) {
            return known;
        }
        match (self.0.build(api, known.as_deref(), store), known) {
            // Only the Api's Secrets have changed, so the last credentials still go to the backend
            // that they are for.
            (Err(error), Some(known)) => {
                tracing::warn!(%error, "{} keeps its last credentials", api.name);
                Some(known)
            }
            (outcome, _) => log_error(api.name.as_str(), outcome),
        }
    }
}

fn policy_secrets(catalog: &Catalog, store: &CredentialStore) -> HashMap<String, SecretBytes> {
    let mut all = HashMap::new();
    let mut add = |owner: &Name, own: &PolicySecret, stored_as: String| {
        all.extend(store.get(&stored_as).map(|value| (own.id(owner.namespace()), value.clone())));
    };
    for api in
        catalog.apis().iter().map(|api| &api.definition).filter(|api| !api.secrets.is_empty())
    {
        api.policy_secrets().for_each(|own| {
            add(&api.name, &own, api.stored_as(&own.source.secret_name, &own.source.key))
        });
    }
    for product in catalog.products().iter().map(|product| &product.definition) {
        product.policy_secrets().for_each(|own| {
            add(&product.name, &own, product.stored_as(&own.source.secret_name, &own.source.key))
        });
    }
    all
}

fn log_error<T>(what: &str, result: Result<T, FieldError>) -> Option<T> {
    result.inspect_err(|error| tracing::error!(%error, "cannot build {what}; calls get 503")).ok()
}
