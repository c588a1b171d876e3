//! Pieces that several pages have.

use keygate_snapshot::Name;
use maud::{Markup, html};

use super::visit::{Visit, link};
use super::words;
use crate::directory::{Directory, Summary};

pub(super) fn product_link(name: &Name) -> String {
    format!("/products/{name}")
}

pub(super) fn api_link(name: &Name) -> String {
    format!("/apis/{name}")
}

pub(super) fn subscription_link(name: &Name) -> String {
    format!("/subscriptions/{}", name.name())
}

/// A link if the visitor may follow it, and else only the name.
pub(super) fn product(visit: &Visit, directory: &Directory, name: &Name) -> Markup {
    let found = directory.catalogue.products.get(name);
    let title = words::shortened(found.map_or(name.name(), |product| product.title()), 120);
    html! {
        @if found.is_some_and(|product| product.is_listed_for(visit.visitor())) {
            a href=(product_link(name)) { (title) }
        } @else { (title) }
    }
}

pub(super) fn badge(summary: &Summary) -> Markup {
    let (label, class, _) = words::standing(summary.standing);
    html! { span.badge.(class) { (label) } }
}

pub(super) fn method(method: &str) -> Markup {
    let class = ["get", "delete"].into_iter().find(|class| class.eq_ignore_ascii_case(method));
    html! { span.method.(class.unwrap_or("other")) { (if method == "*" { "ANY" } else { method }) } }
}

/// `portal.js` gives it a button that copies it.
pub(super) fn copyable(text: &str, what: &str) -> Markup {
    html! { .copyable data-copy=(what) { pre { code { (text) } } } }
}

pub(super) fn empty(title: &str, rest: Markup) -> Markup {
    html! { .empty { p.strong { (title) } (rest) } }
}

pub(super) fn search(visit: &Visit, label: &str) -> Markup {
    search_keeping(visit, label, &[])
}

/// Those of the query fields `kept` that are not empty go on to the results.
pub(super) fn search_keeping(visit: &Visit, label: &str, kept: &[(&str, &str)]) -> Markup {
    html! {
        form.search role="search" action=(visit.uri.path()) {
            @for (name, value) in kept {
                @if !value.is_empty() { input type="hidden" name=(name) value=(value); }
            }
            input type="search" name="q" value=(words::shortened(&visit.query("q"), 200))
                aria-label=(label) placeholder=(label);
            button { "Search" }
        }
    }
}

/// The words of the visitor's search, in lower case.
pub(super) struct Search(Vec<String>);

impl Search {
    pub(super) fn of(visit: &Visit) -> Self {
        Self(visit.query("q").to_lowercase().split_whitespace().take(8).map(Into::into).collect())
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn phrase(&self) -> String {
        self.0.join(" ")
    }

    /// `text` gives lower case, and is not called for an empty search.
    pub(super) fn finds<T: AsRef<str>>(&self, text: impl FnOnce() -> T) -> bool {
        self.is_empty() || {
            let text = text();
            self.0.iter().all(|word| text.as_ref().contains(word))
        }
    }
}

/// One page of a list. Nothing beyond it is looked at, so a long list costs no more than a short one.
pub(super) struct Paged<T> {
    pub items: Vec<T>,
    pub number: usize,
    has_more: bool,
    field: &'static str,
}

impl<T> Paged<T> {
    /// `field` is where the query has the page's number.
    pub(super) fn new(
        visit: &Visit,
        field: &'static str,
        size: usize,
        all: impl Iterator<Item = T>,
    ) -> Self {
        let number = visit.query(field).parse().unwrap_or(1_usize).clamp(1, 1_000_000);
        let mut items: Vec<_> = all.skip((number - 1) * size).take(size + 1).collect();
        let has_more = items.len() > size;
        items.truncate(size);
        Self { items, number, has_more, field }
    }

    pub(super) fn links(&self, visit: &Visit, of_what: &str) -> Markup {
        let to = |number: usize| {
            link(visit.uri.path(), &[("q", &visit.query("q")), (self.field, &number.to_string())])
        };
        html! {
            @if self.number > 1 || self.has_more {
                nav.pages aria-label={ "Pages of " (of_what) } {
                    @if self.number > 1 {
                        a.button.small rel="prev" href=(to(self.number - 1)) { "Previous" }
                    }
                    span { "Page " (self.number) }
                    @if self.has_more {
                        a.button.small rel="next" href=(to(self.number + 1)) { "Next" }
                    }
                }
            }
        }
    }
}
