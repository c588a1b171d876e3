//! The report's sections on Apis and Products, with whatever was changed or left out.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use super::{Entry, ImportStatus};
use crate::finding::{Finding, code_span};
use crate::manifest::NamespacedName;

/// Writes a table of all entries, and then a section for each entry that has findings. Closed
/// entries come first, then partial entries.
pub(super) fn entries(out: &mut String, title: &str, folder: &str, all: &[Entry]) {
    let mut all: Vec<_> = all.iter().collect();
    all.sort_by_key(|entry| (entry.status, &entry.object.name));
    let Some(first) = all.first() else { return };
    let more =
        if first.path.is_some() { [" path | operations |", " --- | --- |"] } else { ["", ""] };
    writeln!(
        out,
        "\n## {title}\n\n| name | import | in Azure |{}\n| --- | --- | --- |{}",
        more[0], more[1]
    )
    .ok();
    for Entry {
        object: NamespacedName { name, .. }, ids, path, operations, status, errors, ..
    } in &all
    {
        let ids = ids.iter().map(|id| code_span(id)).collect::<Vec<_>>().join(", ");
        let closed = errors
            .iter()
            .filter_map(|(operation, _)| operation.as_ref())
            .collect::<BTreeSet<_>>()
            .len();
        let closed = match (status, closed) {
            (ImportStatus::Partial, 0) => ", in a closed Product".into(),
            (ImportStatus::Partial, _) => format!(", {closed} closed"),
            _ => String::new(),
        };
        let more = path
            .as_ref()
            .map(|path| format!(" `/{path}` | {operations}{closed} |"))
            .unwrap_or_default();
        writeln!(out, "| [{name}]({folder}/{name}.yaml) | {} | {ids} |{more}", status.label()).ok();
    }
    for entry in all {
        let at_root = (entry.path.as_deref() == Some("")).then(|| {
            let message = format!(
                "It serves the root of every host, which needs an admin namespace, so it is in {}.",
                code_span(&entry.object.namespace)
            );
            Finding::new(message, "With `hosts` or a `path`, it may be anywhere.")
        });
        let notes: BTreeSet<_> = entry.notes.iter().chain(&at_root).collect();
        if !entry.errors.is_empty() || !notes.is_empty() {
            writeln!(out, "\n### {} ({})\n", entry.object.name, entry.status.label()).ok();
        }
        errors(out, entry);
        notes.into_iter().for_each(|note| item(out, "", note));
    }
}

/// An error that closes several operations is written once, with the operations listed below it.
fn errors(out: &mut String, entry: &Entry) {
    let mut causes: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (operation, error) in &entry.errors {
        causes
            .entry((operation.is_some(), &error.message, &error.remedy))
            .or_default()
            .push((operation, error));
    }
    for ((_, message, remedy), all) in causes {
        if let [(operation, error)] = all[..] {
            let closed = operation.as_ref().map_or("**Closed.** ".into(), |name| {
                format!("**{} is closed.** ", code_span(name))
            });
            item(out, &closed, error);
            continue;
        }
        writeln!(out, "- **Closed.** {message} {remedy}").ok();
        for (operation, error) in all {
            let location = error.location.as_ref().map(|location| code_span(&location.to_string()));
            writeln!(
                out,
                "  - {}",
                operation
                    .as_deref()
                    .map(code_span)
                    .into_iter()
                    .chain(location)
                    .collect::<Vec<_>>()
                    .join(": ")
            )
            .ok();
        }
    }
}

pub(super) fn item(
    out: &mut String,
    lead: &str,
    Finding { location, message, remedy, .. }: &Finding,
) {
    let location = location
        .as_ref()
        .map(|location| format!(" ({})", code_span(&location.to_string())))
        .unwrap_or_default();
    writeln!(out, "- {}{location}", format!("{lead}{message} {remedy}").trim_end()).ok();
}
