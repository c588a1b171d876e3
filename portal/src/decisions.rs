//! What has been decided about a subscription, and what an approver may decide next.

use std::sync::Arc;

use jiff::Timestamp;
use keygate_crds::Decision;
use keygate_snapshot::{Name, canonical_owner};

use crate::directory::{ApprovalSummary, Directory, DisplayState, SubscriptionSummary};
use crate::seal::digest_of;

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

impl ApproverAction {
    pub(crate) fn gives_access(self) -> bool {
        matches!(self, Self::Approve | Self::Resume)
    }

    pub(crate) fn past_tense(self) -> &'static str {
        match self {
            Self::Approve => "Approved",
            Self::Reject => "Rejected",
            Self::Suspend => "Suspended",
            Self::Resume => "Resumed",
            Self::Ban => "Banned",
        }
    }
}

/// A decision, as an approver's form submits it.
#[derive(Clone, Copy)]
pub(crate) struct DecisionRequest<'a> {
    pub action: ApproverAction,
    pub comment: &'a str,
    /// The [`ApprovalState::stamp`] of the page that had the form.
    pub seen: &'a str,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum DecisionCheck {
    Allowed,
    /// The same person has made the same decision, as with a double click.
    Repeated,
    /// The subscription has changed since the page was shown.
    Stale,
}

/// The decision that is in force.
pub(crate) struct CurrentDecision<'a> {
    pub action: ApproverAction,
    pub comment: &'a str,
    /// `None` unless it was made in the portal.
    pub by: Option<&'a str>,
    pub at: Option<Timestamp>,
    /// `None` for a resumption.
    pub approval: Option<&'a ApprovalSummary>,
}

impl<'a> CurrentDecision<'a> {
    pub(crate) fn of(approval: &'a ApprovalSummary) -> Self {
        let action = match approval.decision {
            Decision::Approved => ApproverAction::Approve,
            Decision::Suspended => ApproverAction::Suspend,
            Decision::Rejected if approval.is_ban() => ApproverAction::Ban,
            Decision::Rejected => ApproverAction::Reject,
        };
        let (by, at) = (approval.decided_by.as_deref(), approval.decided_at);
        Self { action, comment: &approval.comment, by, at, approval: Some(approval) }
    }
}

/// A subscription with the Approvals that cover it.
pub(crate) struct ApprovalState {
    pub summary: Arc<SubscriptionSummary>,
    pub approvals: Vec<Arc<ApprovalSummary>>,
}

impl ApprovalState {
    pub(crate) fn of(directory: &Directory, summary: &Arc<SubscriptionSummary>) -> Self {
        let approvals = directory.approvals.covering(summary).cloned().collect();
        Self { summary: summary.clone(), approvals }
    }

