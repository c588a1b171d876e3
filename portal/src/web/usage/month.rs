//! A month's charts of calls, errors and tokens.

use std::collections::BTreeMap;

use jiff::civil::Date;
use keygate_counters::usage::{DateRange, Figures};
use maud::{Markup, html};

use crate::format;
use crate::web::charts::{self, Chart, Series};

pub(super) fn charts(month: DateRange, days: &BTreeMap<Date, Figures>) -> Markup {
    let title = |day: Date| day.strftime("%-d %b").to_string();
    let series = |class, noun, figure: fn(&Figures) -> u64| Series {
        class,
        noun,
        values: month.days().map(|day| days.get(&day).map_or(0, figure)).collect(),
    };
    let chart = |unit, series| Chart {
        days: month.days().map(title).collect(),
        series,
        unit,
        ends_today: false,
    };
    let calls = chart(
        "call",
        vec![
            series("calls", "accepted call", Figures::admitted),
            series("refusals", "refused call", |own| own.refused),
        ],
    );
    let errors = chart(
        "error",
        vec![
            series("mistakes", "4xx response", |own| own.client_errors),
            series("failures", "5xx response", |own| own.failed),
        ],
    );
    let tokens = chart(
        "token",
        vec![
            series("calls", "input token", |own| own.input_tokens),
            series("replies", "output token", |own| own.output_tokens),
        ],
    );
    let sum: Figures = days.values().copied().sum();
    let by_day: Vec<_> = days.iter().rev().map(|(day, figures)| (title(*day), *figures)).collect();
    html! {
        section.panel #calls {
            h2 { "Calls" }
            (calls.totals(html! { (format::size(sum.bytes())) " of data" }))
            (calls.bars())
            details { summary { "As a table" } (charts::figures_table("Day (UTC)", &by_day)) }
        }
        section.panel #errors {
            h2 { "Errors" }
            (errors.totals(html! { "among the accepted calls" }))
            @if !errors.is_empty() { (errors.bars()) }
        }
        @if !tokens.is_empty() {
            section.panel #tokens {
                h2 { "Tokens" }
                (tokens.totals(html! {
                    @if sum.estimated_tokens > 0 { (format::number(sum.estimated_tokens)) " of them estimated" }
                }))
                (tokens.bars())
            }
        }
    }
}
