use keygate_policy::Scopes;

use crate::plans::Plans;

/// Whose policies apply to a call, as positions in the plans. The global policies always apply.
#[derive(Clone, Copy, Default)]
pub(super) struct ScopeIndexes {
    pub api: Option<usize>,
    pub product: Option<usize>,
    pub operation: Option<usize>,
}

impl ScopeIndexes {
    #[inline]
    pub(super) fn chains(self, plans: &Plans) -> Scopes<'_> {
        let api = self.api.and_then(|at| plans.apis[at].forwarding.as_ref()).map(|api| &api.chains);
        Scopes {
            global: plans.global.as_ref(),
            product: self.product.and_then(|at| plans.products[at].as_deref()),
            api: api.map(|api| &api.own),
            operation: api.zip(self.operation).map(|(api, at)| &api.operations[at]),
        }
    }
}
