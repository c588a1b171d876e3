//! The scope of an Azure subscription: the APIs that its keys may call.

use crate::export::{Fields, Resource, without_revision};
use crate::markers::UNRESOLVED_START;

/// The ids are in lower case.
pub(super) enum Scope {
    Product(String),
    Api(String),
    AllApis,
}

impl Scope {
    /// Reads the scope from a short or a full ARM id. `None` for any other scope, such as a
    /// workspace.
    pub(super) fn of(subscription: &Resource) -> Option<Self> {
        let given = [subscription.text("scope"), subscription.text("productId")]
            .into_iter()
            .find(|id| !id.is_empty())?;
        let whole = given.to_lowercase();
        let below = match whole.split_once("microsoft.apimanagement/service/") {
            Some((_, rest)) => rest.split_once('/').unwrap_or_default().1,
            None => &whole,
        };
        match below.split('/').filter(|part| !part.is_empty()).collect::<Vec<_>>()[..] {
            _ if below.contains(UNRESOLVED_START) => None,
            ["products", id] => Some(Self::Product(id.into())),
            ["apis", id] => Some(Self::Api(without_revision(id).into())),
            ["apis"] => Some(Self::AllApis),
            [] if subscription.id.eq_ignore_ascii_case("master") => Some(Self::AllApis),
            _ => None,
        }
    }
}
