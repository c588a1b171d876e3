//! One `cors` policy. Azure takes the first that has the origin, and keygate makes every scope agree.

use crate::yaml::Yaml;

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Cors {
    pub(super) origins: Vec<String>,
    /// Its other fields.
    pub(super) terms: Yaml,
    /// Whether an origin that it does not have gets no further.
    pub(super) is_last: bool,
}

impl Cors {
    /// Whether it is only there for the console of Azure's own developer portal.
    pub(crate) fn is_for_azures_portal(&self) -> bool {
        self.origins.iter().all(|origin| {
            origin.ends_with(".developer.azure-api.net")
                || origin.ends_with(".portal.azure-api.net")
        })
    }

    /// One that does what `self` and then `next` did, if there is one.
    pub(crate) fn then(&self, next: &Self) -> Option<Self> {
        let new: Vec<_> =
            next.origins.iter().filter(|origin| !self.origins.contains(origin)).cloned().collect();
        if self.is_last || new.is_empty() || self.origins == ["*"] {
            Some(self.clone())
        } else if self.terms == next.terms && self.origins.len() + new.len() <= 128 {
            let origins = if new == ["*"] { new } else { [self.origins.clone(), new].concat() };
            Some(Self { origins, ..next.clone() })
        } else {
            self.is_for_azures_portal()
                .then(|| next.clone())
                .or(next.is_for_azures_portal().then(|| self.clone()))
        }
    }
}
