//! A Product's page, and subscribing to it.

use std::sync::Arc;
use std::time::Duration;

use axum::Form;
use axum::extract::Path;
use axum::response::{IntoResponse, Redirect, Response};
use http::StatusCode;
use keygate_snapshot::Name;
use maud::{Markup, html};

use super::page::{Outcome, Page, Problem};
use super::parts::{self, Paged};
use super::visit::{Fields, Visit, field};
use super::{markdown, words};
use crate::directory::{Api, Directory, Product};
use crate::rules::{FORM_LIFETIME, MOST_LIVE, MOST_WAITING, Obstacle};
use crate::seal::random_token;
use crate::visitor::{Visitor, one_line};
use crate::writes::Application;

const LONGEST_NAME: usize = 100;

fn find(visit: &Visit, (namespace, name): &(String, String)) -> Outcome<Arc<Product>> {
    let (directory, name) = (visit.portal.directory.read(), Name::new(namespace, name));
    directory.catalogue.listed_product(&name, visit.visitor()).ok_or(Problem::NotFound)
}

/// A form is good for one visitor, one Product and the terms that it showed.
fn purpose(visitor: &Visitor, product: &Product) -> String {
    format!("subscribe {} {} {}", visitor.id, product.name, product.spec.terms)
}

pub(super) async fn show(visit: Visit, Path(name): Path<(String, String)>) -> Outcome {
    Ok(page(&visit, &*find(&visit, &name)?, &Fields::new(), None))
}

pub(super) async fn subscribe(
    visit: Visit,
    Path(name): Path<(String, String)>,
    Form(form): Form<Fields>,
) -> Outcome<Response> {
    let (product, visitor) = (find(&visit, &name)?, visit.signed_in()?);
    let again = |status, why: &str| {
        Ok(page(&visit, &product, &form, Some(why)).with_status(status).into_response())
    };
    let Some::<String>(once) =
        visit.portal.seal.open(&purpose(visitor, &product), field(&form, "form"))
    else {
        return again(
            StatusCode::BAD_REQUEST,
            "This page was out of date. Look it over, and subscribe again.",
        );
    };
    let display_name = one_line(field(&form, "displayName"), usize::MAX);
    let owner =
        Some(field(&form, "owner")).filter(|owner| !owner.is_empty()).unwrap_or(&visitor.id);
    if owner != visitor.id && !(owner.starts_with("group:") && visitor.owns(owner)) {
        return again(StatusCode::FORBIDDEN, "You are not in that group. Choose another owner.");
    }
    if display_name.chars().count() > LONGEST_NAME {
        return again(
            StatusCode::UNPROCESSABLE_ENTITY,
            &format!("Shorten the name to {LONGEST_NAME} characters."),
        );
    }
    if !product.spec.terms.trim().is_empty() && field(&form, "terms").is_empty() {
        return again(StatusCode::UNPROCESSABLE_ENTITY, "Accept the terms of use to subscribe.");
    }
    if !visit.portal.throttle.admits(&visitor.id) {
        return Err(Problem::too_fast());
    }
    let title = one_line(product.title(), LONGEST_NAME);
    let display_name = if display_name.is_empty() { &title } else { &display_name };
    let application = Application { product: &product, owner, display_name, form: &once };
    match visit.portal.subscribe(visitor, application).await? {
        Ok(name) => Ok(Redirect::to(&parts::subscription_link(&name)).into_response()),
        Err(obstacle) => again(StatusCode::CONFLICT, &explain(&obstacle)),
    }
}

fn explain(obstacle: &Obstacle) -> String {
    match obstacle {
        Obstacle::Banned => "The publisher has banned you, or that group, from this product.".into(),
        Obstacle::Suspended => {
            "The publisher has suspended an earlier subscription to this product. Ask them to resume it.".into()
        }
        Obstacle::ProductLimit(limit) => format!(
            "This product's limit is {} for each owner, and that is reached. Cancel one first.",
            words::count((*limit).into(), "subscription")
        ),
        Obstacle::TooManyWaiting => {
            format!("The limit of {MOST_WAITING} waiting requests is reached. Wait for a decision, or cancel one.")
        }
        Obstacle::TooMany => format!("The limit of {MOST_LIVE} subscriptions is reached. Cancel one first."),
        Obstacle::TooManyOfLate => "This owner has made too many subscriptions lately. Try again in an hour.".into(),
    }
}

