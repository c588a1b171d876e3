//! Reads and writes the Approvals behind a subscription's state.

use http::StatusCode;
use keygate_snapshot::{Name, Scope};
use keygate_store::{Kind, Request};
use serde_json::json;

use super::plan::{ApprovalChange, approval_name};
use crate::backend::Action;
use crate::call::Call;
use crate::entity::Approval;
use crate::error::Result;
use crate::id::AZURE_ID;

/// The one that this API makes is read afresh, since another replica may have written it a moment ago.
pub(super) async fn applying_to(
    call: &Call,
    name: &Name,
    owner: &str,
    scope: &Scope,
) -> Result<Vec<Approval>> {
    let Some(usual) = approval_name(name, scope) else { return Ok(Vec::new()) };
    let mut all = call.directory.read().approvals_of(name, owner, scope);
    all.retain(|own| own.spec.counts_in(own.name.namespace(), Some(name.namespace())));
    match call.get(Kind::Approval, &usual).await {
        Err(error) if error.is(StatusCode::FORBIDDEN) => {}
        found => {
            all.retain(|own| own.name != usual);
            all.extend(
                found?
                    .as_ref()
                    .map(Approval::read)
                    .filter(|own| own.spec.subscription.covers(name, owner)),
            );
        }
    }
    Ok(all)
}

impl ApprovalChange {
    pub(super) async fn require_right(&self, call: &Call) -> Result<()> {
        call.require(match (&self.before, &self.after) {
            (None, _) => Action::on_all("create", Kind::Approval, self.name.namespace()),
            (_, Some(_)) => Action::on("patch", Kind::Approval, &self.name),
            (_, None) => Action::on("delete", Kind::Approval, &self.name),
        })
        .await
    }

    /// `id` is the subscription's.
    pub(super) async fn apply(&self, call: &Call, id: &str) -> Result<()> {
        let ask = |request| call.ask(Kind::Approval, &self.name, request);
        let Some(spec) = &self.after else {
            return match ask(Request::Delete).await {
                Err(error) if !error.is(StatusCode::NOT_FOUND) => Err(error),
                _ => Ok(()),
            };
        };
        if self.before.is_none() {
            let metadata = json!({"namespace": self.name.namespace(), "name": self.name.name(), "annotations": {AZURE_ID: id}});
            let object = json!({"apiVersion": Kind::Approval.resource().api_version, "kind": "Approval", "metadata": metadata, "spec": spec});
            match ask(Request::Create(object)).await {
                Err(error) if error.is(StatusCode::CONFLICT) => {}
                created => return created.map(drop),
            }
        }
        let spec = json!({"decision": spec.decision, "comment": spec.comment});
        ask(Request::Patch(json!({"spec": spec}))).await.map(drop)
    }
}
