//! Converts other systems' ids into names that Kubernetes accepts. Files are named only after these
//! names, so no id can make a path leave the output folder.

use std::collections::HashMap;

use deunicode::deunicode;

const MAX_LENGTH: usize = 57;

/// Lower-case letters and digits, with one dash for each run of anything else.
pub(crate) fn slug(text: &str, max_length: usize) -> String {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut slug = words.collect::<Vec<_>>().join("-").to_ascii_lowercase();
    slug.truncate(max_length);
    slug.trim_end_matches('-').into()
}

/// The id, or the title if Azure generated the id.
pub(crate) fn descriptive_name<'a>(id: &'a str, title: &'a str) -> &'a str {
    let is_generated = id.len() >= 24 && id.bytes().all(|b| b.is_ascii_hexdigit() || b == b'-');
    if is_generated && !slug(title, MAX_LENGTH).is_empty() { title } else { id }
}

/// The names that are in use, each with the last number that was appended to make a duplicate
/// unique.
#[derive(Default)]
pub(crate) struct Names(HashMap<String, usize>);

impl Names {
    pub(crate) fn reserve(&mut self, preferred: &str) -> String {
        let stem = Some(slug(&deunicode(preferred), MAX_LENGTH))
            .filter(|s| !s.is_empty())
            .unwrap_or("unnamed".into());
        self.reserve_unique(stem)
    }

    /// Reserves a name for an operation, which may also have capitals, dots and underscores.
    pub(crate) fn reserve_label(&mut self, preferred: &str) -> String {
        let is_label = preferred.len() <= 120
            && preferred.starts_with(|c: char| c.is_ascii_alphanumeric())
            && preferred.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c));
        if is_label { self.reserve_unique(preferred.into()) } else { self.reserve(preferred) }
    }

    fn reserve_unique(&mut self, stem: String) -> String {
        let mut name = stem.clone();
        while self.0.contains_key(&name) {
            let number = self.0.entry(stem.clone()).or_default();
            *number += 1;
            name = format!("{stem}-{number}");
        }
        self.0.insert(name.clone(), 1);
        name
    }

    /// Reserves a unique name for each preferred name. Preferred names that are already valid are
    /// reserved first, so that a converted name cannot take their place.
    pub(crate) fn reserve_all(&mut self, preferred_names: &[&str]) -> Vec<String> {
        let mut names = vec![String::new(); preferred_names.len()];
        for only_valid in [true, false] {
            for (name, preferred) in names.iter_mut().zip(preferred_names) {
                if name.is_empty() && (!only_valid || slug(preferred, MAX_LENGTH) == *preferred) {
                    *name = self.reserve(preferred);
                }
            }
        }
        names
    }
}
