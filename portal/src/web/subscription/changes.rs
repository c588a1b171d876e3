//! Regenerating a key and cancelling. Neither can be undone, so each asks for confirmation first.

use axum::Form;
use axum::extract::Path;
use axum::response::Redirect;
use http::StatusCode;
use keygate_crds::DesiredState;
use keygate_snapshot::KeySlot;
use maud::{Markup, html};

use crate::decisions::{ApprovalState, ApproverAction};
use crate::directory::DisplayState;
use crate::format;
use crate::portal::Subscription;
use crate::rules::{self, SubscribeRefusal};
use crate::web::page::{PageError, PageResult};
use crate::web::parts;
use crate::web::request::{Fields, PageRequest, field, link};

/// The key to replace, or `None` to cancel.
fn slot_of(change: &str) -> PageResult<Option<KeySlot>> {
    match change {
        "regenerate-primary" => Ok(Some(KeySlot::Primary)),
        "regenerate-secondary" => Ok(Some(KeySlot::Secondary)),
        "cancel" => Ok(None),
        _ => Err(PageError::NotFound),
    }
}

/// Refuses a change that the subscription's state does not allow.
fn ensure_possible(subscription: &Subscription, slot: Option<KeySlot>) -> PageResult<()> {
    let summary = &subscription.summary;
    let (title, why) = match slot {
        Some(_) if !summary.has_keys() => {
            ("No key was replaced", format!("This subscription has no keys to regenerate. {}", format::state_text(summary.state).2))
        }
        // `spec.state` is the only record of an administrator's suspension, and cancelling would
        // overwrite it.
        None if subscription.spec.state == DesiredState::Suspended => (
            "It cannot be cancelled",
            "An administrator has suspended it, so its keys are refused already. Ask them to end it.".into(),
        ),
        _ => return Ok(()),
    };
    Err(PageError::Other(StatusCode::CONFLICT, title, why)
        .with_link("Back to the subscription", parts::subscription_link(&summary.name)))
}

pub(in crate::web) async fn confirm(
    request: PageRequest,
    Path((name, change)): Path<(String, String)>,
) -> PageResult {
    let (subscription, slot) = (request.owned_subscription(&name).await?, slot_of(&change)?);
    ensure_possible(&subscription, slot)?;
    let (summary, page_link) =
        (&subscription.summary, parts::subscription_link(&subscription.summary.name));
    let name = html! { strong { (parts::name(summary.title())) } };
    let (title, effect) = match slot {
        Some(slot) => (
            format!("Regenerate the {} key?", slot.as_str()),
            html! {
                "The present " (slot.as_str()) " key of " (name)
                @if summary.state == DisplayState::Active {
                    " stops working at once. The " (slot.other().as_str())
                    " key goes on working, so move your apps to that one first."
                } @else { " will not work again when the subscription is resumed." }
            },
        ),
        None => {
            let state = request.portal.approval_state(summary).await?;
            ("Cancel this subscription?".into(), effect_of_cancelling(&request, &state, name)?)
        }
    };
    let explanation = html! {
        p { (effect) }
        @if let Some(group) = summary.owner.strip_prefix("group:") {
            p.note.waiting {
                "This subscription is shared by everyone in the group " bdi { (group) }
                ". Their apps are affected too."
            }
        }
        p.muted { "This cannot be undone." }
    };
    let number = slot.map(|slot| subscription.next_regenerate_number(slot).to_string());
    let fields: Vec<_> = number.iter().map(|number| ("number", number.as_str())).collect();
    Ok(parts::confirmation(
        &title,
        explanation,
        (&format!("{page_link}/{change}"), &fields),
        &page_link,
    ))
}

/// What becomes of its keys, and whether the visitor can subscribe again.
fn effect_of_cancelling(
    request: &PageRequest,
    state: &ApprovalState,
    name: Markup,
) -> PageResult<Markup> {
    let (visitor, summary) = (request.signed_in()?, &state.summary);
    let directory = request.portal.directory.read();
    let sanction = match state.current_decision().map(|decision| decision.action) {
        Some(ApproverAction::Suspend) => Some(SubscribeRefusal::Suspended),
        _ => rules::check_sanctions(&directory, visitor, &summary.owner, &summary.product).err(),
    };
    let outlook = match (
        sanction,
        directory.catalogue.listed_product(&summary.product, Some(visitor)),
    ) {
        (Some(SubscribeRefusal::Banned), _) => {
            "You cannot subscribe again unless the publisher lifts the ban."
        }
        (Some(_), _) => {
            "Cancelling does not end a suspension: you cannot subscribe again until the publisher lifts it."
        }
        (None, None) => {
            "Its product is no longer offered to you here, so you cannot subscribe again."
        }
        (None, Some(product)) if product.spec.approval_required => {
            "You can ask again later, which needs a new approval."
        }
        (None, Some(_)) => "You can subscribe again later, with new keys.",
    };
    Ok(html! {
        @match summary.state {
            DisplayState::Active => { "Both keys of " (name) " stop working at once. " }
            DisplayState::Suspended => { "The keys of " (name) " are refused already, and will never work again. " }
            DisplayState::Cancelled => { (name) " is cancelled already. " }
            _ => { (name) " is closed for good. " }
        }
        (outlook)
    })
}

pub(in crate::web) async fn change(
    request: PageRequest,
    Path((name, change)): Path<(String, String)>,
    Form(form): Form<Fields>,
) -> PageResult<Redirect> {
    let (visitor, portal) = (request.signed_in()?, &request.portal);
    let (subscription, slot) = (request.owned_subscription(&name).await?, slot_of(&change)?);
    let page_link = parts::subscription_link(&subscription.summary.name);
    ensure_possible(&subscription, slot)?;
    let Some(slot) = slot else {
        portal.cancel(visitor, &subscription).await?;
        return Ok(Redirect::to(&page_link));
    };
    let (submitted, next) =
        (field(&form, "number").parse::<u64>(), subscription.next_regenerate_number(slot));
    match submitted {
        // A double click: the first submission has already replaced the key.
        Ok(submitted) if submitted == next - 1 && subscription.is_just_replaced(slot) => {}
        Ok(submitted) if submitted == next => {
            if !portal.throttle.admits(&page_link) {
                return Err(PageError::rate_limited());
            }
            portal.regenerate(visitor, &subscription, slot).await?;
        }
        _ => return Err(PageError::stale_form()),
    }
    Ok(Redirect::to(&link(&page_link, &[("replaced", slot.as_str())])))
}
