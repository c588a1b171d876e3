//! Regenerating a key and cancelling. Neither can be undone, so each asks for confirmation first.

use axum::Form;
use axum::extract::Path;
use axum::response::Redirect;
use http::StatusCode;
use keygate_crds::DesiredState;
use keygate_snapshot::KeySlot;
use maud::html;

use crate::web::page::{Page, PageError, PageResult};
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

pub(in crate::web) async fn confirm(
    request: PageRequest,
    Path((name, change)): Path<(String, String)>,
) -> PageResult {
    let (subscription, slot) = (request.owned_subscription(&name).await?, slot_of(&change)?);
    let (summary, page_link) =
        (&subscription.summary, parts::subscription_link(&subscription.summary.name));
    let title = slot.map_or("Cancel this subscription?".into(), |slot| {
        format!("Regenerate the {} key?", slot.as_str())
    });
    let content = html! {
        .panel.narrow {
            h1 { (title) }
            p {
                @if let Some(slot) = slot {
                    "The present " (slot.as_str()) " key of " strong { (summary.title()) }
                    " stops working at once. The "
                    (slot.other().as_str())
                    " key goes on working, so move your apps to that one first."
                } @else if !summary.has_keys() {
                    strong { (summary.title()) } " is closed for good."
                } @else {
                    "Both keys of " strong { (summary.title()) }
                    " stop working at once. You can subscribe again later, with new keys."
                }
            }
            p.muted { "This cannot be undone." }
            form.actions method="post" action={ (page_link) "/" (change) } {
                @if let Some(slot) = slot {
                    input type="hidden" name="number" value=(subscription.next_regenerate_number(slot));
                }
                button.danger.solid { "Confirm" }
                a.button href=(page_link) { "Go back" }
            }
        }
    };
    Ok(Page::new(title, content))
}

pub(in crate::web) async fn change(
    request: PageRequest,
    Path((name, change)): Path<(String, String)>,
    Form(form): Form<Fields>,
) -> PageResult<Redirect> {
    let (visitor, portal) = (request.signed_in()?, &request.portal);
    let (subscription, slot) = (request.owned_subscription(&name).await?, slot_of(&change)?);
    let page_link = parts::subscription_link(&subscription.summary.name);
    let Some(slot) = slot else {
        // `spec.state` is the only record of an administrator's suspension, and cancelling would
        // overwrite it.
        if subscription.spec.state == DesiredState::Suspended {
            let advice = "An administrator has suspended it, so its keys are refused already. Ask them to end it.";
            return Err(PageError::Other(
                StatusCode::CONFLICT,
                "It cannot be cancelled",
                advice.into(),
            ));
        }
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
