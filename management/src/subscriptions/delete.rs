//! DELETE. An object that is gone has no status to say that its keys are refused everywhere, so the
//! Subscription is cancelled first.

use http::StatusCode;
use keygate_crds::DesiredState;
use keygate_store::Kind;
use serde_json::json;

use super::approvals;
use super::keys::delete_temporary;
use super::plan::ApprovalChange;
use super::stored::{Lookup, MAX_ATTEMPTS, Stored, busy, look_up};
use crate::backend::Action;
use crate::call::Call;
use crate::entity::Subscription;
use crate::error::{Error, Result};
use crate::response::Response;

pub(crate) async fn delete(call: &Call, id: &str) -> Result<Response> {
    for _ in 0..MAX_ATTEMPTS {
        let Lookup::Found(found) = look_up(call, id).await? else {
            return Ok(Response::empty(StatusCode::NO_CONTENT));
        };
        call.require(Action::on("delete", Kind::Subscription, &found.shown.name)).await?;
        call.check_etag(Some(&found.shown.etag))?;
        let Some(cancelled) =
            found.patch(call, json!({"spec": {"state": DesiredState::Cancelled}})).await?
        else {
            continue;
        };
        remove(call, cancelled.settled(call).await?, found.spec.state).await?;
        clean_up(call, &found).await;
        return Ok(Response::empty(StatusCode::OK));
    }
    Err(busy())
}

/// If the backend refuses, the Subscription gets back its `earlier` state.
async fn remove(call: &Call, mut stored: Stored, earlier: DesiredState) -> Result<()> {
    while stored.spec.state == DesiredState::Cancelled {
        match call.backend.delete(&call.token, Kind::Subscription, &stored.object).await {
            Err(error) if error.is(StatusCode::CONFLICT) => stored = stored.again(call).await?,
            Err(error) if error.is(StatusCode::NOT_FOUND) => return Ok(()),
            Err(error) if error.status.is_client_error() => {
                stored
                    .change(call, |_| Some(json!({"spec": {"state": earlier}})))
                    .await?
                    .settled(call)
                    .await?;
                return Err(error);
            }
            deleted => return deleted,
        }
    }
    Err(Error::conflict("Somebody has resumed the subscription while it was being deleted."))
}

/// A new subscription with this id must not inherit what was decided about this one.
async fn clean_up(call: &Call, deleted: &Stored) {
    let Subscription { name, id, owner, scope, .. } = &deleted.shown;
    let all = approvals::applying_to(call, name, owner, scope).await.unwrap_or_default();
    for approval in
        all.into_iter().filter(|own| own.has_azure_id && own.spec.subscription.name.is_some())
    {
        let removal =
            ApprovalChange { name: approval.name, before: Some(approval.spec), after: None };
        if let Err(error) = removal.apply(call, id).await {
            tracing::warn!(error = error.message, "cannot delete Approval {}", removal.name);
        }
    }
    if let Some(temporary) = deleted.temporary() {
        delete_temporary(call, &temporary).await;
    }
    call.catch_up(|directory| !directory.subscriptions.contains_key(name)).await;
}
