//! Reads an APIOps export, in which each resource is a folder.

use std::collections::BTreeSet;

use serde_json::Value;

use super::files::Files;
use super::json::{self, Fields};
use super::model::{Export, Part, Source, normalize_kind};
use crate::finding::{Finding, Location};

/// The root folder of each export among `files`. Each path is empty or ends with a slash.
pub(super) fn roots(files: &Files) -> Vec<String> {
    let mut roots = BTreeSet::new();
    for name in files.names() {
        let parts: Vec<_> = name.split('/').collect();
        if let [above @ .., kind, _, file] = &parts[..]
            && matches!(
                (&*normalize_kind(kind), &*file.to_lowercase()),
                ("apis", "apiinformation.json") | ("products", "productinformation.json")
            )
        {
            roots.insert(above.iter().map(|part| format!("{part}/")).collect::<String>());
        }
    }
    let is_inner = |root: &String| {
        let parts: Vec<_> = root.split_terminator('/').collect();
        let [.., kind, _] = &parts[..] else { return false };
        matches!(&*normalize_kind(kind), "workspaces" | "products" | "tags" | "gateways")
    };
    roots.into_iter().filter(|root| !is_inner(root)).collect()
}

pub(super) fn read(files: &Files, root: &str) -> Export {
    let mut export = Export::default();
    for full in files.names() {
        let Some(name) = full.strip_prefix(root) else { continue };
        let (location, parts) = (Location::start_of(name), name.split('/').collect::<Vec<_>>());
        let Some((file, path)) = parts.split_last() else { continue };
        let source =
            || Source { location: location.clone(), text: files.text(full), is_embedded: false };
        let json = || {
            let text =
                files.text(full).map_err(|reason| Finding::unreadable(&reason, &location))?;
            json::parse(&text)
                .map_err(|(line, reason)| Finding::unreadable(&reason, &location.on_line(line)))
        };
        let file = file.to_lowercase();
        let (stem, ending) = file.rsplit_once('.').unwrap_or((&file, ""));
        if files.is_unreadable_folder(full) {
            let reason = files.text(full).err().unwrap_or_default();
            let error = Finding::unreadable(&reason, &location);
            export.left_out.insert(error.clone());
            if parts.len() > 1 {
                export.add(&parts[..2], Part::Error(error), &location);
            }
            continue;
        }
        match (stem, ending) {
            ("configuration.extractor", _) => {}
            ("configuration", _) | (_, "yaml" | "yml")
                if name.to_lowercase().starts_with("configuration") =>
            {
                let message =
                    "This file overrides settings for one environment, and is not applied.";
                export.left_out.insert(
                    Finding::new(message, "To apply it, import again with `--configuration`.")
                        .at(&location),
                );
            }
            _ if path.len() % 2 == 1 => {}
            ("policy", "xml") => export.add(path, Part::Policy(source()), &location),
            ("specification", "yaml" | "yml" | "json" | "wsdl" | "wadl") => {
                export.add(path, Part::Specification(source()), &location);
            }
            ("apis" | "groups", "json") => {
                let add = |export: &mut Export, id: &str, part| {
                    export.add(&[path, &[stem, id]].concat(), part, &location);
                };
                match json().and_then(|list| members(&list, &location)) {
                    Ok(ids) => ids
                        .iter()
                        .for_each(|id| add(&mut export, id, Part::Properties(Value::Null))),
                    Err(error) if stem == "apis" => add(&mut export, "", Part::Error(error)),
                    Err(error) => export.left_out.extend([error]),
                }
            }
            (_, "json") if stem.ends_with("information") => {
                let part = json().and_then(|json_file| properties(json_file, path, &location));
                export.add(path, part.map_or_else(Part::Error, Part::Properties), &location);
            }
            (_, "xml" | "cshtml")
                if is_policy_folder(path)
                    && source().text.is_ok_and(|t| t.contains("<policies")) =>
            {
                let message = "This looks like a policy, but its file is not called `policy.xml`.";
                let error = Finding::new(message, "Rename or remove it, and import again.");
                export.add(path, Part::Error(error), &location);
            }
            _ => {}
        }
    }
    export
}

fn is_policy_folder(path: &[&str]) -> bool {
    path.first().is_some_and(|kind| matches!(&*normalize_kind(kind), "apis" | "products"))
}

/// The `properties` of an information file. A file that links two resources may be just `{}`.
fn properties(json_file: Value, path: &[&str], location: &Location) -> Result<Value, Finding> {
    match json_file.field("properties") {
        properties @ Value::Object(_) => Ok(properties.clone()),
        _ if json_file.is_object() || path.len() > 2 => Ok(json_file),
        _ => Err(Finding::unreadable("it has no `properties`", location)),
    }
}

fn members(list: &Value, location: &Location) -> Result<Vec<String>, Finding> {
    let id = |member: &Value| member.as_str().or(member.field("name").as_str()).map(Into::into);
    let ids = list.as_array().and_then(|all| all.iter().map(id).collect());
    ids.ok_or_else(|| Finding::unreadable("it is no list of names", location))
}
