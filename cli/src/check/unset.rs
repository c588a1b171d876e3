//! Finds expressions that read what no policy in any scope provides, such as `vars.typo`.

use keygate_policy::{ApiChains, Chain, PolicyScope};
use keygate_snapshot::{Api, Catalog, FieldError, Product};

/// Each error comes with its object's title, or with `None` for the global policies.
pub(super) fn unset_reads(catalog: &Catalog) -> Vec<(Option<String>, FieldError)> {
    let global = Chain::compile(catalog.global(), PolicyScope::Global).ok();
    let apis: Vec<(&Api, ApiChains)> = (catalog.apis().iter())
        .filter_map(|api| Some((api, api.definition.compile_policies().ok()?)))
        .collect();
    let products: Vec<(&Product, Chain)> = (catalog.products().iter())
        .filter_map(|product| {
            let scope = PolicyScope::Product(&product.definition.name);
            Some((product, Chain::compile(&product.definition.policies, scope).ok()?))
        })
        .collect();
    let contains =
        |product: &Product, api: &Api| product.definition.apis.contains(&api.definition.name);
    let mut found = Vec::new();
    let mut report = |title: Option<String>, parent: &str, errors: Vec<FieldError>| {
        let within =
            |error: FieldError| if parent.is_empty() { error } else { error.within(parent) };
        found.extend(errors.into_iter().map(|error| (title.clone(), within(error))));
    };

    for (api, chains) in &apis {
        let title = Some(format!("Api {}", api.definition.name));
        let of_products = products.iter().filter(|(product, _)| contains(product, api));
        let wider: Vec<_> = global.iter().chain(of_products.map(|(_, chain)| chain)).collect();
        let operations = &api.outline().operations;
        let others = wider.iter().copied().chain(&chains.operations);
        report(title.clone(), "policies", chains.own.unset_reads(others, operations.iter()));
        for (at, (chain, operation)) in chains.operations.iter().zip(operations).enumerate() {
            let others = wider.iter().copied().chain([&chains.own]);
            let errors = chain.unset_reads(others, [operation].into_iter());
            report(title.clone(), &format!("operations[{at}].policies"), errors);
        }
    }
    for (product, chain) in &products {
        let inside: Vec<_> = apis.iter().filter(|(api, _)| contains(product, api)).collect();
        // An Api that is broken or kept elsewhere could provide anything.
        if inside.is_empty() || inside.iter().any(|(api, _)| api.definition.broken) {
            continue;
        }
        let others = inside.iter().flat_map(|(_, chains)| chains.all()).chain(&global);
        let operations = inside.iter().flat_map(|(api, _)| &api.outline().operations);
        let title = Some(format!("Product {}", product.definition.name));
        report(title, "policies", chain.unset_reads(others, operations));
    }
    if let Some(global) = &global {
        let others = apis.iter().flat_map(|(_, chains)| chains.all());
        let others = others.chain(products.iter().map(|(_, chain)| chain));
        let operations = apis.iter().flat_map(|(api, _)| &api.outline().operations);
        report(None, "", global.unset_reads(others, operations));
    }
    found
}
