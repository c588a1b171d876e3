//! Detects fields that Argo CD, Flux or Helm manage, and prints manifests that are fit for Git.

use serde_json::{Value, json};

const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";
/// Labels and annotations that tools put on an object, and that do not belong in Git.
const TOOL_PREFIXES: [&str; 5] = [
    "kubectl.kubernetes.io/",
    "argocd.argoproj.io/tracking-id",
    "kustomize.toolkit.fluxcd.io/name",
    "helm.toolkit.fluxcd.io/name",
    "meta.helm.sh/",
];

/// The object as it would be written in Git.
pub(super) fn manifest(mut object: Value) -> Value {
    let mut live = object["metadata"].take();
    let mut metadata = json!({"name": live["name"], "namespace": live["namespace"]});
    for field in ["labels", "annotations"] {
        let Value::Object(mut entries) = live[field].take() else { continue };
        entries.retain(|name, _| !TOOL_PREFIXES.iter().any(|tool| name.starts_with(tool)));
        if !entries.is_empty() {
            metadata[field] = entries.into();
        }
    }
    // With `state: Active` in Git, each sync would undo a suspension.
    if object["spec"]["state"] == "Active" {
        object["spec"].as_object_mut().map(|spec| spec.remove("state"));
    }
    json!({"apiVersion": object["apiVersion"], "kind": object["kind"], "metadata": metadata, "spec": object["spec"]})
}

/// The warning for a user who sets a field of the spec that may come from Git.
pub(super) fn warning(object: &Value, path: &[&str], value: &Value) -> Option<String> {
    if field(object, path) == value {
        return None;
    }
    let Some(tool) = managing_tool(object, path) else {
        let Some(tool) = server_side_applier(object, path) else {
            // If a field is added to Git with the value that the object already has, the tool never
            // applies it. The object then shows no sign that Git sets the field.
            return tracking_tool(object).map(|tool| {
                format!(
                    "note: {tool} tracks this object. If Git sets spec.{}, Git wins: make the change \
                     there. The same command with --dry-run -o yaml prints the manifest.",
                    path.join("."),
                )
            });
        };
        return Some(format!(
            "warning: {tool} sets spec.{}, so its next apply or upgrade fails on a conflict, or \
             undoes this change. Make the change there too: the same command with --dry-run -o yaml \
             prints the manifest.",
            path.join("."),
        ));
    };
    let effect = match path {
        ["keys", "regenerate", _] => {
            "The new key stays, but the object shows as out of sync until then"
        }
        _ => "That undoes this change",
    };
    Some(format!(
        "warning: {tool} manages spec.{}, and will set it back if Git has it. {effect}. \
         Make the change in Git: the same command with --dry-run -o yaml prints the manifest.",
        path.join("."),
    ))
}

/// The tool that sets a field of the spec from Git.
pub(super) fn managing_tool(object: &Value, path: &[&str]) -> Option<&'static str> {
    let metadata = &object["metadata"];
    let applied = metadata["annotations"][LAST_APPLIED]
        .as_str()
        .and_then(|text| serde_json::from_str::<Value>(text).ok());
    // A client-side apply also owns defaulted fields, which are not in Git. The last-applied
    // annotation holds only the fields that are.
    let is_in_git = applied.as_ref().map(|applied| !field(applied, path).is_null());
    let by_manager = metadata["managedFields"].as_array().into_iter().flatten().find_map(|entry| {
        let tool = tool_of(entry)?;
        let by_client = is_in_git.filter(|_| entry["operation"] != "Apply");
        by_client.unwrap_or(owns(entry, path)).then_some(tool)
    });
    let is_tracked = metadata["annotations"]["argocd.argoproj.io/tracking-id"].is_string();
    by_manager.or((is_tracked && is_in_git == Some(true)).then_some("Argo CD"))
}

/// The tool that syncs the object from Git, whichever fields it sets.
fn tracking_tool(object: &Value) -> Option<&'static str> {
    let metadata = &object["metadata"];
    let marks = [
        ("annotations", "argocd.argoproj.io/tracking-id", "Argo CD"),
        ("labels", "argocd.argoproj.io/instance", "Argo CD"),
        ("labels", "kustomize.toolkit.fluxcd.io/name", "Flux"),
        ("labels", "helm.toolkit.fluxcd.io/name", "Flux"),
    ];
    let marked = marks.into_iter().find(|(place, name, _)| metadata[place][name].is_string());
    let by_manager = || metadata["managedFields"].as_array()?.iter().find_map(tool_of);
    marked.map(|(.., tool)| tool).or_else(by_manager)
}

/// The tool behind an entry of `managedFields`.
fn tool_of(entry: &Value) -> Option<&'static str> {
    match entry["manager"].as_str()? {
        manager if manager.starts_with("argocd") => Some("Argo CD"),
        "kustomize-controller" | "helm-controller" => Some("Flux"),
        _ => None,
    }
}

/// Whether kubectl has set the field to `value` already. Flux removes such a field if Git lacks it.
pub(super) fn would_be_removed_by_flux(object: &Value, path: &[&str], value: &Value) -> bool {
    let is_set_by_kubectl = |entry: &Value| {
        entry["manager"].as_str().is_some_and(|name| name.starts_with("kubectl"))
            && owns(entry, path)
    };
    let metadata = &object["metadata"];
    field(object, path) == value
        && metadata["labels"]["kustomize.toolkit.fluxcd.io/name"].is_string()
        && metadata["managedFields"].as_array().is_some_and(|all| all.iter().any(is_set_by_kubectl))
}

/// The field manager, such as Helm, that has set a field with a server-side apply.
fn server_side_applier(object: &Value, path: &[&str]) -> Option<String> {
    let entries = object["metadata"]["managedFields"].as_array()?;
    entries.iter().filter(|entry| owns(entry, path)).find_map(|entry| {
        match (entry["manager"].as_str()?, entry["operation"] == "Apply") {
            ("helm", true) => Some("Helm".into()),
            (manager, true) => Some(format!("The field manager {manager:?}")),
            (_, false) => None,
        }
    })
}

fn owns(entry: &Value, path: &[&str]) -> bool {
    !path.iter().fold(&entry["fieldsV1"]["f:spec"], |p, name| &p[format!("f:{name}")]).is_null()
}

fn field<'a>(object: &'a Value, path: &[&str]) -> &'a Value {
    path.iter().fold(&object["spec"], |parent, name| &parent[name])
}
