//! Regenerating and cancelling. Neither can be undone, so each asks first.

use axum::Form;
use axum::extract::Path;
use axum::response::Redirect;
use http::StatusCode;
use keygate_crds::DesiredState;
use keygate_snapshot::KeySlot;
use maud::html;

use super::find;
use crate::web::page::{Outcome, Page, Problem};
use crate::web::parts;
use crate::web::visit::{Fields, Visit, field, link};

/// The key to replace, or `None` to cancel.
fn slot_of(change: &str) -> Outcome<Option<KeySlot>> {
    match change {
        "regenerate-primary" => Ok(Some(KeySlot::Primary)),
        "regenerate-secondary" => Ok(Some(KeySlot::Secondary)),
        "cancel" => Ok(None),
        _ => Err(Problem::NotFound),
    }
}

pub(in crate::web) async fn ask(
    visit: Visit,
    Path((name, change)): Path<(String, String)>,
) -> Outcome {
    let (subscription, slot) = (find(&visit, &name).await?, slot_of(&change)?);
    let (summary, here) =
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
            form.actions method="post" action={ (here) "/" (change) } {
                @if let Some(slot) = slot {
                    input type="hidden" name="number" value=(subscription.next_number(slot));
                }
                button.danger.solid { "Confirm" }
                a.button href=(here) { "Go back" }
            }
        }
    };
    Ok(Page::new(title, content))
}

pub(in crate::web) async fn change(
    visit: Visit,
    Path((name, change)): Path<(String, String)>,
    Form(form): Form<Fields>,
) -> Outcome<Redirect> {
    let (visitor, portal) = (visit.signed_in()?, &visit.portal);
    let (subscription, slot) = (find(&visit, &name).await?, slot_of(&change)?);
    let here = parts::subscription_link(&subscription.summary.name);
    let Some(slot) = slot else {
        // Cancelling would overwrite the one record of that suspension.
        if subscription.spec.state == DesiredState::Suspended {
            let remedy = "An administrator has suspended it, so its keys are refused already. Ask them to end it.";
            return Err(Problem::Other(
                StatusCode::CONFLICT,
                "It cannot be cancelled",
                remedy.into(),
            ));
        }
        portal.cancel(visitor, &subscription).await?;
        return Ok(Redirect::to(&here));
    };
    let (asked, next) = (field(&form, "number").parse::<u64>(), subscription.next_number(slot));
    match asked {
        // The second of two clicks.
        Ok(asked) if asked == next - 1 && subscription.is_just_replaced(slot) => {}
        Ok(asked) if asked == next => {
            if !portal.throttle.admits(&here) {
                return Err(Problem::too_fast());
            }
            portal.regenerate(visitor, &subscription, slot).await?;
        }
        _ => return Err(Problem::stale_form()),
    }
    Ok(Redirect::to(&link(&here, &[("replaced", slot.as_str())])))
}
