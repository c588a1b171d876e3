//! Which Apis and Products there will be, with their names, namespaces and paths.
//!
//! An API is usually one Api. Versions that go by a query parameter share a path, and so one Api.

use std::collections::{BTreeMap, BTreeSet};

use super::member::{Member, key_names};
use super::outline::Outline;
use super::scope::Scope;
use crate::csharp::Named;
use crate::export::{Estate, Fields, Product};
use crate::finding::{Finding, code};
use crate::manifest::{Address, is_path};
use crate::names::{Names, telling};
use crate::options::AzureOptions;

pub(super) struct ApiPlan<'a> {
    pub address: Address,
    pub path: String,
    pub members: Vec<Member<'a>>,
}

pub(super) struct ProductPlan<'a> {
    pub address: Address,
    pub product: &'a Product,
    pub named: Named,
    /// Positions among the roster's Apis, and among their members.
    pub apis: Vec<(usize, usize)>,
    pub faults: Vec<Finding>,
    pub notes: Vec<Finding>,
}

pub(super) struct Roster<'a> {
    /// Where all goes that has no other place.
    pub namespace: String,
    pub apis: Vec<ApiPlan<'a>>,
    pub products: Vec<ProductPlan<'a>>,
    /// By Azure's id in lower case.
    pub api_positions: BTreeMap<&'a str, (usize, usize)>,
    pub product_positions: BTreeMap<&'a str, usize>,
}

impl ProductPlan<'_> {
    pub(super) fn is_open(&self) -> bool {
        self.product.own.flag("subscriptionRequired") == Some(false)
    }

    pub(super) fn needs_approval(&self) -> bool {
        !self.is_open() && self.product.own.flag("approvalRequired") == Some(true)
    }
}

impl<'a> Roster<'a> {
    /// `outlines` are in the order of the estate's APIs.
    pub(super) fn new(
        estate: &'a Estate,
        outlines: Vec<Outline<'a>>,
        options: &AzureOptions,
    ) -> Self {
        let mut apis = share_paths(estate, outlines);
        let namespace = options.namespace.clone();
        let first = |api: &ApiPlan<'a>| {
            telling(&api.members[0].api.own.id, api.members[0].api.own.text("displayName"))
        };
        let names = Names::default().take_all(&apis.iter().map(first).collect::<Vec<_>>());
        let mut api_positions = BTreeMap::new();
        for (at, (api, name)) in apis.iter_mut().zip(names).enumerate() {
            let is_root = api.path.is_empty();
            api.address = Address {
                namespace: if is_root {
                    options.keygate_namespace.clone()
                } else {
                    namespace.clone()
                },
                name,
            };
            if api.path == NO_PATH {
                api.path = format!("not-imported/{}", api.address.name);
            }
            api.name_operations();
            api_positions.extend(
                api.members.iter().enumerate().map(|(own, member)| (member.key, (at, own))),
            );
        }
        let product_positions = estate.products.keys().map(String::as_str).zip(0..).collect();
        let mut roster =
            Self { namespace, apis, products: Vec::new(), api_positions, product_positions };
        let wishes: Vec<_> = estate
            .products
            .values()
            .map(|p| telling(&p.own.id, p.own.text("displayName")))
            .collect();
        for (product, name) in estate.products.values().zip(Names::default().take_all(&wishes)) {
            roster.add_product(product, name);
        }
        roster
    }

    fn add_product(&mut self, product: &'a Product, name: String) {
        let own = &product.own;
        let named = Named {
            name: name.clone(),
            id: own.id.clone(),
            title: own.prose("displayName", 512),
            operations: Vec::new(),
        };
        let faults = own.doubts(&["subscriptionRequired", "approvalRequired"]);
        let address = Address { namespace: self.namespace.clone(), name };
        let mut plan =
            ProductPlan { address, product, named, apis: Vec::new(), faults, notes: Vec::new() };
        for id in &product.apis {
            let Some(&(api, member)) = self.api_positions.get(id.as_str()) else {
                plan.notes.push(
                    Finding::note(format!(
                        "Its API {} is not in the export, and is left out.",
                        code(id)
                    ))
                    .at(&own.place),
                );
                continue;
            };
            let others = &mut self.apis[api].members[member].products;
            if plan.is_open() && others.iter().any(|other| self.products[*other].is_open()) {
                let what = format!(
                    "Its API {} is in another open product too, and is left out.",
                    code(id)
                );
                plan.faults
                    .push(Finding::new(what, "Choose one open Product for it.").at(&own.place));
                continue;
            }
            others.push(self.products.len());
            plan.apis.push((api, member));
        }
        self.products.push(plan);
    }
}

