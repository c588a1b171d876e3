//! A subscription's calls by day, and what is left of its quotas.

use jiff::Timestamp;
use keygate_counters::usage::Figures;
use keygate_counters::{Day, History, SpentQuota};
use maud::{Markup, html};

use crate::directory::SubscriptionSummary;
use crate::format;
use crate::limits::QuotaUsage;
use crate::web::charts::{self, Chart, Series};
use crate::web::request::PageRequest;

const DAYS: i64 = 30;

pub(super) enum Usage {
    NotRecorded,
    Unavailable,
    /// With the sums for each Api, under its title.
    Known(History, Vec<QuotaUsage>, Vec<(String, Figures)>),
}

pub(super) async fn read(request: &PageRequest, summary: &SubscriptionSummary) -> Usage {
    let portal = &request.portal;
    let Some(meter) = &portal.meter else { return Usage::NotRecorded };
    let Some((history, rows)) = meter.history_of_owner(&summary.name, &summary.owner).await else {
        return Usage::Unavailable;
    };
    let by_api = charts::by_api(&portal.directory.read(), rows);
    if !summary.has_keys() {
        return Usage::Known(history, Vec::new(), by_api);
    }
    let sources = portal.limit_sources(&portal.directory.read(), &summary.product);
    let quotas = sources.read_quotas(meter, summary).await;
    quotas.map_or(Usage::Unavailable, |quotas| Usage::Known(history, quotas, by_api))
}

impl Usage {
    pub(super) fn history(&self) -> Option<&History> {
        if let Self::Known(history, ..) = self { Some(history) } else { None }
    }

    pub(super) fn has_calls(&self) -> bool {
        matches!(self, Self::Known(history, ..) if history.days.values().any(|day| *day != Day::default()))
    }

    /// A note for each quota that has no call left. `None` if there is no such quota.
    pub(super) fn used_up(&self) -> Option<Markup> {
        let Self::Known(history, quotas, _) = self else { return None };
        let now = Timestamp::now();
        let notes = html! {
            @for QuotaUsage { description, allowance, state, .. } in quotas {
                @if let Some(state) = state.as_ref().filter(|state| state.used >= *allowance) {
                    p.note.bad role="status" {
                        strong { "A quota is used up: " }
                        (description) ". Calls that count against it are refused"
                        (until(state.renews_in.and_then(|wait| now.checked_add(wait).ok()), now))
                    }
                }
            }
            @if let Some(spent) = history.spent_quota { (spent_by_caller(spent, quotas, now)) }
        };
        Some(notes).filter(|notes| !notes.0.is_empty())
    }

    pub(super) fn section(&self) -> Markup {
        html! {
            section.panel #usage {
                h2 { "Usage" }
                @match self {
                    Self::NotRecorded => p.muted {
                        "Usage is not recorded, since this portal has no Redis to keep it in."
                    },
                    Self::Unavailable => p.note.waiting {
                        "Usage cannot be read right now. Try again in a moment."
                    },
                    Self::Known(history, quotas, by_api) => {
                        (chart(history))
                        @if !by_api.is_empty() { h3 { "By API" } (charts::figures_table("API", by_api)) }
                        @for usage in quotas { (quota(usage)) }
                    }
                }
            }
        }
    }
}

/// The end of a sentence that says for how long calls are refused.
fn until(renewal: Option<Timestamp>, now: Timestamp) -> String {
    renewal.map_or(", and it does not renew.".into(), |time| {
        let wait = format::rounded_duration(time.duration_since(now).unsigned_abs());
        format!(" until it renews in {wait}, on {}.", format::date_time(time))
    })
}

/// A note that a quota by address or by key has refused a call, unless it has renewed or is gone.
fn spent_by_caller(spent: SpentQuota, quotas: &[QuotaUsage], now: Timestamp) -> Markup {
    let time = |milliseconds| Timestamp::from_millisecond(milliseconds).unwrap_or_default();
    let renewal = spent.renews_at.map(time);
    let by_caller = quotas.iter().filter(|quota| quota.state.is_none());
    let descriptions: Vec<_> = by_caller.map(|quota| quota.description.as_str()).collect();
    html! {
        @if !descriptions.is_empty() && renewal.is_none_or(|renewal| renewal > now) {
            p.note.bad role="status" {
                strong { "A quota is used up for one of your callers: " }
                (descriptions.join("; or ")) ". It refused a call on " (format::date_time(time(spent.time)))
                ", and refuses that caller" (until(renewal, now))
            }
        }
    }
}

fn chart(history: &History) -> Markup {
    let today = Timestamp::now().as_second() / 86_400;
    let day = |number: i64| {
        let date = Timestamp::from_second(number * 86_400)
            .unwrap_or_default()
            .strftime("%-d %b")
            .to_string();
        (date, history.days.get(&number).copied().unwrap_or_default())
    };
    let days: Vec<(String, Day)> = (today - DAYS + 1..=today).map(day).collect();
    let series = |class, noun, count_of: fn(&Day) -> u64| Series {
        class,
        noun,
        values: days.iter().map(|(_, day)| count_of(day)).collect(),
    };
    let chart = Chart {
        days: days.iter().map(|(date, _)| date.clone()).collect(),
        series: vec![
            series("calls", "accepted call", |day| day.calls),
            series("refusals", "refused call", |day| day.refusals),
        ],
        unit: "call",
        ends_today: true,
    };
    let restart = history.since.filter(|since| since / 86_400_000 > today - DAYS);
    let restart = restart.and_then(|since| Timestamp::from_millisecond(since).ok());
    let period = html! {
        @if let Some(time) = restart { "counted since the last start, " (format::date_time(time)) }
        @else { "in the last 30 days" }
    };
    html! {
        (chart.totals(period))
        @if days.iter().any(|(_, day)| day.refusals > 0) {
            p.muted {
                "A call is refused when, for example, it is over a limit or the subscription is \
                 not active."
            }
        }
        @if chart.is_empty() {
            p.muted { "A new call can take up to a minute to show here." }
        } @else {
            (chart.bars())
            details {
                summary { "As a table" }
                table {
                    thead { tr { th { "Day (UTC)" } th { "Accepted" } th { "Refused" } } }
                    tbody {
                        @for (date, day) in days.iter().rev().filter(|(_, day)| *day != Day::default()) {
                            tr {
                                td { (date) }
                                td { (format::number(day.calls)) }
                                td { (format::number(day.refusals)) }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn quota(
    QuotaUsage { description: limit, allowance, allowance_text, unit, state, .. }: &QuotaUsage,
) -> Markup {
    let Some(state) = state else {
        return html! {
            .quota { p { (limit) } p.muted { "What is left differs for each caller. The header X-Quota-Remaining" (["", "-Bytes", "-Tokens"][*unit as usize]) " tells them." } }
        };
    };
    let left = allowance.saturating_sub(state.used);
    html! {
        .quota {
            p.spread {
                strong { (format::number(left)) " of " (allowance_text) " left" }
                @if let Some(wait) = state.renews_in {
                    span.muted { "Renews in " (format::rounded_duration(wait)) }
                }
            }
            progress value=(left) max=(allowance) aria-label="What is left" {}
            p.muted { (limit) }
        }
    }
}
