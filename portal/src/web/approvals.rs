//! The approvers' page: the waiting requests, subscribers and bans of their Products. This page
//! never reads a key.

use std::collections::BTreeMap;

use axum::Form;
use axum::response::Redirect;
use http::StatusCode;
use keygate_crds::Decision;
use keygate_snapshot::Name;
use maud::{Markup, html};

use super::format;
use super::page::{Page, PageError, PageResult};
use super::parts::{self, Paged, Search};
use super::request::{Fields, PageRequest, field, link};
use crate::directory::{ApprovalSummary, Directory, DisplayState, SubscriptionSummary};
use crate::visitor::{Visitor, one_line};
use crate::writes::ApproverAction;

const PAGE_SIZE: usize = 15;
const MAX_COMMENT_CHARS: usize = 500;
const ACTIONS: [(ApproverAction, &str, &str); 5] = [
    (ApproverAction::Approve, "approve", "Approve"),
    (ApproverAction::Resume, "resume", "Resume"),
    (ApproverAction::Suspend, "suspend", "Suspend"),
    (ApproverAction::Reject, "reject", "Reject"),
    (ApproverAction::Ban, "ban", "Ban owner"),
];

fn approves(directory: &Directory, visitor: &Visitor, product: &Name) -> bool {
    directory
        .catalogue
        .products
        .get(product)
        .is_some_and(|product| visitor.approves(&product.portal))
}

pub(super) async fn show(request: PageRequest) -> PageResult {
    let (visitor, directory, search) =
        (request.signed_in()?, request.portal.directory.read(), Search::from_query(&request));
    let products: BTreeMap<_, _> =
        directory.catalogue.approvable_by(visitor).map(|p| (&p.name, p.title())).collect();
    if products.is_empty() {
        return Err(PageError::NotFound);
    }
    let matches_search = |parts: &[&str]| search.matches(|| parts.join(" ").to_lowercase());
    let [waiting, others] = [("requests", true), ("page", false)].map(|(field, is_waiting)| {
        let all = products
            .keys()
            .flat_map(|product| directory.subscriptions.to_product(product, is_waiting));
        let found = all.filter(|s| {
            matches_search(&[
                s.name.name(),
                &s.display_name,
                &s.requester,
                &s.owner,
                products[&s.product],
            ])
        });
        Paged::new(&request, field, PAGE_SIZE, found)
    });
    let bans = products.keys().flat_map(|product| directory.approvals.bans(product));
    let bans = bans.filter(|ban| {
        let owner = ban.owner().unwrap_or_default();
        others.items.iter().any(|shown| shown.owner == owner)
            || matches_search(&[&ban.requester, owner, products[&ban.product]])
    });
    let bans = Paged::new(&request, "bans", PAGE_SIZE, bans);
    let decided = directory
        .subscriptions
        .get(&Name::new(&request.portal.namespace, &request.query("decided")));
    let content = html! {
        .spread {
            h1 { "Approvals" }
            (parts::search(&request, "Person or product"))
        }
        @if let Some(summary) = decided.filter(|summary| products.contains_key(&summary.product)) {
            @if is_enforced(&directory, summary) {
                p.note role="status" {
                    (requester_label(&summary.requester, &summary.owner)) ": the subscription "
                    strong { (summary.title()) } " is now " (parts::badge(summary))
                }
            } @else {
                p.note.waiting role="status" {
                    "Your decision on " strong { (summary.title()) }
                    " is saved, but is not in effect everywhere yet. Reload to check."
                }
            }
        }
        @for (page, heading, if_empty) in [
            (&waiting, "Waiting requests", "No request is waiting"),
            (&others, "Subscribers", "No subscribers yet"),
        ] {
            h2 { (heading) }
            @if page.items.is_empty() {
                (parts::empty(if search.is_empty() { if_empty } else { "Nothing matches" }, html! {}))
            } @else {
                ul.rows { @for summary in &page.items { (row(&request, &directory, summary)) } }
            }
            (page.links(&request, &heading.to_lowercase()))
        }
        @if !bans.items.is_empty() {
            h2 { "Banned owners" }
            ul.rows { @for ban in &bans.items { (ban_row(&request, &directory, ban)) } }
            (bans.links(&request, "bans"))
        }
    };
    Ok(Page::new("Approvals", content))
}

/// Whether the subscription's status reflects its Approvals. An Approval does not change a
/// Subscription's generation, so the status can look settled and still be out of date.
fn is_enforced(directory: &Directory, summary: &SubscriptionSummary) -> bool {
    let is_stale = match (directory.approvals.strictest(summary).map(|a| a.decision), summary.state)
    {
        (Some(Decision::Rejected | Decision::Suspended), DisplayState::Active) => true,
        (Some(_), DisplayState::AwaitingApproval) => true,
        (decision, DisplayState::Rejected) => decision != Some(Decision::Rejected),
        _ => false,
    };
    summary.is_settled && !is_stale
}

