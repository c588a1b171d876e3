//! The ranges of CEL's timestamps and durations, and the text of a duration.

use jiff::{SignedDuration, Timestamp};
use smol_str::{SmolStr, format_smolstr};

/// The start of the year 1. jiff sets the upper limit, on 30 December 9999.
pub(crate) const FIRST_TIMESTAMP: Timestamp = Timestamp::constant(-62_135_596_800, 0);
/// 10,000 years.
const MAX_DURATION_SECONDS: u64 = 315_576_000_000;
const SECOND: i128 = 1_000_000_000;
/// Each unit in nanoseconds. Go accepts both the micro sign and the Greek mu.
const UNITS: [(&str, i128); 8] = [
    ("ns", 1),
    ("us", 1_000),
    ("\u{b5}s", 1_000),
    ("\u{3bc}s", 1_000),
    ("ms", 1_000_000),
    ("s", SECOND),
    ("m", 60 * SECOND),
    ("h", 3600 * SECOND),
];

pub(crate) fn timestamp_in_range(time: Timestamp) -> Option<Timestamp> {
    (time >= FIRST_TIMESTAMP).then_some(time)
}

pub(crate) fn duration_in_range(duration: SignedDuration) -> Option<SignedDuration> {
    (duration.as_secs().unsigned_abs() <= MAX_DURATION_SECONDS).then_some(duration)
}

/// Accepts CEL's format, and also jiff's, such as `1h 30m` and `PT90M`.
pub(crate) fn parse_duration(text: &str) -> Option<SignedDuration> {
    parse_cel_duration(text).or_else(|| text.parse().ok()).and_then(duration_in_range)
}

/// CEL uses Go's format: a sign, then numbers with units, in any order and each with any fraction.
fn parse_cel_duration(text: &str) -> Option<SignedDuration> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut rest = text.strip_prefix(['+', '-']).unwrap_or(text);
    if rest == "0" {
        return Some(SignedDuration::ZERO);
    }
    let mut total: i128 = 0;
    loop {
        let (number, after) = rest.split_at(rest.find(|c| !is_numeric(c))?);
        let (unit, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
        let (_, unit) = UNITS.into_iter().find(|(name, _)| *name == unit)?;
        total = total.checked_add(nanoseconds(number, unit)?)?;
        rest = after;
        if rest.is_empty() {
            let total = if text.starts_with('-') { -total } else { total };
            let seconds = (total / SECOND).try_into().ok()?;
            return Some(SignedDuration::new(seconds, (total % SECOND) as i32));
        }
    }
}

/// `number` has only digits and dots. The result is rounded down.
fn nanoseconds(number: &str, unit: i128) -> Option<i128> {
    let (integer, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') || integer.is_empty() && fraction.is_empty() {
        return None;
    }
    let parse =
        |digits: &str| if digits.is_empty() { Some(0) } else { digits.parse::<i128>().ok() };
    let fraction = &fraction[..fraction.len().min(18)];
    let part_of_unit = parse(fraction)? * unit / 10_i128.pow(fraction.len() as u32);
    parse(integer)?.checked_mul(unit)?.checked_add(part_of_unit)
}

/// In seconds, with every digit: `90s`, `-0.25s`.
pub(crate) fn format_duration(duration: SignedDuration) -> SmolStr {
    let sign = if duration.is_negative() { "-" } else { "" };
    let size = duration.unsigned_abs();
    let seconds = format_smolstr!("{}.{:09}", size.as_secs(), size.subsec_nanos());
    format_smolstr!("{sign}{}s", seconds.trim_end_matches('0').trim_end_matches('.'))
}
