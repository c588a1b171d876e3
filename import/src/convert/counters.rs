//! Azure has one counter for each key, whichever scopes use the key. keygate has a counter for each
//! scope, which admits more calls.

use std::collections::{BTreeMap, BTreeSet};

use super::api::ApiDraft;
use super::lists::PolicyLists;
use super::product::ProductDraft;
use crate::finding::Finding;
use crate::options::AzureOptions;
use crate::policy::Step;

/// Closes the scopes that share a counter. With `--split-counters`, only adds a note to each.
pub(super) fn check_shared(
    apis: &mut [ApiDraft],
    products: &mut [ProductDraft],
    options: &AzureOptions,
) {
    let mut users: BTreeMap<String, usize> = BTreeMap::new();
    let of_product = |lists: &PolicyLists| {
        lists
            .inbound
            .iter()
            .filter_map(|step| Some((step.shared_counter()?, None, step.clone())))
            .collect::<Vec<_>>()
    };
    for counters in apis
        .iter()
        .map(|api| api.counters.clone())
        .chain(products.iter().map(|product| of_product(&product.lists)))
    {
        let scopes: BTreeSet<_> =
            counters.into_iter().map(|(counter, scope, _)| (counter, scope)).collect();
        scopes.into_iter().for_each(|(counter, _)| *users.entry(counter).or_default() += 1);
    }
    let finding = |step: &Step| {
        let message =
            "Azure shares this limit's counter with other scopes, and here each has its own.";
        let remedy = "If that will do, import with `--split-counters`. For one counter, move the limit to a Product, or to the chart's `globalPolicies`.";
        Finding::new(message, if options.splits_counters { "" } else { remedy }).at(&step.location)
    };
    let is_shared =
        |(counter, ..): &(String, _, _)| users.get(counter).is_some_and(|users| *users > 1);
    for api in apis {
        for (_, scope, step) in std::mem::take(&mut api.counters).into_iter().filter(is_shared) {
            let operation =
                api.operations.iter_mut().find(|operation| Some(&operation.name) == scope.as_ref());
            let errors =
                &mut operation.map_or(&mut api.lists, |operation| &mut operation.lists).errors;
            if options.splits_counters { &mut api.notes } else { errors }.push(finding(&step));
        }
    }
    for product in products {
        for (_, _, step) in of_product(&product.lists).into_iter().filter(is_shared) {
            if options.splits_counters { &mut product.notes } else { &mut product.lists.errors }
                .push(finding(&step));
        }
    }
}
