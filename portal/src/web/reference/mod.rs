//! An Api's page: its operations, and one of them in full with the console.

mod console;
mod fields;
mod operation;
mod outline;
mod response;

use axum::Form;
use axum::extract::Path;
use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::CONTENT_TYPE;
use keygate_openapi::Document;
use keygate_snapshot::Name;
use maud::{Markup, html};

use self::console::Submission;
use self::outline::{Part, Place};
use super::page::{Page, PageError, PageResult};
use super::request::{Fields, PageRequest, field, link};
use super::search::Search;
use super::{markdown, parts};
use crate::documents::DocumentError;
use crate::format;
use crate::limits::LimitSources;
use crate::reference::{Endpoint, Reference};
use crate::text::{fold, truncate};

/// How many operations one page lists.
const PAGE_SIZE: usize = 60;
const MAX_LISTED_LIMITS: usize = 200;

/// A visitor may see an Api only if it is in a Product that they may see.
async fn find(
    request: &PageRequest,
    (namespace, name): &(String, String),
) -> PageResult<Reference> {
    let api = {
        let (catalogue, name) =
            (&request.portal.directory.read().catalogue, Name::new(namespace, name));
        let is_listed =
            catalogue.products_with(&name).any(|product| product.is_listed_for(request.visitor()));
        catalogue.apis.get(&name).filter(|_| is_listed).cloned()
    };
    Ok(request.portal.reference(api.ok_or_else(|| request.not_found())?).await)
}

pub(super) async fn show(request: PageRequest, Path(name): Path<(String, String)>) -> PageResult {
    let reference = find(&request, &name).await?;
    render(request, reference, None).await
}

async fn render(
    request: PageRequest,
    reference: Reference,
    submission: Option<Submission>,
) -> PageResult {
    let portal = request.portal.clone();
    let rendered =
        portal.documents.run_blocking(move || page(&request, &reference, submission.as_ref()));
    rendered.await.ok_or_else(PageError::busy)?
}

pub(super) async fn send(
    request: PageRequest,
    Path(name): Path<(String, String)>,
    Form(form): Form<Fields>,
) -> PageResult {
    let reference = find(&request, &name).await?;
    request.signed_in()?;
    let endpoints = reference.endpoints();
    let (_, endpoint) = chosen_endpoint(&request, &endpoints)?;
    // The document may have changed since the form was shown, so that another operation now has
    // this number.
    if truncate(&endpoint.title(), 300) != field(&form, "operation") {
        return Err(PageError::stale_form());
    }
    let result = console::send(&request, &reference, endpoint, &form).await?;
    let status = if result.is_ok() { StatusCode::OK } else { StatusCode::UNPROCESSABLE_ENTITY };
    Ok(render(request, reference, Some(Submission { form, result })).await?.with_status(status))
}

/// One part of an operation on a page of its own. `portal.js` loads it into the operation's page.
pub(super) async fn part(request: PageRequest, Path(name): Path<(String, String)>) -> PageResult {
    let (reference, portal) = (find(&request, &name).await?, request.portal.clone());
    let rendered = portal.documents.run_blocking(move || part_page(&request, &reference));
    rendered.await.ok_or_else(PageError::busy)?
}

fn part_page(request: &PageRequest, reference: &Reference) -> PageResult {
    let (api_link, endpoints) = (parts::api_link(&reference.api.name), reference.endpoints());
    if let Some(Err(error)) = reference.document {
        return Err(unavailable(error));
    }
    if request.query("v") != reference.version {
        let why = "The API's document has changed since its page was shown.".into();
        let error = PageError::Other(StatusCode::CONFLICT, "The reference has changed", why);
        return Err(error.with_link("Open it again", api_link));
    }
    let (number, endpoint) = chosen_endpoint(request, &endpoints)?;
    let found = endpoint.operation.and_then(|operation| {
        Part::find(operation, Place::of_operation(reference, number), &request.query("at"))
    });
    let (part, place, titles) = found.ok_or(PageError::NotFound)?;
    let title = titles.join(" › ");
    let content = html! {
        p.crumbs {
            a href=(link(&api_link, &[("operation", &number.to_string())])) {
                (parts::name(reference.api.title())) ": " (truncate(&endpoint.title(), 300))
            }
        }
        h1 { (title) }
        #part { (part.render(&place, request.query("from").parse().unwrap_or(0))) }
    };
    Ok(Page::new(title, content))
}

