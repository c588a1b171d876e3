//! Times as Azure's clients write them.

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

/// A time with no offset is in UTC.
pub(crate) fn read_time(text: &str) -> Option<Timestamp> {
    let in_utc = || TimeZone::UTC.to_timestamp(text.parse::<DateTime>().ok()?).ok();
    // .NET writes its latest time for "never", and that is a day later than any that can be held here.
    let never = || text.starts_with("9999-12-3").then_some(Timestamp::MAX);
    text.parse().ok().or_else(in_utc).or_else(never)
}
