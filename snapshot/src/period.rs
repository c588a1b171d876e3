use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};

const UNITS: [(char, u64); 4] = [('d', 86_400), ('h', 3_600), ('m', 60), ('s', 1)];

/// A duration as users write it: `90s`, `15m`, `12h` or `30d`, from `1s` up.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Period {
    amount: u32,
    unit: char,
}

impl Period {
    pub const fn from_seconds(amount: u32) -> Self {
        Self { amount, unit: 's' }
    }

    pub fn duration(self) -> Duration {
        let unit = UNITS.iter().find(|(unit, _)| *unit == self.unit).map_or(1, |(_, s)| *s);
        Duration::from_secs(u64::from(self.amount) * unit)
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let read = |&(unit, _): &(char, u64)| {
            let digits = text.strip_suffix(unit)?;
            let plain = digits.len() <= 9 && digits.starts_with(|c| ('1'..='9').contains(&c));
            Some(Self { amount: digits.parse().ok().filter(|_| plain)?, unit })
        };
        UNITS.iter().find_map(read).ok_or_else(|| {
            format!("{text:?} is not a duration: write one like 90s, 15m, 12h or 30d")
        })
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
        write!(f, "{}{}", self.amount, self.unit)
    }
}

impl JsonSchema for Period {
    fn schema_name() -> Cow<'static, str> {
        "Period".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({
            "type": "string",
            "maxLength": 10,
            "x-kubernetes-validations": crate::schema::rule(
                "self.matches('^[1-9][0-9]{0,8}[smhd]$')",
                "write a duration like 90s, 15m, 12h or 30d",
            ),
        })
    }
}