pub(super) async fn openapi_json(
    request: PageRequest,
    Path(name): Path<(String, String)>,
) -> PageResult<Response> {
    let (reference, documents) = (find(&request, &name).await?, &request.portal.documents);
    let base = reference.address(&request.portal.gateway_url).base;
    let json = documents
        .run_blocking(move || served_document(&reference, &base))
        .await
        .ok_or_else(PageError::busy)??;
    let body = documents.response_body(json).ok_or_else(PageError::busy)?;
    Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
}

fn served_document(reference: &Reference, base: &str) -> PageResult<String> {
    let generated_document;
    let document = match &reference.document {
        Some(Ok(document)) => document,
        Some(Err(error)) => return Err(unavailable(*error)),
        None => {
            generated_document = Document::read(&reference.generated_document().to_string(), "")
                .map_err(|_| PageError::NotFound)?;
            &generated_document
        }
    };
    let names = &reference.api.spec.subscription_key_parameter_names;
    Ok(document.served(base, &names.header, &names.query))
}

fn unavailable(error: DocumentError) -> PageError {
    let why = error_message(error).into();
    PageError::Other(StatusCode::SERVICE_UNAVAILABLE, "The document is unavailable", why)
}

fn error_message(error: DocumentError) -> &'static str {
    match error {
        DocumentError::Unreadable => {
            "This API's OpenAPI document cannot be read. Its publisher finds the cause in the ApiDocument's status."
        }
        DocumentError::StoreUnavailable => {
            "This API's OpenAPI document cannot be fetched right now. Try again in a moment."
        }
    }
}

/// The operation that the query selects, and its number, which counts from 1.
fn chosen_endpoint<'a, 'b>(
    request: &PageRequest,
    all: &'a [Endpoint<'b>],
) -> PageResult<(usize, &'a Endpoint<'b>)> {
    let number = request.query("operation").parse().unwrap_or_else(|_| {
        let search = Search::from_query(request);
        let rank = |e: &Endpoint| (!search.matches(|| fold(&e.search_text())), e.is_deprecated());
        (1..).zip(all).min_by_key(|(_, endpoint)| rank(endpoint)).map_or(1, |(number, _)| number)
    });
    Ok((number, all.get(number.wrapping_sub(1)).ok_or(PageError::NotFound)?))
}

