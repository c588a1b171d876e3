use keygate_snapshot::Name;
use kube::Resource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub(crate) const NAMESPACE: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?$";
pub(crate) const OBJECT_NAME: &str =
    r"^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Reference {
    /// The object's name alone, in lower case. Its namespace goes in namespace.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub name: String,
    /// The object's namespace. Default: this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 63), pattern(NAMESPACE))]
    pub namespace: Option<String>,
}

impl Reference {
    /// The full name of the referenced object, for a reference written in `namespace`.
    pub fn resolve(&self, namespace: &str) -> Name {
        Name::new(self.namespace.as_deref().unwrap_or(namespace), &self.name)
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct LocalReference {
    /// The name of an object in this namespace.
    #[schemars(length(max = 253), pattern(OBJECT_NAME))]
    pub name: String,
}

/// An object's own namespace and name.
pub fn name_of(object: &impl Resource) -> Name {
    let metadata = object.meta();
    let namespace = metadata.namespace.as_deref().unwrap_or_default();
    Name::new(namespace, metadata.name.as_deref().unwrap_or_default())
}
