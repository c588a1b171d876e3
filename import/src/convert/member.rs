//! One of Azure's APIs, with the path that it asks for and how its version is told.

use keygate_snapshot::KeyNames;

use super::outline::Outline;
use crate::csharp::{Named, quote};
use crate::export::{Api, Estate, Fields, Resource, last_id};
use crate::finding::Finding;
use crate::policy::{Condition, Step};

pub(super) struct Member<'a> {
    pub key: &'a str,
    pub api: &'a Api,
    pub outline: Outline<'a>,
    /// With its operations in the outline's order.
    pub named: Named,
    /// Positions among the roster's products.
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

impl<'a> Member<'a> {
    /// With its path.
    pub(super) fn new(
        key: &'a str,
        api: &'a Api,
        mut outline: Outline<'a>,
        estate: &Estate,
    ) -> (String, Self) {
        let own = &api.own;
        let fields = [
            "path",
            "serviceUrl",
            "subscriptionRequired",
            "subscriptionKeyParameterNames",
            "apiVersion",
            "type",
            "apiType",
            "isCurrent",
        ];
        outline.faults.extend(own.doubts(&fields));
        let mut fault = |what: &str, remedy: &str| {
            outline.faults.push(Finding::new(what, remedy).at(&own.place))
        };
        let mut path = match own.field("path").as_str() {
            Some(path) => path.trim().trim_matches('/').to_owned(),
            None => {
                if own.properties.is_object() {
                    fault("The export does not give its `path`.", "Write it.");
                }
                format!("not-imported/{}", crate::names::slug(&own.id, 57))
                    .trim_end_matches('/')
                    .into()
            }
        };
        let (number, id) = (own.text("apiVersion"), last_id(own.text("apiVersionSetId")));
        let set = estate
            .version_sets
            .get(&id)
            .map(|set| &set.properties)
            .filter(|set| set.is_object())
            .unwrap_or(own.field("apiVersionSet"));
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
                fault(
                    "Its version set is missing from the export, or cannot be read.",
                    "Check that its version goes at the end of its `path`.",
                );
            }
        }
        if let Some(Version { function, name, .. }) = &version {
            let field = format!("{name}={number}");
            let is_routed = *function == "query"
                && !number.is_empty()
                && outline
                    .operations
                    .iter_mut()
                    .all(|operation| operation.require_version(name, &field));
            let other =
                Condition::Holds(format!("{function}({}) != {}", quote(name), quote(number)));
            outline.guards.extend((!is_routed).then(|| Step::not_found(Some(other), &own.place)));
        }
        let named =
            Named { id: own.id.clone(), title: own.prose("displayName", 512), ..Named::default() };
        (path, Self { key, api, outline, named, products: Vec::new(), version })
    }
}

/// The header and the query parameter.
pub(super) fn key_names(api: &Resource) -> [&str; 2] {
    let name = |field, usual| {
        Some(api.field("subscriptionKeyParameterNames").text(field))
            .filter(|own| !own.is_empty())
            .unwrap_or(usual)
    };
    [name("header", "Ocp-Apim-Subscription-Key"), name("query", KeyNames::USUAL_QUERY)]
}
