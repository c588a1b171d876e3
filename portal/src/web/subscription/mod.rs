//! A subscription's page, for its owners alone.

mod changes;
mod keys;
mod usage;

use axum::extract::Path;
use axum::response::Redirect;
use jiff::Timestamp;
use keygate_snapshot::{Key, KeySlot};
use maud::{Markup, html};

pub(super) use self::changes::{ask, change};
use self::usage::Usage;
use super::page::{Outcome, Page, Problem};
use super::visit::Visit;
use super::{parts, words};
use crate::directory::Standing;
use crate::portal::Subscription;

async fn find(visit: &Visit, name: &str) -> Outcome<Subscription> {
    let visitor = visit.signed_in()?;
    let found = visit.portal.subscription(name).await?;
    if visitor.owns(&found.summary.owner) { Ok(found) } else { Err(Problem::NotFound) }
}

pub(super) async fn show(visit: Visit, Path(name): Path<String>) -> Outcome {
    page(&visit, &find(&visit, &name).await?, None).await
}

/// Signing in again after `Show keys` leads here.
pub(super) async fn back(visit: Visit, Path(name): Path<String>) -> Outcome<Redirect> {
    Ok(Redirect::to(&parts::subscription_link(&find(&visit, &name).await?.summary.name)))
}

pub(super) async fn show_keys(visit: Visit, Path(name): Path<String>) -> Outcome {
    let (visitor, mut subscription) = (visit.signed_in()?, find(&visit, &name).await?);
    let keys = visit.portal.keys(&subscription).await?;
    if keys.is_some() {
        let (user, who, name) = (&visitor.id, &visitor.name, &subscription.summary.name);
        tracing::info!(user, who, "show keys: Subscription {name}");
    } else if subscription.summary.standing == Standing::Active {
        subscription.summary.is_settled = false;
    }
    page(&visit, &subscription, keys).await
}

async fn page(visit: &Visit, subscription: &Subscription, keys: Option<[Key; 2]>) -> Outcome {
    let (summary, visitor) = (&subscription.summary, visit.signed_in()?);
    let usage = usage::read(visit, summary).await;
    let first_call =
        keys::first_call(visit, summary, keys.as_ref().map(|[primary, _]| primary)).await;
    let directory = visit.portal.directory.read();
    let (here, (label, ..)) =
        (parts::subscription_link(&summary.name), words::standing(summary.standing));
    let is_waiting = !summary.is_settled || summary.standing == Standing::AwaitingApproval;
    let expiry =
        subscription.spec.expires_at.as_ref().and_then(|time| time.parse::<Timestamp>().ok());
    let comment = directory.rulings.strictest(summary).map(|ruling| &*ruling.comment);
    let content = html! {
        p.crumbs { a href="/profile" { "Your subscriptions" } }
        .heading data-state={ (label) " " (summary.is_settled) } data-follow=[is_waiting.then_some(&here)] {
            h1 { (summary.title()) }
            (parts::badge(summary))
        }
        (cause(visit, subscription, &usage, &here))
        @if let Some(comment) = comment.filter(|comment| !comment.is_empty()) {
            p.muted { "The publisher's comment:" }
            blockquote { (comment) }
        }
        dl.details {
            div { dt { "Product" } dd { (parts::product(visit, &directory, &summary.product)) } }
            div { dt { "Owner" } dd { (words::owner(&summary.owner, visitor)) } }
            div { dt { "Created" } dd { (words::date(summary.created_at())) } }
            div { dt { "Expires" } dd { (expiry.map_or("Never".into(), words::moment)) } }
            div { dt { "ID" } dd { code { (summary.name.name()) } } }
        }
        @if summary.has_keys() {
            (keys::section(subscription, keys.as_ref(), usage.last_used()))
        }
        (first_call)
        @if summary.has_keys() || usage.has_calls() { (usage.section()) }
        @if summary.standing != Standing::Cancelled {
            section.panel.spread {
                div {
                    h2 { "End this subscription" }
                    p.muted { (effect_of_cancelling(summary.standing)) }
                }
                form action={ (here) "/cancel" } { button.danger { "Cancel subscription" } }
            }
        }
    };
    Ok(Page::new(summary.title(), content))
}

fn effect_of_cancelling(standing: Standing) -> &'static str {
    match standing {
        Standing::Active | Standing::Suspended => "Both keys stop working for good.",
        Standing::AwaitingApproval | Standing::OverLimit => "This withdraws your request.",
        Standing::Rejected => "This closes it for good, even if the publisher reconsiders.",
        _ => "This closes it for good.",
    }
}

fn cause(visit: &Visit, subscription: &Subscription, usage: &Usage, here: &str) -> Markup {
    let Subscription { summary, status, .. } = subscription;
    let reason = status.progress.ready().map_or("", |ready| &ready.reason);
    let replaced = KeySlot::BOTH.into_iter().find(|slot| {
        visit.query("replaced") == slot.as_str() && subscription.is_just_replaced(*slot)
    });
    html! {
        @if !summary.is_settled && summary.standing != Standing::Preparing {
            p.note.waiting role="status" {
                "A change is on its way, and is not in effect everywhere yet. "
                a href=(here) { "Check again" }
            }
        } @else {
            @if let Some(used_up) = usage.used_up().filter(|_| summary.standing == Standing::Active) {
                (used_up)
            } @else {
                p.lead {
                    @if reason == "SuspendedByPublisher" {
                        "The publisher has suspended it. Its keys are refused until they resume it."
                    }
                    @else { (words::standing(summary.standing).2) }
                    @if summary.standing == Standing::Unavailable {
                        " The cause is " code { (reason) } "."
                    }
                    @if summary.standing == Standing::Preparing {
                        " " a href=(here) { "Check again" }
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
