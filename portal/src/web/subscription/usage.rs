//! A subscription's calls by day, and what is left of its quotas.

use futures::future::join_all;
use jiff::Timestamp;
use keygate_gateway::portal::{Day, Declarer, History, Meter, QuotaUse};
use keygate_snapshot::Scope;
use keygate_snapshot::current::Inbound;
use maud::{Markup, html};

use crate::directory::Summary;
use crate::web::visit::Visit;
use crate::web::words;

const DAYS: i64 = 30;
const MOST_QUOTAS: usize = 12;
/// The chart's, in its own units.
const HEIGHT: u64 = 100;

pub(super) enum Usage {
    NotKept,
    Away,
    Known(History, Vec<Allowance>),
}

pub(super) struct Allowance {
    words: String,
    calls: u64,
    state: QuotaUse,
}

pub(super) async fn read(visit: &Visit, summary: &Summary) -> Usage {
    let Some(meter) = &visit.portal.meter else { return Usage::NotKept };
    let Some(history) = meter.history(&summary.name).await else { return Usage::Away };
    let quotas =
        if summary.has_keys() { allowances(visit, meter, summary).await } else { Vec::new() };
    Usage::Known(history, quotas)
}

async fn allowances(visit: &Visit, meter: &Meter, summary: &Summary) -> Vec<Allowance> {
    let (portal, global) = (&visit.portal, visit.portal.global_policies.load_full());
    let (product, apis) = {
        let catalogue = &portal.directory.read().catalogue;
        let product = catalogue.products.get(&summary.product).cloned();
        let apis = product.iter().flat_map(|product| &product.apis);
        let apis: Vec<_> = apis.filter_map(|api| catalogue.apis.get(api).cloned()).collect();
        (product, apis)
    };
    let mut scopes = vec![(Declarer::Global, String::new(), &*global)];
    scopes.extend(
        product.iter().map(|p| (Declarer::Product(&p.name), String::new(), &p.spec.policies)),
    );
    for api in &apis {
        scopes.push((Declarer::Api(&api.name), format!("{}: ", api.title()), &api.spec.policies));
        for operation in api.spec.operations.iter().filter(|o| !o.policies.inbound.is_empty()) {
            let label = format!("{}, {}: ", api.title(), operation.name);
            scopes.push((
                Declarer::Operation(&api.name, &operation.name),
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
    let mut reading = Vec::new();
    for (declarer, label, policies) in &scopes {
        for policy in &policies.inbound {
            if let (Inbound::Quota(quota), true) = (&policy.policy, reading.len() < MOST_QUOTAS) {
                reading.push(async move {
                    let state = meter.quota(*declarer, quota, &summary.name, tenant).await?;
                    Some(Allowance {
                        words: format!("{label}{}", words::limit(policy)?),
                        calls: quota.calls.get(),
                        state,
                    })
                });
            }
        }
    }
    join_all(reading).await.into_iter().flatten().collect()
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
        let Self::Known(_, allowances) = self else { return None };
        let spent: Vec<_> = allowances.iter().filter(|a| a.state.used >= a.calls).collect();
        (!spent.is_empty()).then(|| {
            html! {
                @for Allowance { words: limit, state, .. } in spent {
                    p.note.bad role="status" {
                        strong { "A quota is used up: " }
                        (limit) ". Calls that count against it are refused"
                        @if let Some(wait) = state.renews_in {
                            " until it renews in " (words::roughly(wait))
                            @if let Ok(time) = Timestamp::now().checked_add(wait) {
                                ", on " (words::moment(time))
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
                    Self::NotKept => p.muted {
                        "Usage is not recorded, since this portal has no Redis to keep it in."
                    },
                    Self::Away => p.note.waiting {
                        "Usage cannot be read right now. Try again in a moment."
                    },
                    Self::Known(history, allowances) => {
                        (chart(history))
                        @for allowance in allowances { (quota(allowance)) }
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
    let sum =
        |of: fn(&Day) -> u64| days.iter().map(|(_, day)| of(day)).fold(0, u64::saturating_add);
    let (calls, refusals) = (sum(|day| day.calls), sum(|day| day.refusals));
    let most =
        days.iter().map(|(_, day)| day.calls.saturating_add(day.refusals)).max().unwrap_or(0);
    let height = |amount: u64| amount.saturating_mul(HEIGHT - 1).div_ceil(most.max(1));
    let both = |calls, refusals| {
        format!(
            "{} and {}",
            words::count(calls, "accepted call"),
            words::count(refusals, "refused call")
        )
    };
    html! {
        p.totals {
            span.calls {
                strong { (words::number(calls)) }
                (if calls == 1 { " accepted call" } else { " accepted calls" })
            }
            " "
            span.refusals {
                strong { (words::number(refusals)) }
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
        @if most == 0 {
            p.muted { "No calls yet. A new call can take up to a minute to show here." }
        } @else {
            p.axis { span { "Busiest day: " (words::count(most, "call")) } }
            svg.chart viewBox={ "0 0 300 " (HEIGHT) } preserveAspectRatio="none" role="img"
                aria-label={ "A bar for each day, with " (both(calls, refusals)) " in all" } {
                @for (at, (date, day)) in days.iter().enumerate().filter(|(_, (_, day))| *day != Day::default()) {
                    @let (lower, upper) = (height(day.calls), height(day.refusals));
                    g {
                        title { (date) ": " (both(day.calls, day.refusals)) }
                        rect.calls x=(at * 10 + 1) width="8" y=(HEIGHT.saturating_sub(lower))
                            height=(lower) {}
                        rect.refusals x=(at * 10 + 1) width="8"
                            y=(HEIGHT.saturating_sub(lower + upper)) height=(upper) {}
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
                                td { (words::number(day.calls)) }
                                td { (words::number(day.refusals)) }
                            }
                        }
                    }
                }
            }
        }
    }
}

fn quota(Allowance { words: limit, calls, state }: &Allowance) -> Markup {
    let left = calls.saturating_sub(state.used);
    html! {
        .quota {
            p.spread {
                strong { (words::number(left)) " of " (words::count(*calls, "call")) " left" }
                @if let Some(wait) = state.renews_in {
                    span.muted { "Renews in " (words::roughly(wait)) }
                }
            }
            progress value=(left) max=(calls) aria-label="Calls left" {}
            p.muted { (limit) }
        }
    }
}
