//! The Products that take subscribers from the portal, the Apis, and which document each has.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use jiff::Timestamp;
use keygate_crds::ProductStatus;
use keygate_crds::reading::read_spec;
use keygate_crds::v1alpha1::{ApiSpec, ApiStatus, Portal, ProductSpec};
use keygate_policy::{Chain, Needs, PolicyScope};
use keygate_snapshot::Name;
use keygate_snapshot::current::Policies;
use kube::core::DynamicObject;
use serde::Deserialize;

use crate::seal::digest_of;
use crate::text::fold;
use crate::visitor::{Visitor, is_visible};

pub(crate) struct Product {
    pub name: Name,
    pub spec: ProductSpec,
    pub portal: Portal,
    /// The Apis that this Product gives access to: they are served, and they allow this Product.
    pub apis: Vec<Name>,
    /// The start of the description as plain text, cached when a page first needs it.
    pub excerpt: OnceLock<String>,
    filters_addresses: OnceLock<bool>,
}

pub(crate) struct Api {
    pub name: Name,
    pub spec: ApiSpec,
    /// The operator's verdict on its path and hosts. `None` until the operator has seen this spec.
    pub route: Option<RouteStatus>,
    /// Whether its policies decide by the client's address, once a page has needed that.
    filters_addresses: OnceLock<bool>,
}

pub(crate) enum RouteStatus {
    Refused,
    Granted { refused_hosts: Vec<String> },
}

/// One version of an ApiDocument.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DocumentId {
    created: Option<Timestamp>,
    pub name: Name,
    uid: Option<String>,
    generation: Option<i64>,
}

impl DocumentId {
    /// A short text that changes when the document does.
    pub(crate) fn version(&self) -> String {
        let generation = self.generation.unwrap_or(0).to_string();
        digest_of(&[self.uid.as_deref().unwrap_or_default(), &generation], 6)
    }
}

pub(super) fn title<'a>(display_name: &'a str, name: &'a Name) -> &'a str {
    if display_name.trim().is_empty() { name.name() } else { display_name }
}

impl Product {
    pub(crate) fn filters_addresses(&self) -> bool {
        *self.filters_addresses.get_or_init(|| filters_addresses(&self.spec.policies))
    }

    pub(crate) fn title(&self) -> &str {
        title(&self.spec.display_name, &self.name)
    }

    pub(crate) fn is_listed_for(&self, visitor: Option<&Visitor>) -> bool {
        self.spec.published && self.spec.subscription_required && is_visible(&self.portal, visitor)
    }

    fn sort_key(&self) -> (String, Name) {
        (fold(self.title()), self.name.clone())
    }
}

/// Whether global or a Product's policies decide by the client's IP address. A call from the console
/// has the portal's address, not the visitor's.
pub(crate) fn filters_addresses(policies: &Policies) -> bool {
    Chain::compile(policies, PolicyScope::Global).is_ok_and(|chain| decides_by_address(&chain))
}

fn decides_by_address(chain: &Chain) -> bool {
    chain.needs().has(Needs::DECIDES_BY_ADDRESS)
}

impl Api {
    /// As [`filters_addresses`], for its own and its operations' policies.
    pub(crate) fn filters_addresses(&self) -> bool {
        *self.filters_addresses.get_or_init(|| {
            let chains = self.spec.entry(&self.name).compile_policies();
            chains.is_ok_and(|chains| chains.all().any(decides_by_address))
        })
    }

    pub(crate) fn title(&self) -> &str {
        title(&self.spec.display_name, &self.name)
    }
}

/// A Product in the catalogue's order.
pub(crate) struct Listing {
    pub product: Arc<Product>,
    /// Built by the first search that needs it, and cleared when one of the Product's Apis changes.
    search_text: OnceLock<String>,
}

#[derive(Default)]
pub(crate) struct Catalogue {
    pub products: HashMap<Name, Arc<Product>>,
    pub apis: HashMap<Name, Arc<Api>>,
    /// For each ApiDocument, the Api that it describes and its current version.
    pub(super) documents: BTreeMap<Name, (Name, DocumentId)>,
    by_title: BTreeMap<(String, Name), Listing>,
    /// Pairs of an Api and a Product that gives access to it.
    products_by_api: BTreeSet<(Name, Name)>,
    /// Pairs of a group and a Product whose subscriptions the group may approve.
    approvers: BTreeSet<(String, Name)>,
}

impl Catalogue {
    pub(super) fn add_api(&mut self, name: Name, object: &DynamicObject) -> Option<()> {
        // An Api that does not parse keeps its route, so the console has to know of it.
        let (spec, _) = read_spec::<ApiSpec>(&object.data["spec"]);
        let status = ApiStatus::deserialize(&object.data["status"]).unwrap_or_default();
        let is_current = status.progress.ready().is_some()
            && Some(status.progress.observed_generation) == object.metadata.generation;
        let route = is_current.then_some(match status.access {
            Some(_) => RouteStatus::Granted { refused_hosts: status.refused_hosts },
            None => RouteStatus::Refused,
        });
        self.clear_search_text_for(&name);
        let filters_addresses = OnceLock::new();
        self.apis.insert(name.clone(), Arc::new(Api { name, spec, route, filters_addresses }));
        Some(())
    }

    pub(super) fn remove_api(&mut self, name: &Name) {
        if self.apis.remove(name).is_some() {
            self.clear_search_text_for(name);
        }
    }

    fn clear_search_text_for(&mut self, api: &Name) {
        let sort_keys: Vec<_> = self.products_with(api).map(|product| product.sort_key()).collect();
        for sort_key in sort_keys {
            self.by_title
                .entry(sort_key)
                .and_modify(|listing| listing.search_text = OnceLock::new());
        }
    }

