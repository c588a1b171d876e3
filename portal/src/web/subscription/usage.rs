//! A subscription's calls by day, and what is left of its quotas.

use jiff::Timestamp;
use keygate_counters::{Day, History, SpentQuota};
use maud::{Markup, html};

use crate::directory::SubscriptionSummary;
use crate::format;
use crate::limits::QuotaUsage;
use crate::web::request::PageRequest;

const DAYS: i64 = 30;
/// The chart's height, in SVG units.
const CHART_HEIGHT: u64 = 100;

pub(super) enum Usage {
    NotRecorded,
    Unavailable,
    Known(History, Vec<QuotaUsage>),
}

pub(super) async fn read(request: &PageRequest, summary: &SubscriptionSummary) -> Usage {
    let portal = &request.portal;
    let Some(meter) = &portal.meter else { return Usage::NotRecorded };
    let Some(history) = meter.history(&summary.name).await else { return Usage::Unavailable };
    if !summary.has_keys() {
        return Usage::Known(history, Vec::new());
    }
    let sources = portal.limit_sources(&portal.directory.read(), &summary.product);
    let quotas = sources.read_quotas(meter, summary).await;
    quotas.map_or(Usage::Unavailable, |quotas| Usage::Known(history, quotas))
}

impl Usage {
    pub(super) fn history(&self) -> Option<&History> {
        if let Self::Known(history, _) = self { Some(history) } else { None }
    }

    pub(super) fn has_calls(&self) -> bool {
        matches!(self, Self::Known(history, _) if history.days.values().any(|day| *day != Day::default()))
    }

    /// A note for each quota that has no call left. `None` if there is no such quota.
    pub(super) fn used_up(&self) -> Option<Markup> {
        let Self::Known(history, quotas) = self else { return None };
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
                    Self::Known(history, quotas) => {
                        (chart(history))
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
    let sum = |count_of: fn(&Day) -> u64| {
        days.iter().map(|(_, day)| count_of(day)).fold(0, u64::saturating_add)
    };
    let (calls, refusals) = (sum(|day| day.calls), sum(|day| day.refusals));
    let busiest =
        days.iter().map(|(_, day)| day.calls.saturating_add(day.refusals)).max().unwrap_or(0);
    let height = |amount: u64| amount.saturating_mul(CHART_HEIGHT - 1).div_ceil(busiest.max(1));
    let restart = history.since.filter(|since| since / 86_400_000 > today - DAYS);
    let restart = restart.and_then(|since| Timestamp::from_millisecond(since).ok());
    let both = |calls, refusals| {
        format!(
            "{} and {}",
            format::count(calls, "accepted call"),
            format::count(refusals, "refused call")
        )
    };
    html! {
        p.totals {
            span.calls {
                strong { (format::number(calls)) }
                (if calls == 1 { " accepted call" } else { " accepted calls" })
            }
            " "
            span.refusals {
                strong { (format::number(refusals)) }
                (if refusals == 1 { " refused call" } else { " refused calls" })
            }
            " "
            span.muted {
                @if let Some(time) = restart { "counted since the last start, " (format::date_time(time)) }
                @else { "in the last 30 days" }
            }
        }
        @if refusals > 0 {
            p.muted {
                "A call is refused when, for example, it is over a limit or the subscription is \
                 not active."
            }
        }
        @if busiest == 0 {
            p.muted { "A new call can take up to a minute to show here." }
        } @else {
            p.axis { span { "Busiest day: " (format::count(busiest, "call")) } }
            svg.chart viewBox={ "0 0 300 " (CHART_HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label={ "A bar for each day, with " (both(calls, refusals)) " in all" } {
                @for (index, (date, day)) in days.iter().enumerate().filter(|(_, (_, day))| *day != Day::default()) {
                    @let (lower, upper) = (height(day.calls), height(day.refusals));
                    g {
                        title { (date) ": " (both(day.calls, day.refusals)) }
                        rect.calls x=(index * 10 + 1) width="8" y=(CHART_HEIGHT.saturating_sub(lower))
                            height=(lower) {}
                        rect.refusals x=(index * 10 + 1) width="8"
                            y=(CHART_HEIGHT.saturating_sub(lower + upper)) height=(upper) {}
                    }
                }
            }
            p.axis { span { (days[0].0) } span { (days[days.len() / 2].0) } span { "Today" } }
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
