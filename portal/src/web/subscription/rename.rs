//! Giving a subscription another name.

use axum::Form;
use axum::extract::Path;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use keygate_snapshot::Name;
use maud::html;

use crate::text::{one_line, truncate};
use crate::web::page::{Page, PageError, PageResult};
use crate::web::parts;
use crate::web::product::MAX_NAME_CHARS;
use crate::web::request::{Fields, PageRequest, field};

pub(in crate::web) async fn rename_form(
    request: PageRequest,
    Path(name): Path<String>,
) -> PageResult {
    let summary = request.owned_subscription(&name).await?.summary;
    Ok(form(&summary.name, summary.title(), false))
}

pub(in crate::web) async fn rename(
    request: PageRequest,
    Path(name): Path<String>,
    Form(fields): Form<Fields>,
) -> PageResult<Response> {
    let (visitor, subscription) = (request.signed_in()?, request.owned_subscription(&name).await?);
    let (name, title) =
        (&subscription.summary.name, one_line(field(&fields, "displayName"), usize::MAX));
    if !(1..=MAX_NAME_CHARS).contains(&title.chars().count()) {
        return Ok(form(name, &title, true)
            .with_status(StatusCode::UNPROCESSABLE_ENTITY)
            .into_response());
    }
    if !request.portal.throttle.admits(&visitor.id) {
        return Err(PageError::rate_limited());
    }
    request.portal.rename(visitor, &subscription, &title).await?;
    Ok(Redirect::to(&parts::subscription_link(name)).into_response())
}

fn form(subscription: &Name, title: &str, is_refused: bool) -> Page {
    let page_link = parts::subscription_link(subscription);
    let content = html! {
        .panel.narrow {
            h1 { "Rename this subscription" }
            p.muted { "Its keys and its ID stay the same." }
            @if is_refused {
                p.note.bad role="alert" { "Write a name of 1 to " (MAX_NAME_CHARS) " characters." }
            }
            form method="post" action={ (page_link) "/rename" } {
                label {
                    "Name"
                    input name="displayName" dir="auto" required maxlength=(MAX_NAME_CHARS)
                        value=(truncate(title, 1000));
                }
                .actions { button.primary { "Save" } a.button href=(page_link) { "Go back" } }
            }
        }
    };
    Page::new("Rename this subscription", content)
}
