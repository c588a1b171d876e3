//! Finds the ARM templates in a folder, their parameter files, and the files that they link to.

use std::collections::{BTreeMap, HashMap};

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use crate::export::files::Files;
use crate::export::json::{self, Fields};
use crate::finding::{Finding, Location};
use crate::markers::{UNRESOLVED_END, UNRESOLVED_START};

pub(super) struct Folder<'a> {
    pub files: &'a Files,
    pub templates: BTreeMap<&'a str, Value>,
    /// Files that may be templates but cannot be parsed, each with any text that could be read.
    pub unreadable: Vec<(Finding, String)>,
    /// The parameter files, by folder and then by file name.
    parameters: HashMap<&'a str, BTreeMap<String, Value>>,
    /// The paths of all files, by file name and also by `folder/file`, in lower case.
    by_name: HashMap<String, Vec<&'a str>>,
}

fn split(name: &str) -> (&str, String) {
    let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
    (folder, file.to_lowercase())
}

impl<'a> Folder<'a> {
    pub(super) fn read(files: &'a Files) -> Self {
        let (templates, unreadable, parameters, by_name) = Default::default();
        let mut all = Self { files, templates, unreadable, parameters, by_name };
        for name in files.names() {
            let (folder, file) = split(name);
            all.by_name.entry(file.clone()).or_default().push(name);
            all.by_name.entry(format!("{}/{file}", split(folder).1)).or_default().push(name);
            let is_chosen = files.chosen.as_deref() == Some(name);
            let is_wanted = files.chosen.is_none() || folder.is_empty() && file.contains("param");
            if !(is_chosen || is_wanted && (file.ends_with(".json") || file.ends_with(".jsonc"))) {
                continue;
            }
            let text = files.text(name);
            match text
                .as_ref()
                .map_err(|reason| (1, reason.clone()))
                .and_then(|text| json::parse(text))
            {
                Ok(root) if !root.field("resources").is_null() => {
                    all.templates
                        .extend((is_chosen || files.chosen.is_none()).then_some((name, root)));
                }
                Ok(root) if root.field("parameters").is_object() => {
                    all.parameters
                        .entry(folder)
                        .or_default()
                        .insert(file, root.field("parameters").clone());
                }
                Ok(_) => {}
                Err((line, reason)) => {
                    let error =
                        Finding::unreadable(&reason, &Location::start_of(name).on_line(line));
                    all.unreadable.push((error, text.unwrap_or_default().to_lowercase()));
                }
            }
        }
        all
    }

    /// The parameters for `template`, from the parameter files that are named after it, or else
    /// from all parameter files in its folder. A parameter on which the files disagree is left
    /// unresolved, and the findings then name the files.
    pub(super) fn parameters_of(&self, template: &str) -> (Value, Vec<Finding>) {
        let (folder, file) = split(template);
        let Some(siblings) = self.parameters.get(folder) else { return Default::default() };
        let stem = file
            .trim_end_matches(".json")
            .trim_end_matches("template")
            .trim_end_matches(['.', '-']);
        let is_named = |name: &str| {
            name.strip_prefix(stem)
                .is_some_and(|rest| rest.starts_with(['.', '-', '_']) || rest.starts_with("param"))
        };
        let has_named_files = siblings.keys().any(|name| is_named(name));
        let files: Vec<_> =
            siblings.iter().filter(|(name, _)| !has_named_files || is_named(name)).collect();
        let (mut given, mut has_conflict) = (Map::new(), false);
        for (name, declared) in
            self.templates.get(template).into_iter().flat_map(|t| t.entries("parameters"))
        {
            let mut values = files.iter().map(|(_, all)| all.field(name));
            let Some(first) = values.clone().find(|parameter| !parameter.is_null()) else {
                continue;
            };
            let default = json!({"value": declared.field("defaultValue")});
            let agree = values.all(|other| other == first || other.is_null() && *first == default);
            has_conflict |= !agree;
            given.insert(name.into(), if agree { first.clone() } else { json!({"reference": {}}) });
        }
        let finding = |(name, _): &(&String, _)| {
            let message = "This file has parameters for one environment. Whatever depends on those that differ from another's is closed.";
            let location = Location::start_of([folder, name].join("/").trim_start_matches('/'));
            Finding::new(message, "Keep only the parameter file that you want, and import again.")
                .at(&location)
        };
        (given.into(), files.iter().filter(|_| has_conflict).map(finding).collect())
    }

    /// The file whose path best matches the end of `url`. `None` if no file matches, or two match
    /// equally well.
    pub(super) fn linked(&self, url: &str, from: &str) -> Option<&'a str> {
        let url = url.split('?').next()?;
        // An unresolved access token may follow the file name, just as an unresolved base URL may
        // precede it.
        let url = url
            .strip_suffix(UNRESOLVED_END)
            .and_then(|_| url.rsplit_once(UNRESOLVED_START))
            .map_or(url, |(url, _)| url);
        let url = percent_decode_str(url).decode_utf8_lossy().to_lowercase();
        let parts: Vec<_> =
            url.split(['/', '\\', UNRESOLVED_END]).filter(|part| !part.is_empty()).collect();
        let score = |name: &str| {
            let lower = name.to_lowercase();
            let shared =
                lower.rsplit('/').zip(parts.iter().rev()).take_while(|(a, b)| a == *b).count();
            (shared, shared == lower.split('/').count(), split(name).0 == split(from).0)
        };
        let end = parts[parts.len().saturating_sub(2)..].join("/");
        let mut found: Vec<_> = self
            .by_name
            .get(&end)
            .or(self.by_name.get(*parts.last()?))?
            .iter()
            .map(|name| (score(name), *name))
            .collect();
        found.sort_unstable();
        let (best, name) = found.pop()?;
        found.last().is_none_or(|(next, _)| *next < best).then_some(name)
    }
}