/// Stands for the path of an Api that cannot have its own, until it has a name.
const NO_PATH: &str = "?";

fn share_paths<'a>(estate: &'a Estate, outlines: Vec<Outline<'a>>) -> Vec<ApiPlan<'a>> {
    let mut access: BTreeMap<String, BTreeSet<&str>> = BTreeMap::new();
    for (key, product) in &estate.products {
        for api in &product.apis {
            access.entry(api.clone()).or_default().insert(key);
        }
    }
    for (key, subscription) in &estate.subscriptions {
        if let Some(Scope::Api(api)) = Scope::of(subscription) {
            access.entry(api).or_default().insert(key);
        }
    }
    let terms = |member: &Member<'a>| {
        let own = &member.api.own;
        (
            member.version.clone(),
            access.get(member.key),
            own.flag("subscriptionRequired") != Some(false),
            key_names(own),
        )
    };
    let mut members: Vec<_> = estate
        .apis
        .iter()
        .zip(outlines)
        .map(|((key, api), outline)| Member::new(key, api, outline, estate))
        .collect();
    members.sort_by_key(|(_, member)| !member.api.own.properties.is_object());
    let (mut apis, mut holders) = (Vec::<ApiPlan>::new(), BTreeMap::new());
    for (mut path, mut member) in members {
        let why = match holders.get(&path.to_lowercase()).map(|at| &mut apis[*at]) {
            _ if !is_path(&path) => {
                Some(format!("Its path {} has characters that keygate does not take.", code(&path)))
            }
            None => None,
            Some(holder) => {
                let holder: &mut ApiPlan = holder;
                let (first, version) = (&holder.members[0], member.api.own.text("apiVersion"));
                let is_new = holder
                    .members
                    .iter()
                    .all(|other| !other.api.own.text("apiVersion").eq_ignore_ascii_case(version));
                if is_new
                    && member.version.as_ref().is_some_and(|v| v.function == "query")
                    && terms(first) == terms(&member)
                {
                    holder.members.push(member);
                    continue;
                }
                Some(format!(
                    "The API {} has its path, {}, and they cannot be one Api.",
                    code(&first.api.own.id),
                    code(&path)
                ))
            }
        };
        match why {
            Some(why) => {
                member.outline.faults.push(
                    Finding::new(why, "Give it a `path` of its own, and tell its clients.")
                        .at(&member.api.own.place),
                );
                path = NO_PATH.into();
            }
            None => drop(holders.insert(path.to_lowercase(), apis.len())),
        }
        apis.push(ApiPlan { address: Address::default(), path, members: vec![member] });
    }
    apis
}

impl ApiPlan<'_> {
    fn name_operations(&mut self) {
        let (mut names, is_shared) = (Names::default(), self.members.len() > 1);
        for member in &mut self.members {
            member.named.name.clone_from(&self.address.name);
            let version = Some(member.api.own.text("apiVersion"))
                .filter(|version| is_shared && !version.is_empty());
            for operation in &member.outline.operations {
                let own = telling(&operation.id, &operation.title);
                let name = names
                    .take_label(&version.map_or(own.into(), |version| format!("{version}-{own}")));
                member.named.operations.push(Named {
                    name,
                    id: operation.id.clone(),
                    title: operation.title.clone(),
                    operations: Vec::new(),
                });
            }
        }
    }
}
