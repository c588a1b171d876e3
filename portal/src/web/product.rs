//! A Product's page, and subscribing to it.

use std::sync::Arc;
use std::time::Duration;

use axum::Form;
use axum::extract::Path;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use keygate_snapshot::Name;
use maud::{Markup, html};

use super::page::{Page, PageError, PageResult};
use super::paging::Paged;
use super::request::{Fields, PageRequest, field};
use super::{markdown, parts};
use crate::directory::{Api, Directory, Product};
use crate::format;
use crate::rules::{self, FORM_LIFETIME, MAX_LIVE, MAX_WAITING, SubscribeRefusal};
use crate::seal::random_token;
use crate::text::{one_line, short_name, truncate};
use crate::visitor::Visitor;
use crate::writes::SubscribeRequest;

pub(super) const MAX_NAME_CHARS: usize = 100;
const MAX_LISTED_LIMITS: usize = 50;

fn find(request: &PageRequest, (namespace, name): &(String, String)) -> PageResult<Arc<Product>> {
    let (directory, name) = (request.portal.directory.read(), Name::new(namespace, name));
    directory.catalogue.listed_product(&name, request.visitor()).ok_or_else(|| request.not_found())
}

/// What a subscribe form's token is sealed for: one visitor, one Product, and the terms that the
/// form showed.
fn form_purpose(visitor: &Visitor, product: &Product) -> String {
    format!("subscribe {} {} {}", visitor.id, product.name, product.spec.terms)
}

pub(super) async fn show(request: PageRequest, Path(name): Path<(String, String)>) -> PageResult {
    Ok(page(&request, &*find(&request, &name)?, &Fields::new(), None))
}

pub(super) async fn subscribe(
    request: PageRequest,
    Path(name): Path<(String, String)>,
    Form(form): Form<Fields>,
) -> PageResult<Response> {
    let (product, visitor) = (find(&request, &name)?, request.signed_in()?);
    let refuse = |status, why: &str| {
        Ok(page(&request, &product, &form, Some(why)).with_status(status).into_response())
    };
    let Some::<String>(token) =
        request.portal.sealer.open(&form_purpose(visitor, &product), field(&form, "form"))
    else {
        return refuse(
            StatusCode::BAD_REQUEST,
            "This page was out of date. Look it over, and subscribe again.",
        );
    };
    let display_name = one_line(field(&form, "displayName"), usize::MAX);
    let owner = Some(field(&form, "owner"))
        .filter(|owner| !owner.is_empty())
        .unwrap_or(visitor.own_owner());
    if owner != visitor.own_owner() && !(owner.starts_with("group:") && visitor.owns(owner)) {
        return refuse(StatusCode::FORBIDDEN, "You are not in that group. Choose another owner.");
    }
    if display_name.chars().count() > MAX_NAME_CHARS {
        return refuse(
            StatusCode::UNPROCESSABLE_ENTITY,
            &format!("Shorten the name to {MAX_NAME_CHARS} characters."),
        );
    }
    if !product.spec.terms.trim().is_empty() && field(&form, "terms").is_empty() {
        return refuse(StatusCode::UNPROCESSABLE_ENTITY, "Accept the terms of use to subscribe.");
    }
    if !request.portal.throttle.admits(&visitor.id) {
        return Err(PageError::rate_limited());
    }
    let title = one_line(&short_name(product.title()), 512);
    let display_name = if display_name.is_empty() { &title } else { &display_name };
    let subscribe_request =
        SubscribeRequest { product: &product, owner, display_name, form_token: &token };
    match request.portal.subscribe(visitor, subscribe_request).await? {
        Ok(name) => Ok(Redirect::to(&parts::subscription_link(&name)).into_response()),
        Err(refusal) => refuse(StatusCode::CONFLICT, &refusal_message(&refusal, owner)),
    }
}

fn refusal_message(refusal: &SubscribeRefusal, owner: &str) -> String {
    match refusal {
        SubscribeRefusal::Banned if owner.starts_with("group:") => {
            "The publisher has banned you, or the group that you chose, from this product.".into()
        }
        SubscribeRefusal::Banned => "The publisher has banned you from this product.".into(),
        SubscribeRefusal::Suspended => {
            "The publisher has suspended an earlier subscription to this product. Ask them to resume it.".into()
        }
        SubscribeRefusal::ProductLimit(limit) => format!(
            "This product's limit is {} for each owner, and that is reached. Cancel one first.",
            format::count((*limit).into(), "subscription")
        ),
        SubscribeRefusal::TooManyWaiting => {
            format!("The limit of {MAX_WAITING} waiting requests is reached. Wait for a decision, or cancel one.")
        }
        SubscribeRefusal::TooMany => format!("The limit of {MAX_LIVE} subscriptions is reached. Cancel one first."),
        SubscribeRefusal::TooManyRecent => "This owner has made too many subscriptions lately. Try again in an hour.".into(),
    }
}

