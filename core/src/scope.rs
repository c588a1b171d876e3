//! A subscription's scope and state.

use std::borrow::Cow;
use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Name;

/// The Apis that a subscription's keys give access to.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Scope {
    Product(Name),
    Api(Name),
    AllApis,
}

/// The form in which owners are compared. An `email:` owner ignores letter case.
pub fn canonical_owner(owner: &str) -> Cow<'_, str> {
    if owner.starts_with("email:") { owner.to_ascii_lowercase().into() } else { owner.into() }
}

impl Scope {
    /// The tenant that a subscription to this scope is counted under, for `subscriptionsLimit` and
    /// `by: Owner`. In the portal's namespace and in the scope's own, the tenant is
    /// `namespace/owner`. Elsewhere it is `namespace/`, since a consumer there can write any owner.
    pub fn tenant(&self, subscription: &Name, owner: &str, portal: Option<&str>) -> Name {
        let namespace = subscription.namespace();
        if portal == Some(namespace) {
            return Name::new(namespace, &canonical_owner(owner));
        }
        let goes_by_owner = match self {
            Self::Product(name) | Self::Api(name) => name.namespace() == namespace,
            Self::AllApis => false,
        };
        Name::new(namespace, if goes_by_owner { owner } else { "" })
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Product(name) => write!(f, "Product {name}"),
            Self::Api(name) => write!(f, "Api {name}"),
            Self::AllApis => f.write_str("all APIs"),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
pub enum State {
    Submitted,
    Active,
    Suspended,
    Rejected,
    Cancelled,
    Expired,
}

impl State {
    pub const ALL: [Self; 6] = [
        Self::Submitted,
        Self::Active,
        Self::Suspended,
        Self::Rejected,
        Self::Cancelled,
        Self::Expired,
    ];
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, f)
    }
}
