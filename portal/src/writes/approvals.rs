//! An approver's changes, which are written as Approvals.

use std::sync::Arc;

use futures::future::try_join_all;
use jiff::Timestamp;
use keygate_crds::Decision;
use keygate_crds::v1alpha1::{ApprovalScope, ApprovalSpec, Subject};
use keygate_snapshot::Name;
use serde_json::json;

use super::{MAX_ATTEMPTS, ignore_missing, manifest, reference};
use crate::annotations::{
    DECIDED_AT, DECIDED_BY, REQUESTER_NAME, RESUMED_AT, RESUMED_BY, RESUMED_COMMENT,
};
use crate::decisions::{ApprovalState, ApproverAction, DecisionCheck, DecisionRequest};
use crate::directory::{ApprovalSummary, Directory, SubscriptionSummary};
use crate::portal::Portal;
use crate::seal::digest_of;
use crate::visitor::Visitor;
use keygate_store::{Kind, Request, StoreError};

impl Portal {
    /// A suspension is a separate Approval, so that lifting it approves nobody.
    pub(super) fn approval_name(
        &self,
        summary: &SubscriptionSummary,
        choice: ApproverAction,
    ) -> Name {
        let name = summary.name.name();
        let short = name[..name.floor_char_boundary(200)].trim_end_matches('.');
        let digest =
            |subject: &str, digits| digest_of(&[summary.product.as_str(), subject], digits);
        let name = match choice {
            ApproverAction::Approve | ApproverAction::Reject => {
                format!("{short}-{}", digest(name, 8))
            }
            ApproverAction::Suspend | ApproverAction::Resume => {
                format!("{short}-{}-suspension", digest(name, 8))
            }
            ApproverAction::Ban => format!("ban-{}", digest(&summary.owner, 32)),
        };
        Name::new(&self.namespace, &name)
    }

