//! The list of a visitor's own subscriptions, and their groups'.

use std::cmp::Reverse;

use maud::html;

use super::page::{Page, PageResult};
use super::paging::Paged;
use super::parts;
use super::request::PageRequest;
use crate::format;

pub(super) async fn show(request: PageRequest) -> PageResult {
    let notes = parts::account_notes(&request);
    let (visitor, directory) = (request.signed_in()?, request.portal.directory.read());
    let mut all: Vec<_> =
        visitor.owners().flat_map(|owner| directory.subscriptions.owned_by(&owner)).collect();
    all.sort_by_key(|summary| (summary.has_ended(), Reverse(summary.created), &summary.name));
    let page = Paged::new(&request, "page", 25, all.into_iter());
    let content = html! {
        h1 { "Your subscriptions" }
        p.lead {
            "Signed in as " bdi { (visitor.name) }
            @if let Some(email) = visitor.email.as_ref().filter(|email| **email != visitor.name) {
                " (" (email) ")"
            }
            "."
            @if !visitor.groups.is_empty() { " Your groups' subscriptions are here too." }
            " " a href="/sign-in?account=other" { "Use another account" }
        }
        (notes)
        @if page.items.is_empty() {
            (parts::empty("No subscriptions yet", html! {
                p { "Subscribe to a product to get a key for its APIs." }
                a.button.primary href="/" { "Browse products" }
            }))
        } @else {
            ul.rows {
                @for summary in &page.items {
                    li {
                        .spread {
                            a.strong href=(parts::subscription_link(&summary.name)) {
                                (parts::name(summary.title()))
                            }
                            (parts::badge(summary))
                        }
                        p.muted.facts {
                            span {
                                "Product: " (parts::product(&request, &directory, &summary.product))
                            }
                            span { "Owner: " bdi { (format::owner(&summary.owner, visitor)) } }
                            span { "Since " (format::date(summary.created_at())) }
                        }
                    }
                }
            }
        }
        (page.links(&request, "subscription"))
    };
    Ok(Page::new("Your subscriptions", content))
}
