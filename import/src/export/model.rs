//! The resources of one Azure instance, whichever tool exported them. Azure's ids ignore case, so
//! the keys of maps are in lower case.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::json::Fields;
use super::kinds::{is_harmless, unknown_kind};
use crate::finding::{Finding, Location, code_span};
use crate::markers::{UNRESOLVED_END, UNRESOLVED_START};

/// A policy or a specification.
#[derive(Debug, Clone)]
pub(crate) struct Source {
    pub location: Location,
    pub text: Result<String, String>,
    /// Whether the text is a string inside an ARM template, so that all its lines share one
    /// location.
    pub is_embedded: bool,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Resource {
    pub id: String,
    pub location: Location,
    /// `Null` if the export only has the resource's children, such as its policy.
    pub properties: Value,
    pub policy: Option<Source>,
    pub errors: Vec<Finding>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Api {
    pub resource: Resource,
    pub specification: Option<Source>,
    pub operations: BTreeMap<String, Resource>,
    pub has_resolvers: bool,
    /// The `document` of each of its schemas.
    pub schemas: Vec<Value>,
    pub releases: Vec<Resource>,
    pub diagnostics: Vec<Location>,
    /// The current revision, if the export has others too.
    pub only_revision: Option<String>,
}

#[derive(Debug, Default)]
pub(crate) struct Product {
    pub resource: Resource,
    pub apis: BTreeSet<String>,
    pub groups: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub(crate) struct Export {
    /// The instance itself. Its policy is the global policy.
    pub service: Resource,
    /// Holds every revision, until the export has been read whole.
    pub apis: BTreeMap<String, Api>,
    pub products: BTreeMap<String, Product>,
    pub subscriptions: BTreeMap<String, Resource>,
    pub users: BTreeMap<String, Resource>,
    pub named_values: BTreeMap<String, Resource>,
    pub fragments: BTreeMap<String, Resource>,
    pub version_sets: BTreeMap<String, Resource>,
    pub backends: BTreeMap<String, Resource>,
    pub schemas: BTreeMap<String, Resource>,
    /// Where the instance runs, or an empty string.
    pub region: String,
    /// Whether only a private network could reach the instance.
    pub is_private: bool,
    /// Whether the export's format lists every operation. If so, an API with no specification and
    /// no operation resources really has no operations.
    pub lists_operations: bool,
    /// The values of a template's secure parameters, and keys that are not imported.
    pub secure_values: Vec<String>,
    pub left_out: BTreeSet<Finding>,
}

/// What one file, or one resource of an ARM template, says about an Azure resource.
pub(crate) enum Part {
    Properties(Value),
    Policy(Source),
    Specification(Source),
    Error(Finding),
}

impl Export {
    /// Adds `part` to the resource at `path`. The path alternates kinds and ids, as in `apis`,
    /// `orders`, `operations`, `get`.
    pub(crate) fn add(&mut self, path: &[&str], part: Part, location: &Location) {
        let kinds: Vec<_> = path.iter().step_by(2).map(|kind| normalize_kind(kind)).collect();
        let kinds: Vec<_> = kinds.iter().map(String::as_str).collect();
        let id = |at: usize| path.get(2 * at + 1).copied().unwrap_or_default();
        let key = |at| id(at).to_lowercase();
        let resource = match kinds[..] {
            [] => &mut self.service,
            ["apis", ref below @ ..] => {
                let api = self.apis.entry(key(0)).or_default();
                api.resource.name(id(0), location);
                match (below, part) {
                    ([], Part::Specification(source)) => api.specification = Some(source),
                    ([], part) => api.resource.add(part, location),
                    (["operations"], part) => {
                        api.operations
                            .entry(key(1))
                            .or_default()
                            .name(id(1), location)
                            .add(part, location);
                    }
                    (["resolvers", ..], _) => api.has_resolvers = true,
                    (["diagnostics", ..], _) => api.diagnostics.push(location.clone()),
                    (["schemas"], Part::Properties(own)) => {
                        api.schemas.push(own.field("document").clone())
                    }
                    (["releases"], part) => {
                        let mut release = Resource::default();
                        release.add(part, location);
                        api.releases.push(release);
                    }
                    _ if below == ["schemas"] || is_harmless(&kinds) => {}
                    _ => api.resource.errors.push(unknown_kind(&kinds).at(location)),
                }
                return;
            }
            ["products", ref below @ ..] => {
                let product = self.products.entry(key(0)).or_default();
                product.resource.name(id(0), location);
                let linked = |field| match &part {
                    Part::Properties(link) if !link.text(field).is_empty() => {
                        last_id_segment(link.text(field))
                    }
                    _ => key(1),
                };
                match (below, &part) {
                    (["apis" | "apilinks"] | [], Part::Error(_)) | ([], _) => {
                        product.resource.add(part, location)
                    }
                    (["apis" | "apilinks"], _) => {
                        product.apis.insert(without_revision(&linked("apiId")).into());
                    }
                    (["groups" | "grouplinks"], _) => product.groups.extend([linked("groupId")]),
                    _ if is_harmless(&kinds) => {}
                    _ => product.resource.errors.push(unknown_kind(&kinds).at(location)),
                }
                return;
            }
            ["subscriptions"] => self.subscriptions.entry(key(0)).or_default(),
            ["users"] => self.users.entry(key(0)).or_default(),
            ["namedvalues" | "properties"] => self.named_values.entry(key(0)).or_default(),
            ["policyfragments"] => self.fragments.entry(key(0)).or_default(),
            ["versionsets" | "apiversionsets"] => self.version_sets.entry(key(0)).or_default(),
            ["backends"] => self.backends.entry(key(0)).or_default(),
            ["schemas"] => self.schemas.entry(key(0)).or_default(),
            [kind @ ("loggers" | "diagnostics"), ..] => {
                let noun = if kind == "loggers" { "logger" } else { "diagnostic setting" };
                let message = format!(
                    "The {noun} {} is not imported, so nothing is sent there.",
                    code_span(id(0))
                );
                let remedy = "Collect the gateway's access log and its metrics.";
                self.left_out.insert(Finding::new(message, remedy).at(location));
                return;
            }
            ["privateendpointconnections"] => {
                self.is_private = true;
                return;
            }
            ["workspaces", ref below @ ..] => {
                let inner = match below.first() {
                    Some(&kind @ ("apis" | "products" | "subscriptions")) => {
                        format!(
                            "The {} {} in the",
                            kind.trim_end_matches('s').replace("api", "API"),
                            code_span(id(1))
                        )
                    }
                    _ => "The".into(),
                };
                let message = format!("{inner} workspace {} is not imported.", code_span(id(0)));
                self.left_out.insert(Finding::new(
                    message,
                    "Import a workspace by itself, into a namespace of its own.",
                ));
                return;
            }
            ["gateways", ..] => {
                let message = format!(
                    "The self-hosted gateway {} is not imported: every gateway serves every Api.",
                    code_span(id(0))
                );
                self.left_out.insert(Finding::note(message));
                return;
            }
            _ if is_harmless(&kinds) => return,
            _ => return self.service.errors.push(unknown_kind(&kinds).at(location)),
        };
        resource.name(id(0), location).add(part, location);
    }
}

impl Api {
    pub(super) fn merge(&mut self, other: Self) {
        self.resource.merge(other.resource);
        self.specification = self.specification.take().or(other.specification);
        self.has_resolvers |= other.has_resolvers;
        self.schemas.extend(other.schemas);
        self.diagnostics.extend(other.diagnostics);
        for (key, operation) in other.operations {
            self.operations.entry(key).or_default().merge(operation);
        }
    }
}

impl Resource {
    fn name(&mut self, id: &str, location: &Location) -> &mut Self {
        if self.location.line == 0 {
            self.location = location.clone();
        }
        if self.id.is_empty() {
            self.id = id.into();
        }
        self
    }

    fn merge(&mut self, other: Self) {
        self.name(&other.id, &other.location);
        let parts = other
            .policy
            .map(Part::Policy)
            .into_iter()
            .chain(other.errors.into_iter().map(Part::Error));
        let properties = Some(other.properties).filter(Value::is_object).map(Part::Properties);
        parts.chain(properties).for_each(|part| self.add(part, &other.location));
    }

    /// Templates often declare a resource twice, the second time with more fields. It is an error
    /// if the declarations disagree.
    fn add(&mut self, part: Part, location: &Location) {
        let twice = |subject: &str| {
            let message = format!("The export gives {subject} twice, differently.");
            Finding::new(message, "Remove the one that is not deployed, and import again.")
                .at(location)
        };
        match part {
            Part::Properties(Value::Object(fields)) if self.properties.is_object() => {
                for (name, value) in fields.into_iter().filter(|(_, value)| !value.is_null()) {
                    let earlier = self.properties.field(&name);
                    if earlier.is_null() {
                        self.properties[name] = value;
                    } else if *earlier != value && !matches!(&*name, "displayName" | "description")
                    {
                        self.errors.push(twice(&code_span(&name)));
                    }
                }
            }
            Part::Properties(properties) => {
                (self.properties, self.location) = (properties, location.clone())
            }
            Part::Policy(source) => match &self.policy {
                Some(earlier) if earlier.text != source.text => {
                    self.errors.push(twice("its policy"))
                }
                _ => self.policy = Some(source),
            },
            Part::Error(error) => self.errors.push(error.at(location)),
            Part::Specification(_) => {}
        }
    }

    /// The resource's errors, including an error for each of `fields` that a template leaves
    /// unresolved.
    pub(crate) fn errors_in(&self, fields: &[&str]) -> Vec<Finding> {
        let unresolved = fields.iter().filter_map(|field| {
            let reason = unresolved_reason(&self.field(field).to_string())?;
            Some(Finding::unreadable(&format!("`{field}` {reason}"), &self.location))
        });
        let missing = (self.properties.is_null() && self.errors.is_empty()).then(|| {
            Finding::new("The export has its parts, and not its settings.", "Export it again.")
                .at(&self.location)
        });
        self.errors.iter().cloned().chain(unresolved).chain(missing).collect()
    }

    /// Descriptive text, cut to `max_chars` characters. Empty if a template leaves any of the text
    /// unresolved.
    pub(crate) fn prose(&self, field: &str, max_chars: usize) -> String {
        let text = Some(self.text(field)).filter(|text| !text.contains(UNRESOLVED_START));
        text.unwrap_or_default().trim().replace("\r\n", "\n").chars().take(max_chars).collect()
    }
}

impl Fields for Resource {
    fn field(&self, name: &str) -> &Value {
        self.properties.field(name)
    }
}

/// If a template left part of `text` unresolved, the end of a sentence that names that part.
pub(crate) fn unresolved_reason(text: &str) -> Option<String> {
    let description = text.split_once(UNRESOLVED_START)?.1.split(UNRESOLVED_END).next()?;
    Some(format!("depends on {}, which has no value in the export", code_span(description)))
}

/// Normalizes the name of a kind, since tools spell it differently: `named values`, `namedValues`,
/// `api-version-sets`.
pub(crate) fn normalize_kind(kind: &str) -> String {
    kind.replace([' ', '-', '_'], "").replace("%20", "").to_lowercase()
}

/// The last part of a short or a full ARM id, in lower case.
pub(crate) fn last_id_segment(id: &str) -> String {
    id.trim_end_matches('/').rsplit('/').next().unwrap_or_default().to_lowercase()
}

pub(crate) fn without_revision(id: &str) -> &str {
    id.to_ascii_lowercase().find(";rev=").map_or(id, |at| &id[..at])
}

#[cfg(any(test, fuzzing))]
impl Export {
    /// An export with one API, `a`, which has one operation.
    pub(crate) fn of_one_api(
        properties: Value,
        policy: &str,
        named_values: &[(&str, &str)],
    ) -> Self {
        let (mut export, location) =
            (Self { lists_operations: true, ..Self::default() }, Location::start_of("test"));
        let source =
            Source { location: location.clone(), text: Ok(policy.into()), is_embedded: false };
        let operation = serde_json::json!({"method": "GET", "urlTemplate": "/{id}"});
        export.add(&["apis", "a"], Part::Properties(properties), &location);
        export.add(&["apis", "a"], Part::Policy(source), &location);
        export.add(&["apis", "a", "operations", "get"], Part::Properties(operation), &location);
        for (name, value) in named_values {
            let properties = Part::Properties(serde_json::json!({"value": value}));
            export.add(&["namedValues", name], properties, &location);
        }
        export
    }
}
