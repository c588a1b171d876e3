//! What an export holds, whichever tool wrote it. Azure's ids ignore case, so maps go by lower case.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::json::Fields;
use crate::finding::{Finding, Place, code};
use crate::markers::{OPEN_END, OPEN_START};

/// A policy or a specification.
#[derive(Debug, Clone)]
pub(crate) struct Source {
    pub place: Place,
    pub text: Result<String, String>,
    /// Whether it is a string within a template, where all its lines are on one.
    pub is_embedded: bool,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Resource {
    pub id: String,
    pub place: Place,
    /// `Null` if only its parts are in the export.
    pub properties: Value,
    pub policy: Option<Source>,
    pub faults: Vec<Finding>,
}

#[derive(Debug, Default)]
pub(crate) struct Api {
    pub own: Resource,
    pub specification: Option<Source>,
    pub operations: BTreeMap<String, Resource>,
    pub has_resolvers: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Product {
    pub own: Resource,
    pub apis: BTreeSet<String>,
    pub groups: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub(crate) struct Estate {
    /// The instance itself, whose policy is the global one.
    pub service: Resource,
    /// With every revision, until [`Estate::keep_current_revisions`].
    pub apis: BTreeMap<String, Api>,
    pub products: BTreeMap<String, Product>,
    pub subscriptions: BTreeMap<String, Resource>,
    pub users: BTreeMap<String, Resource>,
    pub named_values: BTreeMap<String, Resource>,
    pub fragments: BTreeMap<String, Resource>,
    pub version_sets: BTreeMap<String, Resource>,
    pub backends: BTreeMap<String, Resource>,
    /// Whether an API with no specification and no operations truly has none.
    pub lists_operations: bool,
    /// The values of a template's secure parameters, and keys that are not imported.
    pub secure_values: Vec<String>,
    pub left_out: BTreeSet<Finding>,
}

/// What a file, or a template's resource, says of the thing at some path.
pub(crate) enum Part {
    Properties(Value),
    Policy(Source),
    Specification(Source),
    Fault(Finding),
}

impl Estate {
    /// `path` has kinds and ids in turn, as in `apis`, `orders`, `operations`, `get`.
    pub(crate) fn add(&mut self, path: &[&str], part: Part, place: &Place) {
        let kinds: Vec<_> = path.iter().step_by(2).map(|kind| plain_kind(kind)).collect();
        let kinds: Vec<_> = kinds.iter().map(String::as_str).collect();
        let id = |at: usize| path.get(2 * at + 1).copied().unwrap_or_default();
        let key = |at| id(at).to_lowercase();
        let resource = match kinds[..] {
            [] => &mut self.service,
            ["apis", ref below @ ..] => {
                let api = self.apis.entry(key(0)).or_default();
                api.own.name(id(0), place);
                match (below, part) {
                    ([], Part::Specification(source)) => api.specification = Some(source),
                    ([], part) => api.own.add(part, place),
                    (["operations"], part) => {
                        api.operations
                            .entry(key(1))
                            .or_default()
                            .name(id(1), place)
                            .add(part, place);
                    }
                    (["resolvers", ..], _) => api.has_resolvers = true,
                    _ => {}
                }
                return;
            }
            ["products", ref below @ ..] => {
                let product = self.products.entry(key(0)).or_default();
                product.own.name(id(0), place);
                let linked = |field| match &part {
                    Part::Properties(link) if !link.text(field).is_empty() => {
                        last_id(link.text(field))
                    }
                    _ => key(1),
                };
                match (below, &part) {
                    (["apis" | "apilinks"] | [], Part::Fault(_)) | ([], _) => {
                        product.own.add(part, place)
                    }
                    (["apis" | "apilinks"], _) => {
                        product.apis.insert(without_revision(&linked("apiId")).into());
                    }
                    (["groups" | "grouplinks"], _) => product.groups.extend([linked("groupId")]),
                    _ => {}
                }
                return;
            }
            ["subscriptions"] => self.subscriptions.entry(key(0)).or_default(),
            ["users"] => self.users.entry(key(0)).or_default(),
            ["namedvalues" | "properties"] => self.named_values.entry(key(0)).or_default(),
            ["policyfragments"] => self.fragments.entry(key(0)).or_default(),
            ["versionsets" | "apiversionsets"] => self.version_sets.entry(key(0)).or_default(),
            ["backends"] => self.backends.entry(key(0)).or_default(),
            ["workspaces", ref below @ ..] => {
                let inner = match below.first() {
                    Some(&kind @ ("apis" | "products" | "subscriptions")) => {
                        format!(
                            "The {} {} in the",
                            kind.trim_end_matches('s').replace("api", "API"),
                            code(id(1))
                        )
                    }
                    _ => "The".into(),
                };
                let what = format!("{inner} workspace {} is not imported.", code(id(0)));
                self.left_out.insert(Finding::new(
                    what,
                    "Import a workspace by itself, into a namespace of its own.",
                ));
                return;
            }
            ["gateways", ..] => {
                let what = format!(
                    "The self-hosted gateway {} is not imported: every gateway serves every Api.",
                    code(id(0))
                );
                self.left_out.insert(Finding::note(what));
                return;
            }
            _ => return,
        };
        resource.name(id(0), place).add(part, place);
    }

    /// Leaves one revision of each API, under its plain id.
    pub(crate) fn keep_current_revisions(&mut self) {
        let mut revisions: BTreeMap<String, Vec<Api>> = BTreeMap::new();
        for (key, api) in std::mem::take(&mut self.apis) {
            revisions.entry(without_revision(&key).into()).or_default().push(api);
        }
        for (key, mut all) in revisions {
            let is_plain = |api: &Api| without_revision(&api.own.id) == api.own.id;
            let rank = |api: &Api| match (api.own.flag("isCurrent"), is_plain(api)) {
                (Some(true), true) => 0,
                (None, true) if !api.own.properties.is_null() || !api.own.faults.is_empty() => 1,
                (Some(true), false) => 2,
                _ => 3,
            };
            all.sort_by_key(rank);
            let mut api = all.remove(0);
            if rank(&api) == 3 && (!all.is_empty() || api.own.flag("isCurrent") == Some(false)) {
                let what = "The export does not say which revision is current.";
                api.own.faults.push(
                    Finding::new(what, "Export the current revision too.").at(&api.own.place),
                );
            }
            for other in all {
                // Parts under the plain id belong to whichever revision is current.
                if is_plain(&other) && other.own.properties.is_null() {
                    api.absorb(other);
                    continue;
                }
                let what = format!("The revision {} is not the current one.", code(&other.own.id));
                let remedy = "Calls with `;rev=` in their path get the current one.";
                self.left_out.insert(Finding::new(what, remedy).at(&other.own.place));
            }
            api.own.id = without_revision(&api.own.id).into();
            self.apis.insert(key, api);
        }
    }
}

impl Api {
    fn absorb(&mut self, other: Self) {
        self.own.absorb(other.own);
        self.specification = self.specification.take().or(other.specification);
        self.has_resolvers |= other.has_resolvers;
        for (key, operation) in other.operations {
            self.operations.entry(key).or_default().absorb(operation);
        }
    }
}

impl Resource {
    fn name(&mut self, id: &str, place: &Place) -> &mut Self {
        if self.place.line == 0 {
            (self.id, self.place) = (id.into(), place.clone());
        }
        self
    }

    fn absorb(&mut self, other: Self) {
        self.name(&other.id, &other.place);
        let parts = other
            .policy
            .map(Part::Policy)
            .into_iter()
            .chain(other.faults.into_iter().map(Part::Fault));
        let properties = Some(other.properties).filter(Value::is_object).map(Part::Properties);
        parts.chain(properties).for_each(|part| self.add(part, &other.place));
    }

    /// Templates often declare a thing twice, the second time with more. They must not disagree.
    fn add(&mut self, part: Part, place: &Place) {
        let twice = |what: &str| {
            let what = format!("The export gives {what} twice, differently.");
            Finding::new(what, "Remove the one that is not deployed, and import again.").at(place)
        };
        match part {
            Part::Properties(Value::Object(fields)) if self.properties.is_object() => {
                for (name, value) in fields.into_iter().filter(|(_, value)| !value.is_null()) {
                    let earlier = self.properties.field(&name);
                    if earlier.is_null() {
                        self.properties[name] = value;
                    } else if *earlier != value && !matches!(&*name, "displayName" | "description")
                    {
                        self.faults.push(twice(&code(&name)));
                    }
                }
            }
            Part::Properties(properties) => {
                (self.properties, self.place) = (properties, place.clone())
            }
            Part::Policy(source) => match &self.policy {
                Some(earlier) if earlier.text != source.text => {
                    self.faults.push(twice("its policy"))
                }
                _ => self.policy = Some(source),
            },
            Part::Fault(fault) => self.faults.push(fault.at(place)),
            Part::Specification(_) => {}
        }
    }

    /// Why it cannot be relied on, given that these fields matter.
    pub(crate) fn doubts(&self, fields: &[&str]) -> Vec<Finding> {
        let open = fields.iter().filter_map(|field| {
            let why = left_open(&self.field(field).to_string())?;
            Some(Finding::unreadable(&format!("`{field}` {why}"), &self.place))
        });
        let missing = (self.properties.is_null() && self.faults.is_empty()).then(|| {
            Finding::new("The export has its parts, and not its settings.", "Export it again.")
                .at(&self.place)
        });
        self.faults.iter().cloned().chain(open).chain(missing).collect()
    }

    /// Text for people, cut to `most` characters. What a template leaves open is empty.
    pub(crate) fn prose(&self, field: &str, most: usize) -> String {
        let text = Some(self.text(field)).filter(|text| !text.contains(OPEN_START));
        text.unwrap_or_default().trim().replace("\r\n", "\n").chars().take(most).collect()
    }
}

impl Fields for Resource {
    fn field(&self, name: &str) -> &Value {
        self.properties.field(name)
    }
}

/// What a template left open in `text`, as the end of a sentence.
pub(crate) fn left_open(text: &str) -> Option<String> {
    let what = text.split_once(OPEN_START)?.1.split(OPEN_END).next()?;
    Some(format!("depends on {}, which has no value in the export", code(what)))
}

/// `named values`, `namedValues` and `api-version-sets` are spelt in several ways.
pub(crate) fn plain_kind(kind: &str) -> String {
    kind.replace([' ', '-', '_'], "").replace("%20", "").to_lowercase()
}

/// The last part of a short or a full ARM id, in lower case.
pub(crate) fn last_id(id: &str) -> String {
    id.trim_end_matches('/').rsplit('/').next().unwrap_or_default().to_lowercase()
}

pub(crate) fn without_revision(id: &str) -> &str {
    id.to_ascii_lowercase().find(";rev=").map_or(id, |at| &id[..at])
}

#[cfg(any(test, fuzzing))]
impl Estate {
    /// With the API `a`, which has one operation.
    pub(crate) fn of_one_api(properties: Value, policy: &str) -> Self {
        let (mut estate, place) =
            (Self { lists_operations: true, ..Self::default() }, Place::start_of("test"));
        let source = Source { place: place.clone(), text: Ok(policy.into()), is_embedded: false };
        let operation = serde_json::json!({"method": "GET", "urlTemplate": "/{id}"});
        estate.add(&["apis", "a"], Part::Properties(properties), &place);
        estate.add(&["apis", "a"], Part::Policy(source), &place);
        estate.add(&["apis", "a", "operations", "get"], Part::Properties(operation), &place);
        estate
    }
}
