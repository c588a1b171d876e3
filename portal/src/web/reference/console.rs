//! The console's form, and the answer that it got.

use std::sync::Arc;

use keygate_snapshot::Name;
use maud::{Markup, html};

use crate::call::{Input, METHODS};
use crate::console::{Answer, Target, filters_addresses, path_within};
use crate::directory::{Standing, Summary};
use crate::reference::{ANY, Endpoint, Reference};
use crate::web::page::{Outcome, Problem};
use crate::web::visit::{Fields, Visit, field, link};
use crate::web::{parts, words};

const FILTERED: &str = "The console is off for this API. It admits calls by their IP address, \
    and calls from here would come from the portal's.";

const ELSEWHERE: &str =
    "The console is off for this API, whose host this portal is not set up to reach.";

/// How many subscriptions the form offers, besides the one that was asked for.
const OFFERED: usize = 50;

pub(super) struct Sent {
    pub form: Fields,
    /// An error is a sentence for the visitor.
    pub outcome: Result<Answer, String>,
}

/// The name of the subscription that the visitor came from or last sent with. Empty unless it is theirs.
pub(super) fn wanted(visit: &Visit, sent: Option<&Sent>) -> String {
    let name = sent.map_or_else(
        || visit.query("subscription"),
        |sent| field(&sent.form, "subscription").into(),
    );
    let directory = visit.portal.directory.read();
    let found = directory.subscriptions.get(&Name::new(&visit.portal.namespace, &name));
    let is_theirs = found.zip(visit.visitor()).is_some_and(|(s, visitor)| visitor.owns(&s.owner));
    if is_theirs { name } else { String::new() }
}

/// The visitor's subscriptions that the console may use. An error says why it is off.
fn usable(
    visit: &Visit,
    reference: &Reference,
    wanted: &str,
) -> Result<Vec<Arc<Summary>>, &'static str> {
    let api = &reference.api;
    if !visit.portal.console.reaches(&reference.address(&visit.portal.gateway_url).host) {
        return Err(ELSEWHERE);
    }
    let (directory, global) = (visit.portal.directory.read(), visit.portal.global_policies.load());
    let of_operations = api.spec.operations.iter().map(|operation| &operation.policies);
    if of_operations.chain([&api.spec.policies, &global]).any(filters_addresses) {
        return Err(FILTERED);
    }
    let products: Vec<_> = directory
        .catalogue
        .products_with(&api.name)
        .filter(|p| !filters_addresses(&p.spec.policies))
        .collect();
    let owned = visit
        .visitor()
        .into_iter()
        .flat_map(|v| v.owners())
        .flat_map(|owner| directory.subscriptions.owned_by(&owner));
    let mut active = owned
        .filter(|s| s.standing == Standing::Active && products.iter().any(|p| p.name == s.product));
    let mut opening: Vec<_> = active.by_ref().take(OFFERED).cloned().collect();
    if !wanted.is_empty() && opening.iter().all(|s| s.name.name() != wanted) {
        opening.extend(active.find(|s| s.name.name() == wanted).cloned());
    }
    (!opening.is_empty() || products.iter().any(|p| p.is_listed_for(visit.visitor())))
        .then_some(opening)
        .ok_or(FILTERED)
}

pub(super) async fn send(
    visit: &Visit,
    reference: &Reference,
    endpoint: &Endpoint<'_>,
    form: &Fields,
) -> Outcome<Result<Answer, String>> {
    let (portal, visitor, api) = (&visit.portal, visit.signed_in()?, &reference.api);
    let subscription = portal.subscription(field(form, "subscription")).await?;
    if !visitor.owns(&subscription.summary.owner) {
        return Err(Problem::NotFound);
    }
    let usable = match usable(visit, reference, subscription.summary.name.name()) {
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
    visit: &Visit,
    reference: &Reference,
    endpoint: &Endpoint,
    number: usize,
    wanted: &str,
    sent: Option<&Sent>,
) -> Markup {
    let (api, usable) = (&reference.api, usable(visit, reference, wanted));
    html! {
        section.panel #console {
            h3 { "Try it" }
            @match usable.as_deref() {
                Err(why) => p.muted { (why) },
                _ if visit.visitor.is_none() => p.muted {
                    a href=(visit.sign_in_link()) { "Sign in" } " to send this call from here."
                },
                Ok([]) => (ways_in(visit, &api.name)),
                Ok(subscriptions) => {
                    @let action = link(&parts::api_link(&api.name), &[("operation", &number.to_string())]);
                    form.stack method="post" action={ (action) "#answer" } {
                        (form(endpoint, selector(visit, subscriptions, wanted), sent.map_or(&endpoint.examples(), |sent| &sent.form)))
                    }
                }
            }
            @match sent.map(|sent| (&sent.outcome, field(&sent.form, "subscription"))) {
                Some((Ok(got), subscription)) => (answer(got, subscription)),
                Some((Err(why), _)) => p.note.bad #answer role="alert" { (why) },
                None => {}
            }
        }
    }
}