    /// Each of `owner`'s subscriptions to `product`, except those that have ended for good.
    pub(crate) fn of_owner<'a>(
        directory: &'a Directory,
        owner: &str,
        product: &'a Name,
    ) -> impl Iterator<Item = Self> + use<'a> {
        let owned = directory.subscriptions.owned_by(&canonical_owner(owner));
        owned
            .filter(|s| !matches!(s.state, DisplayState::Cancelled | DisplayState::Expired))
            .filter(move |summary| summary.product == *product)
            .map(|summary| Self::of(directory, summary))
    }

    /// A tie goes to a ban, and then to an Approval that the portal cannot change.
    fn strictest(&self) -> Option<&ApprovalSummary> {
        let rank = |a: &&ApprovalSummary| {
            (a.decision, a.is_ban(), !a.is_in_portal_namespace, !a.comment.is_empty())
        };
        self.approvals.iter().map(Arc::as_ref).max_by_key(rank)
    }

    pub(crate) fn current_decision(&self) -> Option<CurrentDecision<'_>> {
        let strictest = self.strictest();
        let resumption = self.summary.resumption.as_ref().filter(|resumption| {
            strictest.is_none_or(|approval| {
                approval.decision == Decision::Approved
                    && approval.decided_at <= Some(resumption.at)
            })
        });
        let Some(resumption) = resumption else { return strictest.map(CurrentDecision::of) };
        Some(CurrentDecision {
            action: ApproverAction::Resume,
            comment: &resumption.comment,
            by: Some(&resumption.by),
            at: Some(resumption.at),
            approval: None,
        })
    }

    pub(crate) fn is_banned(&self) -> bool {
        self.current_decision().is_some_and(|decision| decision.action == ApproverAction::Ban)
    }

    /// Whether the subscription's status reflects its Approvals. An Approval does not change a
    /// Subscription's generation, so the status can look settled and still be out of date.
    pub(crate) fn is_enforced(&self) -> bool {
        let (summary, decision) = (&self.summary, self.strictest().map(|a| a.decision));
        let agrees = match summary.state {
            DisplayState::Rejected => decision == Some(Decision::Rejected),
            _ if summary.is_suspended_by_approval => decision == Some(Decision::Suspended),
            DisplayState::Suspended => decision != Some(Decision::Rejected),
            DisplayState::AwaitingApproval => decision.is_none(),
            DisplayState::Active | DisplayState::OverLimit => decision <= Some(Decision::Approved),
            _ => true,
        };
        summary.is_settled && agrees
    }

    /// The actions that would have an effect.
    pub(crate) fn available_actions(&self) -> Vec<ApproverAction> {
        let is_editable = |approval: &ApprovalSummary| {
            approval.is_in_portal_namespace && approval.names_one_subscription()
        };
        let has = |decision| self.approvals.iter().any(|approval| approval.decision == decision);
        let mut all = match self.summary.state {
            _ if self.refusals().any(|approval| !is_editable(approval)) => Vec::new(),
            _ if has(Decision::Suspended) => vec![ApproverAction::Resume],
            DisplayState::Cancelled | DisplayState::Expired => Vec::new(),
            _ if has(Decision::Rejected) => vec![ApproverAction::Approve],
            DisplayState::AwaitingApproval if !has(Decision::Approved) => {
                vec![ApproverAction::Approve, ApproverAction::Reject]
            }
            _ => vec![ApproverAction::Suspend],
        };
        all.extend(
            (!self.summary.owner.is_empty() && !self.is_banned()).then_some(ApproverAction::Ban),
        );
        all
    }

    fn refusals(&self) -> impl Iterator<Item = &Arc<ApprovalSummary>> {
        self.approvals.iter().filter(|approval| approval.decision != Decision::Approved)
    }

    /// Identifies the rejections and suspensions that a page shows. Empty if there is none.
    pub(crate) fn stamp(&self) -> String {
        let mut stamps: Vec<_> = self.refusals().map(|approval| stamp_of(approval)).collect();
        stamps.sort();
        stamps.concat()
    }

    /// Nobody overturns a rejection or a suspension that they have not seen.
    pub(crate) fn check(&self, request: DecisionRequest, by: &str) -> DecisionCheck {
        let DecisionRequest { action, comment, seen } = request;
        if self.available_actions().contains(&action)
            && (!action.gives_access() || seen == self.stamp())
        {
            return DecisionCheck::Allowed;
        }
        match self.current_decision().map(|current| (current.action, current.comment, current.by)) {
            Some(current) if current == (action, comment, Some(by)) => DecisionCheck::Repeated,
            _ => DecisionCheck::Stale,
        }
    }
}

/// Changes whenever someone decides anew.
pub(crate) fn stamp_of(approval: &ApprovalSummary) -> String {
    let at = approval.decided_at.unwrap_or_default().to_string();
    digest_of(&[approval.name.as_str(), &approval.comment, &at], 12)
}

/// Changes when a subscription joins or leaves `all`, or is approved. A ban on them does not change it.
pub(crate) fn stamp_of_all(all: &[ApprovalState]) -> String {
    let mut lines: Vec<_> = (all.iter())
        .map(|state| {
            let is_approved = state.approvals.iter().any(|own| own.decision == Decision::Approved);
            format!("{} {is_approved}", state.summary.name)
        })
        .collect();
    lines.sort();
    digest_of(&[&lines.join(" ")], 12)
}
