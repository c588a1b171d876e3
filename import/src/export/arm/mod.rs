//! ARM templates: one from Azure's portal, or several that link to each other and to policy files.

mod expression;
mod folder;

use std::cell::Cell;
use std::collections::HashSet;

use serde_json::Value;

use self::expression::{Scope, is_open};
use self::folder::Folder;
use super::estate::{Estate, Part, Source, left_open, without_revision};
use super::files::Files;
use super::json::{self, Fields, LINE};
use crate::finding::{Finding, Place, code};
use crate::markers::OPEN_START;

const SERVICE: &str = "microsoft.apimanagement/service";
const DEPLOYMENT: &str = "microsoft.resources/deployments";
const DEEPEST: usize = 16;
const MOST_COPIES: u64 = 800;
const MOST_RESOURCES: usize = 1_000_000;

struct Reader<'a> {
    folder: &'a Folder<'a>,
    work: &'a Cell<usize>,
    estate: Estate,
    deployed: HashSet<&'a str>,
    resources: usize,
    is_azure: bool,
    /// Policies that may be meant for any resource of a kind, such as `apis`.
    strays: Vec<(String, Finding)>,
}

/// The resource that a nested one is in.
#[derive(Clone, Copy, Default)]
struct Parent<'p> {
    kind: &'p str,
    name: &'p str,
    depth: usize,
}

/// On failure, what is wrong with a file that may have been meant as the template.
pub(super) fn read(files: &Files) -> Result<Estate, Option<String>> {
    let (folder, work) = (Folder::read(files), Cell::new(0));
    let estate = Estate { lists_operations: true, ..Estate::default() };
    let (deployed, strays) = Default::default();
    let mut reader = Reader {
        folder: &folder,
        work: &work,
        estate,
        deployed,
        resources: 0,
        is_azure: false,
        strays,
    };
    // Those that deploy others go first, since they give them their parameters.
    let mut templates: Vec<_> = folder.templates.iter().collect();
    let links = |template| {
        resources(template).filter(|r| r.text("type").eq_ignore_ascii_case(DEPLOYMENT)).count()
    };
    templates.sort_by_cached_key(|(name, template)| {
        (!name.to_lowercase().contains("master"), usize::MAX - links(template))
    });
    for (name, template) in templates {
        if !reader.deployed.contains(name) {
            let (given, disputes) = folder.parameters_of(name);
            reader.estate.left_out.extend(disputes);
            reader.template(name, template, &given, 0);
        }
    }
    if !reader.is_azure {
        let why = |(fault, _): &(Finding, _)| {
            Some(format!(
                "{}: {}",
                fault.place.as_ref()?,
                fault.what.split_once(": ")?.1.trim_end_matches('.')
            ))
        };
        return Err(folder.damaged.first().and_then(why));
    }
    if reader.resources > MOST_RESOURCES {
        return Err(Some("it declares over a million resources".into()));
    }
    Ok(reader.finish())
}

/// A list, or since language version 2 a map.
fn resources(holder: &Value) -> impl Iterator<Item = &Value> {
    holder.items("resources").iter().chain(holder.entries("resources").map(|(_, value)| value))
}

impl<'a> Reader<'a> {
    fn template(&mut self, file: &'a str, template: &Value, given: &Value, depth: usize) {
        self.deployed.insert(file);
        let scope = Scope::new(template, given, self.work);
        for (name, _) in template
            .entries("parameters")
            .filter(|(_, p)| p.text("type").eq_ignore_ascii_case("securestring"))
        {
            let value = Some(scope.lookup("parameters", name)).filter(|value| !is_open(value));
            self.estate
                .secure_values
                .extend(value.and_then(|value| value.as_str().map(Into::into)));
        }
        self.each(file, &scope, template, Parent { depth, ..Parent::default() });
    }

