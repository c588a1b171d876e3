//! The binary operators, apart from `&&` and `||`.

use std::cmp::Ordering;
use std::sync::Arc;

use crate::time::{duration_in_range, timestamp_in_range};
use crate::value::enter_level;
use crate::{Budget, EvaluationError, Kind, Value};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operator {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    In,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

use Operator::{
    Add, Divide, Equal, Greater, GreaterOrEqual, In, Less, LessOrEqual, Multiply, NotEqual,
    Remainder, Subtract,
};

const SYMBOLS: [(&str, Operator); 12] = [
    ("==", Equal),
    ("!=", NotEqual),
    ("<", Less),
    ("<=", LessOrEqual),
    (">", Greater),
    (">=", GreaterOrEqual),
    ("in", In),
    ("+", Add),
    ("-", Subtract),
    ("*", Multiply),
    ("/", Divide),
    ("%", Remainder),
];

pub(crate) const OUT_OF_RANGE: EvaluationError =
    EvaluationError::new("a result is out of range, or divides by 0");

impl Operator {
    pub(crate) fn from_symbol(symbol: &str) -> Option<Self> {
        SYMBOLS.into_iter().find_map(|(known, operator)| (known == symbol).then_some(operator))
    }

    pub(crate) fn symbol(self) -> &'static str {
        SYMBOLS[self as usize].0
    }

    pub(crate) fn is_ordering(self) -> bool {
        matches!(self, Less | LessOrEqual | Greater | GreaterOrEqual)
    }

    /// `None` if the operator does not accept operands of these types.
    pub(crate) fn result_kind(self, left: Kind, right: Kind) -> Option<Kind> {
        use Kind::{Any, Bool, Bytes, Double, Duration, Int, List, Map, Text, Timestamp, Uint};
        let is_number = |kind| matches!(kind, Int | Uint | Double);
        let is_dynamic = left == Any || right == Any;
        let are_comparable = is_dynamic || left == right || is_number(left) && is_number(right);
        match (self, left, right) {
            (Equal | NotEqual, ..) => are_comparable.then_some(Bool),
            (Less | LessOrEqual | Greater | GreaterOrEqual, ..) => {
                (are_comparable && !matches!(left, List | Map)).then_some(Bool)
            }
            (In, ..) => matches!(right, List | Map | Any).then_some(Bool),
            (Add, Text, Any) | (Add, Any, Text) => Some(Text),
            _ if is_dynamic => Some(Any),
            (Subtract, Timestamp, Timestamp) | (Add | Subtract, Duration, Duration) => {
                Some(Duration)
            }
            (Add | Subtract, Timestamp, Duration) | (Add, Duration, Timestamp) => Some(Timestamp),
            _ if left != right => None,
            (Remainder, Double, _) => None,
            (Add, Text | Bytes | List, _) | (_, Int | Uint | Double, _) => Some(left),
            _ => None,
        }
    }

    pub(crate) fn apply(
        self,
        left: &Value,
        right: &Value,
        budget: &Budget,
    ) -> Result<Value, EvaluationError> {
        let ordered = |fits: fn(Ordering) -> bool| {
            let order = order(left, right, budget)?.ok_or_else(|| self.mismatch(left, right))?;
            Ok::<_, EvaluationError>(fits(order))
        };
        Ok(Value::Bool(match (self, right) {
            (Equal, _) => equal(left, right, 0, budget)?,
            (NotEqual, _) => !equal(left, right, 0, budget)?,
            (Less, _) => ordered(Ordering::is_lt)?,
            (LessOrEqual, _) => ordered(Ordering::is_le)?,
            (Greater, _) => ordered(Ordering::is_gt)?,
            (GreaterOrEqual, _) => ordered(Ordering::is_ge)?,
            (In, Value::List(items)) => position(items.iter(), left, budget)?.is_some(),
            (In, Value::Map(entries)) => find(entries, left, budget)?.is_some(),
            (In, Value::Json(object)) if object.kind() == Kind::Map => object.has(left, budget)?,
            _ => match (left.expanded(budget)?, right.expanded(budget)?) {
                (None, None) => return self.calculate(left, right, budget),
                (a, b) => {
                    return self.apply(
                        a.as_ref().unwrap_or(left),
                        b.as_ref().unwrap_or(right),
                        budget,
                    );
                }
            },
        }))
    }

    fn mismatch(self, left: &Value, right: &Value) -> EvaluationError {
        EvaluationError(
            format!("{} {} {} cannot work", left.kind(), self.symbol(), right.kind()).into(),
        )
    }

    fn calculate(
        self,
        left: &Value,
        right: &Value,
        budget: &Budget,
    ) -> Result<Value, EvaluationError> {
        use Value::{Bytes, Double, Duration, Int, List, Text, Timestamp, Uint};
        if let (Add, Some(a), Some(b)) = (self, left.as_text(), right.as_text()) {
            budget.copy(a.len() + b.len())?;
            return Ok(Text([a.as_str(), b].concat().into()));
        }
        let result = match (self, left, right) {
            (In, ..) => return Err(self.mismatch(left, right)),
            (_, Int(a), Int(b)) => self.calculate_integer((*a).into(), (*b).into()).map(Int),
            (_, Uint(a), Uint(b)) => self.calculate_integer((*a).into(), (*b).into()).map(Uint),
            (Add, Double(a), Double(b)) => Some(Double(a + b)),
            (Subtract, Double(a), Double(b)) => Some(Double(a - b)),
            (Multiply, Double(a), Double(b)) => Some(Double(a * b)),
            (Divide, Double(a), Double(b)) => Some(Double(a / b)),
            (Add, Bytes(a), Bytes(b)) => {
                budget.copy(a.len() + b.len())?;
                Some(Bytes([&a[..], b].concat().into()))
            }
            (Add, List(a), List(b)) => {
                budget.spend(1 + (a.len() + b.len()) / 2)?;
                budget.allocate((a.len() + b.len()) * size_of::<Value>())?;
                Some(List(Arc::new([&a[..], b].concat())))
            }
            (Add, Timestamp(time), Duration(duration))
            | (Add, Duration(duration), Timestamp(time)) => {
                time.checked_add(*duration).ok().and_then(timestamp_in_range).map(Timestamp)
            }
            (Subtract, Timestamp(time), Duration(duration)) => {
                time.checked_sub(*duration).ok().and_then(timestamp_in_range).map(Timestamp)
            }
            (Subtract, Timestamp(a), Timestamp(b)) => Some(Duration(a.duration_since(*b))),
            (Add, Duration(a), Duration(b)) => {
                a.checked_add(*b).and_then(duration_in_range).map(Duration)
            }
            (Subtract, Duration(a), Duration(b)) => {
                a.checked_sub(*b).and_then(duration_in_range).map(Duration)
            }
            _ => return Err(self.mismatch(left, right)),
        };
        result.ok_or(OUT_OF_RANGE)
    }

    fn calculate_integer<T: TryFrom<i128>>(self, a: i128, b: i128) -> Option<T> {
        let result = match self {
            Add => a.checked_add(b),
            Subtract => a.checked_sub(b),
            Multiply => a.checked_mul(b),
            Divide => a.checked_div(b),
            _ => a.checked_rem(b),
        };
        result?.try_into().ok()
    }
}

