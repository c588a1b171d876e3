//! Decides which Apis and Products the import writes, with their names, namespaces and paths.
//!
//! An Azure API usually becomes one Api. Versions that a query parameter selects share a path, so
//! they become the members of one Api.

use std::collections::{BTreeMap, BTreeSet};

use super::member::{MemberApi, key_names};
use super::outline::Outline;
use super::scope::Scope;
use crate::csharp::NamedResource;
use crate::export::{Export, Fields, Product};
use crate::finding::{Finding, code_span};
use crate::manifest::{NamespacedName, is_path};
use crate::names::{Names, descriptive_name};
use crate::options::AzureOptions;
use crate::policy::SharedResources;

pub(super) struct ApiPlan<'a> {
    pub object: NamespacedName,
    pub path: String,
    pub members: Vec<MemberApi<'a>>,
}

pub(super) struct ProductPlan<'a> {
    pub object: NamespacedName,
    pub product: &'a Product,
    pub named: NamedResource,
    /// For each of the product's APIs, an index into `NamePlan::apis` and an index into that Api's
    /// members.
    pub apis: Vec<(usize, usize)>,
    pub errors: Vec<Finding>,
    pub notes: Vec<Finding>,
}

pub(super) struct NamePlan<'a> {
    /// The namespace for every object that needs no special namespace.
    pub namespace: String,
    pub apis: Vec<ApiPlan<'a>>,
    pub products: Vec<ProductPlan<'a>>,
    /// Indexes into `apis` and into that Api's members, by Azure's id in lower case.
    pub api_positions: BTreeMap<&'a str, (usize, usize)>,
    pub product_positions: BTreeMap<&'a str, usize>,
}

impl ProductPlan<'_> {
    pub(super) fn is_open(&self) -> bool {
        self.product.resource.flag("subscriptionRequired") == Some(false)
    }

    pub(super) fn needs_approval(&self) -> bool {
        !self.is_open() && self.product.resource.flag("approvalRequired") == Some(true)
    }
}

impl<'a> NamePlan<'a> {
    /// `outlines` are in the order of the export's APIs.
    pub(super) fn new(
        export: &'a Export,
        outlines: Vec<Outline<'a>>,
        resources: &SharedResources,
        options: &AzureOptions,
    ) -> Self {
        let mut apis = share_paths(export, outlines, resources);
        let namespace = options.namespace.clone();
        let first = |api: &ApiPlan<'a>| {
            descriptive_name(
                &api.members[0].api.resource.id,
                api.members[0].api.resource.text("displayName"),
            )
        };
        let names = Names::default().reserve_all(&apis.iter().map(first).collect::<Vec<_>>());
        let mut api_positions = BTreeMap::new();
        for (at, (api, name)) in apis.iter_mut().zip(names).enumerate() {
            let is_root = api.path.is_empty();
            api.object = NamespacedName {
                namespace: if is_root {
                    options.keygate_namespace.clone()
                } else {
                    namespace.clone()
                },
                name,
            };
            if api.path == NO_PATH {
                api.path = format!("not-imported/{}", api.object.name);
            }
            api.name_operations();
            api_positions.extend(
                api.members.iter().enumerate().map(|(index, member)| (member.key, (at, index))),
            );
        }
        let product_positions = export.products.keys().map(String::as_str).zip(0..).collect();
        let mut name_plan =
            Self { namespace, apis, products: Vec::new(), api_positions, product_positions };
        let preferred_names: Vec<_> = export
            .products
            .values()
            .map(|p| descriptive_name(&p.resource.id, p.resource.text("displayName")))
            .collect();
        for (product, name) in
            export.products.values().zip(Names::default().reserve_all(&preferred_names))
        {
            name_plan.add_product(product, name);
        }
        name_plan
    }

    fn add_product(&mut self, product: &'a Product, name: String) {
        let resource = &product.resource;
        let named = NamedResource {
            name: name.clone(),
            id: resource.id.clone(),
            title: resource.prose("displayName", 512),
            ..NamedResource::default()
        };
        let errors = resource.errors_in(&["subscriptionRequired", "approvalRequired"]);
        let object = NamespacedName { namespace: self.namespace.clone(), name };
        let mut plan =
            ProductPlan { object, product, named, apis: Vec::new(), errors, notes: Vec::new() };
        for id in &product.apis {
            let Some(&(api, member)) = self.api_positions.get(id.as_str()) else {
                plan.notes.push(
                    Finding::note(format!(
                        "Its API {} is not in the export, and is left out.",
                        code_span(id)
                    ))
                    .at(&resource.location),
                );
                continue;
            };
            let others = &mut self.apis[api].members[member].products;
            if plan.is_open() && others.iter().any(|other| self.products[*other].is_open()) {
                let message = format!(
                    "Its API {} is in another open product too, and is left out.",
                    code_span(id)
                );
                plan.errors.push(
                    Finding::new(message, "Choose one open Product for it.").at(&resource.location),
                );
                continue;
            }
            others.push(self.products.len());
            plan.apis.push((api, member));
        }
        self.products.push(plan);
    }
}