/// The Products that would let the visitor use the console, first those that need no approval.
fn ways_in(visit: &Visit, api: &Name) -> Markup {
    let directory = visit.portal.directory.read();
    let listed =
        directory.catalogue.products_with(api).filter(|p| p.is_listed_for(visit.visitor()));
    let mut products: Vec<_> = listed.filter(|p| !filters_addresses(&p.spec.policies)).collect();
    products.sort_by_key(|product| product.spec.approval_required);
    html! {
        p.muted {
            "To send this call from here, you need an active subscription"
            @for (at, product) in products.iter().enumerate() {
                @if at == 0 { " to " } @else if at + 1 == products.len() { " or " } @else { ", " }
                (parts::product(visit, &directory, &product.name))
                @if product.spec.approval_required { " (needs approval)" }
            }
            "."
        }
    }
}

/// If `wanted` cannot be used here, none is chosen: a call must not spend another's quota unasked.
fn selector(visit: &Visit, subscriptions: &[Arc<Summary>], wanted: &str) -> Markup {
    let directory = visit.portal.directory.read();
    let is_lacking = !wanted.is_empty() && subscriptions.iter().all(|s| s.name.name() != wanted);
    html! {
        select name="subscription" required[is_lacking] {
            @if is_lacking { option value="" { "Choose one that works here" } }
            @for summary in subscriptions {
                @let name = summary.name.name();
                @let product = directory.catalogue.products.get(&summary.product).map(|p| p.title());
                option value=(name) selected[wanted == name] {
                    (words::shortened(summary.title(), 100))
                    @if let Some(product) = product.filter(|title| *title != summary.title()) {
                        " (" (words::shortened(product, 60)) ")"
                    }
                }
            }
        }
    }
}

fn form(endpoint: &Endpoint, selector: Markup, values: &Fields) -> Markup {
    let value = |name: &str| field(values, name);
    let takes_body = !["GET", "HEAD"].contains(&endpoint.method);
    let has_body = endpoint.described.is_some_and(|operation| operation.request().is_some());
    // A browser drops the first line break in a text area.
    let area = |name: &str, rows: u8| html! { textarea name=(name) rows=(rows) spellcheck="false" { "\n" (value(name)) } };
    html! {
        input type="hidden" name="operation" value=(words::shortened(&endpoint.title(), 300));
        .grid {
            label { "Subscription" (selector) }
            @if endpoint.method == ANY {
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
                        placeholder=[(!example.is_empty()).then(|| format!("e.g. {}", words::shortened(&example, 60)))];
                }
            }
        }
        @if takes_body && has_body { label { "Body" (area("body", 8)) } }
        details open[["query", "headers"].iter().any(|name| !value(name).is_empty()) || !has_body && !value("body").is_empty()] {
            summary { "More" }
            .stack {
                label {
                    "Query " span.hint { "like a=1&b=2" } input name="query" value=(value("query"));
                }
                label { "Headers " span.hint { "Name: value, one to a line" } (area("headers", 2)) }
                @if takes_body && !has_body { label { "Body" (area("body", 4)) } }
            }
        }
        div { button.primary { "Send" } }
    }
}

fn answer(answer: &Answer, subscription: &str) -> Markup {
    html! {
        #answer {
            p.facts role="status" {
                span.badge.(if answer.status.as_u16() < 400 { "good" } else { "bad" }) {
                    (answer.status)
                }
                span.muted { (answer.time.as_millis()) " ms" }
                a href={ "/subscriptions/" (subscription) } { "Keys and usage" }
            }
            details { summary { "Response headers" } pre { code { (answer.headers) } } }
            @match answer.body.as_deref() {
                None => p.muted { "The body is not text." },
                Some("") => p.muted { "The body is empty." },
                Some(body) => pre { code { (body) } },
            }
            @if !answer.is_whole { p.muted { "This is only the start of the answer." } }
        }
    }
}
