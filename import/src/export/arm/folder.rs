//! The templates among some files, their parameter files, and the files that they link to.

use std::collections::{BTreeMap, HashMap};

use percent_encoding::percent_decode_str;
use serde_json::{Map, Value, json};

use crate::export::files::Files;
use crate::export::json::{self, Fields};
use crate::finding::{Finding, Place};
use crate::markers::{OPEN_END, OPEN_START};

pub(super) struct Folder<'a> {
    pub files: &'a Files,
    pub templates: BTreeMap<&'a str, Value>,
    /// Files that look like templates and cannot be read, with what there is of their text.
    pub damaged: Vec<(Finding, String)>,
    /// By the folder that they are in, and then by name.
    parameters: HashMap<&'a str, BTreeMap<String, Value>>,
    /// By their last part and by their last two, in lower case.
    by_name: HashMap<String, Vec<&'a str>>,
}

fn split(name: &str) -> (&str, String) {
    let (folder, file) = name.rsplit_once('/').unwrap_or(("", name));
    (folder, file.to_lowercase())
}

impl<'a> Folder<'a> {
    pub(super) fn read(files: &'a Files) -> Self {
        let (templates, damaged, parameters, by_name) = Default::default();
        let mut all = Self { files, templates, damaged, parameters, by_name };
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
            match text.as_ref().map_err(|why| (1, why.clone())).and_then(|text| json::parse(text)) {
                Ok(whole) if !whole.field("resources").is_null() => {
                    all.templates
                        .extend((is_chosen || files.chosen.is_none()).then_some((name, whole)));
                }
                Ok(whole) if whole.field("parameters").is_object() => {
                    all.parameters
                        .entry(folder)
                        .or_default()
                        .insert(file, whole.field("parameters").clone());
                }
                Ok(_) => {}
                Err((line, why)) => {
                    let fault = Finding::unreadable(&why, &Place::start_of(name).on_line(line));
                    all.damaged.push((fault, text.unwrap_or_default().to_lowercase()));
                }
            }
        }
        all
    }

    /// The parameter files that are named after `template`, or else all those beside it. What they
    /// disagree on is left open, and the findings name them.
    pub(super) fn parameters_of(&self, template: &str) -> (Value, Vec<Finding>) {
        let (folder, file) = split(template);
        let Some(beside) = self.parameters.get(folder) else { return Default::default() };
        let stem = file
            .trim_end_matches(".json")
            .trim_end_matches("template")
            .trim_end_matches(['.', '-']);
        let is_named = |name: &str| {
            name.strip_prefix(stem)
                .is_some_and(|rest| rest.starts_with(['.', '-', '_']) || rest.starts_with("param"))
        };
        let has_own = beside.keys().any(|name| is_named(name));
        let files: Vec<_> = beside.iter().filter(|(name, _)| !has_own || is_named(name)).collect();
        let (mut given, mut is_disputed) = (Map::new(), false);
        for (name, declared) in
            self.templates.get(template).into_iter().flat_map(|t| t.entries("parameters"))
        {
            let mut said = files.iter().map(|(_, all)| all.field(name));
            let Some(first) = said.clone().find(|parameter| !parameter.is_null()) else { continue };
            let default = json!({"value": declared.field("defaultValue")});
            let agree = said.all(|other| other == first || other.is_null() && *first == default);
            is_disputed |= !agree;
            given.insert(name.into(), if agree { first.clone() } else { json!({"reference": {}}) });
        }
        let finding = |(name, _): &(&String, _)| {
            let what = "This file has parameters for one environment. Whatever depends on those that differ from another's is closed.";
            let place = Place::start_of([folder, name].join("/").trim_start_matches('/'));
            Finding::new(what, "Keep only the parameter file that you want, and import again.")
                .at(&place)
        };
        (given.into(), files.iter().filter(|_| is_disputed).map(finding).collect())
    }

    /// The file whose path has most in common with the end of `url`, if there is one such.
    pub(super) fn linked(&self, url: &str, from: &str) -> Option<&'a str> {
        let url = url.split('?').next()?;
        // A token that is left open may follow the name, as a base URL may precede it.
        let url = url
            .strip_suffix(OPEN_END)
            .and_then(|_| url.rsplit_once(OPEN_START))
            .map_or(url, |(url, _)| url);
        let url = percent_decode_str(url).decode_utf8_lossy().to_lowercase();
        let parts: Vec<_> =
            url.split(['/', '\\', OPEN_END]).filter(|part| !part.is_empty()).collect();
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
