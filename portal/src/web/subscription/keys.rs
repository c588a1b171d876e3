//! A subscription's keys, and a first call to make with them.

use jiff::Timestamp;
use keygate_snapshot::{Key, KeySlot};
use maud::{Markup, html};

use crate::directory::{DisplayState, SubscriptionSummary};
use crate::portal::Subscription;
use crate::snippets::Snippet;
use crate::web::request::{PageRequest, link};
use crate::web::{format, parts};

/// `last_used` is in Unix milliseconds, and `None` if usage is not known.
pub(super) fn section(
    subscription: &Subscription,
    keys: Option<&[Key; 2]>,
    last_used: Option<[i64; 2]>,
) -> Markup {
    let page_link = parts::subscription_link(&subscription.summary.name);
    html! {
        section.panel #keys {
            .spread {
                h2 { "Keys" }
                @if keys.is_some() { a.button href=(page_link) { "Hide keys" } }
                @else if subscription.summary.state == DisplayState::Active && subscription.summary.is_settled {
                    form method="post" action={ (page_link) "/keys" } { button.primary { "Show keys" } }
                }
            }
            p.muted {
                "Either key works. To change keys with no downtime, move your apps to one and \
                 regenerate the other."
            }
            @for (slot, title, status) in [
                (KeySlot::Primary, "Primary key", &subscription.status.primary_key),
                (KeySlot::Secondary, "Secondary key", &subscription.status.secondary_key),
            ] {
                .key {
                    h3 { (title) }
                    @if let Some(keys) = keys {
                        (parts::copyable(keys[slot.index()].expose(), &title.to_lowercase()))
                    }
                    @else { pre.masked role="img" aria-label="Hidden" { ("•".repeat(24)) } }
                    form action={ (page_link) "/regenerate-" (slot.as_str()) } {
                        button { "Regenerate " (slot.as_str()) }
                    }
                    @if let Some(created) = status.as_ref().map(|key| key.created_at) {
                        p.muted.facts {
                            span { "Created " (format::date_time(created)) }
                            @if let Some(times) = last_used {
                                // An earlier use was of the key that this one replaced.
                                @match Timestamp::from_millisecond(times[slot.index()]).ok().filter(|time| *time >= created) {
                                    Some(time) => span { "Last used " (format::date_time(time)) },
                                    None => span { "Not used in the last 30 days" },
                                }
                            }
                        }
                    }
                }
            }
        }
    }
}

/// An example of the simplest call to the Product's first Api. Empty if the Product is not listed
/// for the visitor.
pub(super) async fn first_call(
    request: &PageRequest,
    summary: &SubscriptionSummary,
    key: Option<&Key>,
) -> Markup {
    let apis: Vec<_> = {
        let catalogue = &request.portal.directory.read().catalogue;
        let product = catalogue.listed_product(&summary.product, request.visitor());
        let product = product.filter(|_| summary.state == DisplayState::Active);
        product
            .iter()
            .flat_map(|p| &p.apis)
            .filter_map(|api| catalogue.apis.get(api).cloned())
            .take(8)
            .collect()
    };
    let Some(first) = apis.first() else { return html! {} };
    let reference = request.portal.reference(first.clone()).await;
    let address = reference.address(&request.portal.gateway_url);
    let call =
        request.portal.documents.run_blocking(move || reference.simplest_call()).await.flatten();
    let key_header = &first.spec.subscription_key_parameter_names.header;
    html! {
        section.panel {
            h2 { "Make a call" }
            p.muted {
                "Send a key in the " code { (key_header) } " header."
                @if key.is_none() && call.is_some() {
                    " Show the keys, and this line has yours filled in."
                }
            }
            @if let Some(call) = &call {
                (parts::copyable(&Snippet { call, address: &address, key_header }.curl(key), "curl line"))
            }
            p.facts {
                span.muted { "Reference and test console:" }
                @for api in &apis {
                    @let console = link(&parts::api_link(&api.name), &[("subscription", summary.name.name())]);
                    a href=(console) { (format::truncate(api.title(), 120)) }
                }
            }
        }
    }
}
