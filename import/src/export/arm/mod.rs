//! Reads ARM templates: a single template from Azure's portal, or several that link to each other
//! and to policy files.

mod expression;
mod folder;

use std::cell::Cell;
use std::collections::HashSet;

use serde_json::Value;

use self::expression::{Scope, is_unresolved};
use self::folder::Folder;
use super::files::Files;
use super::json::{self, Fields, LINE};
use super::kinds::is_harmless;
use super::model::{Export, Part, Source, normalize_kind, unresolved_reason, without_revision};
use crate::finding::{Finding, Location, code_span};
use crate::markers::UNRESOLVED_START;

const SERVICE: &str = "microsoft.apimanagement/service";
const DEPLOYMENT: &str = "microsoft.resources/deployments";
const NAMED_BY_OTHERS: [&str; 10] = [
    "apis",
    "operations",
    "products",
    "subscriptions",
    "users",
    "groups",
    "namedvalues",
    "properties",
    "policyfragments",
    "apiversionsets",
];
const MAX_DEPTH: usize = 16;
const MAX_COPIES: u64 = 800;
const MAX_RESOURCES: usize = 1_000_000;

struct Reader<'a> {
    folder: &'a Folder<'a>,
    work: &'a Cell<usize>,
    export: Export,
    deployed: HashSet<&'a str>,
    resources: usize,
    is_azure: bool,
    /// Errors whose resource is unknown, each with the kind of resource that it may concern, such
    /// as `apis`.
    unplaced_errors: Vec<(String, Finding)>,
}

/// The resource that contains a nested resource.
#[derive(Clone, Copy, Default)]
struct Parent<'p> {
    kind: &'p str,
    name: &'p str,
    depth: usize,
}

/// The error may say what is wrong with a file that was perhaps meant as the template.
pub(super) fn read(files: &Files) -> Result<Export, Option<String>> {
    let (folder, work) = (Folder::read(files), Cell::new(0));
    let export = Export { lists_operations: true, ..Export::default() };
    let (deployed, unplaced_errors) = Default::default();
    let mut reader = Reader {
        folder: &folder,
        work: &work,
        export,
        deployed,
        resources: 0,
        is_azure: false,
        unplaced_errors,
    };
    // Templates that deploy other templates go first, since they supply the parameters of those
    // templates.
    let mut templates: Vec<_> = folder.templates.iter().collect();
    let links = |template| {
        resources(template).filter(|r| r.text("type").eq_ignore_ascii_case(DEPLOYMENT)).count()
    };
    templates.sort_by_cached_key(|(name, template)| {
        (!name.to_lowercase().contains("master"), usize::MAX - links(template))
    });
    for (name, template) in templates {
        if !reader.deployed.contains(name) {
            let (given, conflicts) = folder.parameters_of(name);
            reader.export.left_out.extend(conflicts);
            reader.template(name, template, &given, 0);
        }
    }
    if !reader.is_azure {
        let reason = |(error, _): &(Finding, _)| {
            Some(format!(
                "{}: {}",
                error.location.as_ref()?,
                error.message.split_once(": ")?.1.trim_end_matches('.')
            ))
        };
        return Err(folder.unreadable.first().and_then(reason));
    }
    if reader.resources > MAX_RESOURCES {
        return Err(Some("it declares over a million resources".into()));
    }
    Ok(reader.finish())
}

/// `resources` is a list, or a map since language version 2.
fn resources(container: &Value) -> impl Iterator<Item = &Value> {
    container
        .items("resources")
        .iter()
        .chain(container.entries("resources").map(|(_, value)| value))
}

impl<'a> Reader<'a> {
    fn template(&mut self, file: &'a str, template: &Value, given: &Value, depth: usize) {
        self.deployed.insert(file);
        let scope = Scope::new(template, given, self.work);
        for (name, _) in template
            .entries("parameters")
            .filter(|(_, p)| p.text("type").eq_ignore_ascii_case("securestring"))
        {
            let value =
                Some(scope.lookup("parameters", name)).filter(|value| !is_unresolved(value));
            self.export
                .secure_values
                .extend(value.and_then(|value| value.as_str().map(Into::into)));
        }
        self.each(file, &scope, template, Parent { depth, ..Parent::default() });
    }

    fn each(&mut self, file: &'a str, scope: &Scope, container: &Value, parent: Parent) {
        for resource in resources(container) {
            let copies = scope.resolve(resource.field("copy").field("count")).as_u64();
            match copies.filter(|copies| *copies <= MAX_COPIES) {
                None => self.resource(file, scope, resource, parent),
                Some(copies) => {
                    for index in 0..copies {
                        let outer = scope.copy_index.replace(Some(index));
                        self.resource(file, scope, resource, parent);
                        scope.copy_index.set(outer);
                    }
                }
            }
        }
    }

