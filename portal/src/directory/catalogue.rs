//! The Products that take subscribers from the portal, the Apis, and which document each has.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use jiff::Timestamp;
use keygate_crds::ProductStatus;
use keygate_crds::v1alpha1::{ApiSpec, ApiStatus, Portal, ProductSpec};
use keygate_snapshot::Name;
use kube::core::DynamicObject;
use serde::Deserialize;

use crate::visitor::{Visitor, is_visible};

pub(crate) struct Product {
    pub name: Name,
    pub spec: ProductSpec,
    pub portal: Portal,
    /// Those that it opens: they are served, and consent.
    pub apis: Vec<Name>,
    /// The start of its description as plain text, once a page has needed it.
    pub teaser: OnceLock<String>,
}

pub(crate) struct Api {
    pub name: Name,
    pub spec: ApiSpec,
    pub holds_a_route: bool,
    /// Some of its hosts are another Api's.
    pub has_conflict: bool,
}

/// One version of an ApiDocument.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct DocumentId {
    created: Option<Timestamp>,
    pub name: Name,
    uid: Option<String>,
    generation: Option<i64>,
}

pub(super) fn title<'a>(display_name: &'a str, name: &'a Name) -> &'a str {
    if display_name.trim().is_empty() { name.name() } else { display_name }
}

impl Product {
    pub(crate) fn title(&self) -> &str {
        title(&self.spec.display_name, &self.name)
    }

    pub(crate) fn is_listed_for(&self, visitor: Option<&Visitor>) -> bool {
        self.spec.published && self.spec.subscription_required && is_visible(&self.portal, visitor)
    }

    fn place(&self) -> (String, Name) {
        (self.title().to_lowercase(), self.name.clone())
    }
}

impl Api {
    pub(crate) fn title(&self) -> &str {
        title(&self.spec.display_name, &self.name)
    }
}

/// A Product in the catalogue's order.
pub(crate) struct Listing {
    pub product: Arc<Product>,
    /// Made by the first search that needs it, and dropped when one of the Product's Apis changes.
    words: OnceLock<String>,
}

#[derive(Default)]
pub(crate) struct Catalogue {
    pub products: HashMap<Name, Arc<Product>>,
    pub apis: HashMap<Name, Arc<Api>>,
    /// Each with its Api.
    pub(super) documents: BTreeMap<Name, (Name, DocumentId)>,
    by_title: BTreeMap<(String, Name), Listing>,
    /// An Api, and a Product that opens it.
    bundles: BTreeSet<(Name, Name)>,
    /// A group, and a Product that it approves for.
    approvers: BTreeSet<(String, Name)>,
}

impl Catalogue {
    pub(super) fn add_api(&mut self, name: Name, object: &DynamicObject) -> Option<()> {
        let spec = ApiSpec::deserialize(&object.data["spec"]).ok()?;
        let status = ApiStatus::deserialize(&object.data["status"]).unwrap_or_default();
        let has_conflict = status.progress.ready().is_some_and(|r| r.reason == "RouteConflict");
        // One that the operator has yet to judge may get its route at any moment.
        let holds_a_route = status.access.is_some() || status.progress.ready().is_none();
        self.drop_words_with(&name);
        self.apis.insert(name.clone(), Arc::new(Api { name, spec, holds_a_route, has_conflict }));
        Some(())
    }

    pub(super) fn remove_api(&mut self, name: &Name) {
        if self.apis.remove(name).is_some() {
            self.drop_words_with(name);
        }
    }

    fn drop_words_with(&mut self, api: &Name) {
        let places: Vec<_> = self.products_with(api).map(|product| product.place()).collect();
        for place in places {
            self.by_title.entry(place).and_modify(|listing| listing.words = OnceLock::new());
        }
    }

    /// What a search looks in, in lower case. Whoever sees a Product sees the Apis that it opens.
    pub(crate) fn words_of<'a>(&self, Listing { product, words }: &'a Listing) -> &'a str {
        words.get_or_init(|| {
            let mut all =
                [product.title(), product.name.name(), &product.spec.description].join(" ");
            for api in product.apis.iter().filter_map(|name| self.apis.get(name)) {
                let path = api.spec.path.trim_matches('/');
                all.extend([" ", &api.spec.display_name, " ", api.name.name(), " /", path]);
            }
            all.to_lowercase()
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
        let opened = status.apis.iter().filter_map(|api| api.split_once('/'));
        let apis: Vec<_> = opened.map(|(namespace, name)| Name::new(namespace, name)).collect();
        self.bundles.extend(apis.iter().map(|api| (api.clone(), name.clone())));
        self.approvers.extend(portal.approvers.iter().map(|group| (group.clone(), name.clone())));
        let product = Arc::new(Product { name, spec, portal, apis, teaser: OnceLock::new() });
        let listing = Listing { product: product.clone(), words: OnceLock::new() };
        self.by_title.insert(product.place(), listing);
        self.products.insert(product.name.clone(), product);
        Some(())
    }

    pub(super) fn remove_product(&mut self, name: &Name) {
        let Some(product) = self.products.remove(name) else { return };
        self.by_title.remove(&product.place());
        product.apis.iter().for_each(|api| _ = self.bundles.remove(&(api.clone(), name.clone())));
        for group in &product.portal.approvers {
            self.approvers.remove(&(group.clone(), name.clone()));
        }
    }

    /// In order of title, but first those whose title starts with `start`, which is in lower case.
    pub(crate) fn listed<'a>(
        &'a self,
        visitor: Option<&'a Visitor>,
        start: &'a str,
    ) -> impl Iterator<Item = &'a Listing> {
        let from_start = self.by_title.range((start.to_owned(), Name::new("", ""))..);
        let first = from_start.take_while(move |((title, _), _)| title.starts_with(start));
        let rest = self.by_title.iter().filter(move |((title, _), _)| !title.starts_with(start));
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

    /// Listed or not.
    pub(crate) fn products_with(&self, api: &Name) -> impl Iterator<Item = &Arc<Product>> {
        self.related(&self.bundles, api.clone())
    }

    /// Listed or not. One comes again for each further group of its approvers that `visitor` is in.
    pub(crate) fn approved_by<'a>(
        &'a self,
        visitor: &'a Visitor,
    ) -> impl Iterator<Item = &'a Arc<Product>> {
        visitor.groups.iter().flat_map(|group| self.related(&self.approvers, group.clone()))
    }

    fn related<'a, K: Ord + Clone>(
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
        self.related(&self.approvers, group.into()).next().is_some()
    }

    pub(super) fn has_viewers_in(&self, group: &str) -> bool {
        self.products.values().any(|product| product.portal.groups.iter().any(|g| g == group))
    }

    /// Of several, the oldest.
    pub(crate) fn document_of(&self, api: &Name) -> Option<DocumentId> {
        let beside = self.documents.range(Name::all_in(api.namespace())).map(|(_, found)| found);
        beside.filter(|(of, _)| of == api).map(|(_, id)| id).min().cloned()
    }
}
