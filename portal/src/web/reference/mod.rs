//! An Api's page: its operations, and one of them in full with the console.

mod console;
mod operation;

use axum::Form;
use axum::extract::Path;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use keygate_openapi::Document;
use keygate_snapshot::Name;
use maud::{Markup, html};

use self::console::Sent;
use super::page::{Outcome, Page, Problem};
use super::parts::{self, Search};
use super::visit::{Fields, Visit, field, link};
use super::{markdown, words};
use crate::documents::Lack;
use crate::reference::{Endpoint, Reference};

/// How many operations one page lists.
const LISTED: usize = 60;

/// An Api is seen through a Product that the visitor sees.
async fn find(visit: &Visit, (namespace, name): &(String, String)) -> Outcome<Reference> {
    let api = {
        let (catalogue, name) =
            (&visit.portal.directory.read().catalogue, Name::new(namespace, name));
        let is_listed =
            catalogue.products_with(&name).any(|product| product.is_listed_for(visit.visitor()));
        catalogue.apis.get(&name).filter(|_| is_listed).cloned()
    };
    Ok(visit.portal.reference(api.ok_or(Problem::NotFound)?).await)
}

pub(super) async fn show(visit: Visit, Path(name): Path<(String, String)>) -> Outcome {
    let reference = find(&visit, &name).await?;
    render(visit, reference, None).await
}

async fn render(visit: Visit, reference: Reference, sent: Option<Sent>) -> Outcome {
    let portal = visit.portal.clone();
    let rendered = portal.documents.aside(move || page(&visit, &reference, sent.as_ref()));
    rendered.await.ok_or_else(Problem::busy)?
}

pub(super) async fn send(
    visit: Visit,
    Path(name): Path<(String, String)>,
    Form(form): Form<Fields>,
) -> Outcome {
    let reference = find(&visit, &name).await?;
    visit.signed_in()?;
    let endpoints = reference.endpoints();
    let (_, endpoint) = chosen(&visit, &endpoints)?;
    // The document may have changed since the form was shown, and another operation has this number.
    if words::shortened(&endpoint.title(), 300) != field(&form, "operation") {
        return Err(Problem::stale_form());
    }
    let outcome = console::send(&visit, &reference, endpoint, &form).await?;
    let status = if outcome.is_ok() { StatusCode::OK } else { StatusCode::UNPROCESSABLE_ENTITY };
    Ok(render(visit, reference, Some(Sent { form, outcome })).await?.with_status(status))
}

pub(super) async fn download(
    visit: Visit,
    Path(name): Path<(String, String)>,
) -> Outcome<Response> {
    let (reference, documents) = (find(&visit, &name).await?, &visit.portal.documents);
    let base = reference.address(&visit.portal.gateway_url).base;
    let json =
        documents.aside(move || served(&reference, &base)).await.ok_or_else(Problem::busy)??;
    let body = documents.for_sending(json).ok_or_else(Problem::busy)?;
    Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
}

fn served(reference: &Reference, base: &str) -> Outcome<String> {
    let outline;
    let document = match &reference.document {
        Some(Ok(document)) => document,
        Some(Err(lack)) => {
            return Err(Problem::Other(
                StatusCode::SERVICE_UNAVAILABLE,
                "The document is unavailable",
                why(*lack).into(),
            ));
        }
        None => {
            outline = Document::read(&reference.outline().to_string(), "")
                .map_err(|_| Problem::NotFound)?;
            &outline
        }
    };
    let names = &reference.api.spec.subscription_key_parameter_names;
    Ok(document.served(base, &names.header, &names.query))
}

fn why(lack: Lack) -> &'static str {
    match lack {
        Lack::Broken => {
            "This API's OpenAPI document cannot be read. Its publisher finds the cause in the ApiDocument's status."
        }
        Lack::StoreAway => {
            "This API's OpenAPI document cannot be fetched right now. Try again in a moment."
        }
    }
}

/// With its number, which counts from 1.
fn chosen<'a, 'b>(visit: &Visit, all: &'a [Endpoint<'b>]) -> Outcome<(usize, &'a Endpoint<'b>)> {
    let number = visit
        .query("operation")
        .parse()
        .unwrap_or_else(|_| 1 + all.iter().position(|e| !e.is_deprecated()).unwrap_or(0));
    Ok((number, all.get(number.wrapping_sub(1)).ok_or(Problem::NotFound)?))
}

