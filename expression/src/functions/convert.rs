//! Conversions between types.

use super::arguments::{charge_parse, text};
use super::function::{ANY, Function, FunctionResult, function};
use crate::operators::OUT_OF_RANGE;
use crate::{Budget, EvaluationError, Kind, Value};

const NUMERIC: &[Kind] = &[Kind::Text, Kind::Int, Kind::Uint, Kind::Double, Kind::Timestamp];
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
            "true" | "True" | "TRUE" | "t" | "T" | "1" => Ok(Value::Bool(true)),
            "false" | "False" | "FALSE" | "f" | "F" | "0" => Ok(Value::Bool(false)),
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
];

fn integer<T: TryFrom<i128>>(value: &Value, budget: &Budget) -> Result<T, EvaluationError> {
    let number = match value {
        Value::Int(number) => (*number).into(),
        Value::Uint(number) => (*number).into(),
        // CEL excludes the lowest int, because doubles below the range round to it.
        Value::Double(number) if number.is_nan() || *number <= i64::MIN as f64 => {
            return Err(OUT_OF_RANGE);
        }
        Value::Double(number) => *number as i128,
        Value::Timestamp(time) => time.as_nanosecond().div_euclid(1_000_000_000),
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
            // With twenty digits or more, the parser may need its slow path to round correctly.
            budget.spend(if text(other)?.len() < 20 { 0 } else { 2000 })?;
            charge_parse(text(other)?, budget)?.parse().map_err(|_| NOT_A_NUMBER)?
        }
    }))
}