fn page(
    request: &PageRequest,
    product: &Product,
    submitted: &Fields,
    refusal: Option<&str>,
) -> Page {
    let (directory, spec) = (request.portal.directory.read(), &product.spec);
    let apis = product.apis.iter().filter_map(|name| directory.catalogue.apis.get(name));
    let apis = Paged::new(request, "page", 20, apis);
    let sources = request.portal.limit_sources(&directory, &product.name);
    let limits: Vec<_> = sources.limits().take(MAX_LISTED_LIMITS + 1).collect();
    let subscriptions_limit = spec.subscriptions_limit.map(|limit| {
        format!("At most {} for each owner", format::count(limit.into(), "subscription"))
    });
    let sanction = request.visitor().and_then(|visitor| {
        rules::check_sanctions(&directory, visitor, visitor.own_owner(), &product.name).err()
    });
    let content = html! {
        p.crumbs { a href="/" { "Products" } }
        h1 dir="auto" { (product.title()) }
        .columns {
            div {
                (markdown::render(&spec.description))
                h2 { "APIs" }
                @if apis.items.is_empty() {
                    p.muted { "None of its APIs is being served right now." }
                }
                @else { ul.rows { @for api in &apis.items { (api_row(api)) } } }
                (apis.links(request, "API"))
                h2 { "Limits" }
                @if limits.is_empty() { p.muted { "This product sets no limit on calls." } }
                @else {
                    ul { @for limit in limits.iter().take(MAX_LISTED_LIMITS) { li { (limit.description) } } }
                }
                @if limits.len() > MAX_LISTED_LIMITS { p.muted { "Each API's page has more." } }
                @if let Some(limit) = subscriptions_limit { p { (limit) "." } }
                @if !spec.terms.trim().is_empty() {
                    h2 #terms { "Terms of use" }
                    (markdown::render(&spec.terms))
                }
            }
            section.panel.side.first[refusal.is_some()] #subscribe aria-labelledby="get-a-key" {
                h2 #get-a-key { "Get a key" }
                @if let Some(refusal) = refusal { p.note.bad role="alert" { (refusal) } }
                @if let Some(sanction) = &sanction {
                    @if refusal.is_none() { p.note.bad { (refusal_message(sanction, "")) } }
                } @else if spec.approval_required {
                    p.muted {
                        "The publisher, who offers this product, reviews each request. Your keys \
                         work once it is approved."
                    }
                }
                @else { p.muted { "No approval is needed. Your keys work at once." } }
                @if let Some(visitor) = request.visitor() {
                    (form(request, visitor, product, submitted))
                    (existing_subscriptions(&directory, visitor, product))
                } @else {
                    a.button.primary.wide href=(request.sign_in_link()) { "Sign in to subscribe" }
                }
            }
        }
    };
    Page::new(product.title(), content)
}

fn api_row(api: &Api) -> Markup {
    html! {
        li {
            .spread {
                a.strong href=(parts::api_link(&api.name)) { (parts::name(api.title())) }
                code { "/" (api.spec.path.trim_matches('/')) }
            }
            @if !api.spec.description.is_empty() {
                p.muted dir="auto" { (markdown::excerpt(&api.spec.description, 200)) }
            }
        }
    }
}

fn form(request: &PageRequest, visitor: &Visitor, product: &Product, submitted: &Fields) -> Markup {
    let lifetime = Duration::from_secs(FORM_LIFETIME.unsigned_abs());
    html! {
        form.stack method="post" action=(parts::product_link(&product.name)) {
            input type="hidden" name="form"
                value=(request.portal.sealer.seal(&form_purpose(visitor, product), &random_token(), lifetime));
            label {
                "Name"
                input name="displayName" dir="auto" maxlength=(MAX_NAME_CHARS)
                    placeholder="The app that will use it"
                    value=(truncate(field(submitted, "displayName"), 1000));
            }
            @if !visitor.groups.is_empty() {
                label {
                    "Owner"
                    select name="owner" {
                        option value="" { "Only me" }
                        @for group in &visitor.groups {
                            @let owner = format!("group:{group}");
                            option value=(owner) selected[field(submitted, "owner") == owner] {
                                "Everyone in " (group)
                            }
                        }
                    }
                }
            }
            @if !product.spec.terms.trim().is_empty() {
                label.check {
                    input type="checkbox" name="terms" required;
                    span { "I accept the " a href="#terms" { "terms of use" } }
                }
            }
            button.primary.wide { "Subscribe" }
        }
    }
}

fn existing_subscriptions(directory: &Directory, visitor: &Visitor, product: &Product) -> Markup {
    let owned = visitor.owners().flat_map(|owner| directory.subscriptions.owned_by(&owner));
    let live: Vec<_> =
        owned.filter(|s| s.product == product.name && !s.has_ended()).take(10).collect();
    html! {
        @if !live.is_empty() {
            h3 { "Your subscriptions" }
            ul.plain {
                @for summary in live {
                    li.spread {
                        a href=(parts::subscription_link(&summary.name)) { (parts::name(summary.title())) }
                        (parts::badge(summary))
                    }
                }
            }
        }
    }
}
