//! The console's form, and the response to the request that it sent.

use std::sync::Arc;

use keygate_snapshot::Name;
use maud::{Markup, html};

use crate::call::{Input, METHODS};
use crate::console::{ConsoleResponse, Target, path_within};
use crate::directory::{DisplayState, SubscriptionSummary, filters_addresses};
use crate::reference::{ANY_METHOD, Endpoint, Reference};
use crate::web::page::{PageError, PageResult};
use crate::web::request::{Fields, PageRequest, field, link};
use crate::web::{format, parts};

const OFF_FOR_IP_FILTER: &str = "The console is off for this API. It admits calls by their IP address, \
    and calls from here would come from the portal's.";

const OFF_FOR_HOST: &str =
    "The console is off for this API, whose host this portal is not set up to reach.";

/// How many subscriptions the form offers, besides the preselected one.
const MAX_OFFERED: usize = 50;

/// A submitted console form, and its result.
pub(super) struct Submission {
    pub form: Fields,
    /// An error is a message to show to the visitor.
    pub result: Result<ConsoleResponse, String>,
}

/// The name of the subscription to preselect: the one that the visitor last sent a request with, or
/// whose page linked here. Empty unless the visitor owns it.
pub(super) fn preselected(request: &PageRequest, submission: Option<&Submission>) -> String {
    let name = submission.map_or_else(
        || request.query("subscription"),
        |submission| field(&submission.form, "subscription").into(),
    );
    let directory = request.portal.directory.read();
    let found = directory.subscriptions.get(&Name::new(&request.portal.namespace, &name));
    let is_theirs = found.zip(request.visitor()).is_some_and(|(s, visitor)| visitor.owns(&s.owner));
    if is_theirs { name } else { String::new() }
}

/// The visitor's subscriptions that the console may use. An error says why the console is off.
fn usable_subscriptions(
    request: &PageRequest,
    reference: &Reference,
    preselected: &str,
) -> Result<Vec<Arc<SubscriptionSummary>>, &'static str> {
    let api = &reference.api;
    if !request.portal.console.reaches(&reference.address(&request.portal.gateway_url).host) {
        return Err(OFF_FOR_HOST);
    }
    let (directory, global) =
        (request.portal.directory.read(), request.portal.global_policies.load());
    if api.filters_addresses() || filters_addresses(&global) {
        return Err(OFF_FOR_IP_FILTER);
    }
    let products: Vec<_> =
        directory.catalogue.products_with(&api.name).filter(|p| !p.filters_addresses()).collect();
    let owned = request
        .visitor()
        .into_iter()
        .flat_map(|v| v.owners())
        .flat_map(|owner| directory.subscriptions.owned_by(&owner));
    let mut active = owned.filter(|s| {
        s.state == DisplayState::Active && products.iter().any(|p| p.name == s.product)
    });
    let mut offered: Vec<_> = active.by_ref().take(MAX_OFFERED).cloned().collect();
    if !preselected.is_empty() && offered.iter().all(|s| s.name.name() != preselected) {
        offered.extend(active.find(|s| s.name.name() == preselected).cloned());
    }
    (!offered.is_empty() || products.iter().any(|p| p.is_listed_for(request.visitor())))
        .then_some(offered)
        .ok_or(OFF_FOR_IP_FILTER)
}

pub(super) async fn send(
    request: &PageRequest,
    reference: &Reference,
    endpoint: &Endpoint<'_>,
    form: &Fields,
) -> PageResult<Result<ConsoleResponse, String>> {
    let (portal, visitor, api) = (&request.portal, request.signed_in()?, &reference.api);
    let subscription = portal.subscription(field(form, "subscription")).await?;
    if !visitor.owns(&subscription.summary.owner) {
        return Err(PageError::NotFound);
    }
    let usable = match usable_subscriptions(request, reference, subscription.summary.name.name()) {
        Ok(usable) => usable,
        Err(why) => return Ok(Err(why.into())),
    };
    let is_usable = usable
        .iter()
        .any(|s| s.name == subscription.summary.name && s.product == subscription.summary.product);
    let Some(keys) = portal.keys(&subscription).await?.filter(|_| is_usable) else {
        return Ok(Err(
            "That subscription is not active for this API right now. Its page says why.".into(),
        ));
    };
    let call = match endpoint.call(form) {
        Ok(call) => call,
        Err(why) => return Ok(Err(why)),
    };
    let host = &reference.address(&portal.gateway_url).host;
    let Some(path) = &path_within(&portal.directory.read().catalogue, api, host, &call.path) else {
        return Ok(Err("That path leads out of this API, so the console did not send it.".into()));
    };
    let (user, who, name) = (&visitor.id, &visitor.name, &subscription.summary.name);
    tracing::info!(user, who, "call Api {} from the console: Subscription {name}", api.name);
    let key_header = &api.spec.subscription_key_parameter_names.header;
    Ok(portal.console.send(user, Target { host, path, key_header }, call, &keys).await)
}