/// The actions that would have an effect, given the Approvals that already cover the subscription.
fn available_actions(directory: &Directory, summary: &SubscriptionSummary) -> Vec<ApproverAction> {
    let covering = || directory.approvals.covering(summary);
    let is_editable = |approval: &ApprovalSummary| {
        approval.is_in_portal_namespace && approval.names_one_subscription()
    };
    let has_decision = |decision| {
        covering().any(|approval| is_editable(approval) && approval.decision == decision)
    };
    let is_blocked = covering()
        .any(|approval| !is_editable(approval) && approval.decision != Decision::Approved);
    let mut all = match summary.state {
        _ if is_blocked => return Vec::new(),
        _ if has_decision(Decision::Suspended) => vec![ApproverAction::Resume],
        DisplayState::Cancelled | DisplayState::Expired => Vec::new(),
        DisplayState::AwaitingApproval => vec![ApproverAction::Approve, ApproverAction::Reject],
        _ if has_decision(Decision::Rejected) => vec![ApproverAction::Approve],
        _ => vec![ApproverAction::Suspend],
    };
    all.extend((!summary.owner.is_empty()).then_some(ApproverAction::Ban));
    all
}

fn row(request: &PageRequest, directory: &Directory, summary: &SubscriptionSummary) -> Markup {
    let (actions, approval) =
        (available_actions(directory, summary), directory.approvals.strictest(summary));
    html! {
        li {
            .spread { h3 { (format::truncate(summary.title(), 200)) } (parts::badge(summary)) }
            p.muted.facts {
                strong { (requester_label(&summary.requester, &summary.owner)) }
                span { "Product: " (parts::product(request, directory, &summary.product)) }
                span { (format::date_time(summary.created_at())) }
                code { (summary.name.name()) }
            }
            @if let Some(approval) = approval { (approval_note(approval)) }
            @if !actions.is_empty() {
                form.decide method="post" action=(link("/approvals", &[("q", &request.query("q"))])) {
                    input type="hidden" name="subscription" value=(summary.name.name());
                    // Enter in a one-line field would press the first button.
                    textarea name="comment" rows="1" maxlength=(MAX_COMMENT_CHARS)
                        aria-label="Comment" placeholder="Comment to the subscriber" {}
                    @for (choice, value, label) in ACTIONS.into_iter().filter(|(choice, ..)| actions.contains(choice)) {
                        @let grants = matches!(choice, ApproverAction::Approve | ApproverAction::Resume);
                        button.primary[grants].danger[choice == ApproverAction::Ban]
                            name="verdict" value=(value) { (label) }
                    }
                }
            }
        }
    }
}

fn requester_label(requester: &str, owner: &str) -> String {
    match (owner.strip_prefix("group:"), &*format::truncate(requester, 400)) {
        (Some(group), "") => format!("Group {group}"),
        (Some(group), requester) => format!("Group {group}, asked by {requester}"),
        (None, "") => owner.strip_prefix("email:").unwrap_or(owner).into(),
        (None, requester) => requester.into(),
    }
}

fn approval_note(approval: &ApprovalSummary) -> Markup {
    html! {
        @if !approval.comment.is_empty() { blockquote { (format::truncate(&approval.comment, 600)) } }
        @if !approval.is_in_portal_namespace && approval.decision != Decision::Approved {
            p.muted {
                "This comes from the Approval " code { (approval.name) }
                ", which cannot be changed in the portal."
            }
        }
    }
}

fn ban_row(request: &PageRequest, directory: &Directory, ban: &ApprovalSummary) -> Markup {
    let owner = ban.owner().unwrap_or_default();
    let subscription =
        directory.subscriptions.owned_by(owner).find(|summary| summary.product == ban.product);
    html! {
        li {
            .spread {
                h3 { (requester_label(subscription.map_or(&ban.requester, |summary| &summary.requester), owner)) }
                @if ban.is_in_portal_namespace {
                    form method="post" action="/approvals" {
                        button.small name="lift" value=(ban.name.name()) { "Lift ban" }
                    }
                }
            }
            p.muted { "Banned from " (parts::product(request, directory, &ban.product)) }
            (approval_note(ban))
        }
    }
}

pub(super) async fn decide(request: PageRequest, Form(form): Form<Fields>) -> PageResult<Redirect> {
    let (visitor, portal) = (request.signed_in()?, &request.portal);
    let may_decide = |product: &Name| approves(&portal.directory.read(), visitor, product);
    if let Some(name) = form.get("lift") {
        let ban =
            portal.directory.read().approvals.get(&Name::new(&portal.namespace, name)).cloned();
        let ban = ban.filter(|ban| {
            ban.owner().is_some() && ban.decision != Decision::Approved && may_decide(&ban.product)
        });
        portal.lift_ban(visitor, &ban.ok_or(PageError::NotFound)?.name).await?;
        return Ok(Redirect::to("/approvals"));
    }
    let summary = portal.subscription(field(&form, "subscription")).await?.summary;
    if !may_decide(&summary.product) {
        return Err(PageError::NotFound);
    }
    let choice = ACTIONS.into_iter().find(|(_, value, _)| *value == field(&form, "verdict"));
    let choice =
        choice.filter(|(choice, ..)| *choice != ApproverAction::Ban || !summary.owner.is_empty());
    let (choice, ..) = choice.ok_or_else(PageError::stale_form)?;
    let comment = one_line(&field(&form, "comment").replace("\r\n", " "), usize::MAX);
    if comment.chars().count() > MAX_COMMENT_CHARS {
        let advice = format!(
            "Nothing was changed. Go back, and shorten it to {MAX_COMMENT_CHARS} characters."
        );
        return Err(PageError::Other(
            StatusCode::UNPROCESSABLE_ENTITY,
            "The comment is too long",
            advice,
        ));
    }
    portal.decide(visitor, &summary, choice, &comment).await?;
    Ok(Redirect::to(&link(
        "/approvals",
        &[("q", &request.query("q")), ("decided", summary.name.name())],
    )))
}
