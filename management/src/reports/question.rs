//! What a report's `$filter`, `interval` and `$orderby` ask for.

use jiff::civil::{Date, Time, time};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp, Unit};
use keygate_counters::usage::{DateRange, Figures};

use crate::error::{Error, Result};
use crate::filter::{Filter, Operator, Test};
use crate::time::read_time;

pub(super) const FIELDS: [&str; 5] =
    ["timestamp", "subscriptionId", "userId", "productId", "apiId"];
const LAST_SECOND: Time = time(23, 59, 59, 0);
/// A range that ends this close to now is meant to end now.
const ABOUT_NOW: SignedDuration = SignedDuration::from_mins(5);
const EXAMPLE: &str =
    "timestamp ge datetime'2026-11-01T00:00:00' and timestamp le datetime'2026-12-01T00:00:00'";

pub(super) type Figure = fn(&Figures) -> u64;

/// The figures that a record has, and that it can be ordered by.
pub(super) const FIGURES: [(&str, Figure); 14] = [
    ("callCountSuccess", |own| own.succeeded),
    ("callCountBlocked", |own| own.refused),
    ("callCountFailed", |own| own.failed),
    ("callCountOther", |own| own.client_errors),
    ("callCountTotal", Figures::calls),
    ("bandwidth", Figures::bytes),
    ("apiTimeAvg", |own| own.microseconds / own.calls().max(1)),
    ("requestBytes", |own| own.request_bytes),
    ("responseBytes", |own| own.response_bytes),
    ("inputTokens", |own| own.input_tokens),
    ("outputTokens", |own| own.output_tokens),
    ("cachedTokens", |own| own.cached_tokens),
    ("totalTokens", |own| own.total_tokens),
    ("estimatedTokens", |own| own.estimated_tokens),
];

/// The days, and each other field with the id that it has to have.
pub(super) fn read_filter(
    filter: Filter,
    now: Timestamp,
) -> Result<(DateRange, Vec<(&'static str, String)>)> {
    let wrong = || {
        Error::invalid(
            "$filter",
            format!("write it like {EXAMPLE}, and add only eq tests with `and`"),
        )
    };
    let (mut from, mut to, mut ids) = (None, TimeZone::UTC.to_datetime(now).date(), Vec::new());
    for Test { field, operator, value } in filter.into_conjunction().ok_or_else(wrong)? {
        let time = || read_time(&value).ok_or_else(wrong);
        match (FIELDS[field], operator) {
            ("timestamp", Operator::Ge | Operator::Gt) => {
                from = from.max(Some(day_after(time()?)?))
            }
            ("timestamp", Operator::Le | Operator::Lt)
                if time()?.duration_until(now) < ABOUT_NOW && day_after(time()?).is_err() => {}
            ("timestamp", Operator::Le | Operator::Lt) => {
                to = to.min(day_after(time()?)?.yesterday().map_err(|_| wrong())?)
            }
            (field, Operator::Eq) if field != "timestamp" => ids.push((field, value)),
            _ => return Err(wrong()),
        }
    }
    Ok((DateRange { from: from.ok_or_else(wrong)?, to }, ids))
}

/// The first day after a bound. Rounding any other time would bill a day twice, or not at all.
fn day_after(bound: Timestamp) -> Result<Date> {
    let bound = TimeZone::UTC.to_datetime(bound);
    let day = match bound.time() {
        time if time == Time::MIN => Some(bound.date()),
        time if time >= LAST_SECOND => bound.date().tomorrow().ok(),
        _ => None,
    };
    day.ok_or_else(|| Error::invalid("$filter", format!("usage is kept in whole days of UTC, so start at midnight, and end at midnight or now, as in {EXAMPLE}")))
}

/// In days.
pub(super) fn read_interval(text: &str) -> Result<i64> {
    let span = text.parse::<Span>().ok().filter(|_| text.starts_with(['P', 'p']));
    let days =
        span.and_then(|span| span.total((Unit::Day, SpanRelativeTo::days_are_24_hours())).ok());
    days.filter(|days| *days >= 1.0 && days.fract() == 0.0).map(|days| days as i64).ok_or_else(
        || {
            Error::invalid(
                "interval",
                "usage is kept in whole days, so write P1D or a multiple of it",
            )
        },
    )
}

/// The figure to order by, and whether the largest comes first.
pub(super) fn read_order(text: &str) -> Result<(Figure, bool)> {
    let text = text.trim().to_ascii_lowercase();
    let (name, direction) =
        text.split_once(' ').map_or((&*text, "asc"), |(name, rest)| (name, rest.trim()));
    let found = FIGURES.into_iter().find(|(own, _)| own.eq_ignore_ascii_case(name));
    found
        .filter(|_| ["asc", "desc"].contains(&direction))
        .map(|(_, figure)| (figure, direction == "desc"))
        .ok_or_else(|| {
            Error::invalid(
                "$orderby",
                format!(
                    "write one of {}, and then asc or desc",
                    FIGURES.map(|(name, _)| name).join(", ")
                ),
            )
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_whole_days_or_is_refused() {
        let now = "2026-12-03T10:00:00Z".parse().unwrap();
        for (from, to, expected) in [
            ("2026-11-01T00:00:00", "2026-12-01T00:00:00", Some("2026-11-01 2026-11-30")),
            ("2026-11-01", "2026-11-30T23:59:59.999Z", Some("2026-11-01 2026-11-30")),
            ("2026-11-01T01:00:00+01:00", "2026-12-03T09:59:30", Some("2026-11-01 2026-12-03")),
            ("2026-12-03", "2026-12-03T18:00:00", Some("2026-12-03 2026-12-03")),
            ("2026-12-03", "9999-12-31T23:59:59", Some("2026-12-03 2026-12-03")),
            ("2026-12-01", "2026-12-03T08:00:00", None),
            ("2026-11-01T12:00:00", "2026-12-01", None),
            ("yesterday", "2026-12-01", None),
        ] {
            let text = format!("timestamp ge datetime'{from}' and timestamp le datetime'{to}'");
            let range = read_filter(crate::filter::parse(&text, &FIELDS).unwrap(), now).ok();
            assert_eq!(
                range.map(|(own, _)| format!("{} {}", own.from, own.to)).as_deref(),
                expected,
                "{text}"
            );
        }
    }

    #[test]
    fn an_interval_is_whole_days() {
        let read = ["P1D", "PT24H", "P1W", "PT15M", "P1M", "-P1D", "1d"]
            .map(|text| read_interval(text).ok());
        assert_eq!(read, [Some(1), Some(1), Some(7), None, None, None, None]);
    }
}