fn page(
    request: &PageRequest,
    reference: &Reference,
    submission: Option<&Submission>,
) -> PageResult {
    let (api, endpoints) = (&reference.api, reference.endpoints());
    let (number, endpoint) = chosen_endpoint(request, &endpoints)?;
    let (address, names) = (
        reference.address(&request.portal.gateway_url),
        &api.spec.subscription_key_parameter_names,
    );
    let subscription = console::preselected(request, submission);
    let console = console::section(request, reference, endpoint, number, &subscription, submission);
    let products: Vec<_> = {
        let directory = request.portal.directory.read();
        let listed = directory
            .catalogue
            .products_with(&api.name)
            .filter(|p| p.is_listed_for(request.visitor()));
        listed.take(5).map(|product| parts::product(request, &directory, &product.name)).collect()
    };
    let about = reference.parsed_document().map_or("", Document::description);
    let place = Place::of_operation(reference, number);
    let sources = LimitSources::of_api(request.portal.global_policies.load_full(), api.clone());
    let limits: Vec<_> = sources.limits().take(MAX_LISTED_LIMITS).collect();
    let content = html! {
        p.crumbs { a href="/" { "Products" } }
        .spread {
            h1 dir="auto" { (api.title()) }
            @if !matches!(reference.document, Some(Err(_))) {
                a.button.small href={ (parts::api_link(&api.name)) "/openapi.json" } {
                    "OpenAPI document"
                }
            }
        }
        (markdown::render(&api.spec.description))
        @if let Some(Err(error)) = reference.document { p.note.waiting { (error_message(error)) } }
        dl.details {
            div { dt { "Base URL" } dd { code { (address.base) } } }
            @if let Some(host) = &address.extra_host { div { dt { "Host header" } dd { code { (host) } } } }
            div { dt { "Key header" } dd { code { (names.header) } } }
            div {
                dt { "Offered in" }
                dd {
                    @for (index, product) in products.iter().enumerate() {
                        @if index > 0 { ", " } (product)
                    }
                }
            }
        }
        @if !limits.is_empty() {
            details open[limits.len() <= 5] {
                summary { "Limits, besides those of a product" }
                ul { @for limit in &limits { li { (limit.description) } } }
            }
        }
        @if !about.trim().is_empty() && submission.is_none() {
            details.about { summary { "About this API" } (markdown::render(about)) }
        }
        .reference {
            (operation_list(request, &endpoints, number, &subscription))
            article #operation {
                (operation::section(endpoint, &place, &address, &reference.api.spec))
                (console)
                (operation::responses(endpoint, &place))
            }
        }
    };
    Ok(Page::new(api.title(), content))
}

/// The list of operations. If there are many, only the page that holds the chosen operation is
/// shown. The links keep the console's `subscription`.
fn operation_list(
    request: &PageRequest,
    all: &[Endpoint],
    chosen: usize,
    subscription: &str,
) -> Markup {
    let search = Search::from_query(request);
    let found = (1..).zip(all).filter(|(_, e)| search.matches(|| fold(&e.search_text())));
    let found: Vec<(usize, _)> = found.collect();
    let start =
        found.iter().position(|(number, _)| *number == chosen).unwrap_or(0) / PAGE_SIZE * PAGE_SIZE;
    let kept = ("subscription", subscription);
    let operation_link =
        |number: usize| link("", &[("operation", &number.to_string()), ("q", &search.text), kept]);
    html! {
        nav.operations aria-label="Operations" {
            h2 {
                @if found.len() < all.len() { (format::number(found.len() as u64)) " of " }
                (format::count(all.len() as u64, "operation"))
            }
            @if all.len() > 1 {
                (search.form(request, "Find an operation", html! {
                    @if !subscription.is_empty() { input type="hidden" name=(kept.0) value=(kept.1); }
                }))
            }
            @if found.is_empty() { p.muted { "No operation matches." } }
            ul.plain {
                @for (number, endpoint) in found.iter().skip(start).take(PAGE_SIZE) {
                    li {
                        a href={ (operation_link(*number)) "#operation" }
                            aria-current=[(*number == chosen).then_some("true")] {
                            (parts::method(endpoint.method))
                            span {
                                code {
                                    @for (index, segment) in truncate(endpoint.path, 160).split_inclusive('/').enumerate() {
                                        @if (2..10).contains(&index) { wbr; } (segment)
                                    }
                                }
                                small dir="auto" {
                                    @if endpoint.is_deprecated() { "Deprecated: " }
                                    (truncate(endpoint.summary, 60))
                                }
                            }
                        }
                    }
                }
            }
            @if found.len() > PAGE_SIZE {
                p.pages {
                    @if start > 0 {
                        a.button.small rel="prev" href=(operation_link(found[start - PAGE_SIZE].0)) { "Previous" }
                    }
                    span { (start + 1) " to " (found.len().min(start + PAGE_SIZE)) " of " (found.len()) }
                    @if let Some((number, _)) = found.get(start + PAGE_SIZE) {
                        a.button.small rel="next" href=(operation_link(*number)) { "Next" }
                    }
                }
            }
        }
    }
}
