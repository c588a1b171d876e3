//! The console's form, and the response to the request that it sent.

use std::sync::Arc;

use keygate_openapi::Shape;
use keygate_snapshot::{Key, Name};
use maud::{Markup, html};

use super::response;
use crate::call::{Call, Input, METHODS};
use crate::console::{ConsoleResult, MAY_HAVE_TAKEN_EFFECT, Target, path_within};
use crate::directory::{DisplayState, SubscriptionSummary, filters_addresses};
use crate::portal::Portal;
use crate::reference::{ANY_METHOD, Endpoint, Reference};
use crate::seal::{digest_of, random_token};
use crate::snippets::Snippet;
use crate::text::{short_name, truncate};
use crate::web::page::{PageError, PageResult};
use crate::web::parts;
use crate::web::request::{Fields, PageRequest, field, link};

const OFF_FOR_IP_FILTER: &str = "The console is off for this API. It admits calls by their IP address, \
    and calls from here would come from the portal's.";

const OFF_FOR_HOST: &str =
    "The console is off for this API, whose host this portal is not set up to reach.";

/// How many subscriptions the form offers, besides the preselected one.
const MAX_OFFERED: usize = 50;

/// A submitted console form, and its result.
pub(super) struct Submission {
    pub form: Fields,
    pub result: ConsoleResult,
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
) -> PageResult<ConsoleResult> {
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
    let host = reference.address(&portal.gateway_url).host;
    let Some(path) = path_within(&portal.directory.read().catalogue, api, &host, &call.path) else {
        return Ok(Err("That path leads out of this API, so the console did not send it.".into()));
    };
    if let Err(why) = portal.console.admit(&visitor.id) {
        return Ok(Err(why));
    }
    let (user, who, name) = (&visitor.id, &visitor.name, &subscription.summary.name);
    tracing::info!(user, who, "call Api {} from the console: Subscription {name}", api.name);
    let key_header = api.spec.subscription_key_parameter_names.header.clone();
    let (target, token) = (Target { host, path, key_header }, field(form, "token"));
    if call.method.is_safe() || token.is_empty() {
        return Ok(portal.console.send(target, call, &keys).await);
    }
    // A form that was edited and submitted again is another call.
    let id = digest_of(&[user, token, name.as_str(), api.name.as_str(), &format!("{call:?}")], 16);
    let sending = send_unless_sent(portal.clone(), name.clone(), id.clone(), target, call, keys);
    Ok(portal.console.once(id, sending).await)
}

/// In a cluster, the second click of a double click may reach another replica.
async fn send_unless_sent(
    portal: Arc<Portal>,
    subscription: Name,
    id: String,
    target: Target,
    call: Call,
    keys: [Key; 2],
) -> ConsoleResult {
    if portal.provider.is_some() {
        let is_first = portal.claim_call(&subscription, &id).await.map_err(|error| {
            tracing::warn!(%error, "cannot note a console call on Subscription {subscription}");
            "The portal could not record the call, so nothing was sent. Try again."
        })?;
        if !is_first {
            return Err(format!(
                "This form was sent twice, and only the first call was made. {MAY_HAVE_TAKEN_EFFECT}"
            ));
        }
    }
    portal.console.send(target, call, &keys).await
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
            @if let Some(submission) = submission { (answer(request, reference, endpoint, submission)) }
        }
    }
}

fn answer(
    request: &PageRequest,
    reference: &Reference,
    endpoint: &Endpoint,
    submission: &Submission,
) -> Markup {
    let (address, key_header) = (
        &reference.address(&request.portal.gateway_url),
        &reference.api.spec.subscription_key_parameter_names.header,
    );
    let subscription = field(&submission.form, "subscription");
    match (&submission.result, &endpoint.call(&submission.form)) {
        (Ok(response), Ok(call)) => {
            response::section(response, &Snippet { call, address, key_header }, subscription)
        }
        (Err(why), _) | (_, Err(why)) => html! { p.note.bad #answer role="alert" { (why) } },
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
                    (short_name(summary.title()))
                    @if let Some(product) = product.filter(|title| *title != summary.title()) {
                        " (" (short_name(product)) ")"
                    }
                }
            }
        }
    }
}

fn form(endpoint: &Endpoint, selector: Markup, values: &Fields) -> Markup {
    let value = |name: &str| field(values, name);
    let takes_body = !["GET", "HEAD"].contains(&endpoint.method);
    let inputs = endpoint.inputs();
    let has_body = endpoint.operation.is_some_and(|operation| operation.request().is_some())
        && inputs.iter().all(|input| input.place != "form");
    // A browser drops the first line break in a text area.
    let text_area = |name: &str, rows: u8| html! { textarea name=(name) rows=(rows) spellcheck="false" { "\n" (value(name)) } };
    html! {
        input type="hidden" name="operation" value=(truncate(&endpoint.title(), 300));
        input type="hidden" name="token" value=(random_token());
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
            @for Input { field, name, place, is_required, example, style, is_file } in inputs {
                label {
                    (name) " " span.hint {
                        (place) @if is_required { ", required" }
                        @if is_file { ", text to send as a file" }
                        @else if style.shape == Shape::List { ", a list like a,b" }
                        @else if style.shape == Shape::Object { ", JSON" }
                    }
                    input name=(field) value=(value(&field))
                        required[is_required && place == "path"]
                        placeholder=[(!example.is_empty()).then(|| format!("e.g. {}", truncate(&example, 60)))];
                }
            }
        }
        @if has_body { label { "Body" (text_area("body", 8)) } }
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
