//! One operation's description, parameters, bodies and examples.

use keygate_crds::v1alpha1::ApiSpec;
use maud::{Markup, html};

use super::outline::{self, Part, Place};
use crate::reference::{ANY_METHOD, Address, Endpoint};
use crate::snippets::{Snippet, sdk_example};
use crate::text::truncate;
use crate::web::{markdown, parts};

/// One of the operation's top-level parts under its heading, unless it has none.
fn titled_part(endpoint: &Endpoint, place: &Place, index: usize) -> Markup {
    let found = endpoint.operation.and_then(|operation| Part::Operation(operation).child(index));
    html! {
        @if let Some((title, part)) = found.filter(|(_, part)| !part.is_empty()) {
            h3 { (title) }
            (part.render(&place.child(index), 0))
        }
    }
}

pub(super) fn section(
    endpoint: &Endpoint,
    place: &Place,
    address: &Address,
    api: &ApiSpec,
) -> Markup {
    let key_header = &api.subscription_key_parameter_names.header;
    let call = endpoint.call(&endpoint.examples());
    let summary =
        if endpoint.summary.trim().is_empty() { endpoint.title() } else { endpoint.summary.into() };
    html! {
        .spread { h2 dir="auto" { (summary) } a.button.small href="#console" { "Try it" } }
        p.route {
            (parts::method(endpoint.method)) code { (truncate(endpoint.path, 400)) }
            @if endpoint.is_deprecated() { span.badge.waiting { "Deprecated" } }
        }
        @if let Some(operation) = endpoint.operation {
            (markdown::render(operation.description()))
            (titled_part(endpoint, place, outline::PARAMETERS))
            (titled_part(endpoint, place, outline::REQUEST))
        } @else if endpoint.method == ANY_METHOD {
            p.muted {
                "Calls with any method go to the API's backend, whose publisher can tell you what \
                 it offers."
            }
        }
        @if let Ok(call) = &call {
            @let snippet = Snippet { call, address, key_header };
            h3 { "Example" }
            p.muted {
                "Set " code { "API_KEY" } " to a key from one of "
                a href="/profile" { "your subscriptions" } "."
            }
            @let plain = [("curl", snippet.curl(None)), ("Python", snippet.python()), ("JavaScript", snippet.javascript())];
            @for (at, (language, code)) in sdk_example(api, address).into_iter().chain(plain).enumerate() {
                details name="example" open[at == 0] {
                    summary { (language) }
                    (parts::copyable(&code, &format!("{language} example")))
                }
            }
        }
    }
}

pub(super) fn responses(endpoint: &Endpoint, place: &Place) -> Markup {
    titled_part(endpoint, place, outline::RESPONSES)
}
