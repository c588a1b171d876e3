//! An APIOps folder, where each resource is a folder of its own.

use std::collections::BTreeSet;

use serde_json::Value;

use super::estate::{Estate, Part, Source, plain_kind};
use super::files::Files;
use super::json::{self, Fields};
use crate::finding::{Finding, Place};

/// The folders that are the top of an export, each empty or with a final slash.
pub(super) fn roots(files: &Files) -> Vec<String> {
    let mut roots = BTreeSet::new();
    for name in files.names() {
        let parts: Vec<_> = name.split('/').collect();
        if let [above @ .., kind, _, file] = &parts[..]
            && matches!(
                (&*plain_kind(kind), &*file.to_lowercase()),
                ("apis", "apiinformation.json") | ("products", "productinformation.json")
            )
        {
            roots.insert(above.iter().map(|part| format!("{part}/")).collect::<String>());
        }
    }
    let is_inner = |root: &String| {
        let parts: Vec<_> = root.split_terminator('/').collect();
        let [.., kind, _] = &parts[..] else { return false };
        matches!(&*plain_kind(kind), "workspaces" | "products" | "tags" | "gateways")
    };
    roots.into_iter().filter(|root| !is_inner(root)).collect()
}

pub(super) fn read(files: &Files, root: &str) -> Estate {
    let mut estate = Estate::default();
    for full in files.names() {
        let Some(name) = full.strip_prefix(root) else { continue };
        let (place, parts) = (Place::start_of(name), name.split('/').collect::<Vec<_>>());
        let Some((file, path)) = parts.split_last() else { continue };
        let source = || Source { place: place.clone(), text: files.text(full), is_embedded: false };
        let json = || {
            let text = files.text(full).map_err(|why| Finding::unreadable(&why, &place))?;
            json::parse(&text)
                .map_err(|(line, why)| Finding::unreadable(&why, &place.on_line(line)))
        };
        let file = file.to_lowercase();
        let (stem, ending) = file.rsplit_once('.').unwrap_or((&file, ""));
        if files.is_lost_folder(full) {
            let why = files.text(full).err().unwrap_or_default();
            let fault = Finding::unreadable(&why, &place);
            estate.left_out.insert(fault.clone());
            if parts.len() > 1 {
                estate.add(&parts[..2], Part::Fault(fault), &place);
            }
            continue;
        }
        match (stem, ending) {
            ("configuration", _) | (_, "yaml" | "yml")
                if name.to_lowercase().starts_with("configuration") =>
            {
                let what = "This file overrides settings for one environment, and is not applied.";
                estate.left_out.insert(
                    Finding::new(what, "Make its changes in a Kustomize overlay.").at(&place),
                );
            }
            _ if path.len() % 2 == 1 => {}
            ("policy", "xml") => estate.add(path, Part::Policy(source()), &place),
            ("specification", "yaml" | "yml" | "json" | "wsdl" | "wadl") => {
                estate.add(path, Part::Specification(source()), &place);
            }
            ("apis" | "groups", "json") => {
                let add = |estate: &mut Estate, id: &str, part| {
                    estate.add(&[path, &[stem, id]].concat(), part, &place);
                };
                match json().and_then(|list| members(&list, &place)) {
                    Ok(ids) => ids
                        .iter()
                        .for_each(|id| add(&mut estate, id, Part::Properties(Value::Null))),
                    Err(fault) if stem == "apis" => add(&mut estate, "", Part::Fault(fault)),
                    Err(fault) => estate.left_out.extend([fault]),
                }
            }
            (_, "json") if stem.ends_with("information") => {
                let part = json().and_then(|whole| properties(whole, path, &place));
                estate.add(path, part.map_or_else(Part::Fault, Part::Properties), &place);
            }
            (_, "xml" | "cshtml")
                if is_policy_folder(path)
                    && source().text.is_ok_and(|t| t.contains("<policies")) =>
            {
                let what = "This looks like a policy, but its file is not called `policy.xml`.";
                let fault = Finding::new(what, "Rename or remove it, and import again.");
                estate.add(path, Part::Fault(fault), &place);
            }
            _ => {}
        }
    }
    estate
}

fn is_policy_folder(path: &[&str]) -> bool {
    path.first().is_some_and(|kind| matches!(&*plain_kind(kind), "apis" | "products"))
}

/// A link between two resources may be `{}`.
fn properties(whole: Value, path: &[&str], place: &Place) -> Result<Value, Finding> {
    match whole.field("properties") {
        own @ Value::Object(_) => Ok(own.clone()),
        _ if whole.is_object() || path.len() > 2 => Ok(whole),
        _ => Err(Finding::unreadable("it has no `properties`", place)),
    }
}

fn members(list: &Value, place: &Place) -> Result<Vec<String>, Finding> {
    let id = |member: &Value| member.as_str().or(member.field("name").as_str()).map(Into::into);
    let ids = list.as_array().and_then(|all| all.iter().map(id).collect());
    ids.ok_or_else(|| Finding::unreadable("it is no list of names", place))
}
