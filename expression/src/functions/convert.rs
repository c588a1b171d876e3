//! From one type to another.

use super::{ANY, Function, Outcome, function, short, text};
use crate::operators::OUT_OF_RANGE;
use crate::{Budget, EvaluationError, Kind, Value};

const NUMERIC: &[Kind] = &[Kind::Text, Kind::Int, Kind::Uint, Kind::Double, Kind::Timestamp];
const OPTIONAL: &[Kind] = &[Kind::Optional];
const NO_NUMBER: EvaluationError = EvaluationError::new("a text is not a number");

pub(super) static FUNCTIONS: &[Function] = &[
    function("string", &[ANY], Kind::Text, |of, budget| of[0].to_text(budget).map(Value::Text)),
    function("int", &[NUMERIC], Kind::Int, |of, budget| whole(&of[0], budget).map(Value::Int)),
    function("uint", &[NUMERIC], Kind::Uint, |of, budget| whole(&of[0], budget).map(Value::Uint)),
    function("double", &[NUMERIC], Kind::Double, double),
    function("bool", &[&[Kind::Text, Kind::Bool]], Kind::Bool, |of, _| match &of[0] {
        Value::Bool(_) => Ok(of[0].clone()),
        other => match text(other)? {
            "true" | "True" | "TRUE" | "t" | "1" => Ok(Value::Bool(true)),
            "false" | "False" | "FALSE" | "f" | "0" => Ok(Value::Bool(false)),
            _ => Err(EvaluationError::new("a text is neither true nor false")),
        },
    }),
    function("bytes", &[&[Kind::Text, Kind::Bytes]], Kind::Bytes, |of, budget| match &of[0] {
        Value::Bytes(_) => Ok(of[0].clone()),
        other => {
            budget.copy(text(other)?.len()).and(Ok(Value::Bytes(text(other)?.as_bytes().into())))
        }
    }),
    function("dyn", &[ANY], Kind::Any, |of, _| Ok(of[0].clone())),
    function("type", &[ANY], Kind::Type, |of, _| Ok(Value::Type(of[0].kind()))),
    function("orValue", &[OPTIONAL, ANY], Kind::Any, |of, _| {
        Ok(held(&of[0])?.unwrap_or(&of[1]).clone())
    }),
    function("hasValue", &[OPTIONAL], Kind::Bool, |of, _| Ok(Value::Bool(held(&of[0])?.is_some()))),
];

fn held(value: &Value) -> Result<Option<&Value>, EvaluationError> {
    match value {
        Value::Optional(held) => Ok(held.as_deref()),
        other => Err(other.is_not("an optional, like jwt.?tier")),
    }
}

fn whole<T: TryFrom<i128>>(value: &Value, budget: &Budget) -> Result<T, EvaluationError> {
    let number = match value {
        Value::Int(number) => (*number).into(),
        Value::Uint(number) => (*number).into(),
        Value::Double(number) if number.is_nan() => return Err(OUT_OF_RANGE),
        Value::Double(number) => *number as i128,
        Value::Timestamp(time) => time.as_second().into(),
        other => short(text(other)?, budget)?.parse().map_err(|_| NO_NUMBER)?,
    };
    T::try_from(number).map_err(|_| OUT_OF_RANGE)
}

fn double(of: &[Value], budget: &Budget) -> Outcome {
    Ok(Value::Double(match &of[0] {
        Value::Int(number) => *number as f64,
        Value::Uint(number) => *number as f64,
        Value::Double(number) => *number,
        other => {
            // Some numbers of twenty digits and more take the slow way to their nearest double.
            budget.spend(if text(other)?.len() < 20 { 0 } else { 2000 })?;
            short(text(other)?, budget)?.parse().map_err(|_| NO_NUMBER)?
        }
    }))
}
