//! An Azure API as a member of an Api: the path that it needs, and how a call selects its version.

use keygate_snapshot::KeyNames;

use super::outline::Outline;
use crate::csharp::{NamedResource, quote};
use crate::export::{Api, Fields, Resource, last_id_segment};
use crate::finding::Finding;
use crate::policy::{Condition, SharedResources, Step, Target};

pub(super) struct MemberApi<'a> {
    pub key: &'a str,
    pub api: &'a Api,
    pub outline: Outline<'a>,
    /// The API's names. Its operations are in the outline's order.
    pub named: NamedResource,
    /// Indexes into `NamePlan::products`.
    pub products: Vec<usize>,
    pub version: Option<Version>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Version {
    /// `query` or `header`.
    pub function: &'static str,
    name: String,
    set: String,
}

impl<'a> MemberApi<'a> {
    /// Returns the API's path, and the member.
    pub(super) fn new(
        key: &'a str,
        api: &'a Api,
        mut outline: Outline<'a>,
        resources: &SharedResources,
    ) -> (String, Self) {
        let (resource, export) = (&api.resource, resources.export);
        let fields = [
            "path",
            "serviceUrl",
            "subscriptionRequired",
            "subscriptionKeyParameterNames",
            "apiVersion",
            "type",
            "apiType",
            "isCurrent",
            "isOnline",
        ];
        outline.errors.extend(resource.errors_in(&fields));
        let mut error = |message: &str, remedy: &str| {
            outline.errors.push(Finding::new(message, remedy).at(&resource.location))
        };
        let mut path = match resource.field("path").as_str() {
            Some(path) => path.trim().trim_matches('/').to_owned(),
            None => {
                if resource.properties.is_object() {
                    error("The export does not give its `path`.", "Write it.");
                }
                format!("not-imported/{}", crate::names::slug(&resource.id, 57))
                    .trim_end_matches('/')
                    .into()
            }
        };
        let (number, id) =
            (resource.text("apiVersion"), last_id_segment(resource.text("apiVersionSetId")));
        let unknown = export.version_sets.get(&id).map(|set| set.errors.clone());
        let set = export
            .version_sets
            .get(&id)
            .map(|set| &set.properties)
            .filter(|set| set.is_object())
            .unwrap_or(resource.field("apiVersionSet"));
        let version = |function, field| {
            Some(Version { function, name: set.text(field).into(), set: id.clone() })
                .filter(|v| !v.name.is_empty())
        };
        let scheme = set.text("versioningScheme").to_lowercase();
        let version = match &*scheme {
            "query" => version("query", "versionQueryName"),
            "header" => version("header", "versionHeaderName"),
            _ => None,
        };
        if version.is_none() && !number.is_empty() && !(id.is_empty() && set.is_null()) {
            path = format!("{path}/{number}").trim_matches('/').into();
            if scheme != "segment" {
                error(
                    "Its version set is missing from the export, or cannot be read.",
                    "Check that its version goes at the end of its `path`.",
                );
            }
        }
        outline.errors.extend(unknown.unwrap_or_default());
        if let Some(Version { function, name, .. }) = &version {
            let field = format!("{name}={number}");
            let is_routed = *function == "query"
                && !number.is_empty()
                && outline
                    .operations
                    .iter_mut()
                    .all(|operation| operation.require_version(name, &field));
            let other = Condition::Cel(format!("{function}({}) != {}", quote(name), quote(number)));
            outline
                .guards
                .extend((!is_routed).then(|| Step::not_found(Some(other), &resource.location)));
        }
        let [header, query] = key_names(resource).map(String::from);
        let url = resources.named_values.substitute(resource.text("serviceUrl"), false).ok();
        let url = url.and_then(|url| {
            if url.trim().is_empty() {
                Some(Target::default())
            } else {
                Target::at(&url, resources).ok()
            }
        });
        let facts = [
            ("Path", format!("/{path}")),
            ("Version", number.into()),
            ("Revision", api.revision()),
            ("KeyHeader", header),
            ("KeyQuery", query),
        ];
        let base = url.map(|target| {
            ("BackendPath", target.url.split('/').skip(3).flat_map(|own| ["/", own]).collect())
        });
        let named = NamedResource {
            facts: facts.into_iter().chain(base).collect(),
            id: resource.id.clone(),
            title: resource.prose("displayName", 512),
            ..NamedResource::default()
        };
        (path, Self { key, api, outline, named, products: Vec::new(), version })
    }
}

/// The names of the header and the query parameter that carry the subscription key.
pub(super) fn key_names(api: &Resource) -> [&str; 2] {
    let name = |field, default| {
        Some(api.field("subscriptionKeyParameterNames").text(field))
            .filter(|name| !name.is_empty())
            .unwrap_or(default)
    };
    [name("header", "Ocp-Apim-Subscription-Key"), name("query", KeyNames::USUAL_QUERY)]
}
