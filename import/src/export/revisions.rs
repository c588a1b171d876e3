//! APIs that are copies of others, and which revision of each API is the current one.

use std::collections::{BTreeMap, BTreeSet};

use super::json::Fields;
use super::model::{Api, Export, last_id_segment, unresolved_reason, without_revision};
use crate::finding::{Finding, code_span};

const MAX_COPY_DEPTH: usize = 64;
/// The properties that a copy takes from its source, unless it has its own.
const COPIED: [&str; 7] = [
    "displayName",
    "description",
    "serviceUrl",
    "protocols",
    "type",
    "apiType",
    "subscriptionKeyParameterNames",
];
/// All revisions of an API have these in common.
const SHARED_BY_REVISIONS: [&str; 4] =
    ["path", "subscriptionRequired", "apiVersion", "apiVersionSetId"];

fn revision_in(id: &str) -> Option<&str> {
    id.get(without_revision(id).len() + ";rev=".len()..)
}

impl Api {
    pub(crate) fn revision(&self) -> String {
        let stated =
            || self.resource.number("apiRevision").map_or("1".into(), |own| own.to_string());
        revision_in(&self.resource.id).map_or_else(stated, Into::into)
    }

    fn is_plain(&self) -> bool {
        revision_in(&self.resource.id).is_none()
    }

    /// Parts under an id without `;rev=` belong to the current revision.
    fn is_only_parts(&self) -> bool {
        self.is_plain() && self.resource.properties.is_null() && self.resource.errors.is_empty()
    }

    fn copy_from(&mut self, source: Self) {
        let is_revision = without_revision(&source.resource.id)
            .eq_ignore_ascii_case(without_revision(&self.resource.id));
        for name in COPIED.iter().chain(SHARED_BY_REVISIONS.iter().filter(|_| is_revision)) {
            if self.resource.field(name).is_null() {
                self.resource.properties[name] = source.resource.field(name).clone();
            }
        }
        self.resource.errors.extend(source.resource.errors);
        self.resource.policy = self.resource.policy.take().or(source.resource.policy);
        self.has_resolvers |= source.has_resolvers;
        self.schemas.extend(source.schemas);
        let has_own_operations = self.specification.is_some();
        for (key, mut operation) in source.operations {
            if has_own_operations {
                operation.properties.take();
            }
            let own = self.operations.entry(key).or_insert_with(|| operation.clone());
            own.policy = own.policy.take().or(operation.policy);
            if own.properties.is_null() {
                own.properties = operation.properties;
                own.errors.extend(operation.errors);
            }
        }
        self.specification = self.specification.take().or(source.specification);
    }
}

impl Export {
    /// Gives each API with a `sourceApiId` the settings, operations and policies of its source.
    pub(super) fn fill_copies(&mut self) {
        let source_of = |api: &Api| last_id_segment(api.resource.text("sourceApiId"));
        let copies = self.apis.iter().map(|(key, api)| (key.clone(), source_of(api)));
        let mut waiting: BTreeMap<_, _> = copies.filter(|(_, source)| !source.is_empty()).collect();
        for _ in 0..MAX_COPY_DEPTH {
            for (key, id) in waiting.clone() {
                let source = self.key_of(&id).filter(|source| !waiting.contains_key(*source));
                if let Some(source) = source.map(|source| self.apis[source].clone()) {
                    self.apis.entry(key.clone()).or_default().copy_from(source);
                    waiting.remove(&key);
                }
            }
        }
        for (key, id) in waiting {
            let resource = &mut self.apis.entry(key).or_default().resource;
            let message =
                format!("It is a copy of the API {}, which is not in the export.", code_span(&id));
            resource
                .errors
                .push(Finding::new(message, "Add that, and import again.").at(&resource.location));
        }
    }

