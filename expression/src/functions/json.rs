//! Between values and JSON text.

use std::sync::Arc;

use keygate_body::{Document, Room};

use super::arguments::text;
use super::function::{ANY, Function, FunctionResult, TEXT, function};
use crate::{Budget, EvaluationError, Kind, Value};

const NOT_JSON: EvaluationError = EvaluationError::new("a text is not JSON, or repeats a key");

pub(super) static FUNCTIONS: &[Function] = &[
    function("json.encode", &[ANY], Kind::Text, |args, budget| {
        Value::text(&args[0].to_json_text(budget)?, budget)
    }),
    function("json.decode", &[TEXT], Kind::Any, decode),
];

fn decode(args: &[Value], budget: &Budget) -> FunctionResult {
    let text = text(&args[0])?;
    budget.spend(20 + text.len() / 2)?;
    let document = Document::parse(text.to_owned().into(), false, &Room::uncounted(text.len()));
    Value::of_document(&Arc::new(document.map_err(|_| NOT_JSON)?), budget)
}
