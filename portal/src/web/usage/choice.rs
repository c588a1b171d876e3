//! The Product and the month that an approver is looking at.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::StatusCode;
use jiff::ToSpan;
use keygate_counters::Meter;
use keygate_counters::usage::{DateRange, Dimension, MONTHS_KEPT, Query, UsageError, today};
use keygate_snapshot::Name;
use maud::{Markup, html};

use crate::directory::Product;
use crate::text::short_name;
use crate::web::page::{PageError, PageResult};
use crate::web::request::{PageRequest, link};

pub(super) struct Choice {
    pub meter: Meter,
    pub product: Arc<Product>,
    pub month: DateRange,
    /// All that the visitor approves for.
    products: BTreeMap<Name, Arc<Product>>,
}

impl From<UsageError> for PageError {
    fn from(error: UsageError) -> Self {
        tracing::warn!("{error}");
        let advice = "Try again in a moment.";
        Self::Other(
            StatusCode::SERVICE_UNAVAILABLE,
            "Usage cannot be read right now",
            advice.into(),
        )
    }
}

fn kept_months() -> impl Iterator<Item = DateRange> {
    let firsts = today().first_of_month().series(-1.month());
    firsts.take(MONTHS_KEPT as usize).map(DateRange::month_of)
}

fn month_field(month: DateRange) -> String {
    month.from.strftime("%Y-%m").to_string()
}

pub(super) fn month_title(month: DateRange) -> String {
    month.from.strftime("%B %Y").to_string()
}

impl Choice {
    /// A Product that the visitor does not approve for is not found.
    pub(super) fn of(request: &PageRequest) -> PageResult<Self> {
        let (visitor, directory) = (request.signed_in()?, request.portal.directory.read());
        let products = directory.catalogue.approvable_by(visitor);
        let products: BTreeMap<_, _> =
            products.map(|own| (own.name.clone(), own.clone())).collect();
        let [product, month] = ["product", "month"].map(|field| request.query(field));
        let product =
            products.values().find(|own| product.is_empty() || own.name.as_str() == product);
        let month = kept_months().find(|own| month.is_empty() || month_field(*own) == month);
        let (product, month) = product.cloned().zip(month).ok_or(PageError::NotFound)?;
        let meter = request.portal.meter.clone().ok_or_else(|| {
            let why = format!(
                "This portal has no Redis to read it from. Ask {}.",
                request.portal.administrator()
            );
            PageError::Other(StatusCode::OK, "Usage is not recorded", why)
        })?;
        Ok(Self { meter, product, month, products })
    }

    pub(super) fn query(&self, by: &[Dimension]) -> Query {
        let product = Some(self.product.name.clone());
        Query::new(self.month, by).only(move |label| label.product == product)
    }

    pub(super) fn link(&self, path: &str, more: &[(&str, &str)]) -> String {
        let month = month_field(self.month);
        link(path, &[&[("product", self.product.name.as_str()), ("month", &month)], more].concat())
    }

    pub(super) fn file_name(&self) -> String {
        format!("usage-{}-{}.csv", self.product.name.name(), month_field(self.month))
    }

    pub(super) fn hidden_fields(&self) -> Markup {
        html! {
            input type="hidden" name="product" value=(self.product.name);
            input type="hidden" name="month" value=(month_field(self.month));
        }
    }

    pub(super) fn form(&self) -> Markup {
        let is_ambiguous =
            |title: &str| self.products.values().filter(|own| own.title() == title).count() > 1;
        html! {
            form.choice action="/usage" {
                select name="product" aria-label="Product" {
                    @for (name, product) in &self.products {
                        option value=(name) selected[*name == self.product.name] {
                            (short_name(product.title())) @if is_ambiguous(product.title()) { " (" (name) ")" }
                        }
                    }
                }
                select name="month" aria-label="Month" {
                    @for month in kept_months() {
                        option value=(month_field(month)) selected[month == self.month] { (month_title(month)) }
                    }
                }
                button { "Show" }
            }
        }
    }
}
