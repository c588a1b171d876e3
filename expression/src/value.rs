use std::fmt;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use serde_json::Value as Json;
use smol_str::{SmolStr, ToSmolStr, format_smolstr};

use crate::limits::MAX_DEPTH;
use crate::time::format_duration;
use crate::{Address, Budget, EvaluationError, JsonContainer};

/// A CEL value. Cloning takes constant time.
#[derive(Clone, Default)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    Uint(u64),
    Double(f64),
    Text(SmolStr),
    Bytes(Arc<[u8]>),
    List(Arc<Vec<Value>>),
    Map(Arc<Vec<(Value, Value)>>),
    Timestamp(Timestamp),
    Duration(SignedDuration),
    Optional(Option<Arc<Value>>),
    Type(Kind),
    /// A string that came from `ip()` or `cidr()`.
    Address(Arc<Address>),
    /// A list or a map in a JSON document.
    Json(JsonContainer),
    /// JSON's null, or an empty body. Unlike `Null`, it can be tested for fields, and has none.
    JsonNull,
}

/// A value's type. `Any` stands for a type that is known only at run time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Null,
    Bool,
    Int,
    Uint,
    Double,
    Text,
    Bytes,
    List,
    Map,
    Timestamp,
    Duration,
    Optional,
    Type,
    Any,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Null => "null_type",
            Self::Bool => "bool",
            Self::Int => "int",
            Self::Uint => "uint",
            Self::Double => "double",
            Self::Text => "string",
            Self::Bytes => "bytes",
            Self::List => "list",
            Self::Map => "map",
            Self::Timestamp => "timestamp",
            Self::Duration => "duration",
            Self::Optional => "optional",
            Self::Type => "type",
            Self::Any => "dyn",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

const TOO_DEEP: EvaluationError = EvaluationError::new("a value has too many levels");
pub(crate) const SAME_KEYS: EvaluationError =
    EvaluationError::new("two keys of a map are the same in JSON");

