use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

use crate::schema::rule;

/// A unit's suffix, and its length in milliseconds.
type Unit = (&'static str, u64);

/// Largest first.
const UNITS: [Unit; 5] =
    [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1_000), ("ms", 1)];
const EXAMPLES: &str = "like 90s, 15m, 1h30m or 30d, of a second or more";
const MAX_MILLISECONDS: u64 = 999_999_999 * UNITS[0].1;

/// A duration as users and Go's tools write it: `90s`, `30d`, `1h30m` or `1.5h`, from `1s` up.
///
/// A period is serialised as one whole number and one unit, such as `90m`, which every release reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Period {
    milliseconds: u64,
    unit: Unit,
}

impl Period {
    pub const fn from_seconds(amount: u32) -> Self {
        Self { milliseconds: amount as u64 * 1000, unit: UNITS[3] }
    }

    pub fn duration(self) -> Duration {
        Duration::from_millis(self.milliseconds)
    }

    fn parse_text(text: &str) -> Option<Self> {
        if matches!(text.as_bytes(), [b'0', b'0'..=b'9', ..]) {
            return None;
        }
        let (mut rest, mut milliseconds) = (text, 0_u64);
        while !rest.is_empty() {
            let (number, after) = rest.split_at(rest.find(|c: char| c.is_ascii_lowercase())?);
            let end = after.find(|c: char| !c.is_ascii_lowercase()).unwrap_or(after.len());
            let (_, size) = UNITS.iter().find(|(name, _)| *name == &after[..end])?;
            milliseconds = milliseconds.checked_add(multiply(number, *size)?)?;
            rest = &after[end..];
        }
        let mut whole = UNITS.into_iter().filter(|(_, size)| milliseconds.is_multiple_of(*size));
        let as_written = whole
            .clone()
            .find(|&unit| unit.1 > 1 && Self { milliseconds, unit }.to_string() == text);
        let unit = as_written.or(whole.next())?;
        (!text.is_empty() && milliseconds <= MAX_MILLISECONDS)
            .then_some(Self { milliseconds, unit })
    }
}

/// Multiplies the decimal `number` by `size`, rounding down.
fn multiply(number: &str, size: u64) -> Option<u64> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    if !is_digits(whole) || !is_digits(fraction) {
        return None;
    }
    let part = fraction.bytes().rfold(0, |sum, digit| (sum + u64::from(digit - b'0') * size) / 10);
    whole.parse::<u64>().ok()?.checked_mul(size)?.checked_add(part)
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse_text(text)
            .filter(|period| period.milliseconds >= 1000)
            .ok_or_else(|| format!("{text:?} is not a duration: write one {EXAMPLES}"))
    }
}

impl TryFrom<String> for Period {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Period> for String {
    fn from(period: Period) -> Self {
        period.to_string()
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.milliseconds / self.unit.1, self.unit.0)
    }
}

impl JsonSchema for Period {
    fn schema_name() -> Cow<'static, str> {
        "Period".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        schema(RULE)
    }
}

#[doc(hidden)]
pub const SYNTAX: &str = r"^(0|[1-9]\d{0,8})(\.\d+)?(ms|[smhd])(\d{1,9}(\.\d+)?(ms|[smhd]))*$";

/// The API server limits what a CRD's rules may cost, and a `pattern` costs nothing. So [`SYNTAX`]
/// checks the form, and this rule only refuses durations under a second. The last two terms are
/// there because CEL's own durations have no days and end at 292 years.
const RULE: &str = "duration(self) >= duration('1s') || self.contains('d') && self != '0d' \
    || self.size() > 7 && self > '1' && !self.endsWith('ms')";

fn schema(at_least: &str) -> Schema {
    let rules = rule(at_least, &format!("write a duration {EXAMPLES}"));
    json_schema!({
        "type": "string", "maxLength": 24, "pattern": SYNTAX, "x-kubernetes-validations": rules,
    })
}

/// Serde and schema functions for a field that also accepts `0s`.
pub mod or_zero {
    use super::*;

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        from: D,
    ) -> Result<Option<Period>, D::Error> {
        let parse_text =
            |text: String| if text == "0s" { Ok(Period::from_seconds(0)) } else { text.parse() };
        Option::deserialize(from)?.map(parse_text).transpose().map_err(serde::de::Error::custom)
    }

    pub fn schema(_: &mut SchemaGenerator) -> Schema {
        super::schema(&format!("self == '0s' || {RULE}"))
    }
}

/// Serde and schema functions for a field that also accepts less than a second, such as `100ms`.
pub mod any_length {
    use super::*;

    pub fn deserialize<'de, D: serde::Deserializer<'de>>(
        from: D,
    ) -> Result<Option<Period>, D::Error> {
        let parse_text = |text: String| {
            Period::parse_text(&text)
                .ok_or_else(|| format!("{text:?} is not a duration: write one like 100ms or 2s"))
        };
        Option::deserialize(from)?.map(parse_text).transpose().map_err(serde::de::Error::custom)
    }

    pub fn schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "maxLength": 24, "pattern": SYNTAX})
    }
}
