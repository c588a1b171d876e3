//! Days and months in UTC, how long each is kept, and which of them make up a range of days.

use std::fmt;

use jiff::ToSpan;
use jiff::civil::{Date, date};
use jiff::tz::TimeZone;

/// How many days have rows of their own, including today.
pub const DAYS_KEPT: i64 = 62;
/// How many months have sums, including this one.
pub const MONTHS_KEPT: i64 = 25;
pub(crate) const DAY_MILLISECONDS: i64 = 86_400_000;
const EPOCH: Date = date(1970, 1, 1);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum UsageError {
    #[error("cannot read usage from Redis: {0}")]
    Unavailable(String),
    #[error(
        "single days are kept for {DAYS_KEPT} days, so the oldest is {0}; for earlier usage ask \
         for whole months, and not by day"
    )]
    DaysGone(Date),
    #[error("months are kept for {MONTHS_KEPT} months, so the oldest is {}", .0.strftime("%Y-%m"))]
    MonthsGone(Date),
}

pub fn today() -> Date {
    TimeZone::UTC.to_datetime(jiff::Timestamp::now()).date()
}

/// `number` counts days since 1970.
pub(crate) fn date_of(number: i64) -> Date {
    EPOCH.saturating_add(jiff::SignedDuration::from_secs(number.saturating_mul(86_400)))
}

pub(crate) fn number_of(day: Date) -> i64 {
    day.duration_since(EPOCH).as_secs() / 86_400
}

/// Days from `from` to `to`, with both of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DateRange {
    pub from: Date,
    pub to: Date,
}

/// What Redis has one sum for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Period {
    Day(Date),
    /// By its first day.
    Month(Date),
}

impl Period {
    pub(crate) fn month_of(day: Date) -> Self {
        Self::Month(day.first_of_month())
    }

    pub(crate) fn month(self) -> Self {
        let (Self::Day(day) | Self::Month(day)) = self;
        Self::month_of(day)
    }

    /// The first day on which the period is no longer kept.
    pub(crate) fn expiry(self) -> Date {
        match self {
            Self::Day(day) => day.saturating_add(DAYS_KEPT.days()),
            Self::Month(first) => first.saturating_add(MONTHS_KEPT.months()),
        }
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Day(day) => day.fmt(f),
            Self::Month(first) => write!(f, "{:04}-{:02}", first.year(), first.month()),
        }
    }
}

impl DateRange {
    pub fn month_of(day: Date) -> Self {
        Self { from: day.first_of_month(), to: day.last_of_month() }
    }

    /// Reads a month such as `2026-11`.
    pub fn parse_month(text: &str) -> Result<Self, &'static str> {
        let first = format!("{text}-01").parse().ok().filter(|_| text.len() == 7);
        first.map(Self::month_of).ok_or("write a month like 2026-11")
    }

    pub fn days(self) -> impl Iterator<Item = Date> {
        self.from.series(1.day()).take_while(move |day| *day <= self.to)
    }

    pub(crate) fn contains(self, day: Date) -> bool {
        (self.from..=self.to).contains(&day)
    }

    /// The periods whose sum is this range. `since` is the first day that has any usage. A range
    /// that needs a period which is no longer kept is an error, so that no sum is silently short.
    pub(crate) fn periods(
        self,
        by_day: bool,
        since: Date,
        today: Date,
    ) -> Result<Vec<Period>, UsageError> {
        let (mut periods, last) = (Vec::new(), self.to.min(today));
        let mut first = self.from.max(since);
        while first <= last {
            let month = Self::month_of(first);
            let is_whole = first <= month.from.max(since) && last >= month.to.min(today);
            if Period::Month(month.from).expiry() <= today {
                let oldest = today.first_of_month().saturating_sub((MONTHS_KEPT - 1).months());
                return Err(UsageError::MonthsGone(oldest));
            } else if is_whole && !by_day {
                periods.push(Period::Month(month.from));
            } else if Period::Day(first).expiry() <= today {
                return Err(UsageError::DaysGone(today.saturating_sub((DAYS_KEPT - 1).days())));
            } else {
                periods
                    .extend(Self { from: first, to: month.to.min(last) }.days().map(Period::Day));
            }
            let Ok(next) = month.to.tomorrow() else { break };
            first = next;
        }
        Ok(periods)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_read_as_whole_months_where_it_can_be_and_never_silently_short() {
        let today = date(2026, 12, 3);
        for (from, to, by_day, since, expected) in [
            ("2026-11-01", "2026-11-30", false, "2020-01-01", "2026-11"),
            ("2026-11-29", "2026-12-31", false, "2020-01-01", "2026-11-29 2026-11-30 2026-12"),
            ("2026-11-01", "2026-12-01", false, "2020-01-01", "2026-11 2026-12-01"),
            ("2026-12-01", "2026-12-31", true, "2020-01-01", "2026-12-01 2026-12-02 2026-12-03"),
            ("2026-10-03", "2026-10-03", true, "2020-01-01", "2026-10-03"),
            ("2026-10-02", "2026-10-03", false, "2020-01-01", "so the oldest is 2026-10-03"),
            ("2026-09-01", "2026-09-30", true, "2020-01-01", "so the oldest is 2026-10-03"),
            ("2024-12-01", "2024-12-31", false, "2020-01-01", "2024-12"),
            ("2024-11-01", "2024-12-31", false, "2020-01-01", "so the oldest is 2024-12"),
            ("2001-01-09", "9999-12-31", false, "2026-11-20", "2026-11 2026-12"),
            ("2027-01-01", "2027-01-31", false, "2020-01-01", ""),
        ] {
            let range = DateRange { from: from.parse().unwrap(), to: to.parse().unwrap() };
            match range.periods(by_day, since.parse().unwrap(), today) {
                Ok(periods) => {
                    let names: Vec<_> = periods.iter().map(Period::to_string).collect();
                    assert_eq!(names.join(" "), expected, "{from} {to}");
                }
                Err(error) => {
                    assert!(expected.starts_with("so") && error.to_string().contains(expected));
                }
            }
        }
    }

    #[test]
    fn days_are_numbered_from_1970() {
        assert_eq!((date_of(20_454), number_of(date(2026, 1, 1))), (date(2026, 1, 1), 20_454));
    }
}
