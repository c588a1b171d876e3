//! Formats numbers, times, limits and states for pages and emails.

use std::time::Duration;

use jiff::Timestamp;
use keygate_policy::{Limit, Renewal};
use keygate_snapshot::Period;
use keygate_snapshot::current::{CountBy, Inbound, Item};

use crate::directory::DisplayState;
use crate::visitor::Visitor;

const UNITS: [(&str, u64); 4] = [("day", 86_400), ("hour", 3_600), ("minute", 60), ("second", 1)];

pub(crate) fn number(amount: u64) -> String {
    match amount {
        ..1000 => amount.to_string(),
        _ => format!("{},{:03}", number(amount / 1000), amount % 1000),
    }
}

pub(crate) fn count(amount: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(amount), if amount == 1 { "" } else { "s" })
}

/// Such as `512 bytes` or `2.9 MiB`.
pub(crate) fn size(bytes: u64) -> String {
    let in_unit = |unit: &str, size: u64| format!("{:.1} {unit}", bytes as f64 / size as f64);
    match bytes {
        ..1024 => count(bytes, "byte"),
        1024..0x10_0000 => in_unit("KiB", 1 << 10).replace(".0", ""),
        _ => in_unit("MiB", 1 << 20).replace(".0", ""),
    }
}

pub(crate) fn date(time: Timestamp) -> String {
    time.strftime("%-d %b %Y").to_string()
}

pub(crate) fn date_time(time: Timestamp) -> String {
    time.strftime("%-d %b %Y, %H:%M UTC").to_string()
}

/// A duration, rounded to the largest unit that fits.
pub(crate) fn rounded_duration(duration: Duration) -> String {
    let seconds = duration.as_secs().max(1);
    let (unit, size) = UNITS.into_iter().find(|(_, size)| seconds >= *size).unwrap_or(UNITS[3]);
    count((seconds + size / 2) / size, unit)
}

/// Such as `a minute` or `every 30 days`.
fn every(period: Option<Period>) -> String {
    let Some(duration) = period.map(Period::duration) else { return "in all".into() };
    let whole = UNITS
        .into_iter()
        .find(|(_, size)| duration.as_millis().is_multiple_of(u128::from(*size) * 1000));
    match whole.map(|(unit, size)| (unit, duration.as_secs() / size)) {
        Some(("hour", 1)) => "an hour".into(),
        Some((unit, 1)) => format!("a {unit}"),
        Some((unit, amount)) => format!("every {}", count(amount, unit)),
        None => format!("every {} seconds", duration.as_secs_f64()),
    }
}

/// An amount of a limit's allowance. With a `cost`, one call may take more than one, or none.
pub(crate) fn allowance(amount: u64, limit: &Limit) -> String {
    count(amount, if limit.cost.is_some() { "unit" } else { limit.unit.noun() })
}

/// Such as `100 calls a day for each subscription`. `None` if the policy is no limit.
pub(crate) fn limit(item: &Item<Inbound>) -> Option<String> {
    let counted_by = |by, key: &Option<String>| match by {
        _ if key.is_some() => "for each caller, as the publisher tells them apart",
        CountBy::Owner => "shared by all of an owner's subscriptions",
        CountBy::ClientIp => "from each IP address",
        _ => "for each subscription",
    };
    let condition = if item.when.is_some() { " (for some calls only)" } else { "" };
    if let Inbound::ConcurrencyLimit(own) = &item.policy {
        let calls = count(own.calls.get().into(), "call");
        return Some(format!(
            "{calls} at once on each gateway, {}{condition}",
            counted_by(own.by, &own.key)
        ));
    }
    let limit = item.policy.limit()?;
    let period = match limit.renewal {
        Renewal::Never => every(None),
        Renewal::Every(period) | Renewal::Sliding(period) => every(Some(period)),
        Renewal::Calendar(calendar) => {
            format!("each calendar {} (UTC)", format!("{calendar:?}").to_lowercase())
        }
    };
    let cost =
        if limit.cost.is_some() { ", at what the publisher charges for each call" } else { "" };
    Some(format!(
        "{} {period}, {}{cost}{condition}",
        allowance(limit.allowance, &limit),
        counted_by(limit.by, &limit.key)
    ))
}

pub(crate) fn owner(owner: &str, visitor: &Visitor) -> String {
    match owner.strip_prefix("group:") {
        Some(group) => format!("Group {group}"),
        None if visitor.owns(owner) => "You".into(),
        None => owner.strip_prefix("email:").unwrap_or(owner).into(),
    }
}

/// A state's label, the CSS class of its colour, and what the state means for the subscriber.
pub(crate) fn state_text(state: DisplayState) -> (&'static str, &'static str, &'static str) {
    match state {
        DisplayState::Preparing => {
            ("Preparing", "waiting", "It is being set up, which takes a moment.")
        }
        DisplayState::AwaitingApproval => (
            "Awaiting approval",
            "waiting",
            "The publisher, who offers this product, has yet to decide on your request.",
        ),
        DisplayState::Active => ("Active", "good", "Its keys are ready to use."),
        DisplayState::Suspended => {
            ("Suspended", "bad", "It has been suspended. Its keys are refused until it is resumed.")
        }
        DisplayState::Rejected => {
            ("Rejected", "bad", "The publisher has rejected it, so it gives no access.")
        }
        DisplayState::Cancelled => {
            ("Cancelled", "ended", "It was cancelled, so it gives no access.")
        }
        DisplayState::Expired => ("Expired", "ended", "It has expired, so its keys are refused."),
        DisplayState::OverLimit => (
            "Over the limit",
            "waiting",
            "Its owner has as many subscriptions as this product allows. It starts once another is cancelled.",
        ),
        DisplayState::Unavailable => (
            "Unavailable",
            "bad",
            "Its product is no longer offered here, or its keys cannot be issued. Ask the publisher.",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_reads_as_people_say_it() {
        for (period, expected) in [
            ("60s", "a minute"),
            ("1h", "an hour"),
            ("90s", "every 90 seconds"),
            ("720h", "every 30 days"),
            ("1.5s", "every 1.5 seconds"),
        ] {
            assert_eq!(every(period.parse().ok()), expected);
        }
        assert_eq!(count(1_002_000, "call"), "1,002,000 calls");
    }
}