/// `None` if the values cannot be ordered.
fn order(
    left: &Value,
    right: &Value,
    budget: &Budget,
) -> Result<Option<Ordering>, EvaluationError> {
    use Value::{Bool, Bytes, Double, Duration, Int, Timestamp, Uint};
    let integer = |value: &Value| match value {
        Int(number) => Some(i128::from(*number)),
        Uint(number) => Some(i128::from(*number)),
        _ => None,
    };
    let bytes = |a: &[u8], b: &[u8]| budget.spend(a.len().min(b.len()) / 128).map(|()| a.cmp(b));
    if let (Some(a), Some(b)) = (left.as_text(), right.as_text()) {
        return bytes(a.as_bytes(), b.as_bytes()).map(Some);
    }
    Ok(match (left, right) {
        (Bytes(a), Bytes(b)) => Some(bytes(a, b)?),
        (Bool(a), Bool(b)) => Some(a.cmp(b)),
        (Timestamp(a), Timestamp(b)) => Some(a.cmp(b)),
        (Duration(a), Duration(b)) => Some(a.cmp(b)),
        (Double(a), Double(b)) => a.partial_cmp(b),
        (Double(a), b) => integer(b).and_then(|b| a.partial_cmp(&(b as f64))),
        (a, Double(b)) => integer(a).and_then(|a| (a as f64).partial_cmp(b)),
        (a, b) => integer(a).zip(integer(b)).map(|(a, b)| a.cmp(&b)),
    })
}

fn equal(
    left: &Value,
    right: &Value,
    depth: usize,
    budget: &Budget,
) -> Result<bool, EvaluationError> {
    use Value::{Address, Json, JsonNull, List, Map, Null, Optional, Text, Type};
    let depth = enter_level(depth, budget)?;
    Ok(match (left, right) {
        (Null | JsonNull, Null | JsonNull) | (Optional(None), Optional(None)) => true,
        (Json(container), other) | (other, Json(container)) => {
            // Looking a key up notices it in another letter case.
            if let Map(entries) = other {
                entries.iter().try_for_each(|(key, _)| container.has(key, budget).map(drop))?;
            }
            size(other) == Some((container.kind(), container.len()))
                && equal(&container.expand(budget)?, other, depth - 1, budget)?
        }
        (Type(a), Type(b)) => a == b,
        (Address(address), Text(text)) | (Text(text), Address(address)) => {
            address.equals_text(text, budget)?
        }
        (Optional(Some(a)), Optional(Some(b))) => equal(a, b, depth, budget)?,
        (List(a), List(b)) if a.len() == b.len() => {
            for (a, b) in a.iter().zip(b.iter()) {
                if !equal(a, b, depth, budget)? {
                    return Ok(false);
                }
            }
            true
        }
        (Map(a), Map(b)) if a.len() == b.len() => {
            for (key, a) in a.iter() {
                match find(b, key, budget)? {
                    Some(b) if equal(a, b, depth, budget)? => {}
                    _ => return Ok(false),
                }
            }
            true
        }
        _ => order(left, right, budget)? == Some(Ordering::Equal),
    })
}

/// The type and length of a list or a map.
fn size(value: &Value) -> Option<(Kind, usize)> {
    match value {
        Value::List(items) => Some((Kind::List, items.len())),
        Value::Map(entries) => Some((Kind::Map, entries.len())),
        Value::Json(container) => Some((container.kind(), container.len())),
        _ => None,
    }
}

fn position<'a>(
    items: impl Iterator<Item = &'a Value>,
    wanted: &Value,
    budget: &Budget,
) -> Result<Option<usize>, EvaluationError> {
    for (at, item) in items.enumerate() {
        if equal(item, wanted, 0, budget)? {
            return Ok(Some(at));
        }
    }
    Ok(None)
}

/// Looks a key up in a map. A key is never a list or a map, so the comparison does not recurse.
pub(crate) fn find<'a>(
    entries: &'a [(Value, Value)],
    key: &Value,
    budget: &Budget,
) -> Result<Option<&'a Value>, EvaluationError> {
    Ok(position(entries.iter().map(|(key, _)| key), key, budget)?.map(|at| &entries[at].1))
}
