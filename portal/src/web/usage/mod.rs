//! Usage for a Product's approvers: the whole Product's, and each subscriber's.

mod choice;
mod download;
mod month;

use std::cmp::Reverse;
use std::collections::BTreeMap;

use keygate_counters::usage::{DAYS_KEPT, Dimension, Figures, Label, Row, UsageError};
use keygate_snapshot::Name;
use maud::{Markup, html};

use self::choice::{Choice, month_title};
pub(super) use self::download::csv;
use super::page::{Page, PageError, PageResult};
use super::paging::Paged;
use super::request::PageRequest;
use super::search::Search;
use super::{charts, parts};
use crate::directory::Directory;
use crate::format;

const PAGE_SIZE: usize = 15;

type Order = (&'static str, &'static str, fn(&Figures) -> u64);
/// How subscribers can be ranked: the value in the form, its label, and the figure.
const ORDERS: [Order; 5] = [
    ("calls", "Most calls", Figures::calls),
    ("errors", "Most errors", |own| own.client_errors.saturating_add(own.failed)),
    ("refused", "Most refused", |own| own.refused),
    ("data", "Most data", Figures::bytes),
    ("tokens", "Most tokens", |own| own.total_tokens),
];

/// A subscription's title and who has it. Only a row of its present owner gets their names.
fn names<'a>(directory: &'a Directory, label: &'a Label) -> [&'a str; 2] {
    let name = label.subscription.as_ref();
    match name
        .and_then(|name| directory.subscriptions.get(name))
        .filter(|own| own.owner == label.owner)
    {
        Some(own) if own.requester.is_empty() => [own.title(), &own.owner],
        Some(own) => [own.title(), &own.requester],
        None => [name.map_or("", Name::as_str), &label.owner],
    }
}

fn no_calls(choice: &Choice) -> Markup {
    parts::empty(
        &format!("No calls are recorded for {}", month_title(choice.month)),
        html! { p { "A new call can take up to a minute to show here." } },
    )
}

pub(super) async fn show(request: PageRequest) -> PageResult {
    let choice = Choice::of(&request)?;
    let (meter, _permit) = (&choice.meter, request.portal.reports.acquire().await);
    let subscribers =
        async { meter.report(choice.query(&[Dimension::Subscription])).await?.all().await };
    let days = meter.product_days(&choice.product.name, choice.month);
    let (since, days, subscribers) = tokio::try_join!(meter.since(), days, subscribers)?;
    let content = html! {
        .spread {
            h1 { "Usage" }
            @if !days.is_empty() { a.button href=(choice.link("/usage/csv", &[])) download { "Download CSV" } }
        }
        (choice.form())
        @if let Some(since) = since.filter(|since| *since > choice.month.from) {
            p.muted { "Usage is recorded from " (since.strftime("%-d %b %Y")) " on." }
        }
        @if days.is_empty() { (no_calls(&choice)) } @else {
            (month::charts(choice.month, &days))
            (top_subscribers(&request, &choice, &subscribers))
        }
    };
    Ok(Page::new("Usage", content))
}

fn top_subscribers(request: &PageRequest, choice: &Choice, all: &[Row]) -> Markup {
    let (directory, mut search) = (request.portal.directory.read(), Search::from_query(request));
    let asked = request.query("order");
    let (order, _, figure) =
        ORDERS.into_iter().find(|(own, ..)| *own == asked).unwrap_or(ORDERS[0]);
    let matching = all.iter().filter(|Row { label, .. }| {
        let id = label.subscription.as_ref().map_or("", Name::name);
        search.is_empty() || search.rank(&names(&directory, label), &[id, &label.owner]).is_some()
    });
    let mut found: Vec<_> = matching.collect();
    found.sort_by_key(|row| (Reverse(figure(&row.figures)), &row.label));
    let mut page = Paged::new(request, "page", PAGE_SIZE, found.into_iter());
    (page.fragment, search.fragment) = ("#subscribers", "#subscribers");
    let rows = page.items.iter().map(|Row { label, figures, .. }| {
        let (name, [title, who]) =
            (label.subscription.as_ref().map_or("", Name::as_str), names(&directory, label));
        let target = choice.link("/usage/subscription", &[("name", name), ("owner", &label.owner)]);
        (
            html! { a href=(target) { (parts::name(title)) } " " small { (parts::name(who)) } },
            *figures,
        )
    });
    let controls = html! {
        (choice.hidden_fields())
        select name="order" aria-label="Order" {
            @for (value, label, _) in ORDERS { option value=(value) selected[value == order] { (label) } }
        }
    };
    html! {
        section.panel #subscribers {
            .spread {
                h2 { "Top subscribers (" (format::number(page.total as u64)) ")" }
                (search.form(request, "Person or subscription", controls))
            }
            @if page.items.is_empty() { p.muted { "Nothing matches." } }
            @else { (charts::figures_table("Subscription", &rows.collect::<Vec<_>>())) }
            (page.links(request, "subscription"))
        }
    }
}

/// One subscription's month, under one owner.
pub(super) async fn subscription(request: PageRequest) -> PageResult {
    let (choice, name) = (Choice::of(&request)?, request.query("name"));
    let name = name.split_once('/').map(|(namespace, name)| Name::new(namespace, name));
    let name = name.ok_or(PageError::NotFound)?;
    let label = Label {
        subscription: Some(name.clone()),
        owner: request.query("owner").into(),
        ..Label::default()
    };
    let read = async |by| {
        let owner = label.owner.clone();
        let query = choice.query(&[by]).of_subscription(&name).only(move |own| own.owner == owner);
        choice.meter.report(query).await?.all().await
    };
    let by_api = read(Dimension::Api).await?;
    // Without calls to this Product, its approvers have no business with the subscription's names.
    if by_api.is_empty() {
        return Err(PageError::NotFound);
    }
    let days: Option<BTreeMap<_, _>> = match read(Dimension::Day).await {
        Err(UsageError::DaysGone(_)) => None,
        rows => Some(rows?.into_iter().filter_map(|row| Some((row.day?, row.figures))).collect()),
    };
    let directory = request.portal.directory.read();
    let [title, who] = names(&directory, &label);
    let content = html! {
        p.crumbs { a href=(choice.link("/usage", &[])) { "Usage of " (parts::name(choice.product.title())) } }
        h1 dir="auto" { (title) }
        dl.details {
            @if !who.is_empty() { div { dt { "Subscriber" } dd { bdi { (who) } } } }
            div { dt { "Month" } dd { (month_title(choice.month)) } }
            div { dt { "ID" } dd { code { (name) } } }
        }
        section.panel #apis { h2 { "By API" } (charts::figures_table("API", &charts::by_api(&directory, by_api))) }
        @if let Some(days) = &days { (month::charts(choice.month, days)) }
        @else { p.muted { "A subscription's single days are kept for " (DAYS_KEPT) " days, so this month has no charts." } }
    };
    Ok(Page::new(title, content))
}
