//! A subscription's page, which only its owners can see.

mod changes;
mod keys;
mod usage;

use axum::extract::Path;
use axum::response::Redirect;
use jiff::Timestamp;
use keygate_snapshot::{Key, KeySlot};
use maud::{Markup, html};

pub(super) use self::changes::{change, confirm};
use self::usage::Usage;
use super::page::{Page, PageResult};
use super::request::PageRequest;
use super::{format, parts};
use crate::directory::DisplayState;
use crate::portal::Subscription;

pub(super) async fn show(request: PageRequest, Path(name): Path<String>) -> PageResult {
    page(&request, &request.owned_subscription(&name).await?, None).await
}

/// Handles a GET of the keys' URL, which happens when a visitor has to sign in again after `Show
/// keys`.
pub(super) async fn redirect_to_page(
    request: PageRequest,
    Path(name): Path<String>,
) -> PageResult<Redirect> {
    Ok(Redirect::to(&parts::subscription_link(
        &request.owned_subscription(&name).await?.summary.name,
    )))
}

pub(super) async fn show_keys(request: PageRequest, Path(name): Path<String>) -> PageResult {
    let (visitor, mut subscription) =
        (request.signed_in()?, request.owned_subscription(&name).await?);
    let keys = request.portal.keys(&subscription).await?;
    if keys.is_some() {
        let (user, who, name) = (&visitor.id, &visitor.name, &subscription.summary.name);
        tracing::info!(user, who, "show keys: Subscription {name}");
    } else if subscription.summary.state == DisplayState::Active {
        subscription.summary.is_settled = false;
    }
    page(&request, &subscription, keys).await
}

async fn page(
    request: &PageRequest,
    subscription: &Subscription,
    keys: Option<[Key; 2]>,
) -> PageResult {
    let (summary, visitor) = (&subscription.summary, request.signed_in()?);
    let usage = usage::read(request, summary).await;
    let first_call =
        keys::first_call(request, summary, keys.as_ref().map(|[primary, _]| primary)).await;
    let directory = request.portal.directory.read();
    let (page_link, (label, ..)) =
        (parts::subscription_link(&summary.name), format::state_text(summary.state));
    let is_waiting = !summary.is_settled || summary.state == DisplayState::AwaitingApproval;
    let expiry =
        subscription.spec.expires_at.as_ref().and_then(|time| time.parse::<Timestamp>().ok());
    let comment = directory.approvals.strictest(summary).map(|approval| &*approval.comment);
    let content = html! {
        p.crumbs { a href="/profile" { "Your subscriptions" } }
        .heading data-state={ (label) " " (summary.is_settled) } data-follow=[is_waiting.then_some(&page_link)] {
            h1 { (summary.title()) }
            (parts::badge(summary))
        }
        (state_explanation(request, subscription, &usage, &page_link))
        @if let Some(comment) = comment.filter(|comment| !comment.is_empty()) {
            p.muted { "The publisher's comment:" }
            blockquote { (comment) }
        }
        dl.details {
            div { dt { "Product" } dd { (parts::product(request, &directory, &summary.product)) } }
            div { dt { "Owner" } dd { (format::owner(&summary.owner, visitor)) } }
            div { dt { "Created" } dd { (format::date(summary.created_at())) } }
            div { dt { "Expires" } dd { (expiry.map_or("Never".into(), format::date_time)) } }
            div { dt { "ID" } dd { code { (summary.name.name()) } } }
        }
        @if summary.has_keys() {
            (keys::section(subscription, keys.as_ref(), usage.last_used()))
        }
        (first_call)
        @if summary.has_keys() || usage.has_calls() { (usage.section()) }
        @if summary.state != DisplayState::Cancelled {
            section.panel.spread {
                div {
                    h2 { "End this subscription" }
                    p.muted { (effect_of_cancelling(summary.state)) }
                }
                form action={ (page_link) "/cancel" } { button.danger { "Cancel subscription" } }
            }
        }
    };
    Ok(Page::new(summary.title(), content))
}

fn effect_of_cancelling(state: DisplayState) -> &'static str {
    match state {
        DisplayState::Active | DisplayState::Suspended => "Both keys stop working for good.",
        DisplayState::AwaitingApproval | DisplayState::OverLimit => "This withdraws your request.",
        DisplayState::Rejected => "This closes it for good, even if the publisher reconsiders.",
        _ => "This closes it for good.",
    }
}

fn state_explanation(
    request: &PageRequest,
    subscription: &Subscription,
    usage: &Usage,
    page_link: &str,
) -> Markup {
    let Subscription { summary, status, .. } = subscription;
    let reason = status.progress.ready().map_or("", |ready| &ready.reason);
    let replaced = KeySlot::BOTH.into_iter().find(|slot| {
        request.query("replaced") == slot.as_str() && subscription.is_just_replaced(*slot)
    });
    html! {
        @if !summary.is_settled && summary.state != DisplayState::Preparing {
            p.note.waiting role="status" {
                "A change is on its way, and is not in effect everywhere yet. "
                a href=(page_link) { "Check again" }
            }
        } @else {
            @if let Some(used_up) = usage.used_up().filter(|_| summary.state == DisplayState::Active) {
                (used_up)
            } @else {
                p.lead {
                    @if reason == "SuspendedByPublisher" {
                        "The publisher has suspended it. Its keys are refused until they resume it."
                    }
                    @else { (format::state_text(summary.state).2) }
                    @if summary.state == DisplayState::Unavailable {
                        " The cause is " code { (reason) } "."
                    }
                    @if summary.state == DisplayState::Preparing {
                        " " a href=(page_link) { "Check again" }
                    }
                }
            }
            @if let Some(slot) = replaced.filter(|_| status.progress.ready().is_some_and(|r| r.is_true())) {
                p.note.good role="status" {
                    "The " (slot.as_str()) " key was replaced, and the old one no longer works."
                }
            }
        }
    }
}
