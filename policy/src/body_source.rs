//! A body that a policy gives, as a literal or as an expression.

use bytes::Bytes;
use http::HeaderValue;
use keygate_core::FieldError;
use keygate_expression::{EvaluationError, Expression, Value};

use crate::context::CompileContext;
use crate::state::CallState;

const PLAIN_TEXT: HeaderValue = HeaderValue::from_static("text/plain; charset=utf-8");
const JSON: HeaderValue = HeaderValue::from_static("application/json");
const BYTES: HeaderValue = HeaderValue::from_static("application/octet-stream");

pub(crate) enum BodySource {
    Literal(Bytes),
    Expression(Expression),
}

impl BodySource {
    /// From a policy's `body` and `bodyExpression`. With neither, the body is empty.
    pub(crate) fn compile(
        literal: &Option<String>,
        expression: &Option<String>,
        context: &mut CompileContext,
    ) -> Result<Self, FieldError> {
        Ok(match expression {
            Some(text) => Self::Expression(context.expression("bodyExpression", text, &[])?),
            None => Self::Literal(literal.clone().unwrap_or_default().into()),
        })
    }

    /// The body for this call, and its `Content-Type`.
    pub(crate) fn render(&self, call: &CallState) -> Result<(Bytes, HeaderValue), EvaluationError> {
        let value = match self {
            Self::Literal(body) => return Ok((body.clone(), PLAIN_TEXT)),
            Self::Expression(expression) => call.value(expression)?,
        };
        let (body, content_type) = match value {
            Value::Bytes(bytes) => (Bytes::from_owner(bytes), BYTES),
            Value::Map(_) | Value::List(_) | Value::Json(_) => {
                (value.to_json_text(&call.budget)?.into(), JSON)
            }
            other => (other.to_text(&call.budget)?.to_string().into(), PLAIN_TEXT),
        };
        let hold = call.hold(body.len())?;
        Ok((hold.map_or(body.clone(), |hold| hold.attach(body)), content_type))
    }
}
