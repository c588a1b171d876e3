//! Ensures that no call escapes its policies by matching a different operation than it did in
//! Azure.

use std::collections::{BTreeMap, BTreeSet};

use super::fold::OperationDraft;
use super::lists::PolicyLists;
use crate::finding::{Finding, Location, code_span};
use crate::openapi::MAX_OPERATIONS;
use crate::policy::Step;

/// Of the operations that match the same calls in keygate, keeps the first. If their policies or
/// backends could differ, the kept operation is closed. Returns notes for the other cases.
pub(super) fn drop_duplicates(
    operations: &mut Vec<OperationDraft>,
    api: &PolicyLists,
) -> Vec<Finding> {
    let mut notes = Vec::new();
    let (mut kept, mut seen) = (Vec::<OperationDraft>::new(), BTreeMap::new());
    for operation in std::mem::take(operations) {
        let at = *seen.entry(operation.route.match_key()).or_insert(kept.len());
        let Some(first) = kept.get_mut(at) else {
            kept.push(operation);
            continue;
        };
        let message = format!(
            "The operation {} matches the same calls as {}, and is left out.",
            code_span(&operation.name),
            code_span(&first.name)
        );
        let is_plain = |draft: &OperationDraft| {
            draft.lists.inbound.is_empty()
                && draft.lists.outbound.is_empty()
                && draft.lists.on_error.is_empty()
                && draft.lists.errors.is_empty()
        };
        let is_named = |step: &Step| {
            step.item().is_some_and(|item| item.has_text(&|text| text.contains("operation")))
        };
        if is_plain(first)
            && is_plain(&operation)
            && first.backend_choices == operation.backend_choices
            && !api.inbound.iter().any(is_named)
        {
            notes.push(Finding::note(message));
        } else {
            first.lists.errors.push(Finding::new(
                message,
                "Write one operation for both, and tell them apart with `when`.",
            ));
        }
    }
    *operations = kept;
    notes
}

/// Azure's template may not have had a presumed query parameter. A call without the parameter then
/// ran that operation's policies. In keygate such a call could match a wider operation and skip
/// them, so this adds an operation that responds with 404.
pub(super) fn block_fallthrough(operations: &mut Vec<OperationDraft>, location: &Location) {
    let mut taken: BTreeSet<_> = operations.iter().map(|draft| draft.route.match_key()).collect();
    let mut blockers = Vec::new();
    for draft in operations.iter() {
        let Some(bare) = &draft.route_without_presumed else { continue };
        let would_match =
            |other: &OperationDraft| other.name != draft.name && other.route.may_overlap(bare);
        if operations.iter().any(would_match) && taken.insert(bare.match_key()) {
            let mut lists = PolicyLists::default();
            lists.inbound.push(Step::not_found(None, location));
            let (name, route) = (format!("{}.bare", draft.name), bare.clone());
            blockers.push(OperationDraft {
                name,
                route,
                route_without_presumed: None,
                lists,
                backend_choices: Vec::new(),
                cors: draft.cors.clone(),
                inherits: draft.inherits,
            });
        }
    }
    if operations.len() + blockers.len() <= MAX_OPERATIONS {
        return operations.append(&mut blockers);
    }
    let error = Finding::new("It comes to over 1,000 operations.", "Split it among several Apis.")
        .at(location);
    operations.iter_mut().for_each(|draft| draft.lists.errors.push(error.clone()));
}
