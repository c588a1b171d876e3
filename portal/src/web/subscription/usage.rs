//! A subscription's calls by day, and what is left of its quotas.

use futures::future::join_all;
use jiff::Timestamp;
use keygate_counters::{Day, History, Meter, QuotaUse};
use keygate_policy::PolicyScope;
use keygate_snapshot::Scope;
use keygate_snapshot::current::Inbound;
use maud::{Markup, html};

use crate::directory::SubscriptionSummary;
use crate::web::format;
use crate::web::request::PageRequest;

const DAYS: i64 = 30;
const MAX_QUOTAS: usize = 12;
/// The chart's height, in SVG units.
const CHART_HEIGHT: u64 = 100;

pub(super) enum Usage {
    NotRecorded,
    Unavailable,
    Known(History, Vec<QuotaUsage>),
}

pub(super) struct QuotaUsage {
    description: String,
    calls: u64,
    state: QuotaUse,
}

pub(super) async fn read(request: &PageRequest, summary: &SubscriptionSummary) -> Usage {
    let Some(meter) = &request.portal.meter else { return Usage::NotRecorded };
    let Some(history) = meter.history(&summary.name).await else { return Usage::Unavailable };
    let quotas =
        if summary.has_keys() { read_quotas(request, meter, summary).await } else { Vec::new() };
    Usage::Known(history, quotas)
}

async fn read_quotas(
    request: &PageRequest,
    meter: &Meter,
    summary: &SubscriptionSummary,
) -> Vec<QuotaUsage> {
    let (portal, global) = (&request.portal, request.portal.global_policies.load_full());
    let (product, apis) = {
        let catalogue = &portal.directory.read().catalogue;
        let product = catalogue.products.get(&summary.product).cloned();
        let apis = product.iter().flat_map(|product| &product.apis);
        let apis: Vec<_> = apis.filter_map(|api| catalogue.apis.get(api).cloned()).collect();
        (product, apis)
    };
    let mut scopes = vec![(PolicyScope::Global, String::new(), &*global)];
    scopes.extend(
        product.iter().map(|p| (PolicyScope::Product(&p.name), String::new(), &p.spec.policies)),
    );
    for api in &apis {
        scopes.push((
            PolicyScope::Api(&api.name),
            format!("{}: ", api.title()),
            &api.spec.policies,
        ));
        for operation in api.spec.operations.iter().filter(|o| !o.policies.inbound.is_empty()) {
            let label = format!("{}, {}: ", api.title(), operation.name);
            scopes.push((
                PolicyScope::Operation(&api.name, &operation.name),
                label,
                &operation.policies,
            ));
        }
    }
    let tenant = &Scope::Product(summary.product.clone()).tenant(
        &summary.name,
        &summary.owner,
        Some(&portal.namespace),
    );
    let mut reads = Vec::new();
    for (declarer, label, policies) in &scopes {
        for policy in &policies.inbound {
            if let (Inbound::Quota(quota), true) = (&policy.policy, reads.len() < MAX_QUOTAS) {
                reads.push(async move {
                    let state = meter.quota(*declarer, quota, &summary.name, tenant).await?;
                    Some(QuotaUsage {
                        description: format!("{label}{}", format::limit(policy)?),
                        calls: quota.calls.get(),
                        state,
                    })
                });
            }
        }
    }
    join_all(reads).await.into_iter().flatten().collect()
}

impl Usage {
    pub(super) fn last_used(&self) -> Option<[i64; 2]> {
        if let Self::Known(history, _) = self { Some(history.last_used) } else { None }
    }

    pub(super) fn has_calls(&self) -> bool {
        matches!(self, Self::Known(history, _) if history.days.values().any(|day| *day != Day::default()))
    }

    /// A note for each quota that has no call left. `None` if there is no such quota.
    pub(super) fn used_up(&self) -> Option<Markup> {
        let Self::Known(_, quotas) = self else { return None };
        let exhausted: Vec<_> = quotas.iter().filter(|a| a.state.used >= a.calls).collect();
        (!exhausted.is_empty()).then(|| {
            html! {
                @for QuotaUsage { description: limit, state, .. } in exhausted {
                    p.note.bad role="status" {
                        strong { "A quota is used up: " }
                        (limit) ". Calls that count against it are refused"
                        @if let Some(wait) = state.renews_in {
                            " until it renews in " (format::rounded_duration(wait))
                            @if let Ok(time) = Timestamp::now().checked_add(wait) {
                                ", on " (format::date_time(time))
                            }
                            "."
                        } @else { ", and it does not renew." }
                    }
                }
            }
        })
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
            span.muted { "in the last 30 days" }
        }
        @if refusals > 0 {
            p.muted {
                "A call is refused when, for example, it is over a limit or the subscription is \
                 not active."
            }
        }
        @if busiest == 0 {
            p.muted { "No calls yet. A new call can take up to a minute to show here." }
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

fn quota(QuotaUsage { description: limit, calls, state }: &QuotaUsage) -> Markup {
    let left = calls.saturating_sub(state.used);
    html! {
        .quota {
            p.spread {
                strong { (format::number(left)) " of " (format::count(*calls, "call")) " left" }
                @if let Some(wait) = state.renews_in {
                    span.muted { "Renews in " (format::rounded_duration(wait)) }
                }
            }
            progress value=(left) max=(calls) aria-label="Calls left" {}
            p.muted { (limit) }
        }
    }
}
