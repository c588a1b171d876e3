//! Applies the file of `--configuration`: APIOps' overrides for one environment.

use std::path::Path;

use serde_json::{Value, json};

use super::files::read_text;
use super::json::Fields;
use super::kinds::is_harmless;
use super::model::{Api, Export, Resource, normalize_kind, without_revision};
use crate::error::ImportError;
use crate::finding::{Finding, Location, code_span};
use crate::markers::{UNRESOLVED_END, UNRESOLVED_START};

pub(super) fn apply(path: &Path, export: &mut Export) -> Result<(), ImportError> {
    let failed =
        |reason: String| ImportError(format!("--configuration {}: {reason}", path.display()));
    let text = read_text(path).map_err(failed)?;
    // The parser's own message may quote a secret.
    let mut root: Value = serde_saphyr::from_str(text.trim_end().trim_end_matches("\n---"))
        .map_err(|error| {
            let line = error.location().map(|at| format!(" near line {}", at.line()));
            failed(format!("it is not YAML{}; correct it", line.unwrap_or_default()))
        })?;
    if !root.is_object() {
        return Err(failed("expected lists such as apis, backends and namedValues".into()));
    }
    mark_placeholders(&mut root);
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let location = Location::start_of(&name);
    export
        .left_out
        .retain(|finding| !finding.message.contains("overrides settings for one environment"));
    if let Some(service) =
        root.field("apimServiceName").as_str().filter(|own| !own.contains(UNRESOLVED_START))
    {
        export.service.id = service.into();
    }
    apply_lists(&root, &[], export, &location).map_err(failed)
}

/// A pipeline fills in `{#name#}` and `#{name}#`.
fn mark_placeholders(value: &mut Value) {
    match value {
        Value::String(text) => {
            let name =
                |(start, end): (&str, &str)| Some(text.split_once(start)?.1.split_once(end)?.0);
            if let Some(name) = [("{#", "#}"), ("#{", "}#")].into_iter().find_map(name) {
                *text = format!("{UNRESOLVED_START}the placeholder {name}{UNRESOLVED_END}");
            }
        }
        Value::Array(items) => items.iter_mut().for_each(mark_placeholders),
        Value::Object(fields) => fields.values_mut().for_each(mark_placeholders),
        _ => {}
    }
}

/// `above` alternates the kinds and ids that lead to `parent`.
fn apply_lists(
    parent: &Value,
    above: &[&str],
    export: &mut Export,
    location: &Location,
) -> Result<(), String> {
    for (key, list) in parent.as_object().into_iter().flatten().filter(|(_, list)| !list.is_null())
    {
        let kind = normalize_kind(key);
        let is_left_out = matches!(&*kind, "loggers" | "diagnostics" | "gateways" | "workspaces");
        if is_left_out
            || is_harmless(&[&kind])
            || matches!(&*kind, "name" | "properties" | "apimservicename")
        {
            continue;
        }
        let items = list.as_array().ok_or_else(|| {
            format!("{key} is no list of resources; write it as one, or remove it")
        })?;
        for (at, item) in items.iter().enumerate() {
            let id = match item.field("name") {
                Value::String(name) => name.clone(),
                Value::Number(name) => name.to_string(),
                _ => {
                    return Err(format!(
                        "{key}[{at}] has no name; give the id of what it overrides"
                    ));
                }
            };
            let path = [above, &[&kind, &id]].concat();
            let unknown = || {
                format!(
                    "the import cannot apply {}; make that change in the export",
                    path.join("/")
                )
            };
            if let (["apis", _], Some(api)) = (&path[..], export.apis.get_mut(&id.to_lowercase())) {
                release(api, item.field("properties"), location);
            }
            match find(export, &path).ok_or_else(unknown)? {
                Some(resource) => merge(&mut resource.properties, item.field("properties")),
                None => {
                    let message = format!(
                        "The configuration overrides {}, which is not in the export.",
                        code_span(&path.join("/"))
                    );
                    export.left_out.insert(Finding::new(message, "Check its name.").at(location));
                }
            }
            apply_lists(item, &path, export, location)?;
        }
    }
    Ok(())
}

/// An override that names another revision, or makes this one the current one, works as a release.
fn release(api: &mut Api, overrides: &Value, location: &Location) {
    let revision = overrides.number("apiRevision").map_or(api.revision(), |own| own.to_string());
    let becomes_current = overrides.flag("isCurrent") == Some(true)
        && without_revision(&api.resource.id) != api.resource.id;
    if becomes_current || revision != api.revision() {
        let properties = json!({"apiId": format!(";rev={revision}")});
        api.releases.push(Resource {
            properties,
            location: location.clone(),
            ..Resource::default()
        });
    }
}

/// `None` for a kind that cannot be overridden.
fn find<'a>(export: &'a mut Export, path: &[&str]) -> Option<Option<&'a mut Resource>> {
    let key = path.get(1)?.to_lowercase();
    Some(match path {
        ["apis", _] => export.apis.get_mut(&key).map(|api| &mut api.resource),
        ["apis", _, "operations", id] => {
            export.apis.get_mut(&key).and_then(|api| api.operations.get_mut(&id.to_lowercase()))
        }
        ["products", _] => export.products.get_mut(&key).map(|product| &mut product.resource),
        ["namedvalues", _] => export.named_values.get_mut(&key),
        ["backends", _] => export.backends.get_mut(&key),
        ["subscriptions", _] => export.subscriptions.get_mut(&key),
        ["versionsets" | "apiversionsets", _] => export.version_sets.get_mut(&key),
        _ => return None,
    })
}

fn merge(own: &mut Value, other: &Value) {
    match (own.as_object_mut(), other) {
        (_, Value::Null) => {}
        (Some(fields), Value::Object(overrides)) => {
            if !other.field("keyVault").is_null() {
                fields.remove("value");
            }
            for (name, value) in
                overrides.iter().filter(|(name, _)| !name.eq_ignore_ascii_case("apiRevision"))
            {
                let name = fields.keys().find(|own| own.eq_ignore_ascii_case(name)).unwrap_or(name);
                merge(fields.entry(name.clone()).or_insert(Value::Null), value);
            }
        }
        _ => *own = other.clone(),
    }
}
