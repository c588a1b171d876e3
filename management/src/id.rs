//! Azure's ids, and the Kubernetes names of the objects that have them.

use keygate_snapshot::Name;
use kube::core::ObjectMeta;
use sha2::{Digest, Sha256};

pub(crate) const AZURE_ID: &str = "keygate.dev/azure-id";
/// Leaves room for the `-keys` of its Secret's name.
const MAX_NEW_NAME_BYTES: usize = 248;

pub(crate) fn annotation<'a>(metadata: &'a ObjectMeta, name: &str) -> Option<&'a str> {
    metadata.annotations.as_ref()?.get(name).map(String::as_str).filter(|text| !text.is_empty())
}

pub(crate) fn id_of(metadata: &ObjectMeta) -> &str {
    annotation(metadata, AZURE_ID).or(metadata.name.as_deref()).unwrap_or_default()
}

pub(crate) fn is_name(text: &str) -> bool {
    text.len() <= MAX_NEW_NAME_BYTES && text.split('.').all(Name::is_label)
}

/// Azure's rule for a subscription's id.
pub(crate) fn is_allowed(id: &str) -> bool {
    id.chars().count() <= 256 && !id.contains(|c: char| c.is_control() || "*#&+:<>?".contains(c))
}

/// The start of a digest, in hexadecimal.
pub(crate) fn digest(text: &str, bytes: usize) -> String {
    hex::encode(&Sha256::digest(text)[..bytes])
}

/// A name for an object that cannot be called `id`. Every replica makes the same one.
pub(crate) fn derived_name(id: &str) -> String {
    let words = id.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let mut slug = Vec::from_iter(words).join("-").to_ascii_lowercase();
    slug.truncate(36);
    format!("{}-{}", slug.trim_end_matches('-'), digest(id, 8)).trim_start_matches('-').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_id_gets_a_name_of_its_own_that_never_changes() {
        let ids = ["My Sub", "my sub", "é", "-", "a@b.test", &"X-".repeat(128)];
        let names = ids.map(derived_name);
        assert!(names.iter().all(|name| is_name(name) && name.len() <= 53), "{names:?}");
        assert_eq!(names.iter().collect::<std::collections::HashSet<_>>().len(), ids.len());
        assert_eq!(derived_name("abc"), "abc-ba7816bf8f01cfea");
    }
}
