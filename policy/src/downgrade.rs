//! What policies require of a gateway, and what is left of them for an older gateway.

use keygate_expression::Section;

use crate::chain::{ApiChains, Chain, CompiledPolicy};
use crate::item::Item;
use crate::lists::Policies;
use crate::policies::Inbound;
use crate::policies::types::ReturnResponse;

/// The lowest [feature level](crate::FEATURE_LEVEL) that can run some policies, and the first field
/// that needs it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Requirement {
    pub level: u32,
    pub field: String,
}

impl Requirement {
    pub fn new(level: u32, field: String) -> Self {
        Self { level, field }
    }

    #[must_use]
    pub fn within(self, parent: &str) -> Self {
        Self { field: format!("{parent}.{}", self.field), ..self }
    }

    pub fn highest(all: impl Iterator<Item = Self>) -> Option<Self> {
        all.min_by_key(|requirement| std::cmp::Reverse(requirement.level))
    }
}

impl Policies {
    /// Policies that respond to every call with 503, and that every gateway can read.
    #[doc(hidden)]
    pub fn unavailable() -> Self {
        let response = ReturnResponse {
            status: Some(503),
            headers: [("Content-Type".into(), "application/json".into())].into(),
            body: Some(r#"{ "statusCode": 503, "message": "The API is not available" }"#.into()),
            ..ReturnResponse::default()
        };
        Self { inbound: vec![Inbound::ReturnResponse(response).into()], ..Self::default() }
    }
}

impl Chain {
    /// `None` if every gateway can run it. The field starts under `policies`.
    pub fn requirement(&self) -> Option<Requirement> {
        Requirement::highest(self.all().filter(|policy| policy.notes.level > 1).map(|policy| {
            let field = format!("{}.{}", policy.place(), policy.info.kind);
            Requirement { level: policy.notes.level, field }
        }))
    }

    /// `policies`, which the chain was compiled from, without the items that `level` cannot run. `None`
    /// unless those only log or reword errors, since any other may be a guard or a filter.
    pub fn downgrade(&self, policies: &Policies, level: u32) -> Option<Policies> {
        let is_too_new = |policy: &CompiledPolicy| policy.notes.level > level;
        let is_harmless = |p: &CompiledPolicy| p.info.only_reports || p.section == Section::OnError;
        if !self.all().filter(|policy| is_too_new(policy)).all(is_harmless) {
            return None;
        }
        fn kept<P: Clone>(
            items: &[Item<P>],
            compiled: &[CompiledPolicy],
            level: u32,
        ) -> Vec<Item<P>> {
            let readable = items.iter().zip(compiled).filter(|(_, own)| own.notes.level <= level);
            readable.map(|(item, _)| item.clone()).collect()
        }
        Some(Policies {
            inbound: kept(&policies.inbound, self.list(Section::Inbound), level),
            outbound: kept(&policies.outbound, self.list(Section::Outbound), level),
            on_error: kept(&policies.on_error, self.list(Section::OnError), level),
        })
    }
}

impl ApiChains {
    /// `None` if every gateway can run them. The field starts at the Api's `spec`.
    pub fn requirement(&self) -> Option<Requirement> {
        let own = self.own.requirement().map(|own| own.within("policies"));
        let of_operations = self.operations.iter().enumerate().filter_map(|(at, chain)| {
            Some(chain.requirement()?.within(&format!("operations[{at}].policies")))
        });
        Requirement::highest(own.into_iter().chain(of_operations))
    }
}