    /// The folded text that a search matches against. It includes the Product's Apis, since
    /// whoever sees a Product sees its Apis too.
    pub(crate) fn search_text_of<'a>(
        &self,
        Listing { product, search_text }: &'a Listing,
    ) -> &'a str {
        search_text.get_or_init(|| {
            let mut all =
                [product.title(), product.name.name(), &product.spec.description].join(" ");
            for api in product.apis.iter().filter_map(|name| self.apis.get(name)) {
                let path = api.spec.path.trim_matches('/');
                all.extend([" ", &api.spec.display_name, " ", api.name.name(), " /", path]);
            }
            fold(&all)
        })
    }

    pub(super) fn add_document(&mut self, name: Name, object: &DynamicObject) -> Option<()> {
        let (api, metadata) = (object.data["spec"]["api"]["name"].as_str()?, &object.metadata);
        let created = metadata.creation_timestamp.as_ref().map(|time| time.0);
        let (uid, generation) = (metadata.uid.clone(), metadata.generation);
        let id = DocumentId { created, name: name.clone(), uid, generation };
        self.documents.insert(name.clone(), (name.sibling(api), id));
        Some(())
    }

    pub(super) fn add_product(&mut self, name: Name, object: &DynamicObject) -> Option<()> {
        let mut spec = ProductSpec::deserialize(&object.data["spec"]).ok()?;
        let portal = spec.portal.take()?;
        let status = ProductStatus::deserialize(&object.data["status"]).unwrap_or_default();
        let qualified_names = status.apis.iter().filter_map(|api| api.split_once('/'));
        let apis: Vec<_> =
            qualified_names.map(|(namespace, name)| Name::new(namespace, name)).collect();
        self.products_by_api.extend(apis.iter().map(|api| (api.clone(), name.clone())));
        self.approvers.extend(portal.approvers.iter().map(|group| (group.clone(), name.clone())));
        let product = Arc::new(Product {
            name,
            spec,
            portal,
            apis,
            excerpt: OnceLock::new(),
            filters_addresses: OnceLock::new(),
        });
        let listing = Listing { product: product.clone(), search_text: OnceLock::new() };
        self.by_title.insert(product.sort_key(), listing);
        self.products.insert(product.name.clone(), product);
        Some(())
    }

    pub(super) fn remove_product(&mut self, name: &Name) {
        let Some(product) = self.products.remove(name) else { return };
        self.by_title.remove(&product.sort_key());
        product
            .apis
            .iter()
            .for_each(|api| _ = self.products_by_api.remove(&(api.clone(), name.clone())));
        for group in &product.portal.approvers {
            self.approvers.remove(&(group.clone(), name.clone()));
        }
    }

    /// The Products that `visitor` may see, in order of title. Titles that start with `prefix`,
    /// which must be folded, come first.
    pub(crate) fn listed<'a>(
        &'a self,
        visitor: Option<&'a Visitor>,
        prefix: &'a str,
    ) -> impl Iterator<Item = &'a Listing> {
        let from_prefix = self.by_title.range((prefix.to_owned(), Name::new("", ""))..);
        let first = from_prefix.take_while(move |((title, _), _)| title.starts_with(prefix));
        let rest = self.by_title.iter().filter(move |((title, _), _)| !title.starts_with(prefix));
        let all = first.chain(rest).map(|(_, listing)| listing);
        all.filter(move |listing| listing.product.is_listed_for(visitor))
    }

    pub(crate) fn listed_product(
        &self,
        name: &Name,
        visitor: Option<&Visitor>,
    ) -> Option<Arc<Product>> {
        self.products.get(name).filter(|product| product.is_listed_for(visitor)).cloned()
    }

    /// The Products that give access to `api`, including unlisted ones.
    pub(crate) fn products_with(&self, api: &Name) -> impl Iterator<Item = &Arc<Product>> {
        self.products_for_key(&self.products_by_api, api.clone())
    }

    /// The Products that `visitor` approves for, including unlisted ones. A Product appears once
    /// for each of its approver groups that `visitor` is in.
    pub(crate) fn approvable_by<'a>(
        &'a self,
        visitor: &'a Visitor,
    ) -> impl Iterator<Item = &'a Arc<Product>> {
        visitor
            .groups
            .iter()
            .flat_map(|group| self.products_for_key(&self.approvers, group.clone()))
    }

    fn products_for_key<'a, K: Ord + Clone>(
        &'a self,
        index: &'a BTreeSet<(K, Name)>,
        key: K,
    ) -> impl Iterator<Item = &'a Arc<Product>> {
        let from_key = index.range((key.clone(), Name::new("", ""))..);
        from_key
            .take_while(move |(found, _)| *found == key)
            .filter_map(|(_, p)| self.products.get(p))
    }

    pub(super) fn has_approvers_in(&self, group: &str) -> bool {
        self.products_for_key(&self.approvers, group.into()).next().is_some()
    }

    pub(super) fn has_viewers_in(&self, group: &str) -> bool {
        self.products.values().any(|product| product.portal.groups.iter().any(|g| g == group))
    }

    /// The Api's document. If the Api has several, the oldest wins.
    pub(crate) fn document_of(&self, api: &Name) -> Option<DocumentId> {
        let in_namespace =
            self.documents.range(Name::all_in(api.namespace())).map(|(_, found)| found);
        in_namespace
            .filter(|(described_api, _)| described_api == api)
            .map(|(_, id)| id)
            .min()
            .cloned()
    }
}