    /// Reads one of the portal's Approvals from the store.
    pub(crate) async fn approval(
        &self,
        name: &Name,
    ) -> Result<Option<ApprovalSummary>, StoreError> {
        match self.store.ask(Kind::Approval, name, Request::Get).await {
            Ok(found) => Ok(found.and_then(|found| ApprovalSummary::read(&found, &self.namespace))),
            Err(StoreError::Missing) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The Approvals that the portal writes are read from the store, because another replica may have
    /// changed one a moment ago.
    pub(crate) async fn approval_state(
        &self,
        summary: &Arc<SubscriptionSummary>,
    ) -> Result<ApprovalState, StoreError> {
        let names = [ApproverAction::Approve, ApproverAction::Suspend, ApproverAction::Ban]
            .map(|action| self.approval_name(summary, action));
        let stored = try_join_all(names.iter().map(|name| self.approval(name))).await?;
        let mut state = ApprovalState::of(&self.directory.read(), summary);
        state.approvals.retain(|approval| !names.contains(&approval.name));
        state.approvals.extend(stored.into_iter().flatten().map(Arc::new));
        Ok(state)
    }

    /// If the request is out of date, nothing is written, and the inner error has the present state.
    pub(crate) async fn decide(
        &self,
        visitor: &Visitor,
        summary: &Arc<SubscriptionSummary>,
        request: DecisionRequest<'_>,
    ) -> Result<Result<(), ApprovalState>, StoreError> {
        let lock = self.lock_owner(&summary.owner).await;
        for _ in 0..MAX_ATTEMPTS {
            let summary = self.subscription(summary.name.name()).await?.summary;
            let state = self.approval_state(&summary).await?;
            let written = match (state.check(request, visitor.signature()), request.action) {
                (DecisionCheck::Stale, _) => return Ok(Err(state)),
                (DecisionCheck::Repeated, _) => Ok(()),
                (_, ApproverAction::Resume) => self.resume(visitor, &state, request.comment).await,
                _ => self.write_approval(visitor, &state, request).await,
            };
            if !matches!(written, Err(StoreError::Conflict)) {
                drop(lock);
                written?;
                self.wait_until(|directory| shows_effect(directory, &summary, request.action))
                    .await;
                return Ok(Ok(()));
            }
        }
        Err(StoreError::Conflict)
    }

    /// Fails with a conflict if the Approval has been created or changed since `state` was read.
    async fn write_approval(
        &self,
        visitor: &Visitor,
        ApprovalState { summary, approvals }: &ApprovalState,
        DecisionRequest { action, comment, .. }: DecisionRequest<'_>,
    ) -> Result<(), StoreError> {
        let decision = match action {
            ApproverAction::Approve | ApproverAction::Resume => Decision::Approved,
            ApproverAction::Suspend => Decision::Suspended,
            ApproverAction::Reject | ApproverAction::Ban => Decision::Rejected,
        };
        let mut annotations =
            json!({DECIDED_BY: visitor.signature(), DECIDED_AT: Timestamp::now()});
        let mut subject = Subject::named(&summary.name);
        if action == ApproverAction::Ban {
            subject = Subject::owned_by(&self.namespace, &summary.owner);
            annotations[REQUESTER_NAME] = json!(summary.requester);
        }
        let scope = ApprovalScope::Product(reference(&summary.product));
        let mut spec = json!(ApprovalSpec::new(subject, scope, decision));
        spec["comment"] = json!(comment);
        let name = self.approval_name(summary, action);
        let mut object = manifest(Kind::Approval, &name, annotations, spec);
        let request = match approvals.iter().find(|approval| approval.name == name) {
            Some(existing) => {
                object["metadata"]["resourceVersion"] = json!(existing.version);
                Request::Patch(object)
            }
            None => Request::Create(object),
        };
        self.write(visitor, &format!("{action:?}").to_lowercase(), Kind::Approval, &name, request)
            .await
    }

    /// Deletes the portal's Approvals that suspend the subscription. The comment is stored first, so
    /// that whoever sees the subscription resumed can also read why.
    async fn resume(
        &self,
        visitor: &Visitor,
        ApprovalState { summary, approvals }: &ApprovalState,
        comment: &str,
    ) -> Result<(), StoreError> {
        let (by, at) = (visitor.signature(), Timestamp::now());
        let annotations = json!({RESUMED_BY: by, RESUMED_AT: at, RESUMED_COMMENT: comment});
        self.annotate(visitor, "comment", &summary.name, annotations).await?;
        for suspension in approvals.iter().filter(|a| a.decision == Decision::Suspended) {
            let name = &suspension.name;
            ignore_missing(
                self.write(visitor, "resume", Kind::Approval, name, Request::Delete).await,
            )?;
        }
        Ok(())
    }

    pub(crate) async fn lift_ban(
        &self,
        visitor: &Visitor,
        ban: &ApprovalSummary,
    ) -> Result<(), StoreError> {
        ignore_missing(
            self.write(visitor, "lift a ban", Kind::Approval, &ban.name, Request::Delete).await,
        )?;
        self.wait_until(|directory| {
            directory.approvals.get(&ban.name).is_none()
                && ApprovalState::of_owner(directory, ban.owner().unwrap_or_default(), &ban.product)
                    .all(|state| state.is_enforced())
        })
        .await;
        Ok(())
    }
}

/// Whether the directory has the decision, and the statuses that follow from it.
fn shows_effect(
    directory: &Directory,
    summary: &SubscriptionSummary,
    action: ApproverAction,
) -> bool {
    let Some(summary) = directory.subscriptions.get(&summary.name) else { return true };
    let state = ApprovalState::of(directory, summary);
    let mut of_owner = ApprovalState::of_owner(directory, &summary.owner, &summary.product);
    !state.available_actions().contains(&action)
        && state.is_enforced()
        && (action != ApproverAction::Ban || of_owner.all(|state| state.is_enforced()))
}