fn page(visit: &Visit, product: &Product, typed: &Fields, refusal: Option<&str>) -> Page {
    let (directory, spec) = (visit.portal.directory.read(), &product.spec);
    let apis = product.apis.iter().filter_map(|name| directory.catalogue.apis.get(name));
    let apis = Paged::new(visit, "page", 20, apis);
    let global = visit.portal.global_policies.load();
    let places = spec.subscriptions_limit.map(|most| {
        format!("At most {} for each owner", words::count(most.into(), "subscription"))
    });
    let limits: Vec<_> =
        words::limits(&global).chain(words::limits(&spec.policies)).chain(places).collect();
    let content = html! {
        p.crumbs { a href="/" { "Products" } }
        h1 { (product.title()) }
        .columns {
            div {
                (markdown::render(&spec.description, 32 * 1024))
                h2 { "APIs" }
                @if apis.items.is_empty() {
                    p.muted { "None of its APIs is being served right now." }
                }
                @else { ul.rows { @for api in &apis.items { (api_row(api)) } } }
                (apis.links(visit, "APIs"))
                h2 { "Limits" }
                @if limits.is_empty() { p.muted { "This product sets no limit on calls." } }
                @else { ul { @for limit in &limits { li { (limit) } } } }
                @if !spec.terms.trim().is_empty() {
                    h2 #terms { "Terms of use" }
                    (markdown::render(&spec.terms, usize::MAX))
                }
            }
            section.panel.side.first[refusal.is_some()] #subscribe aria-labelledby="get-a-key" {
                h2 #get-a-key { "Get a key" }
                @if let Some(refusal) = refusal { p.note.bad role="alert" { (refusal) } }
                @if spec.approval_required {
                    p.muted {
                        "The publisher, who offers this product, reviews each request. Your keys \
                         work once it is approved."
                    }
                }
                @else { p.muted { "No approval is needed. Your keys work at once." } }
                @if let Some(visitor) = visit.visitor() {
                    (form(visit, visitor, product, typed))
                    (existing(&directory, visitor, product))
                } @else {
                    a.button.primary.wide href=(visit.sign_in_link()) { "Sign in to subscribe" }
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
                a.strong href=(parts::api_link(&api.name)) { (words::shortened(api.title(), 120)) }
                code { "/" (api.spec.path.trim_matches('/')) }
            }
            @if !api.spec.description.is_empty() {
                p.muted { (markdown::teaser(&api.spec.description, 200)) }
            }
            @for limit in words::limits(&api.spec.policies).take(3) { p.muted { (limit) } }
        }
    }
}

fn form(visit: &Visit, visitor: &Visitor, product: &Product, typed: &Fields) -> Markup {
    let lifetime = Duration::from_secs(FORM_LIFETIME.unsigned_abs());
    html! {
        form.stack method="post" action=(parts::product_link(&product.name)) {
            input type="hidden" name="form"
                value=(visit.portal.seal.close(&purpose(visitor, product), &random_token(), lifetime));
            label {
                "Name"
                input name="displayName" maxlength=(LONGEST_NAME)
                    placeholder="The app that will use it"
                    value=(words::shortened(field(typed, "displayName"), 1000));
            }
            @if !visitor.groups.is_empty() {
                label {
                    "Owner"
                    select name="owner" {
                        option value="" { "Only me" }
                        @for group in &visitor.groups {
                            @let owner = format!("group:{group}");
                            option value=(owner) selected[field(typed, "owner") == owner] {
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

fn existing(directory: &Directory, visitor: &Visitor, product: &Product) -> Markup {
    let owned = visitor.owners().flat_map(|owner| directory.subscriptions.owned_by(&owner));
    let live: Vec<_> =
        owned.filter(|s| s.product == product.name && !s.has_ended()).take(10).collect();
    html! {
        @if !live.is_empty() {
            h3 { "Your subscriptions" }
            ul.plain {
                @for summary in live {
                    li.spread {
                        a href=(parts::subscription_link(&summary.name)) { (summary.title()) }
                        (parts::badge(summary))
                    }
                }
            }
        }
    }
}