    fn resource(&mut self, file: &'a str, scope: &Scope, resource: &Value, parent: Parent) {
        self.resources += 1;
        let condition = scope.resolve(resource.field("condition"));
        if self.resources > MAX_RESOURCES {
            return;
        }
        let is_deployed = condition != false
            && !condition.as_str().is_some_and(|text| text.eq_ignore_ascii_case("false"))
            && resource.flag("existing") != Some(true);
        let location =
            Location::start_of(file).on_line(resource.number(LINE).map_or(1, |line| line as usize));
        let name = scope.resolve(resource.field("name"));
        let (mut name, mut kind) =
            (name.as_str().unwrap_or_default().to_owned(), resource.text("type").to_lowercase());
        if !kind.contains('.') {
            (kind, name) = (format!("{}/{kind}", parent.kind), format!("{}/{name}", parent.name));
        }
        let inner = Parent { kind: &kind, name: &name, depth: parent.depth + 1 };
        if inner.depth > MAX_DEPTH {
            self.resources += MAX_RESOURCES / 100;
            return self.unplaced_errors.push((
                String::new(),
                Finding::unreadable("templates deploy each other without end", &location),
            ));
        }
        if kind == SERVICE {
            self.name_service(&name, &scope.resolve(resource.field("location")));
        }
        // A condition does not reach the resources that are nested in its own.
        if !is_deployed || kind != DEPLOYMENT && !kind.starts_with(SERVICE) {
            return self.each(file, scope, resource, inner);
        }
        if kind == DEPLOYMENT {
            return self.deployment(
                file,
                scope,
                resource.field("properties"),
                &location,
                inner.depth,
            );
        }
        let below = &kind[SERVICE.len()..];
        self.is_azure = true;
        let kinds: Vec<_> = below.split('/').skip(1).collect();
        let ids: Vec<_> = name.split('/').skip(1).collect();
        let mut path: Vec<_> = kinds.iter().zip(&ids).flat_map(|(kind, id)| [*kind, *id]).collect();
        let is_policy = kinds.last() == Some(&"policies");
        if is_policy {
            path.truncate(2 * (kinds.len() - 1));
        }
        // The id of a release or a schema is often made up at deployment, and nothing refers to it.
        let needs_id = is_policy
            || kinds.last().is_some_and(|own| NAMED_BY_OTHERS.contains(&&*normalize_kind(own)));
        let needed = &path[..path.len().saturating_sub(usize::from(!needs_id))];
        let unknown = needed.iter().find_map(|id| unresolved_reason(id));
        if let Some(reason) =
            unknown.or((ids.len() != kinds.len()).then(|| "does not fit its type".into()))
        {
            let error = Finding::unreadable(
                &format!("the name of a resource of type {} {reason}", code_span(below)),
                &location,
            );
            self.export.left_out.insert(error.clone());
            match path[..] {
                [kind @ ("apis" | "products"), id, _, ..]
                    if !id.contains(UNRESOLVED_START) && ids.len() == kinds.len() =>
                {
                    let matters = kinds[1] != "groups" && !is_harmless(&kinds);
                    matters.then(|| self.export.add(&[kind, id], Part::Error(error), &location));
                }
                _ if is_policy || kinds.ends_with(&["releases"]) => {
                    self.unplaced_errors.push((kinds[0].into(), error))
                }
                _ => {}
            }
        } else {
            if let Some(reason) = condition.as_str().and_then(unresolved_reason) {
                let error =
                    Finding::unreadable(&format!("whether it is deployed {reason}"), &location);
                self.export.add(&path, Part::Error(error), &location);
            }
            self.add(&path, is_policy, scope.resolve(resource.field("properties")), &location);
        }
        self.each(file, scope, resource, inner);
    }

    fn name_service(&mut self, name: &str, location: &Value) {
        let is_known = |text: &&str| !text.is_empty() && !text.contains(UNRESOLVED_START);
        if is_known(&name) {
            self.export.service.id = name.into();
        }
        if let Some(region) = location.as_str().filter(is_known) {
            self.export.region = region.into();
        }
    }

    fn add(&mut self, path: &[&str], is_policy: bool, mut properties: Value, location: &Location) {
        let text = self.source(&properties, location);
        match (path, text) {
            (_, text) if is_policy || path.first() == Some(&"policyfragments") => {
                let missing = Source {
                    location: location.clone(),
                    text: Err("it has no `value`".into()),
                    is_embedded: true,
                };
                return self.export.add(path, Part::Policy(text.unwrap_or(missing)), location);
            }
            (["apis", _, "operations", _], _) if !properties.text("policies").is_empty() => {
                let policy = self
                    .source(&serde_json::json!({"value": properties.text("policies")}), location);
                policy
                    .into_iter()
                    .for_each(|policy| self.export.add(path, Part::Policy(policy), location));
            }
            (["apis", _], Some(source)) => {
                self.export.add(path, Part::Specification(source), location);
                properties.as_object_mut().map(|fields| fields.remove("value"));
            }
            _ => {}
        }
        let part = match properties.as_str().and_then(unresolved_reason) {
            Some(reason) => {
                Part::Error(Finding::unreadable(&format!("`properties` {reason}"), location))
            }
            None => Part::Properties(properties),
        };
        self.export.add(path, part, location);
    }