pub(super) fn section(
    request: &PageRequest,
    reference: &Reference,
    endpoint: &Endpoint,
    number: usize,
    preselected: &str,
    submission: Option<&Submission>,
) -> Markup {
    let (api, usable) = (&reference.api, usable_subscriptions(request, reference, preselected));
    html! {
        section.panel #console {
            h3 { "Try it" }
            @match usable.as_deref() {
                Err(why) => p.muted { (why) },
                _ if request.visitor.is_none() => p.muted {
                    a href=(request.sign_in_link()) { "Sign in" } " to send this call from here."
                },
                Ok([]) => (subscribe_hint(request, &api.name)),
                Ok(subscriptions) => {
                    @let action = link(&parts::api_link(&api.name), &[("operation", &number.to_string())]);
                    form.stack method="post" action={ (action) "#answer" } {
                        (form(endpoint, selector(request, subscriptions, preselected), submission.map_or(&endpoint.examples(), |submission| &submission.form)))
                    }
                }
            }
            @match submission.map(|submission| (&submission.result, field(&submission.form, "subscription"))) {
                Some((Ok(response), subscription)) => (response_section(response, subscription)),
                Some((Err(why), _)) => p.note.bad #answer role="alert" { (why) },
                None => {}
            }
        }
    }
}

/// Lists the Products whose subscriptions would let the visitor use the console. Products that need
/// no approval come first.
fn subscribe_hint(request: &PageRequest, api: &Name) -> Markup {
    let directory = request.portal.directory.read();
    let listed =
        directory.catalogue.products_with(api).filter(|p| p.is_listed_for(request.visitor()));
    let mut products: Vec<_> = listed.filter(|p| !p.filters_addresses()).collect();
    products.sort_by_key(|product| product.spec.approval_required);
    html! {
        p.muted {
            "To send this call from here, you need an active subscription"
            @for (index, product) in products.iter().enumerate() {
                @if index == 0 { " to " } @else if index + 1 == products.len() { " or " } @else { ", " }
                (parts::product(request, &directory, &product.name))
                @if product.spec.approval_required { " (needs approval)" }
            }
            "."
        }
    }
}

/// If `preselected` cannot be used here, nothing is selected: a call must not use up another
/// subscription's quota unless the visitor chooses it.
fn selector(
    request: &PageRequest,
    subscriptions: &[Arc<SubscriptionSummary>],
    preselected: &str,
) -> Markup {
    let directory = request.portal.directory.read();
    let is_unusable =
        !preselected.is_empty() && subscriptions.iter().all(|s| s.name.name() != preselected);
    html! {
        select name="subscription" required[is_unusable] {
            @if is_unusable { option value="" { "Choose one that works here" } }
            @for summary in subscriptions {
                @let name = summary.name.name();
                @let product = directory.catalogue.products.get(&summary.product).map(|p| p.title());
                option value=(name) selected[preselected == name] {
                    (format::truncate(summary.title(), 100))
                    @if let Some(product) = product.filter(|title| *title != summary.title()) {
                        " (" (format::truncate(product, 60)) ")"
                    }
                }
            }
        }
    }
}

fn form(endpoint: &Endpoint, selector: Markup, values: &Fields) -> Markup {
    let value = |name: &str| field(values, name);
    let takes_body = !["GET", "HEAD"].contains(&endpoint.method);
    let has_body = endpoint.operation.is_some_and(|operation| operation.request().is_some());
    // A browser drops the first line break in a text area.
    let text_area = |name: &str, rows: u8| html! { textarea name=(name) rows=(rows) spellcheck="false" { "\n" (value(name)) } };
    html! {
        input type="hidden" name="operation" value=(format::truncate(&endpoint.title(), 300));
        .grid {
            label { "Subscription" (selector) }
            @if endpoint.method == ANY_METHOD {
                label {
                    "Method"
                    select name="method" {
                        @for method in METHODS {
                            option selected[value("method") == method] { (method) }
                        }
                    }
                }
            }
            @for Input { field, name, place, is_required, example } in endpoint.inputs() {
                label {
                    (name) " " span.hint { (place) @if is_required { ", required" } }
                    input name=(field) value=(value(&field))
                        required[is_required && place == "path"]
                        placeholder=[(!example.is_empty()).then(|| format!("e.g. {}", format::truncate(&example, 60)))];
                }
            }
        }
        @if takes_body && has_body { label { "Body" (text_area("body", 8)) } }
        details open[["query", "headers"].iter().any(|name| !value(name).is_empty()) || !has_body && !value("body").is_empty()] {
            summary { "More" }
            .stack {
                label {
                    "Query " span.hint { "like a=1&b=2" } input name="query" value=(value("query"));
                }
                label { "Headers " span.hint { "Name: value, one to a line" } (text_area("headers", 2)) }
                @if takes_body && !has_body { label { "Body" (text_area("body", 4)) } }
            }
        }
        div { button.primary { "Send" } }
    }
}

fn response_section(response: &ConsoleResponse, subscription: &str) -> Markup {
    html! {
        #answer {
            p.facts role="status" {
                span.badge.(if response.status.as_u16() < 400 { "good" } else { "bad" }) {
                    (response.status)
                }
                span.muted { (response.time.as_millis()) " ms" }
                a href={ "/subscriptions/" (subscription) } { "Keys and usage" }
            }
            details { summary { "Response headers" } pre { code { (response.headers) } } }
            @match response.body.as_deref() {
                None => p.muted { "The body is not text." },
                Some("") => p.muted { "The body is empty." },
                Some(body) => pre { code { (body) } },
            }
            @if !response.is_complete { p.muted { "This is only the start of the answer." } }
        }
    }
}