fn page(visit: &Visit, reference: &Reference, sent: Option<&Sent>) -> Outcome {
    let (api, endpoints) = (&reference.api, reference.endpoints());
    let (number, endpoint) = chosen(visit, &endpoints)?;
    let (address, names) =
        (reference.address(&visit.portal.gateway_url), &api.spec.subscription_key_parameter_names);
    let subscription = console::wanted(visit, sent);
    let console = console::section(visit, reference, endpoint, number, &subscription, sent);
    let products: Vec<_> = {
        let directory = visit.portal.directory.read();
        let listed = directory
            .catalogue
            .products_with(&api.name)
            .filter(|p| p.is_listed_for(visit.visitor()));
        listed.take(5).map(|product| parts::product(visit, &directory, &product.name)).collect()
    };
    let about = reference.readable().map_or("", Document::description);
    let content = html! {
        p.crumbs { a href="/" { "Products" } }
        .spread {
            h1 { (api.title()) }
            @if !matches!(reference.document, Some(Err(_))) {
                a.button.small href={ (parts::api_link(&api.name)) "/openapi.json" } {
                    "OpenAPI document"
                }
            }
        }
        (markdown::render(&api.spec.description, 6 * 1024))
        @if let Some(Err(lack)) = reference.document { p.note.waiting { (why(lack)) } }
        dl.details {
            div { dt { "Base URL" } dd { code { (address.base) } } }
            div { dt { "Key header" } dd { code { (names.header) } } }
            div {
                dt { "Offered in" }
                dd {
                    @for (at, product) in products.iter().enumerate() {
                        @if at > 0 { ", " } (product)
                    }
                }
            }
            @for limit in words::limits(&api.spec.policies).take(3) {
                div { dt { "Limit" } dd { (limit) } }
            }
        }
        @if !about.trim().is_empty() && sent.is_none() {
            details.about { summary { "About this API" } (markdown::render(about, 8 * 1024)) }
        }
        .reference {
            (list(visit, &endpoints, number, &subscription))
            article #operation {
                (operation::section(endpoint, &address, &names.header))
                (console)
                (operation::responses(endpoint))
            }
        }
    };
    Ok(Page::new(api.title(), content))
}

/// Of many operations, the stretch that the chosen one is among. Its links keep the
/// console's `subscription`.
fn list(visit: &Visit, all: &[Endpoint], chosen: usize, subscription: &str) -> Markup {
    let (search, typed) = (Search::of(visit), visit.query("q"));
    let found = (1..)
        .zip(all)
        .filter(|(_, e)| search.finds(|| format!("{} {}", e.title(), e.summary).to_lowercase()));
    let found: Vec<(usize, _)> = found.collect();
    let start =
        found.iter().position(|(number, _)| *number == chosen).unwrap_or(0) / LISTED * LISTED;
    let typed = &typed[..typed.floor_char_boundary(40)];
    let kept = ("subscription", subscription);
    let to = |number: usize| link("", &[("operation", &number.to_string()), ("q", typed), kept]);
    html! {
        nav.operations aria-label="Operations" {
            h2 { (words::count(all.len() as u64, "operation")) }
            @if all.len() > 12 { (parts::search_keeping(visit, "Find an operation", &[kept])) }
            @if found.is_empty() { p.muted { "No operation matches." } }
            ul.plain {
                @for (number, endpoint) in found.iter().skip(start).take(LISTED) {
                    li {
                        a href={ (to(*number)) "#operation" }
                            aria-current=[(*number == chosen).then_some("true")] {
                            (parts::method(endpoint.method))
                            span {
                                code {
                                    @for (at, step) in words::shortened(endpoint.path, 160).split_inclusive('/').enumerate() {
                                        @if (2..10).contains(&at) { wbr; } (step)
                                    }
                                }
                                small {
                                    @if endpoint.is_deprecated() { "Deprecated: " }
                                    (words::shortened(endpoint.summary, 60))
                                }
                            }
                        }
                    }
                }
            }
            @if found.len() > LISTED {
                p.pages {
                    @if start > 0 {
                        a.button.small rel="prev" href=(to(found[start - LISTED].0)) { "Previous" }
                    }
                    @if let Some((number, _)) = found.get(start + LISTED) {
                        a.button.small rel="next" href=(to(*number)) { "Next" }
                    }
                }
            }
        }
    }
}
