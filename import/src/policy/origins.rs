//! One `cors` policy, and how two are merged. Azure uses the first `cors` that lists the origin,
//! while keygate requires all scopes to agree.

use crate::yaml::Yaml;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Cors {
    pub(super) origins: Vec<String>,
    /// The policy's fields other than `allowedOrigins`.
    pub(super) other_fields: Yaml,
    /// Whether a call from an unlisted origin ends at this policy.
    pub(super) terminates_unmatched: bool,
}

impl Cors {
    /// Whether the policy only serves the console of Azure's developer portal.
    pub(crate) fn is_for_azure_portal(&self) -> bool {
        self.origins.iter().all(|origin| {
            origin.ends_with(".developer.azure-api.net")
                || origin.ends_with(".portal.azure-api.net")
        })
    }

    /// A single policy with the effect of `self` followed by `next`. `None` if no single policy has
    /// that effect.
    pub(crate) fn then(&self, next: &Self) -> Option<Self> {
        let new: Vec<_> =
            next.origins.iter().filter(|origin| !self.origins.contains(origin)).cloned().collect();
        if self.terminates_unmatched || new.is_empty() || self.origins == ["*"] {
            Some(self.clone())
        } else if self.other_fields == next.other_fields && self.origins.len() + new.len() <= 128 {
            let origins = if new == ["*"] { new } else { [self.origins.clone(), new].concat() };
            Some(Self { origins, ..next.clone() })
        } else {
            self.is_for_azure_portal()
                .then(|| next.clone())
                .or(next.is_for_azure_portal().then(|| self.clone()))
        }
    }
}
