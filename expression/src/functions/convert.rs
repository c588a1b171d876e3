//! Conversions between types.

use super::arguments::{charge_parse, text};
use super::function::{ANY, Function, FunctionResult, function};
use crate::operators::OUT_OF_RANGE;
use crate::{Budget, EvaluationError, Kind, Value};

const NUMERIC: &[Kind] = &[Kind::Text, Kind::Int, Kind::Uint, Kind::Double, Kind::Timestamp];
const OPTIONAL: &[Kind] = &[Kind::Optional];
const NOT_A_NUMBER: EvaluationError = EvaluationError::new("a text is not a number");

pub(super) static FUNCTIONS: &[Function] = &[
    function("string", &[ANY], Kind::Text, |args, budget| args[0].to_text(budget).map(Value::Text)),
    function("int", &[NUMERIC], Kind::Int, |args, budget| {
        integer(&args[0], budget).map(Value::Int)
    }),
    function("uint", &[NUMERIC], Kind::Uint, |args, budget| {
        integer(&args[0], budget).map(Value::Uint)
    }),
    function("double", &[NUMERIC], Kind::Double, double),
    function("bool", &[&[Kind::Text, Kind::Bool]], Kind::Bool, |args, _| match &args[0] {
        Value::Bool(_) => Ok(args[0].clone()),
        other => match text(other)? {
            "true" | "True" | "TRUE" | "t" | "1" => Ok(Value::Bool(true)),
            "false" | "False" | "FALSE" | "f" | "0" => Ok(Value::Bool(false)),
            _ => Err(EvaluationError::new("a text is neither true nor false")),
        },
    }),
    function("bytes", &[&[Kind::Text, Kind::Bytes]], Kind::Bytes, |args, budget| match &args[0] {
        Value::Bytes(_) => Ok(args[0].clone()),
        other => {
            budget.copy(text(other)?.len()).and(Ok(Value::Bytes(text(other)?.as_bytes().into())))
        }
    }),
    function("dyn", &[ANY], Kind::Any, |args, _| Ok(args[0].clone())),
    function("type", &[ANY], Kind::Type, |args, _| Ok(Value::Type(args[0].kind()))),
    function("orValue", &[OPTIONAL, ANY], Kind::Any, |args, _| {
        Ok(optional_value(&args[0])?.unwrap_or(&args[1]).clone())
    }),
    function("hasValue", &[OPTIONAL], Kind::Bool, |args, _| {
        Ok(Value::Bool(optional_value(&args[0])?.is_some()))
    }),
];

fn optional_value(value: &Value) -> Result<Option<&Value>, EvaluationError> {
    match value {
        Value::Optional(optional_value) => Ok(optional_value.as_deref()),
        other => Err(other.type_error("an optional, like jwt.?tier")),
    }
}

fn integer<T: TryFrom<i128>>(value: &Value, budget: &Budget) -> Result<T, EvaluationError> {
    let number = match value {
        Value::Int(number) => (*number).into(),
        Value::Uint(number) => (*number).into(),
        Value::Double(number) if number.is_nan() => return Err(OUT_OF_RANGE),
        Value::Double(number) => *number as i128,
        Value::Timestamp(time) => time.as_second().into(),
        other => charge_parse(text(other)?, budget)?.parse().map_err(|_| NOT_A_NUMBER)?,
    };
    T::try_from(number).map_err(|_| OUT_OF_RANGE)
}

fn double(args: &[Value], budget: &Budget) -> FunctionResult {
    Ok(Value::Double(match &args[0] {
        Value::Int(number) => *number as f64,
        Value::Uint(number) => *number as f64,
        Value::Double(number) => *number,
        other => {
            // Some numbers of twenty digits and more take the slow way to their nearest double.
            budget.spend(if text(other)?.len() < 20 { 0 } else { 2000 })?;
            charge_parse(text(other)?, budget)?.parse().map_err(|_| NOT_A_NUMBER)?
        }
    }))
}