impl Value {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Null | Self::JsonNull => Kind::Null,
            Self::Json(container) => container.kind(),
            Self::Bool(_) => Kind::Bool,
            Self::Int(_) => Kind::Int,
            Self::Uint(_) => Kind::Uint,
            Self::Double(_) => Kind::Double,
            Self::Text(_) | Self::Address(_) => Kind::Text,
            Self::Bytes(_) => Kind::Bytes,
            Self::List(_) => Kind::List,
            Self::Map(_) => Kind::Map,
            Self::Timestamp(_) => Kind::Timestamp,
            Self::Duration(_) => Kind::Duration,
            Self::Optional(_) => Kind::Optional,
            Self::Type(_) => Kind::Type,
        }
    }

    pub fn text(text: &str, budget: &Budget) -> Result<Self, EvaluationError> {
        budget.copy(text.len()).map(|()| Self::Text(text.into()))
    }

    /// The text of any value whose type is string.
    pub(crate) fn as_text(&self) -> Option<&SmolStr> {
        match self {
            Self::Text(text) => Some(text),
            Self::Address(address) => Some(&address.text),
            _ => None,
        }
    }

    pub(crate) fn as_optional(&self) -> Result<Option<&Self>, EvaluationError> {
        match self {
            Self::Optional(inner) => Ok(inner.as_deref()),
            other => Err(other.type_error("an optional, like jwt.?tier")),
        }
    }

    /// Converts the value as `string()` does.
    pub fn to_text(&self, budget: &Budget) -> Result<SmolStr, EvaluationError> {
        if let Some(text) = self.as_text() {
            return Ok(text.clone());
        }
        budget.spend(10)?;
        Ok(match self {
            Self::Bool(boolean) => boolean.to_smolstr(),
            Self::Int(number) => number.to_smolstr(),
            Self::Uint(number) => number.to_smolstr(),
            Self::Double(number) => {
                budget.spend(20)?;
                let is_plain = *number == 0.0 || (1e-7..1e21).contains(&number.abs());
                if is_plain { number.to_smolstr() } else { format_smolstr!("{number:e}") }
            }
            Self::Bytes(bytes) => {
                budget.scan(bytes.len())?;
                str::from_utf8(bytes)
                    .map_err(|_| EvaluationError::new("the bytes are not UTF-8"))?
                    .into()
            }
            Self::Timestamp(time) => time.to_smolstr(),
            Self::Duration(duration) => format_duration(*duration),
            other => return Err(other.type_error("a string, a number or a bool")),
        })
    }

    pub(crate) fn type_error(&self, wanted: &str) -> EvaluationError {
        EvaluationError(
            format!("found a value of type {} in place of {wanted}", self.kind()).into(),
        )
    }

    /// A whole number becomes an int. The JSON parser has already limited the depth.
    pub fn from_json(json: &Json, budget: &Budget) -> Result<Self, EvaluationError> {
        budget.spend(3)?;
        Ok(match json {
            Json::Null => Self::Null,
            Json::Bool(boolean) => Self::Bool(*boolean),
            Json::Number(number) => (number.as_i64().map(Self::Int))
                .or(number.as_u64().map(Self::Uint))
                .unwrap_or(Self::Double(number.as_f64().unwrap_or(f64::NAN))),
            Json::String(text) => Self::text(text, budget)?,
            Json::Array(items) => {
                let items = items.iter().map(|item| Self::from_json(item, budget));
                Self::List(Arc::new(items.collect::<Result<_, _>>()?))
            }
            Json::Object(fields) => {
                let fields = fields.iter().map(|(name, field)| {
                    Ok((Self::text(name, budget)?, Self::from_json(field, budget)?))
                });
                Self::Map(Arc::new(fields.collect::<Result<_, _>>()?))
            }
        })
    }

    pub fn to_json(&self, budget: &Budget) -> Result<Json, EvaluationError> {
        self.check_depth(budget)?;
        self.json(budget)
    }

    pub(crate) fn json(&self, budget: &Budget) -> Result<Json, EvaluationError> {
        let text = |value: &Self| {
            let text = value.to_text(budget)?;
            budget.spend(8 + text.len() / 3).map(|()| text.to_string())
        };
        budget.spend(8)?;
        Ok(match self {
            Self::Null | Self::JsonNull | Self::Optional(None) => Json::Null,
            Self::Json(container) => container.expand(budget)?.json(budget)?,
            Self::Optional(Some(value)) => value.json(budget)?,
            Self::Bool(boolean) => (*boolean).into(),
            Self::Int(number) => (*number).into(),
            Self::Uint(number) => (*number).into(),
            // JSON has no NaN or infinity, so those become text.
            Self::Double(number) if number.is_finite() => (*number).into(),
            Self::List(items) => items.iter().map(|i| i.json(budget)).collect::<Result<_, _>>()?,
            Self::Map(entries) => {
                let fields = entries.iter().map(|(key, v)| Ok((text(key)?, v.json(budget)?)));
                let fields: serde_json::Map<_, _> = fields.collect::<Result<_, _>>()?;
                if fields.len() < entries.len() {
                    return Err(SAME_KEYS);
                }
                Json::Object(fields)
            }
            other => text(other)?.into(),
        })
    }

    /// Every value that outlives its expression has to pass this check. Otherwise variables could
    /// nest each other without limit.
    pub fn check_depth(&self, budget: &Budget) -> Result<(), EvaluationError> {
        self.check_depth_from(0, budget)
    }

    /// About how much memory it takes, apart from any document. Only after [`check_depth`](Self::check_depth).
    pub fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(text) => text.len(),
                Self::Bytes(bytes) => bytes.len(),
                Self::List(items) => items.iter().map(Self::bytes).sum(),
                Self::Map(entries) => entries.iter().map(|(key, v)| key.bytes() + v.bytes()).sum(),
                Self::Optional(Some(value)) => value.bytes(),
                _ => 0,
            }
    }

    /// A list or a map in place of one in a document. `None` for any other value.
    pub(crate) fn expanded(&self, budget: &Budget) -> Result<Option<Self>, EvaluationError> {
        if let Self::Json(container) = self { container.expand(budget).map(Some) } else { Ok(None) }
    }

    fn check_depth_from(&self, depth: usize, budget: &Budget) -> Result<(), EvaluationError> {
        let depth = enter_level(depth, budget)?;
        match self {
            Self::List(items) => {
                items.iter().try_for_each(|item| item.check_depth_from(depth, budget))
            }
            Self::Map(entries) => {
                entries.iter().try_for_each(|(_, v)| v.check_depth_from(depth, budget))
            }
            Self::Optional(Some(value)) => value.check_depth_from(depth, budget),
            _ => Ok(()),
        }
    }
}

/// Charges for entering a nested value, and returns the new depth.
pub(crate) fn enter_level(depth: usize, budget: &Budget) -> Result<usize, EvaluationError> {
    budget.spend(1)?;
    if depth < MAX_DEPTH { Ok(depth + 1) } else { Err(TOO_DEEP) }
}
