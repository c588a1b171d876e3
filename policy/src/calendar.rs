use jiff::tz::Offset;
use jiff::{Timestamp, ToSpan};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

const HOUR: i64 = 3_600_000;
const DAY: i64 = 24 * HOUR;
/// The first Monday of 1970.
const MONDAY: i64 = 4 * DAY;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub enum Calendar {
    Hour,
    Day,
    Week,
    Month,
    Year,
}

impl Calendar {
    /// Counters tell a change of period by its length, which for a month is not constant. So this is
    /// just under the shortest such period, and like no `renewalPeriod` that anyone writes.
    pub(crate) fn nominal_length(self) -> i64 {
        [HOUR, DAY, 7 * DAY, 28 * DAY, 365 * DAY][self as usize] - 1
    }

    /// The end of the period that has `now`, in UTC. Both are in Unix milliseconds.
    pub(crate) fn end(self, now: i64) -> i64 {
        let today =
            Offset::UTC.to_datetime(Timestamp::from_millisecond(now).unwrap_or_default()).date();
        let next = match self {
            Self::Month => today.first_of_month().saturating_add(1.month()),
            Self::Year => today.first_of_year().saturating_add(1.year()),
            _ => {
                let length = self.nominal_length() + 1;
                return now + length - (now - MONDAY).rem_euclid(length);
            }
        };
        Offset::UTC.to_timestamp(next.into()).map_or(i64::MAX, Timestamp::as_millisecond)
    }
}

#[cfg(test)]
mod tests {
    use super::Calendar::*;

    #[test]
    fn a_period_ends_where_the_calendar_says() {
        let time =
            |text: &str| format!("{text}Z").parse::<jiff::Timestamp>().unwrap().as_millisecond();
        for (calendar, now, end) in [
            (Hour, "2027-03-28T01:00:00", "2027-03-28T02:00:00"),
            (Day, "2026-12-31T23:59:59.999", "2027-01-01T00:00:00"),
            (Week, "2027-01-03T23:00:00", "2027-01-04T00:00:00"),
            (Week, "2027-01-04T00:00:00", "2027-01-11T00:00:00"),
            (Month, "2027-01-31T12:00:00", "2027-02-01T00:00:00"),
            (Month, "2027-02-01T00:00:00", "2027-03-01T00:00:00"),
            (Month, "2028-02-29T00:00:00", "2028-03-01T00:00:00"),
            (Month, "2027-04-30T23:59:59.999", "2027-05-01T00:00:00"),
            (Month, "2026-12-25T00:00:00", "2027-01-01T00:00:00"),
            (Year, "2028-01-01T00:00:00", "2029-01-01T00:00:00"),
        ] {
            assert_eq!(calendar.end(time(now)), time(end), "{calendar:?} {now}");
        }
    }
}
