//! Headers and query fields, as expressions get them.

use std::borrow::Cow;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue};
use keygate_core::query;
use keygate_expression::{Budget, EvaluationError, Form, Value};
use smol_str::SmolStr;

pub(crate) fn header(
    headers: &HeaderMap,
    form: Form,
    name: &str,
    budget: &Budget,
) -> Result<Value, EvaluationError> {
    budget.spend(3 + name.len() / 4)?;
    gather(headers.get_all(name).iter().map(HeaderValue::as_bytes), form, budget)
}

/// A field that the operation was `matched` by is read as it was matched: in any letter case.
pub(crate) fn query_field<'a>(
    query: Option<&str>,
    form: Form,
    name: &str,
    mut matched: impl Iterator<Item = &'a [u8]>,
    budget: &Budget,
) -> Result<Value, EvaluationError> {
    let query = query.unwrap_or_default();
    budget.spend(8 + query.len() / 2 + memchr::memchr_iter(b'&', query.as_bytes()).count() * 2)?;
    match matched.any(|field| field.eq_ignore_ascii_case(name.as_bytes())) {
        true => gather(query::in_any_case(query, name.as_bytes()), form, budget),
        false => gather(query::form_values(query, name), form, budget),
    }
}

fn gather(
    mut all: impl Iterator<Item: AsRef<[u8]>>,
    form: Form,
    budget: &Budget,
) -> Result<Value, EvaluationError> {
    match form {
        Form::Present => return Ok(Value::Bool(all.next().is_some())),
        Form::List => {
            let values = all.map(|value| lossy(value.as_ref(), budget));
            return Ok(Value::List(Arc::new(values.collect::<Result<_, _>>()?)));
        }
        Form::Joined => {}
    }
    let Some(first) = all.next() else { return Ok(Value::Text(SmolStr::default())) };
    let mut whole = Cow::Borrowed(first.as_ref());
    for next in all {
        budget.copy(next.as_ref().len())?;
        whole.to_mut().push(b',');
        whole.to_mut().extend_from_slice(next.as_ref());
    }
    lossy(&whole, budget)
}

pub(crate) fn lossy(bytes: &[u8], budget: &Budget) -> Result<Value, EvaluationError> {
    budget.spend(if bytes.is_ascii() { bytes.len() / 32 } else { bytes.len() })?;
    Value::text(&String::from_utf8_lossy(bytes), budget)
}
