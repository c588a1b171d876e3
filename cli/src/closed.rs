//! Recognising what `keygate import azure` has closed.

use keygate_import::CLOSED_MESSAGE;
use keygate_snapshot::current::{Inbound, Policies};

/// Whether these policies still hold the import's 501.
pub(crate) fn is_closed(policies: &Policies) -> bool {
    policies.inbound.iter().any(|item| match &item.policy {
        Inbound::ReturnResponse(answer) if item.when.is_none() && answer.status == Some(501) => {
            answer.body.as_ref().is_some_and(|body| body.contains(CLOSED_MESSAGE))
        }
        _ => false,
    })
}
