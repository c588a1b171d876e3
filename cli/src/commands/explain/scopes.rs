//! The policies that apply to one call, compiled as a gateway compiles them.

use keygate_policy::{ApiChains, Chain, CompiledPolicy, Description, PolicyScope, Scopes};
use keygate_snapshot::current::Policies;
use keygate_snapshot::{Api, FieldError, Product, Snapshot};

/// Widest scope first.
pub(super) struct CompiledScopes<'a>([Option<Scope<'a>>; 4]);

struct Scope<'a> {
    title: String,
    policies: &'a Policies,
    chain: Chain,
}

impl<'a> CompiledScopes<'a> {
    pub(super) fn new(
        snapshot: &'a Snapshot,
        api: Option<&'a Api>,
        product: Option<&'a Product>,
        operation: Option<usize>,
    ) -> Result<Self, FieldError> {
        let scope = |title, policies, chain| Some(Scope { title, policies, chain });
        let (global, mut all) = (snapshot.catalog().global(), [const { None }; 4]);
        all[0] = scope("global".into(), global, Chain::compile(global, PolicyScope::Global)?);
        if let Some(product) = product.map(|product| &product.definition) {
            let chain = Chain::compile(&product.policies, PolicyScope::Product(&product.name))?;
            all[1] = scope(format!("Product {}", product.name), &product.policies, chain);
        }
        if let Some(api) = api.map(|api| &api.definition) {
            let ApiChains { own, mut operations, .. } = api.compile_policies()?;
            all[2] = scope(format!("Api {}", api.name), &api.policies, own);
            if let Some((at, operation)) = operation.map(|at| (at, &api.operations[at])) {
                let title = format!("operation {}", operation.name);
                all[3] = scope(title, &operation.policies, operations.swap_remove(at));
            }
        }
        Ok(Self(all))
    }

    pub(super) fn chains(&self) -> Scopes<'_> {
        let [global, product, api, operation] =
            self.0.each_ref().map(|scope| scope.as_ref().map(|scope| &scope.chain));
        Scopes { global, product, api, operation }
    }

    /// The title of the policy's scope, and the policy as it was written.
    pub(super) fn describe(&self, policy: &CompiledPolicy) -> Option<(&str, Description<'a>)> {
        let scope = self.0.get(policy.rank)?.as_ref()?;
        Some((&scope.title, scope.policies.describe(policy.section, policy.index)?))
    }
}
