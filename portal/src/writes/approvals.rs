//! An approver's changes, which are written as Approvals.

use keygate_crds::Decision;
use keygate_crds::v1alpha1::{ApprovalScope, ApprovalSpec, Subject};
use keygate_snapshot::Name;
use serde_json::json;

use super::{ignore_missing, manifest, reference};
use crate::directory::{DisplayState, REQUESTER_NAME, SubscriptionSummary};
use crate::portal::Portal;
use crate::seal::digest_of;
use crate::store::{Kind, Request, StoreError};
use crate::visitor::Visitor;

/// What an approver does to a subscription.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ApproverAction {
    Approve,
    Reject,
    Suspend,
    Resume,
    /// Rejects all of the owner's subscriptions to the Product, present and future.
    Ban,
}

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

    pub(crate) async fn decide(
        &self,
        visitor: &Visitor,
        summary: &SubscriptionSummary,
        choice: ApproverAction,
        comment: &str,
    ) -> Result<(), StoreError> {
        let action = format!("{choice:?}").to_lowercase();
        let name = self.approval_name(summary, choice);
        let (decision, expected) = match choice {
            ApproverAction::Approve => (Decision::Approved, None),
            ApproverAction::Reject | ApproverAction::Ban => {
                (Decision::Rejected, Some(DisplayState::Rejected))
            }
            ApproverAction::Suspend => (Decision::Suspended, Some(DisplayState::Suspended)),
            ApproverAction::Resume => return self.resume(visitor, summary, name, comment).await,
        };
        let (subject, mut annotations) = match choice {
            ApproverAction::Ban => (
                Subject::owned_by(&self.namespace, &summary.owner),
                json!({REQUESTER_NAME: summary.requester}),
            ),
            _ => (Subject::named(&summary.name), json!({})),
        };
        annotations["keygate.dev/decided-by"] =
            json!(visitor.email.as_ref().unwrap_or(&visitor.name));
        let mut spec = json!(ApprovalSpec::new(
            subject,
            ApprovalScope::Product(reference(&summary.product)),
            decision
        ));
        spec["comment"] = json!(comment);
        let object = manifest(Kind::Approval, &name, annotations, spec);
        match self
            .write(visitor, &action, Kind::Approval, &name, Request::Create(object.clone()))
            .await
        {
            Err(StoreError::Conflict) => {
                self.write(visitor, &action, Kind::Approval, &name, Request::Patch(object)).await?
            }
            created => created?,
        }
        self.wait_until(|directory| {
            directory.approvals.get(&name).is_some_and(|a| a.decision == decision)
        })
        .await;
        let is_unchanged = summary.state == DisplayState::Cancelled
            || expected.is_none() && summary.state == DisplayState::Active;
        self.wait_until_settled(&summary.name, |current| {
            is_unchanged || expected.map_or(current.state != summary.state, |e| current.state == e)
        })
        .await;
        Ok(())
    }

    /// Deletes the portal's Approvals that suspend the subscription. A non-empty `comment` replaces
    /// the comment of the Approval that approved it.
    async fn resume(
        &self,
        visitor: &Visitor,
        summary: &SubscriptionSummary,
        default_name: Name,
        comment: &str,
    ) -> Result<(), StoreError> {
        let in_portal: Vec<_> = {
            let directory = self.directory.read();
            directory
                .approvals
                .for_subscription(&summary.product, &summary.name)
                .filter(|a| a.is_in_portal_namespace)
                .cloned()
                .collect()
        };
        let suspensions =
            in_portal.iter().filter(|approval| approval.decision == Decision::Suspended);
        let others =
            suspensions.map(|approval| &approval.name).filter(|name| **name != default_name);
        for name in others.chain([&default_name]).collect::<Vec<_>>() {
            ignore_missing(
                self.write(visitor, "resume", Kind::Approval, name, Request::Delete).await,
            )?;
        }
        if let Some(approval) =
            in_portal.iter().find(|a| a.decision == Decision::Approved && !comment.is_empty())
        {
            let patch = Request::Patch(json!({"spec": {"comment": comment}}));
            ignore_missing(
                self.write(visitor, "comment", Kind::Approval, &approval.name, patch).await,
            )?;
        }
        self.wait_until(|directory| directory.approvals.get(&default_name).is_none()).await;
        self.wait_until_settled(&summary.name, |current| current.state != DisplayState::Suspended)
            .await;
        Ok(())
    }

    pub(crate) async fn lift_ban(&self, visitor: &Visitor, ban: &Name) -> Result<(), StoreError> {
        ignore_missing(
            self.write(visitor, "lift a ban", Kind::Approval, ban, Request::Delete).await,
        )?;
        self.wait_until(|directory| directory.approvals.get(ban).is_none()).await;
        Ok(())
    }
}