/// A placeholder for the path of an Api that cannot keep its Azure path. The real path is made from
/// the Api's name, once that is known.
const NO_PATH: &str = "?";

fn share_paths<'a>(
    export: &'a Export,
    outlines: Vec<Outline<'a>>,
    resources: &SharedResources,
) -> Vec<ApiPlan<'a>> {
    let mut access: BTreeMap<String, BTreeSet<&str>> = BTreeMap::new();
    for (key, product) in &export.products {
        for api in &product.apis {
            access.entry(api.clone()).or_default().insert(key);
        }
    }
    for (key, subscription) in &export.subscriptions {
        if let Some(Scope::Api(api)) = Scope::of(subscription) {
            access.entry(api).or_default().insert(key);
        }
    }
    let access_settings = |member: &MemberApi<'a>| {
        let resource = &member.api.resource;
        (
            member.version.clone(),
            access.get(member.key),
            resource.flag("subscriptionRequired") != Some(false),
            key_names(resource),
        )
    };
    let mut members: Vec<_> = export
        .apis
        .iter()
        .zip(outlines)
        .map(|((key, api), outline)| MemberApi::new(key, api, outline, resources))
        .collect();
    members.sort_by_key(|(_, member)| !member.api.resource.properties.is_object());
    let (mut apis, mut path_owners) = (Vec::<ApiPlan>::new(), BTreeMap::new());
    for (mut path, mut member) in members {
        let reason = match path_owners.get(&path.to_lowercase()).map(|at| &mut apis[*at]) {
            _ if !is_path(&path) => Some(format!(
                "Its path {} has characters that keygate does not take.",
                code_span(&path)
            )),
            None => None,
            Some(owner) => {
                let owner: &mut ApiPlan = owner;
                let (first, version) = (&owner.members[0], member.api.resource.text("apiVersion"));
                let is_new = owner.members.iter().all(|other| {
                    !other.api.resource.text("apiVersion").eq_ignore_ascii_case(version)
                });
                if is_new
                    && member.version.as_ref().is_some_and(|v| v.function == "query")
                    && access_settings(first) == access_settings(&member)
                {
                    owner.members.push(member);
                    continue;
                }
                Some(format!(
                    "The API {} has its path, {}, and they cannot be one Api.",
                    code_span(&first.api.resource.id),
                    code_span(&path)
                ))
            }
        };
        match reason {
            Some(reason) => {
                member.outline.errors.push(
                    Finding::new(reason, "Give it a `path` of its own, and tell its clients.")
                        .at(&member.api.resource.location),
                );
                path = NO_PATH.into();
            }
            None => drop(path_owners.insert(path.to_lowercase(), apis.len())),
        }
        apis.push(ApiPlan { object: NamespacedName::default(), path, members: vec![member] });
    }
    apis
}

impl ApiPlan<'_> {
    fn name_operations(&mut self) {
        let (mut names, is_shared) = (Names::default(), self.members.len() > 1);
        for member in &mut self.members {
            member.named.name.clone_from(&self.object.name);
            let version = Some(member.api.resource.text("apiVersion"))
                .filter(|version| is_shared && !version.is_empty());
            for operation in &member.outline.operations {
                let preferred = descriptive_name(&operation.id, &operation.title);
                let name = names.reserve_label(
                    &version.map_or(preferred.into(), |version| format!("{version}-{preferred}")),
                );
                member.named.operations.push(NamedResource {
                    name,
                    id: operation.azure_id.clone().unwrap_or_default(),
                    title: operation.title.clone(),
                    operations: Vec::new(),
                    facts: [
                        ("Method", operation.route.method.clone()),
                        ("UrlTemplate", operation.route.template.clone()),
                    ]
                    .into(),
                });
            }
        }
    }
}
