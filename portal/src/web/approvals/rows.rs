//! A subscription's row and a ban's row, and the notes on what a decision has done.

use std::collections::BTreeMap;

use keygate_crds::Decision;
use keygate_snapshot::Name;
use maud::{Markup, html};

use super::view::View;
use crate::decisions::{ApprovalState, ApproverAction, CurrentDecision, stamp_of};
use crate::directory::{ApprovalSummary, Directory, DisplayState};
use crate::format;
use crate::text::truncate;
use crate::web::parts;
use crate::web::request::{PageRequest, link};

pub(super) const MAX_COMMENT_CHARS: usize = 500;
/// Each action, with its value in the form and its button's label.
pub(super) const ACTIONS: [(ApproverAction, &str, &str); 5] = [
    (ApproverAction::Approve, "approve", "Approve"),
    (ApproverAction::Resume, "resume", "Resume"),
    (ApproverAction::Suspend, "suspend", "Suspend"),
    (ApproverAction::Reject, "reject", "Reject"),
    (ApproverAction::Ban, "ban", "Ban owner"),
];

/// Where a decision on `subscription` is submitted. A browser keeps the fragment through the
/// redirect that follows, and so returns to the row.
pub(super) fn decision_link(view: &View, subscription: &Name) -> String {
    format!("{}#row-{}", view.link("/approvals", &[]), subscription.name())
}

pub(super) fn subscription(
    request: &PageRequest,
    directory: &Directory,
    state: &ApprovalState,
    view: &View,
) -> Markup {
    let (summary, actions) = (&state.summary, state.available_actions());
    let is_waiting = summary.state == DisplayState::AwaitingApproval;
    html! {
        li id={ "row-" (summary.name.name()) } {
            .spread { h3 { (parts::name(summary.title())) } (parts::badge(summary)) }
            p.muted.facts {
                strong { bdi { (requester_label(&summary.requester, &summary.owner)) } }
                span { "Product: " (parts::product(request, directory, &summary.product)) }
                span { (format::date_time(summary.created_at())) }
                code { (summary.name.name()) }
            }
            @if let Some(decision) = state.current_decision() { (decision_note(&decision)) }
            @if view.list_of(summary).is_some() {
                (outcome(directory, state))
            } @else {
                @if !state.is_enforced() { p.muted { "A change is saved, but is not in effect everywhere yet." } }
                @if !actions.is_empty() {
                    form.decide method="post" action=(decision_link(view, &summary.name)) {
                        input type="hidden" name="subscription" value=(summary.name.name());
                        input type="hidden" name="seen" value=(state.stamp());
                        @if is_waiting { input type="hidden" name="waiting" value="yes"; }
                        // Enter in a one-line field would press the first button.
                        textarea name="comment" rows="1" maxlength=(MAX_COMMENT_CHARS) dir="auto"
                            aria-label="Comment" placeholder="Comment to the subscriber" {}
                        @for (action, value, label) in ACTIONS.into_iter().filter(|(action, ..)| actions.contains(action)) {
                            button.primary[action.gives_access()].danger[action == ApproverAction::Ban]
                                name="verdict" value=(value) { (label) }
                        }
                    }
                }
            }
        }
    }
}

/// What has come of the decision that the visitor has just made.
pub(super) fn outcome(directory: &Directory, state: &ApprovalState) -> Markup {
    let summary = &state.summary;
    let of_owner = ApprovalState::of_owner(directory, &summary.owner, &summary.product);
    let banned: Vec<_> = of_owner.filter(|_| state.is_banned()).collect();
    let is_enforced = state.is_enforced()
        && banned
            .iter()
            .all(|other| other.summary.state == DisplayState::Rejected && other.is_enforced());
    let who = html! { bdi { (requester_label(&summary.requester, &summary.owner)) } };
    html! {
        p.note.waiting[!is_enforced] role="status" {
            @if !is_enforced {
                "Your decision on " strong { (parts::name(summary.title())) }
                " is saved, but is not in effect everywhere yet. Reload to check."
            } @else if state.is_banned() {
                (who) " is banned from this product, which rejects "
                (format::count(banned.len() as u64, "subscription"))
                @for (index, other) in banned.iter().enumerate() {
                    (if index == 0 { ": " } else { ", " }) (parts::name(other.summary.title()))
                }
                "."
            } @else if matches!(summary.state, DisplayState::Cancelled | DisplayState::Expired) {
                (who) ": the subscription " strong { (parts::name(summary.title())) } " has ended and stays "
                (parts::badge(summary))
                @if state.stamp().is_empty() { " It does not keep them from subscribing again." }
            } @else {
                (who) ": the subscription " strong { (parts::name(summary.title())) } " is now "
                (parts::badge(summary))
            }
            " " a href=(link("/approvals", &[("q", summary.name.name())])) { "Review it" }
        }
    }
}