    /// `a;rev=1` may also name the API that is declared as `a`.
    fn key_of(&self, id: &str) -> Option<&String> {
        let declared =
            |id: &str| self.apis.get_key_value(id).filter(|(_, api)| !api.is_only_parts());
        let is_it = |(_, api): &(_, &Api)| revision_in(id) == Some(&api.revision());
        declared(id).or_else(|| declared(without_revision(id)).filter(is_it)).map(|(key, _)| key)
    }

    /// Keeps the current revision of each API, under its id without `;rev=`.
    pub(super) fn keep_current_revisions(&mut self) {
        let mut revisions: BTreeMap<String, Vec<Api>> = BTreeMap::new();
        for (key, api) in std::mem::take(&mut self.apis) {
            revisions.entry(without_revision(&key).into()).or_default().push(api);
        }
        for (key, mut all) in revisions {
            let doubt = sort_current_first(&mut all);
            let mut api = all.remove(0);
            let remedy =
                "Keep only the current revision and its release in the export, and import again.";
            api.resource
                .errors
                .extend(doubt.map(|why| Finding::new(why, remedy).at(&api.resource.location)));
            let revision = api.revision();
            for other in all {
                if other.is_only_parts()
                    || other.resource.properties.is_null() && other.revision() == revision
                {
                    api.merge(other);
                    continue;
                }
                api.only_revision = Some(revision.clone());
                let message = format!(
                    "The revision {} is not the current one.",
                    code_span(&other.resource.id)
                );
                let remedy = "Calls that name it with `;rev=` get 404.";
                self.left_out.insert(Finding::new(message, remedy).at(&other.resource.location));
            }
            if api.resource.properties.is_object() && api.resource.field("apiRevision").is_null() {
                api.resource.properties["apiRevision"] = revision.into();
            }
            api.resource.id = without_revision(&api.resource.id).into();
            self.apis.insert(key, api);
        }
    }
}

/// `all` are the revisions of one API. Returns why the first may not be the current one after all.
fn sort_current_first(all: &mut [Api]) -> Option<String> {
    let rank = |api: &Api| match (api.resource.flag("isCurrent"), api.is_plain()) {
        (Some(true), true) => 0,
        (None, true) if !api.is_only_parts() => 1,
        (Some(true), false) => 2,
        _ => 3,
    };
    all.sort_by_key(rank);
    let mut released = BTreeSet::new();
    for (api, release) in all.iter().flat_map(|api| api.releases.iter().map(move |own| (api, own)))
    {
        let id = last_id_segment(release.text("apiId"));
        if let Some(reason) = unresolved_reason(&id) {
            return Some(format!("The revision that one of its releases names {reason}."));
        } else if let Some(error) = release.errors.first() {
            return Some(format!("One of its releases is in doubt. {}", error.message));
        }
        released.extend(revision_in(&id).or(revision_in(&api.resource.id)).map(String::from));
    }
    // A release makes its revision the current one. An export lists past releases too, and marks
    // the current revision. A hand-written template marks the first, and releases the others.
    let marked = Some(all[0].revision()).filter(|_| rank(&all[0]) < 3);
    let is_extracted =
        all.iter().all(|api| api.releases.iter().all(|own| own.field("apiId").is_null()));
    match Vec::from_iter(&released)[..] {
        [_, ..]
            if marked.is_some_and(|own| is_extracted || own != "1" && released.contains(&own)) =>
        {
            None
        }
        [] if rank(&all[0]) < 3
            || all.len() == 1 && all[0].resource.flag("isCurrent").is_none() =>
        {
            None
        }
        [] => Some("The export does not say which revision is current.".into()),
        [only] => {
            let is_released =
                |api: &Api| api.resource.properties.is_object() && api.revision() == *only;
            all.sort_by_key(|api| !is_released(api));
            let missing =
                format!("Its revision {} is released, and is not in the export.", code_span(only));
            (!is_released(&all[0])).then_some(missing)
        }
        _ => Some(
            "Several of its revisions are released, and the export does not say which was last."
                .into(),
        ),
    }
}
