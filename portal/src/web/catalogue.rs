//! The home page: the Products that a visitor may see, with a search.

use maud::{Markup, html};

use super::page::Page;
use super::paging::Paged;
use super::request::PageRequest;
use super::search::Search;
use super::{markdown, parts};
use crate::directory::Product;
use crate::format;
use crate::text::short_name;

const PAGE_SIZE: usize = 12;

pub(super) async fn show(request: PageRequest) -> Page {
    let (directory, search) = (request.portal.directory.read(), Search::from_query(&request));
    let phrase = search.phrase();
    let listed = directory.catalogue.listed(request.visitor(), &phrase);
    let found =
        listed.filter(|listing| search.matches(|| directory.catalogue.search_text_of(listing)));
    let page = Paged::new(&request, "page", PAGE_SIZE, found.map(|listing| &listing.product));
    let content = html! {
        @if request.visitor.is_none() && request.has_signed_out() {
            p.note role="status" { "You are signed out. The next sign-in will ask who you are." }
        }
        .hero {
            h1 { "API products" }
            p.lead { "Find an API, subscribe to get a key, and make your first call." }
            (search.form(&request, "Search products and APIs", html! {}))
        }
        @if !page.items.is_empty() {
            ul.cards { @for product in &page.items { (card(product)) } }
        } @else if !search.is_empty() {
            (parts::empty("No product matches", html! {
                p { "Try other words, or " a href="/" { "see them all" } "." }
            }))
        } @else if request.visitor.is_none() {
            (parts::empty("Sign in to see the products", html! {
                p { "None is shown to visitors who are signed out." }
            }))
        } @else {
            (parts::empty("No products yet", html! {
                p { "They appear here when they are offered to you or to one of your groups." }
            }))
        }
        (page.links(&request, "product"))
    };
    Page::new("Products", content)
}

fn card(product: &Product) -> Markup {
    html! {
        li.card {
            h2 dir="auto" {
                a href=(parts::product_link(&product.name)) {
                    (short_name(product.title()))
                }
            }
            p dir="auto" { (product.excerpt.get_or_init(|| markdown::excerpt(&product.spec.description, 160))) }
            p.facts {
                span.badge { (format::count(product.apis.len() as u64, "API")) }
                @if product.spec.approval_required { span.badge.waiting { "Needs approval" } }
                @else { span.badge.good { "Instant access" } }
            }
        }
    }
}