/// `lifted` is a Product's name and an owner, with a space between them.
pub(super) fn lifted_ban(
    directory: &Directory,
    products: &BTreeMap<&Name, &str>,
    lifted: &str,
) -> Markup {
    let (product, owner) = lifted.split_once(' ').unwrap_or_default();
    let Some(product) = products.keys().find(|name| name.as_str() == product) else {
        return html! {};
    };
    let is_listed = directory.approvals.for_owner(product, owner).any(|approval| approval.is_ban());
    let is_enforced = ApprovalState::of_owner(directory, owner, product).all(|s| s.is_enforced());
    html! {
        @if is_listed {
            p.note.waiting role="status" { "A ban on this owner is still listed. Reload to check." }
        } @else if is_enforced {
            p.note role="status" { "The ban is lifted." }
        } @else {
            p.note.waiting role="status" {
                "Lifting the ban is saved, but is not in effect everywhere yet. Reload to check."
            }
        }
    }
}

pub(super) fn requester_label(requester: &str, owner: &str) -> String {
    match (owner.strip_prefix("group:"), &*truncate(requester, 400)) {
        (Some(group), "") => format!("Group {group}"),
        (Some(group), requester) => format!("Group {group}, asked by {requester}"),
        (None, "") => owner.strip_prefix("email:").unwrap_or(owner).into(),
        (None, requester) => requester.into(),
    }
}

/// Such as `Rejected by someone@example.com on 1 Jan 2030, 12:00 UTC`.
pub(super) fn who_decided(decision: &CurrentDecision) -> String {
    let by = match (decision.by, decision.approval) {
        (Some(by), _) => format!(" by {}", truncate(by, 254)),
        (None, Some(approval)) => format!(" outside the portal, by the Approval {}", approval.name),
        (None, None) => String::new(),
    };
    let at = decision.at.map(|at| format!(" on {}", format::date_time(at)));
    format!("{}{by}{}", decision.action.past_tense(), at.unwrap_or_default())
}

fn decision_note(decision: &CurrentDecision) -> Markup {
    let is_fixed =
        |a: &ApprovalSummary| !a.is_in_portal_namespace && a.decision != Decision::Approved;
    html! {
        p.muted {
            (who_decided(decision)) "."
            @if decision.approval.is_some_and(is_fixed) { " That cannot be changed in the portal." }
        }
        @if !decision.comment.is_empty() { blockquote dir="auto" { (truncate(decision.comment, 2048)) } }
    }
}

/// Who is banned, by the name under which they asked for a subscription.
pub(super) fn banned_label(directory: &Directory, ban: &ApprovalSummary) -> String {
    let owner = ban.owner().unwrap_or_default();
    let subscription =
        directory.subscriptions.owned_by(owner).find(|summary| summary.product == ban.product);
    requester_label(subscription.map_or(&ban.requester, |summary| &summary.requester), owner)
}

pub(super) fn ban(request: &PageRequest, directory: &Directory, ban: &ApprovalSummary) -> Markup {
    html! {
        li {
            .spread {
                h3 { bdi { (banned_label(directory, ban)) } }
                @if ban.is_in_portal_namespace {
                    form method="post" action=(View::of(request).link("/approvals", &[])) {
                        input type="hidden" name="seen" value=(stamp_of(ban));
                        button.small name="lift" value=(ban.name.name()) { "Lift ban" }
                    }
                }
            }
            p.muted { "Banned from " (parts::product(request, directory, &ban.product)) }
            (decision_note(&CurrentDecision::of(ban)))
        }
    }
}
