//! The ids that Azure gave the operations of a specification, which policies may test.

use std::collections::BTreeMap;

use super::Outline;
use crate::export::{Api, Export, Resource};
use crate::finding::{Finding, code_span};
use crate::names::slug;

const MAX_ID_LENGTH: usize = 76;

/// The texts of the policies that may run for `api` and that contain `word`.
pub(super) fn policies_with<'a>(api: &'a Api, shared: &[&'a str], word: &str) -> Vec<&'a str> {
    let own = api.operations.values().chain([&api.resource]).filter_map(policy_text);
    own.chain(shared.iter().copied()).filter(|text| text.contains(word)).collect()
}

fn policy_text(resource: &Resource) -> Option<&str> {
    resource.policy.as_ref()?.text.as_deref().ok()
}

/// The texts that may be part of any API's policies, if they contain what an outline depends on.
pub(crate) fn shared_policies(export: &Export) -> Vec<&str> {
    let products = export.products.values().map(|product| &product.resource);
    let all =
        export.fragments.values().chain([&export.service]).chain(products).filter_map(policy_text);
    all.filter(|text| {
        ["Operation.Id", "mock-response", "validate-content"].iter().any(|word| text.contains(word))
    })
    .collect()
}

impl Outline<'_> {
    /// Azure normalises an `operationId` when it imports a document, which a template has it do. An
    /// APIOps folder may have been extracted, with Azure's own ids, or written by hand.
    pub(super) fn settle_ids(&mut self, is_template: bool, policies: &[&str]) {
        let mut counts = BTreeMap::<_, usize>::new();
        self.operations
            .iter()
            .for_each(|own| *counts.entry(slug(&own.id, MAX_ID_LENGTH)).or_default() += 1);
        let is_named = |id: &str| {
            let quoted = [format!("\"{id}\""), format!("&quot;{id}&quot;")];
            policies.iter().any(|text| quoted.iter().any(|own| text.contains(own)))
        };
        for operation in self.operations.iter_mut().filter(|own| own.azure_id.is_none()) {
            let (written, normal) = (&operation.id, slug(&operation.id, MAX_ID_LENGTH));
            if !is_template && (is_named(written) || !is_named(&normal)) {
                operation.azure_id = Some(written.clone());
            } else if *written != normal && is_named(written) {
                let message = format!(
                    "A policy tests for the operation {}, which Azure may have renamed {}.",
                    code_span(written),
                    code_span(&normal)
                );
                self.errors.push(
                    Finding::new(message, "Give it that id in both places, and import again.")
                        .at(&operation.location),
                );
                operation.azure_id = Some(normal);
            } else if counts[&normal] == 1 {
                operation.azure_id = Some(normal);
            }
        }
    }
}
