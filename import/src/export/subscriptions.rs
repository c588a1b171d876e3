//! Reads the file of `--subscriptions`: Azure's list of subscriptions, with their keys added.

use std::collections::HashSet;
use std::path::Path;

use super::files::read_text;
use super::json::{self, Fields, LINE};
use super::model::{Export, Resource};
use crate::error::ImportError;
use crate::finding::{Finding, Location, code_span};

const REMEDY: &str = "scripts/azure-subscriptions.sh writes such a file";

/// The list is newer than the export, so its entries replace the export's.
pub(super) fn read(path: &Path, export: &mut Export) -> Result<(), ImportError> {
    let failed = |reason: &str| {
        ImportError(format!("--subscriptions {}: {reason}; {REMEDY}", path.display()))
    };
    let text = read_text(path).map_err(|reason| failed(&reason))?;
    let root =
        json::parse(&text).map_err(|(line, reason)| failed(&format!("line {line}: {reason}")))?;
    let list = root.as_array().or(root.field("value").as_array());
    let list = list.ok_or_else(|| {
        failed("expected a list of subscriptions, as an array or under \"value\"")
    })?;
    if !root.text("nextLink").is_empty() {
        return Err(failed("it has a nextLink, so it is only one page of the list"));
    }
    let file = Location::start_of(&path.file_name().unwrap_or_default().to_string_lossy());
    // Keys in the export may have been regenerated since, or their subscriptions deleted. So those
    // keys are not imported, but stay secret.
    for found in export.subscriptions.values_mut() {
        for (name, value) in found.properties.as_object_mut().into_iter().flatten() {
            if name.to_lowercase().ends_with("key") {
                export.secure_values.extend(value.take().as_str().map(Into::into));
            }
        }
    }
    let mut listed = HashSet::new();
    for (at, item) in list.iter().enumerate() {
        let from_id = item.text("id").rsplit('/').next().unwrap_or_default();
        let id = Some(item.text("name")).filter(|name| !name.is_empty()).unwrap_or(from_id);
        let properties =
            Some(item.field("properties")).filter(|found| found.is_object()).unwrap_or(item);
        if id.is_empty()
            || properties.text("scope").is_empty() && properties.text("productId").is_empty()
        {
            return Err(failed(&format!("item {} needs a name and properties.scope", at + 1)));
        }
        if !listed.insert(id.to_lowercase()) {
            return Err(failed(&format!("it lists {} twice", code_span(id))));
        }
        let location = file.on_line(item.number(LINE).map_or(1, |line| line as usize));
        let resource = Resource {
            id: id.into(),
            location,
            properties: properties.clone(),
            ..Resource::default()
        };
        export.subscriptions.insert(id.to_lowercase(), resource);
    }
    for (_, unlisted) in export.subscriptions.iter().filter(|(key, _)| !listed.contains(*key)) {
        let message = format!(
            "The subscription {} is in the export, and not in the list of subscriptions.",
            code_span(&unlisted.id)
        );
        export.left_out.insert(
            Finding::new(message, "If it was deleted in Azure, delete its file.")
                .at(&unlisted.location),
        );
    }
    Ok(())
}