    /// The policy or the specification that a resource holds or links to.
    fn source(&self, properties: &Value, location: &Location) -> Option<Source> {
        let first = |names: &[&str]| {
            names.iter().map(|name| properties.field(name)).find(|value| !value.is_null())
        };
        let value = first(&["value", "policyContent", "contentValue"])?;
        let text =
            value.as_str().map_or_else(|| value.to_string(), |text| text.replace("\r\n", "\n"));
        let format =
            first(&["format", "contentFormat"]).and_then(Value::as_str).unwrap_or_default();
        let text = if format.to_lowercase().contains("link") {
            if let Some(file) = self.folder.linked(&text, &location.file) {
                return Some(Source {
                    location: Location::start_of(file),
                    text: self.folder.files.text(file),
                    is_embedded: false,
                });
            }
            Err("it links to a file that is not in the export".into())
        } else {
            unresolved_reason(&text).map_or(Ok(text), |reason| Err(format!("it {reason}")))
        };
        Some(Source { location: location.clone(), text, is_embedded: true })
    }

    fn deployment(
        &mut self,
        file: &'a str,
        scope: &Scope,
        properties: &Value,
        location: &Location,
        depth: usize,
    ) {
        let (given, inline) =
            (scope.resolve(properties.field("parameters")), properties.field("template"));
        if inline.is_object() {
            let is_inner = properties
                .field("expressionEvaluationOptions")
                .text("scope")
                .eq_ignore_ascii_case("inner");
            return match is_inner {
                true => self.template(file, inline, &given, depth),
                false => self.each(file, scope, inline, Parent { depth, ..Parent::default() }),
            };
        }
        let link = scope.resolve(properties.field("templateLink"));
        let url = [link.text("uri"), link.text("relativePath")].concat();
        let linked = self.folder.linked(&url, file);
        let read = |name| json::parse(&self.folder.files.text(name).ok()?).ok();
        match linked.and_then(|name| Some((name, read(name)?))) {
            Some((name, template)) => self.template(name, &template, &given, depth),
            None if linked.is_some() && self.folder.files.chosen.is_none() => {}
            None => {
                let name = url
                    .split('?')
                    .next()
                    .unwrap_or_default()
                    .rsplit('/')
                    .next()
                    .unwrap_or_default();
                let message = format!(
                    "It deploys the template {}, which is missing or cannot be read, and may hold policies.",
                    code_span(name)
                );
                let error = Finding::new(
                    message,
                    "Put that file beside it, or remove the deployment, and import again.",
                )
                .at(location);
                self.export.left_out.insert(error.clone());
                self.unplaced_errors.push((String::new(), error));
            }
        }
    }

    /// An error whose resource is unknown closes every resource that the error may concern.
    fn finish(self) -> Export {
        let Self { mut export, mut unplaced_errors, folder, .. } = self;
        for (error, text) in &folder.unreadable {
            export.left_out.insert(error.clone());
            let file = error
                .location
                .as_ref()
                .map(|location| location.file.to_lowercase())
                .unwrap_or_default();
            if text.contains("/service/policies\"")
                || file.contains("globalservicepolicy")
                || file.contains("param")
            {
                unplaced_errors.push((String::new(), error.clone()));
            }
            // If the file's text is lost, its name may still tell which resources it held.
            let text = if text.contains(SERVICE) { text } else { &file };
            let is_named = |id: &str| {
                let is_edge = |c: Option<char>| c.is_none_or(|c| !c.is_alphanumeric());
                text.match_indices(without_revision(id)).any(|(at, id)| {
                    is_edge(text[..at].chars().next_back())
                        && is_edge(text[at + id.len()..].chars().next())
                })
            };
            let apis = export.apis.iter_mut().map(|(id, api)| (id, &mut api.resource));
            let products =
                export.products.iter_mut().map(|(id, product)| (id, &mut product.resource));
            apis.chain(products)
                .filter(|(id, _)| is_named(id))
                .for_each(|(_, resource)| resource.errors.push(error.clone()));
        }
        unplaced_errors.sort();
        unplaced_errors.dedup_by(|one, other| one.0 == other.0);
        for (kind, error) in unplaced_errors {
            match &*kind {
                "products" => {
                    export.products.values_mut().for_each(|p| p.resource.errors.push(error.clone()))
                }
                _ => export.service.errors.push(error),
            }
        }
        export
    }
}
