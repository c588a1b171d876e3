//! Warns of a kustomization, because keygate does not run Kustomize.

use std::path::Path;

use super::document;
use super::files::File;
use super::finding::Finding;

/// If a kustomization has only these fields, Kustomize changes no object.
const HARMLESS_FIELDS: [&str; 4] = ["apiVersion", "kind", "metadata", "resources"];

/// A warning, if `file` is a kustomization whose output differs from the objects in its folder.
pub(crate) fn unapplied_kustomization(file: &File) -> Option<Finding> {
    let path = Path::new(&file.name);
    let name = path.file_name()?.to_str()?;
    if !["kustomization.yaml", "kustomization.yml", "Kustomization"].contains(&name) {
        return None;
    }
    let kustomization = document::parse(file).ok()?.first()?.value();
    let resources = kustomization["resources"].as_array().into_iter().flatten();
    let reaches_outside = resources
        .filter_map(|resource| resource.as_str())
        .any(|resource| resource.contains("..") || resource.contains(':'));
    let fields = kustomization.as_object()?.keys().map(String::as_str);
    let mut ignored: Vec<_> = fields
        .filter(|field| {
            !HARMLESS_FIELDS.contains(field) || *field == "resources" && reaches_outside
        })
        .collect();
    ignored.sort_unstable();
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    let message = format!(
        "check does not run Kustomize, so it ignores this file's {}; run kustomize build {} | keygate check -",
        ignored.join(", "),
        folder.display()
    );
    (!ignored.is_empty()).then(|| Finding::error(&file.name, 1, message).into_warning())
}
