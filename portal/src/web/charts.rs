//! Usage as bars by day, and as tables of figures.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use keygate_counters::usage::{Figures, Row};
use maud::{Markup, Render, html};

use crate::directory::Directory;
use crate::format;
use crate::text::short_name;

/// In SVG units.
const HEIGHT: u64 = 100;
const DAY_WIDTH: usize = 10;

pub(super) struct Series {
    /// Gives its colour.
    pub class: &'static str,
    /// What one of it is called.
    pub noun: &'static str,
    /// One for each day.
    pub values: Vec<u64>,
}

/// Series that are stacked, with the first at the bottom.
pub(super) struct Chart {
    pub days: Vec<String>,
    pub series: Vec<Series>,
    pub unit: &'static str,
    pub ends_today: bool,
}

fn sum(values: impl IntoIterator<Item = u64>) -> u64 {
    values.into_iter().fold(0, u64::saturating_add)
}

impl Series {
    fn total(&self) -> u64 {
        sum(self.values.iter().copied())
    }
}

impl Chart {
    fn of_day(&self, day: usize) -> u64 {
        sum(self.series.iter().map(|series| series.values[day]))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.series.iter().all(|series| series.total() == 0)
    }

    fn in_words(&self, amount: impl Fn(&Series) -> u64) -> String {
        Vec::from_iter(self.series.iter().map(|own| format::count(amount(own), own.noun)))
            .join(" and ")
    }

    /// Each series' sum, which is also the legend. `period` says of when.
    pub(super) fn totals(&self, period: Markup) -> Markup {
        html! {
            p.totals {
                @for series in &self.series {
                    span.(series.class) {
                        strong { (format::number(series.total())) }
                        " " (series.noun) @if series.total() != 1 { "s" }
                    }
                    " "
                }
                span.muted { (period) }
            }
        }
    }

    pub(super) fn bars(&self) -> Markup {
        let days = &self.days;
        let busiest = (0..days.len()).map(|day| self.of_day(day)).max().unwrap_or(0);
        // The smallest amount still shows, and each series may round up.
        let room = u128::from(HEIGHT) + 1 - self.series.len() as u128;
        let height =
            |amount: u64| (u128::from(amount) * room).div_ceil(busiest.max(1).into()) as u64;
        html! {
            p.axis { span { "Busiest day: " (format::count(busiest, self.unit)) } }
            svg.chart viewBox={ "0 0 " (days.len() * DAY_WIDTH) " " (HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label={ "A bar for each day, with " (self.in_words(Series::total)) " in all" } {
                @for (day, date) in days.iter().enumerate().filter(|(day, _)| self.of_day(*day) > 0) {
                    g {
                        title { (date) ": " (self.in_words(|series| series.values[day])) }
                        @for (index, series) in self.series.iter().enumerate() {
                            @let top = sum(self.series[..=index].iter().map(|own| height(own.values[day])));
                            rect.(series.class) x=(day * DAY_WIDTH + 1) width=(DAY_WIDTH - 2)
                                y=(HEIGHT.saturating_sub(top)) height=(height(series.values[day])) {}
                        }
                    }
                }
            }
            @if let [first, .., last] = &days[..] {
                p.axis { span { (first) } span { (days[days.len() / 2]) } span { (if self.ends_today { "Today" } else { last }) } }
            }
        }
    }
}

/// The sums for each Api, under its title, with the busiest first.
pub(super) fn by_api(directory: &Directory, rows: Vec<Row>) -> Vec<(String, Figures)> {
    let mut sums = BTreeMap::<_, Figures>::new();
    rows.into_iter().for_each(|row| *sums.entry(row.label.api).or_default() += row.figures);
    let titled = sums.into_iter().map(|(api, figures)| {
        let title = api.as_ref().map_or("APIs outside the subscription", |name| {
            directory.catalogue.apis.get(name).map_or(name.name(), |api| api.title())
        });
        (short_name(title).to_string(), figures)
    });
    let mut titled: Vec<_> = titled.collect();
    titled.sort_by_key(|(_, figures)| Reverse(figures.calls()));
    titled
}

/// A row for each of `rows`, whose first column is called `heading`.
pub(super) fn figures_table(heading: &str, rows: &[(impl Render, Figures)]) -> Markup {
    let has_tokens = rows.iter().any(|(_, figures)| figures.total_tokens > 0);
    html! {
        .scroll role="region" aria-label={ "Usage by " (heading) } tabindex="0" {
            table.figures {
                thead {
                    tr {
                        @for name in [heading, "Calls", "Succeeded", "4xx", "5xx", "Refused", "Data"] { th { (name) } }
                        @if has_tokens { th { "Tokens" } }
                    }
                }
                tbody {
                    @for (name, own) in rows {
                        tr {
                            td dir="auto" { (name) }
                            @for calls in [own.calls(), own.succeeded, own.client_errors, own.failed, own.refused] {
                                td { (format::number(calls)) }
                            }
                            td title=(format::count(own.bytes(), "byte")) { (format::size(own.bytes())) }
                            @if has_tokens { td { (format::number(own.total_tokens)) } }
                        }
                    }
                }
            }
        }
    }
}
