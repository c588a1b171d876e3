//! A subscription's page, which only its owners can see.

mod changes;
mod history;
mod keys;
mod rename;
mod usage;

use std::time::Duration;

use axum::extract::Path;
use axum::response::{AppendHeaders, IntoResponse, Redirect};
use keygate_counters::KeyTag;
use keygate_crds::DesiredState;
use keygate_snapshot::{Key, KeySlot};
use maud::{Markup, html};

pub(super) use self::changes::{change, confirm};
use self::keys::KeyUsage;
pub(super) use self::rename::{rename, rename_form};
use self::usage::Usage;
use super::page::{Page, PageResult};
use super::request::PageRequest;
use super::{cookies, parts};
use crate::decisions::ApprovalState;
use crate::directory::DisplayState;
use crate::format;
use crate::portal::Subscription;

const SHOW_KEYS_LIFETIME: Duration = Duration::from_secs(30);

/// Redirects to the subscription's page, with a cookie that makes it show the keys once. So the
/// browser's history holds no POST, and no address that shows keys.
pub(super) async fn show_keys(
    request: PageRequest,
    Path(name): Path<String>,
) -> PageResult<impl IntoResponse> {
    let summary = request.owned_subscription(&name).await?.summary;
    let asked = (&request.signed_in()?.id, &name);
    let cookie = request.cookies.set(cookies::SHOW_KEYS, &asked, SHOW_KEYS_LIFETIME);
    Ok(([cookie], Redirect::to(&parts::subscription_link(&summary.name))))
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

pub(super) async fn show(
    request: PageRequest,
    Path(name): Path<String>,
) -> PageResult<impl IntoResponse> {
    let (visitor, subscription) = (request.signed_in()?, request.owned_subscription(&name).await?);
    let state = request.portal.approval_state(&subscription.summary).await?;
    let is_asked = request.cookies.get(cookies::SHOW_KEYS) == Some((visitor.id.clone(), name));
    let keys = match is_asked && state.is_enforced() {
        true => request.portal.keys(&subscription).await?,
        false => None,
    };
    if keys.is_some() {
        let (user, who, name) = (&visitor.id, &visitor.name, &subscription.summary.name);
        request.portal.note_keys_shown(visitor, name).await?;
        tracing::info!(user, who, "show keys: Subscription {name}");
    }
    let lacks_keys = is_asked && keys.is_none() && state.summary.state == DisplayState::Active;
    let page =
        page(&request, &subscription, &state, keys, state.is_enforced() && !lacks_keys).await?;
    Ok((AppendHeaders(is_asked.then(|| request.cookies.remove(cookies::SHOW_KEYS))), page))
}

/// `is_settled` says whether every gateway enforces all that has been decided and changed.
async fn page(
    request: &PageRequest,
    subscription: &Subscription,
    state: &ApprovalState,
    keys: Option<[Key; 2]>,
    is_settled: bool,
) -> PageResult {
    let (summary, visitor, portal) = (&subscription.summary, request.signed_in()?, &request.portal);
    let usage = usage::read(request, summary).await;
    let is_used = usage.history().is_some_and(|history| history.last_keys != [None; 2]);
    let stored_keys = match &keys {
        None if is_used && summary.has_keys() => {
            portal.stored_keys(subscription).await.ok().flatten()
        }
        shown => shown.clone(),
    };
    let tags = stored_keys.map(|keys| keys.map(|key| KeyTag::of(&key.digest())));
    let first_call =
        keys::first_call(request, summary, keys.as_ref().map(|[primary, _]| primary)).await;
    let directory = portal.directory.read();
    let (page_link, (label, ..)) =
        (parts::subscription_link(&summary.name), format::state_text(summary.state));
    let is_waiting = !is_settled || summary.state == DisplayState::AwaitingApproval;
    let comment = state.current_decision().map(|decision| decision.comment);
    let content = html! {
        p.crumbs { a href="/profile" { "Your subscriptions" } }
        .heading data-state={ (label) " " (is_settled) } data-follow=[is_waiting.then_some(&page_link)] {
            h1 dir="auto" { (summary.title()) }
            (parts::badge(summary))
            a.button.small href={ (page_link) "/rename" } { "Rename" }
        }
        @if !is_settled && summary.state != DisplayState::Preparing {
            p.note.waiting role="status" {
                "A change is on its way, and is not in effect everywhere yet. "
                a href=(page_link) { "Check again" }
            }
        } @else { (state_explanation(request, subscription, state, &usage)) }
        @if let Some(comment) = comment.filter(|comment| !comment.is_empty()) {
            p.muted { "The publisher's comment:" }
            blockquote dir="auto" { (comment) }
        }
        dl.details {
            div { dt { "Product" } dd { (parts::product(request, &directory, &summary.product)) } }
            div { dt { "Owner" } dd { bdi { (format::owner(&summary.owner, visitor)) } } }
            div { dt { "Created" } dd { (format::date(summary.created_at())) } }
            div { dt { "Expires" } dd { (summary.expires_at.map_or("Never".into(), format::date_time)) } }
            div { dt { "ID" } dd { code { (summary.name.name()) } } }
        }
        @if summary.has_keys() {
            (keys::section(subscription, keys.as_ref(), usage.history().map(|history| KeyUsage { history, tags })))
        }
        (first_call)
        @if summary.has_keys() || usage.has_calls() { (usage.section()) }
        (history::section(&subscription.history))
        @if subscription.spec.state == DesiredState::Active {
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
        DisplayState::Active => "Both keys stop working for good.",
        DisplayState::Suspended => "This closes it for good, even if the suspension is lifted.",
        DisplayState::AwaitingApproval | DisplayState::OverLimit => "This withdraws your request.",
        DisplayState::Rejected => "This closes it for good, even if the publisher reconsiders.",
        _ => "This closes it for good.",
    }
}

fn state_explanation(
    request: &PageRequest,
    subscription: &Subscription,
    state: &ApprovalState,
    usage: &Usage,
) -> Markup {
    let Subscription { summary, status, .. } = subscription;
    let ready = status.progress.ready();
    let replaced = KeySlot::BOTH.into_iter().find(|slot| {
        request.query("replaced") == slot.as_str() && subscription.is_just_replaced(*slot)
    });
    let address = summary.address.as_deref().filter(|_| request.portal.email.is_some());
    html! {
        @if let Some(used_up) = usage.used_up().filter(|_| summary.state == DisplayState::Active) {
            (used_up)
        } @else {
            p.lead {
                @if summary.is_suspended_by_approval {
                    "The publisher has suspended it. Its keys are refused until they resume it."
                } @else if summary.state == DisplayState::Rejected && state.is_banned() {
                    "The publisher has banned "
                    (if summary.owner.starts_with("group:") { "its group" } else { "you" })
                    " from this product. That ends this subscription and any other to the product, \
                     and no new one is accepted."
                } @else { (format::state_text(summary.state).2) }
                @match summary.state {
                    DisplayState::AwaitingApproval => @if let Some(address) = address {
                        " The decision will be emailed to " (address) ", and shown here."
                    } @else {
                        @if request.portal.email.is_some() { " The portal has no email address for you" }
                        @else { " The portal sends no email" }
                        ", so come back to this page: the decision will be here, with your keys if it is approved."
                    },
                    DisplayState::Unavailable => {
                        " The cause is " code { (ready.map_or("", |ready| &ready.reason)) } "."
                    }
                    DisplayState::Preparing => { " " a href=(parts::subscription_link(&summary.name)) { "Check again" } }
                    _ => {}
                }
            }
        }
        @if let Some(slot) = replaced.filter(|_| summary.has_keys() && ready.is_some_and(|r| r.is_true())) {
            p.note.good role="status" {
                "The " (slot.as_str()) " key was replaced, and the old one no longer works."
            }
        }
    }
}
