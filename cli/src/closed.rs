//! Recognises what `keygate import azure` has closed: where the import cannot translate a policy
//! safely, it adds a policy that returns 501.

use keygate_import::CLOSED_MESSAGE;
use keygate_snapshot::current::{Inbound, Policies};

/// Whether these policies still include the import's 501 response.
pub(crate) fn is_closed(policies: &Policies) -> bool {
    policies.inbound.iter().any(|item| match &item.policy {
        Inbound::ReturnResponse(response)
            if item.when.is_none() && response.status == Some(501) =>
        {
            response.body.as_ref().is_some_and(|body| body.contains(CLOSED_MESSAGE))
        }
        _ => false,
    })
}
