//! The chains that apply to one call, and the order in which they run.

use keygate_expression::Section;

use crate::chain::{Chain, CompiledPolicy};
use crate::context::Needs;
use crate::cors_rule::EffectiveCors;
use crate::services::Services;
use crate::state::CallState;
use crate::stop::Stop;

/// A scope is `None` if the call has none, or was refused before it was known.
#[derive(Clone, Copy, Default)]
pub struct Scopes<'a> {
    pub global: Option<&'a Chain>,
    pub product: Option<&'a Chain>,
    pub api: Option<&'a Chain>,
    pub operation: Option<&'a Chain>,
}

impl<'a> Scopes<'a> {
    fn widest_first(self) -> [Option<&'a Chain>; 4] {
        [self.global, self.product, self.api, self.operation]
    }

    #[inline]
    pub fn needs(self) -> Needs {
        let of = |chain: Option<&Chain>| chain.map_or(Needs::default(), Chain::needs);
        of(self.global) | of(self.product) | of(self.api) | of(self.operation)
    }

    #[inline]
    pub fn cors(self) -> Option<EffectiveCors<'a>> {
        let rules = || self.widest_first().into_iter().flatten().flat_map(Chain::cors);
        self.needs().has(Needs::CORS).then(|| EffectiveCors::of(rules()))?
    }

    /// In the order in which they run.
    pub fn policies(self, section: Section) -> impl Iterator<Item = &'a CompiledPolicy> {
        let chains = match section {
            Section::Outbound if self.product_runs_last() => {
                [self.global, self.api, self.operation, self.product]
            }
            _ => self.widest_first(),
        };
        chains.into_iter().flatten().flat_map(move |chain| chain.list(section))
    }

    /// A Product from another namespace must not change a response before the Api's own policies
    /// have seen it, or it could get the response past the Api's filters. Its headers say how to
    /// read its body, so a change to those is enough.
    fn product_runs_last(self) -> bool {
        self.product.zip(self.api).is_some_and(|(product, api)| {
            let may_matter = self.needs().has(Needs::RESPONSE_BODY)
                || product.needs().has(Needs::REPLACES_RESPONSE);
            may_matter && product.namespace != api.namespace
        })
    }

    pub async fn run(
        self,
        section: Section,
        call: &mut CallState,
        services: &dyn Services,
    ) -> Result<(), Stop> {
        for policy in self.policies(section) {
            policy.run(call, services).await?;
        }
        Ok(())
    }
}
