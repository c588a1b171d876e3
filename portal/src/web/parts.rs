//! Links, badges, search and paging, which several pages share.

use keygate_snapshot::Name;
use maud::{Markup, html};

use super::format;
use super::request::{PageRequest, link};
use crate::directory::{Directory, SubscriptionSummary};

pub(super) fn product_link(name: &Name) -> String {
    format!("/products/{name}")
}

pub(super) fn api_link(name: &Name) -> String {
    format!("/apis/{name}")
}

pub(super) fn subscription_link(name: &Name) -> String {
    format!("/subscriptions/{}", name.name())
}

/// The Product's title, as a link if the visitor may see its page.
pub(super) fn product(request: &PageRequest, directory: &Directory, name: &Name) -> Markup {
    let found = directory.catalogue.products.get(name);
    let title = format::truncate(found.map_or(name.name(), |product| product.title()), 120);
    html! {
        @if found.is_some_and(|product| product.is_listed_for(request.visitor())) {
            a href=(product_link(name)) { (title) }
        } @else { (title) }
    }
}

pub(super) fn badge(summary: &SubscriptionSummary) -> Markup {
    let (label, class, _) = format::state_text(summary.state);
    html! { span.badge.(class) { (label) } }
}

pub(super) fn method(method: &str) -> Markup {
    let class = ["get", "delete"].into_iter().find(|class| class.eq_ignore_ascii_case(method));
    html! { span.method.(class.unwrap_or("other")) { (if method == "*" { "ANY" } else { method }) } }
}

/// A block of code. `portal.js` adds a button that copies it.
pub(super) fn copyable(text: &str, what: &str) -> Markup {
    html! { .copyable data-copy=(what) { pre { code { (text) } } } }
}

pub(super) fn empty(title: &str, rest: Markup) -> Markup {
    html! { .empty { p.strong { (title) } (rest) } }
}

pub(super) fn search(request: &PageRequest, label: &str) -> Markup {
    search_keeping(request, label, &[])
}

/// A search form that also submits the non-empty query fields in `kept`.
pub(super) fn search_keeping(request: &PageRequest, label: &str, kept: &[(&str, &str)]) -> Markup {
    html! {
        form.search role="search" action=(request.uri.path()) {
            @for (name, value) in kept {
                @if !value.is_empty() { input type="hidden" name=(name) value=(value); }
            }
            input type="search" name="q" value=(format::truncate(&request.query("q"), 200))
                aria-label=(label) placeholder=(label);
            button { "Search" }
        }
    }
}

/// The words of the visitor's search, in lower case.
pub(super) struct Search(Vec<String>);

impl Search {
    pub(super) fn from_query(request: &PageRequest) -> Self {
        Self(request.query("q").to_lowercase().split_whitespace().take(8).map(Into::into).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn phrase(&self) -> String {
        self.0.join(" ")
    }

    /// Whether `text` contains every word. `text` must return lower case, and is not called for an
    /// empty search.
    pub(super) fn matches<T: AsRef<str>>(&self, text: impl FnOnce() -> T) -> bool {
        self.is_empty() || {
            let text = text();
            self.0.iter().all(|word| text.as_ref().contains(word))
        }
    }
}

/// One page of a list. Items after the page are never read, so a long list costs no more than a
/// short one.
pub(super) struct Paged<T> {
    pub items: Vec<T>,
    pub number: usize,
    has_more: bool,
    field: &'static str,
}

impl<T> Paged<T> {
    /// `field` names the query field that holds the page number.
    pub(super) fn new(
        request: &PageRequest,
        field: &'static str,
        size: usize,
        all: impl Iterator<Item = T>,
    ) -> Self {
        let number = request.query(field).parse().unwrap_or(1_usize).clamp(1, 1_000_000);
        let mut items: Vec<_> = all.skip((number - 1) * size).take(size + 1).collect();
        let has_more = items.len() > size;
        items.truncate(size);
        Self { items, number, has_more, field }
    }

    pub(super) fn links(&self, request: &PageRequest, item_name: &str) -> Markup {
        let page_link = |number: usize| {
            link(
                request.uri.path(),
                &[("q", &request.query("q")), (self.field, &number.to_string())],
            )
        };
        html! {
            @if self.number > 1 || self.has_more {
                nav.pages aria-label={ "Pages of " (item_name) } {
                    @if self.number > 1 {
                        a.button.small rel="prev" href=(page_link(self.number - 1)) { "Previous" }
                    }
                    span { "Page " (self.number) }
                    @if self.has_more {
                        a.button.small rel="next" href=(page_link(self.number + 1)) { "Next" }
                    }
                }
            }
        }
    }
}
