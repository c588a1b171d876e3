//! Reads a function's arguments.

use crate::{Budget, EvaluationError, Value};

pub(super) fn text(value: &Value) -> Result<&str, EvaluationError> {
    value.as_text().map(|text| text.as_str()).ok_or_else(|| value.type_error("a string"))
}

pub(super) fn int(value: &Value) -> Result<i64, EvaluationError> {
    if let Value::Int(number) = value { Ok(*number) } else { Err(value.type_error("an int")) }
}

/// Charges for parsing a number, a time or an address. Each byte costs a whole step.
pub(super) fn charge_parse<'a>(text: &'a str, budget: &Budget) -> Result<&'a str, EvaluationError> {
    budget.spend(10 + text.len()).map(|()| text)
}
