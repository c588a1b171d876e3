//! Timestamps and durations. The getters use UTC, or an offset such as "+02:00".

use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};

use super::arguments::{charge_parse, text};
use super::function::{Function, FunctionResult, TEXT, function};
use crate::time::{parse_duration, timestamp_in_range};
use crate::{Budget, EvaluationError, Kind, Value};

const TIME: &[&[Kind]] = &[&[Kind::Timestamp], TEXT];
const TIME_OR_DURATION: &[&[Kind]] = &[&[Kind::Timestamp, Kind::Duration], TEXT];

macro_rules! getter {
    ($name:literal, $of_time:expr) => {
        function($name, TIME, Kind::Int, |args, budget| field(args, budget, $of_time))
            .with_last_optional()
    };
    ($name:literal, $of_time:expr, $of_duration:expr) => {
        function($name, TIME_OR_DURATION, Kind::Int, |args, budget| match &args[0] {
            Value::Duration(duration) => Ok(Value::Int($of_duration(duration))),
            _ => field(args, budget, $of_time),
        })
        .with_last_optional()
    };
}

pub(super) static FUNCTIONS: &[Function] = &[
    function("timestamp", &[&[Kind::Text, Kind::Int, Kind::Timestamp]], Kind::Timestamp, timestamp),
    function("duration", &[&[Kind::Text, Kind::Duration]], Kind::Duration, duration),
    getter!("getFullYear", |time| time.year()),
    getter!("getMonth", |time| (time.month() - 1).into()),
    getter!("getDate", |time| time.day().into()),
    getter!("getDayOfMonth", |time| (time.day() - 1).into()),
    getter!("getDayOfWeek", |time| time.weekday().to_sunday_zero_offset().into()),
    getter!("getDayOfYear", |time| time.day_of_year() - 1),
    getter!("getHours", |time| time.hour().into(), SignedDuration::as_hours),
    getter!("getMinutes", |time| time.minute().into(), SignedDuration::as_mins),
    getter!("getSeconds", |time| time.second().into(), SignedDuration::as_secs),
    getter!("getMilliseconds", |time| time.millisecond(), |of: &SignedDuration| of
        .subsec_millis()
        .into()),
];

fn timestamp(args: &[Value], budget: &Budget) -> FunctionResult {
    let time = match &args[0] {
        Value::Timestamp(time) => Ok(*time),
        Value::Int(seconds) => Timestamp::from_second(*seconds),
        other => charge_parse(text(other)?, budget)?.parse(),
    };
    let time = time.ok().and_then(timestamp_in_range).map(Value::Timestamp);
    time.ok_or(EvaluationError::new("write a time like 2027-01-01T00:00:00Z"))
}

fn duration(args: &[Value], budget: &Budget) -> FunctionResult {
    let duration = match &args[0] {
        Value::Duration(duration) => Some(*duration),
        other => parse_duration(charge_parse(text(other)?, budget)?),
    };
    duration
        .map(Value::Duration)
        .ok_or(EvaluationError::new("write a duration like 1h30m, in h, m, s or ms"))
}

fn field(args: &[Value], budget: &Budget, read: fn(DateTime) -> i16) -> FunctionResult {
    let Value::Timestamp(time) = &args[0] else { return Err(args[0].type_error("a timestamp")) };
    let zone = charge_parse(args.get(1).map_or(Ok("UTC"), text)?, budget)?;
    let offset =
        offset(zone).ok_or(EvaluationError::new("write the zone as UTC, or like +02:00"))?;
    Ok(Value::Int(read(offset.to_datetime(*time)).into()))
}

fn offset(zone: &str) -> Option<Offset> {
    let (hours, minutes) = if zone == "UTC" { ("0", "0") } else { zone.split_once(':')? };
    let size =
        60 * i32::from(hours.parse::<i8>().ok()?).abs() + i32::from(minutes.parse::<u8>().ok()?);
    Offset::from_seconds(size * if zone.starts_with('-') { -60 } else { 60 }).ok()
}
