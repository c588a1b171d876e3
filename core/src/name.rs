use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

/// An object's `namespace/name`. Cheap to clone; a namespace's objects sort together.
// A short name is stored inline, which saves a gateway several cache misses for each call.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Name(SmolStr);

impl Name {
    pub fn new(namespace: &str, name: &str) -> Self {
        Self([namespace, "/", name].concat().into())
    }

    /// Whether Kubernetes allows a namespace to have this name.
    #[doc(hidden)]
    pub fn is_namespace(text: &str) -> bool {
        text.len() <= 63 && Self::is_label(text)
    }

    /// Whether this can stand between the dots of an object's name.
    #[doc(hidden)]
    pub fn is_label(text: &str) -> bool {
        let is_allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
        !text.is_empty() && text.bytes().all(is_allowed) && text.trim_matches('-') == text
    }

    /// The range that holds exactly the names in `namespace`.
    pub fn all_in(namespace: &str) -> Range<Self> {
        // '0' is the character after '/'.
        Self::new(namespace, "")..Self([namespace, "0"].concat().into())
    }

    /// The name of the object called `name` in the same namespace.
    pub fn sibling(&self, name: &str) -> Self {
        Self::new(self.namespace(), name)
    }

    pub fn namespace(&self) -> &str {
        self.0.split_once('/').map_or("", |(namespace, _)| namespace)
    }

    pub fn name(&self) -> &str {
        self.0.split_once('/').map_or(&self.0, |(_, name)| name)
    }

    #[doc(hidden)]
    pub fn to_smol_str(&self) -> SmolStr {
        self.0.clone()
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_namespaces_range_leaves_out_namespaces_that_start_alike() {
        let range = Name::all_in("team");
        for (namespace, inside) in [("team", true), ("team-a", false), ("team0", false)] {
            assert_eq!(range.contains(&Name::new(namespace, "z")), inside);
        }
    }
}
