//! Formats numbers, times, limits and states for the pages.

use std::borrow::Cow;
use std::time::Duration;

use jiff::Timestamp;
use keygate_snapshot::Period;
use keygate_snapshot::current::{CountBy, Inbound, Item, Policies};

use crate::directory::DisplayState;
use crate::visitor::Visitor;

const UNITS: [(&str, u64); 4] = [("day", 86_400), ("hour", 3_600), ("minute", 60), ("second", 1)];

pub(super) fn truncate(text: &str, bytes: usize) -> Cow<'_, str> {
    match text.len() <= bytes {
        true => text.into(),
        false => format!("{}…", text[..text.floor_char_boundary(bytes)].trim_end()).into(),
    }
}

pub(super) fn number(amount: u64) -> String {
    match amount {
        ..1000 => amount.to_string(),
        _ => format!("{},{:03}", number(amount / 1000), amount % 1000),
    }
}

pub(super) fn count(amount: u64, noun: &str) -> String {
    format!("{} {noun}{}", number(amount), if amount == 1 { "" } else { "s" })
}

pub(super) fn date(time: Timestamp) -> String {
    time.strftime("%-d %b %Y").to_string()
}

pub(super) fn date_time(time: Timestamp) -> String {
    time.strftime("%-d %b %Y, %H:%M UTC").to_string()
}

/// A duration, rounded to the largest unit that fits.
pub(super) fn rounded_duration(duration: Duration) -> String {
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

/// Such as `100 calls a day for each subscription`. `None` if the policy is not a rate limit or a
/// quota.
pub(super) fn limit(item: &Item<Inbound>) -> Option<String> {
    let (calls, period, by, key) = match &item.policy {
        Inbound::RateLimit(limit) => {
            (limit.calls, Some(limit.renewal_period), limit.by, &limit.key)
        }
        Inbound::Quota(quota) => (quota.calls, quota.renewal_period, quota.by, &quota.key),
        _ => return None,
    };
    let counted_by = match by {
        _ if key.is_some() => "for each caller, as the publisher tells them apart",
        CountBy::Owner => "shared by all of an owner's subscriptions",
        CountBy::ClientIp => "from each IP address",
        _ => "for each subscription",
    };
    let condition = if item.when.is_some() { " (for some calls only)" } else { "" };
    Some(format!("{} {}, {counted_by}{condition}", count(calls.get(), "call"), every(period)))
}

pub(super) fn limits(policies: &Policies) -> impl Iterator<Item = String> {
    policies.inbound.iter().filter_map(limit)
}

pub(super) fn owner(owner: &str, visitor: &Visitor) -> String {
    match owner.strip_prefix("group:") {
        Some(group) => format!("Group {group}"),
        None if visitor.owns(owner) => "You".into(),
        None => owner.strip_prefix("email:").unwrap_or(owner).into(),
    }
}

/// A state's label, the CSS class of its colour, and what the state means for the subscriber.
pub(super) fn state_text(state: DisplayState) -> (&'static str, &'static str, &'static str) {
    match state {
        DisplayState::Preparing => {
            ("Preparing", "waiting", "It is being set up, which takes a moment.")
        }
        DisplayState::AwaitingApproval => (
            "Awaiting approval",
            "waiting",
            "The publisher, who offers this product, has yet to decide on your request. \
            The portal sends no email, so come back to this page: the decision will be here, \
            with your keys if it is approved.",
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
