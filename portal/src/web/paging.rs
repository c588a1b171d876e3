//! One page of a long list.

use maud::{Markup, html};

use super::request::PageRequest;
use crate::format;

pub(super) struct Paged<T> {
    pub items: Vec<T>,
    /// How many items all pages have.
    pub total: usize,
    number: usize,
    pages: usize,
    field: &'static str,
    /// Such as `#list`, for a list that is far down its page.
    pub fragment: &'static str,
}

impl<T> Paged<T> {
    /// `field` names the query field that holds the page number. A number past the end gives the
    /// last page.
    pub(super) fn new(
        request: &PageRequest,
        field: &'static str,
        size: usize,
        all: impl Iterator<Item = T>,
    ) -> Self {
        let text = request.query(field);
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        let wanted = if is_number { text.parse().unwrap_or(usize::MAX).max(1) } else { 1 };
        let (mut items, mut total) = (Vec::new(), 0_usize);
        for item in all {
            if total / size < wanted {
                if total.is_multiple_of(size) {
                    items.clear();
                }
                items.push(item);
            }
            total += 1;
        }
        let pages = total.div_ceil(size).max(1);
        Self { items, total, number: wanted.min(pages), pages, field, fragment: "" }
    }

    /// The count, and links to the pages before and after. `noun` names one item.
    pub(super) fn links(&self, request: &PageRequest, noun: &str) -> Markup {
        let page_link = |number: usize| {
            request.link_with(request.uri.path(), &[(self.field, &number.to_string())])
                + self.fragment
        };
        html! {
            @if self.pages > 1 {
                nav.pages aria-label={ "Pages of " (noun) "s" } {
                    @if self.number > 1 {
                        a.button.small rel="prev" href=(page_link(self.number - 1)) { "Previous" }
                    }
                    span {
                        "Page " (self.number) " of " (format::number(self.pages as u64)) ", "
                        (format::count(self.total as u64, noun))
                    }
                    @if self.number < self.pages {
                        a.button.small rel="next" href=(page_link(self.number + 1)) { "Next" }
                    }
                }
            }
        }
    }
}