    fn each(&mut self, file: &'a str, scope: &Scope, holder: &Value, parent: Parent) {
        for resource in resources(holder).filter(|r| r.flag("existing") != Some(true)) {
            let copies = scope.resolve(resource.field("copy").field("count")).as_u64();
            match copies.filter(|copies| *copies <= MOST_COPIES) {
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
        if condition == false || self.resources > MOST_RESOURCES {
            return;
        }
        let place =
            Place::start_of(file).on_line(resource.number(LINE).map_or(1, |line| line as usize));
        let name = scope.resolve(resource.field("name"));
        let (mut name, mut kind) =
            (name.as_str().unwrap_or_default().to_owned(), resource.text("type").to_lowercase());
        if !kind.contains('.') {
            (kind, name) = (format!("{}/{kind}", parent.kind), format!("{}/{name}", parent.name));
        }
        let inner = Parent { kind: &kind, name: &name, depth: parent.depth + 1 };
        if inner.depth > DEEPEST {
            self.resources += MOST_RESOURCES / 100;
            return self.strays.push((
                String::new(),
                Finding::unreadable("templates deploy each other without end", &place),
            ));
        }
        if kind == DEPLOYMENT {
            return self.deployment(file, scope, resource.field("properties"), &place, inner.depth);
        }
        let Some(below) = kind.strip_prefix(SERVICE) else { return };
        self.is_azure = true;
        let kinds: Vec<_> = below.split('/').skip(1).collect();
        let ids: Vec<_> = name.split('/').skip(1).collect();
        let mut path: Vec<_> = kinds.iter().zip(&ids).flat_map(|(kind, id)| [*kind, *id]).collect();
        let is_policy = kinds.last() == Some(&"policies");
        if is_policy {
            path.truncate(2 * (kinds.len() - 1));
        }
        let unknown = path.iter().find_map(|id| left_open(id));
        if let Some(why) =
            unknown.or((ids.len() != kinds.len()).then(|| "does not fit its type".into()))
        {
            let fault = Finding::unreadable(
                &format!("the name of a resource of type {} {why}", code(below)),
                &place,
            );
            self.estate.left_out.insert(fault.clone());
            match path[..] {
                [kind @ ("apis" | "products"), id, _, ..]
                    if !id.contains(OPEN_START) && ids.len() == kinds.len() =>
                {
                    let matters = matches!(kinds[1], "operations" | "apis");
                    matters.then(|| self.estate.add(&[kind, id], Part::Fault(fault), &place));
                }
                _ if is_policy => self.strays.push((kinds[0].into(), fault)),
                _ => {}
            }
        } else {
            if let Some(why) = condition.as_str().and_then(left_open) {
                let fault = Finding::unreadable(&format!("whether it is deployed {why}"), &place);
                self.estate.add(&path, Part::Fault(fault), &place);
            }
            self.add(&path, is_policy, scope.resolve(resource.field("properties")), &place);
        }
        self.each(file, scope, resource, inner);
    }

    fn add(&mut self, path: &[&str], is_policy: bool, mut properties: Value, place: &Place) {
        let text = self.source(&properties, place);
        match (path, text) {
            (_, text) if is_policy || path.first() == Some(&"policyfragments") => {
                let missing = Source {
                    place: place.clone(),
                    text: Err("it has no `value`".into()),
                    is_embedded: true,
                };
                return self.estate.add(path, Part::Policy(text.unwrap_or(missing)), place);
            }
            (["apis", _, "operations", _], _) if !properties.text("policies").is_empty() => {
                let own =
                    self.source(&serde_json::json!({"value": properties.text("policies")}), place);
                own.into_iter().for_each(|own| self.estate.add(path, Part::Policy(own), place));
            }
            (["apis", _], Some(source)) => {
                self.estate.add(path, Part::Specification(source), place);
                properties.as_object_mut().map(|fields| fields.remove("value"));
            }
            _ => {}
        }
        let part = match properties.as_str().and_then(left_open) {
            Some(why) => Part::Fault(Finding::unreadable(&format!("`properties` {why}"), place)),
            None => Part::Properties(properties),
        };
        self.estate.add(path, part, place);
    }

    /// The policy or the specification that a resource holds or links to.
    fn source(&self, properties: &Value, place: &Place) -> Option<Source> {
        let first = |names: &[&str]| {
            names.iter().map(|name| properties.field(name)).find(|value| !value.is_null())
        };
        let value = first(&["value", "policyContent", "contentValue"])?;
        let text =
            value.as_str().map_or_else(|| value.to_string(), |text| text.replace("\r\n", "\n"));
        let format =
            first(&["format", "contentFormat"]).and_then(Value::as_str).unwrap_or_default();
        let text = if format.to_lowercase().contains("link") {
            if let Some(file) = self.folder.linked(&text, &place.file) {
                return Some(Source {
                    place: Place::start_of(file),
                    text: self.folder.files.text(file),
                    is_embedded: false,
                });
            }
            Err("it links to a file that is not in the export".into())
        } else {
            left_open(&text).map_or(Ok(text), |why| Err(format!("it {why}")))
        };
        Some(Source { place: place.clone(), text, is_embedded: true })
    }

    fn deployment(
        &mut self,
        file: &'a str,
        scope: &Scope,
        properties: &Value,
        place: &Place,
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
                let what = format!(
                    "It deploys the template {}, which is missing or cannot be read, and may hold policies.",
                    code(name)
                );
                let fault = Finding::new(
                    what,
                    "Put that file beside it, or remove the deployment, and import again.",
                )
                .at(place);
                self.estate.left_out.insert(fault.clone());
                self.strays.push((String::new(), fault));
            }
        }
    }

    /// What could not be placed closes all that it may belong to.
    fn finish(self) -> Estate {
        let Self { mut estate, mut strays, folder, .. } = self;
        for (fault, text) in &folder.damaged {
            estate.left_out.insert(fault.clone());
            let file =
                fault.place.as_ref().map(|place| place.file.to_lowercase()).unwrap_or_default();
            if text.contains("/service/policies\"")
                || file.contains("globalservicepolicy")
                || file.contains("param")
            {
                strays.push((String::new(), fault.clone()));
            }
            // A file of which nothing is left may still be named after what it held.
            let text = if text.contains(SERVICE) { text } else { &file };
            let is_named = |id: &str| {
                let is_edge = |c: Option<char>| c.is_none_or(|c| !c.is_alphanumeric());
                text.match_indices(without_revision(id)).any(|(at, id)| {
                    is_edge(text[..at].chars().next_back())
                        && is_edge(text[at + id.len()..].chars().next())
                })
            };
            let apis = estate.apis.iter_mut().map(|(id, api)| (id, &mut api.own));
            let products = estate.products.iter_mut().map(|(id, product)| (id, &mut product.own));
            apis.chain(products)
                .filter(|(id, _)| is_named(id))
                .for_each(|(_, own)| own.faults.push(fault.clone()));
        }
        strays.sort();
        strays.dedup_by(|one, other| one.0 == other.0);
        for (kind, fault) in strays {
            match &*kind {
                "products" => {
                    estate.products.values_mut().for_each(|p| p.own.faults.push(fault.clone()))
                }
                _ => estate.service.faults.push(fault),
            }
        }
        estate
    }
}
