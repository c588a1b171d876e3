//! Functions of optional values. `or`, `orValue`, `optMap` and `optFlatMap` are not here: they may
//! skip their last argument, so the evaluator runs them.

use std::sync::Arc;

use super::function::{ANY, Function, FunctionResult, function};
use crate::time::FIRST_TIMESTAMP;
use crate::{EvaluationError, Kind, Value};

const OPTIONAL: &[Kind] = &[Kind::Optional];
const NO_VALUE: EvaluationError =
    EvaluationError::new("an optional has no value; test it with hasValue()");

pub(super) static FUNCTIONS: &[Function] = &[
    function("hasValue", &[OPTIONAL], Kind::Bool, |args, _| {
        Ok(Value::Bool(args[0].as_optional()?.is_some()))
    }),
    function("value", &[OPTIONAL], Kind::Any, |args, _| {
        args[0].as_optional()?.cloned().ok_or(NO_VALUE)
    }),
    function("optional.none", &[], Kind::Optional, |_, _| optional(None)),
    function("optional.of", &[ANY], Kind::Optional, |args, _| optional(args.first())),
    function("optional.ofNonZeroValue", &[ANY], Kind::Optional, |args, _| {
        optional(args.first().filter(|value| !is_zero(value)))
    }),
];

fn optional(value: Option<&Value>) -> FunctionResult {
    Ok(Value::Optional(value.cloned().map(Arc::new)))
}

fn is_zero(value: &Value) -> bool {
    match value {
        Value::Null | Value::JsonNull | Value::Bool(false) | Value::Int(0) | Value::Uint(0) => true,
        Value::Double(number) => *number == 0.0,
        Value::Text(text) => text.is_empty(),
        Value::Bytes(bytes) => bytes.is_empty(),
        Value::List(items) => items.is_empty(),
        Value::Map(entries) => entries.is_empty(),
        Value::Json(container) => container.len() == 0,
        Value::Timestamp(time) => *time == FIRST_TIMESTAMP,
        Value::Duration(duration) => duration.is_zero(),
        _ => false,
    }
}
