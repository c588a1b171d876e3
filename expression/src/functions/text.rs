//! Functions of text. Positions count characters, and not bytes.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::{Function, INT, Outcome, TEXT, function, int, text};
use crate::{Budget, EvaluationError, Kind, Value};

const SIZED: &[Kind] = &[Kind::Text, Kind::Bytes, Kind::List, Kind::Map];
const RAW: &[Kind] = &[Kind::Text, Kind::Bytes];
const OUTSIDE: EvaluationError = EvaluationError::new("a position is outside its text");

pub(super) static FUNCTIONS: &[Function] = &[
    function("size", &[SIZED], Kind::Int, size),
    function("contains", &[TEXT, TEXT], Kind::Bool, |of, budget| {
        let (whole, part) = searched(of, budget)?;
        Ok(Value::Bool(whole.contains(part)))
    }),
    function("startsWith", &[TEXT, TEXT], Kind::Bool, |of, budget| {
        budget.copy(text(&of[1])?.len())?;
        Ok(Value::Bool(text(&of[0])?.starts_with(text(&of[1])?)))
    }),
    function("endsWith", &[TEXT, TEXT], Kind::Bool, |of, budget| {
        budget.copy(text(&of[1])?.len())?;
        Ok(Value::Bool(text(&of[0])?.ends_with(text(&of[1])?)))
    }),
    function("lower", &[TEXT], Kind::Text, |of, b| recase(of, b, str::to_lowercase)),
    function("upper", &[TEXT], Kind::Text, |of, b| recase(of, b, str::to_uppercase)),
    function("lowerAscii", &[TEXT], Kind::Text, |of, b| recase(of, b, str::to_ascii_lowercase)),
    function("upperAscii", &[TEXT], Kind::Text, |of, b| recase(of, b, str::to_ascii_uppercase)),
    function("trim", &[TEXT], Kind::Text, |of, b| Value::text(scanned(&of[0], b)?.trim(), b)),
    function("split", &[TEXT, TEXT, INT], Kind::List, split).with_last_optional(),
    function("join", &[&[Kind::List], TEXT], Kind::Text, join).with_last_optional(),
    function("replace", &[TEXT, TEXT, TEXT, INT], Kind::Text, replace).with_last_optional(),
    function("substring", &[TEXT, INT, INT], Kind::Text, substring).with_last_optional(),
    function("charAt", &[TEXT, INT], Kind::Text, |of, budget| {
        let whole = scanned(&of[0], budget)?;
        let rest = &whole[offset(whole, &of[1])?..];
        Value::text(&rest[..rest.chars().next().map_or(0, char::len_utf8)], budget)
    }),
    function("indexOf", &[TEXT, TEXT, INT], Kind::Int, |of, budget| {
        let (whole, part) = searched(of, budget)?;
        let start = of.get(2).map_or(Ok(0), |from| offset(whole, from))?;
        Ok(position(whole, whole[start..].find(part).map(|at| start + at)))
    })
    .with_last_optional(),
    function("lastIndexOf", &[TEXT, TEXT], Kind::Int, |of, budget| {
        let (whole, part) = searched(of, budget)?;
        Ok(position(whole, whole.rfind(part)))
    }),
    function("base64", &[RAW], Kind::Text, encode),
    function("base64.encode", &[RAW], Kind::Text, encode),
    function("base64.decode", &[TEXT], Kind::Bytes, decode),
];

fn scanned<'a>(value: &'a Value, budget: &Budget) -> Result<&'a str, EvaluationError> {
    let text = text(value)?;
    budget.scan(text.len()).map(|()| text)
}

/// Preparing a search goes over what is sought several times.
fn searched<'a>(of: &'a [Value], budget: &Budget) -> Result<(&'a str, &'a str), EvaluationError> {
    let (whole, part) = (text(&of[0])?, text(&of[1])?);
    budget.spend(2 + whole.len() / 4 + part.len()).map(|()| (whole, part))
}

fn offset(whole: &str, position: &Value) -> Result<usize, EvaluationError> {
    let mut starts = whole.char_indices().map(|(at, _)| at).chain([whole.len()]);
    usize::try_from(int(position)?).ok().and_then(|position| starts.nth(position)).ok_or(OUTSIDE)
}

fn position(whole: &str, offset: Option<usize>) -> Value {
    Value::Int(offset.map_or(-1, |offset| whole[..offset].chars().count() as i64))
}

/// A negative limit is none.
fn limit(value: Option<&Value>) -> Result<usize, EvaluationError> {
    Ok(value.map_or(Ok(-1), int)?.try_into().unwrap_or(usize::MAX))
}

fn size(of: &[Value], budget: &Budget) -> Outcome {
    let size = match &of[0] {
        Value::Text(text) => budget.copy(text.len()).map(|()| text.chars().count())?,
        Value::Bytes(bytes) => bytes.len(),
        Value::List(items) => items.len(),
        Value::Map(entries) => entries.len(),
        other => return Err(other.is_not("a string, a list or a map")),
    };
    Ok(Value::Int(size as i64))
}

fn recase(of: &[Value], budget: &Budget, change: fn(&str) -> String) -> Outcome {
    let text = text(&of[0])?;
    budget.spend(if text.is_ascii() { text.len() / 32 } else { 2 * text.len() })?;
    Value::text(&change(text), budget)
}

fn split(of: &[Value], budget: &Budget) -> Outcome {
    let ((whole, separator), limit) = (searched(of, budget)?, limit(of.get(2))?);
    let piece = |piece| budget.spend(2).and_then(|()| Value::text(piece, budget));
    let pieces: Result<_, _> = match separator {
        "" => whole.split_inclusive(|_| true).take(limit).map(piece).collect(),
        _ => whole.splitn(limit, separator).map(piece).collect(),
    };
    Ok(Value::List(Arc::new(pieces?)))
}

fn join(of: &[Value], budget: &Budget) -> Outcome {
    let Value::List(items) = &of[0] else { return Err(of[0].is_not("a list")) };
    let separator = of.get(1).map_or(Ok(""), text)?;
    budget.spend(2 * items.len())?;
    let pieces = items.iter().map(text).collect::<Result<Vec<_>, _>>()?;
    let between = separator.len() * pieces.len().saturating_sub(1);
    budget.copy(between + pieces.iter().map(|piece| piece.len()).sum::<usize>())?;
    Ok(Value::Text(pieces.join(separator).into()))
}

fn replace(of: &[Value], budget: &Budget) -> Outcome {
    let ((whole, old), new) = (searched(of, budget)?, text(&of[2])?);
    let (mut result, mut done) = (String::new(), 0);
    for (at, _) in whole.match_indices(old).take(limit(of.get(3))?) {
        budget.copy(new.len())?;
        result.extend([&whole[done..at], new]);
        done = at + old.len();
    }
    Value::text(&(result + &whole[done..]), budget)
}

fn substring(of: &[Value], budget: &Budget) -> Outcome {
    let whole = scanned(&of[0], budget)?;
    let end = of.get(2).map_or(Ok(whole.len()), |end| offset(whole, end))?;
    Value::text(whole.get(offset(whole, &of[1])?..end).ok_or(OUTSIDE)?, budget)
}

fn encode(of: &[Value], budget: &Budget) -> Outcome {
    let bytes = if let Value::Bytes(bytes) = &of[0] { bytes } else { text(&of[0])?.as_bytes() };
    budget.scan(bytes.len())?;
    Value::text(&STANDARD.encode(bytes), budget)
}

/// In either alphabet, padded or not.
fn decode(of: &[Value], budget: &Budget) -> Outcome {
    const LAX: GeneralPurposeConfig =
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent);
    static ENGINES: [GeneralPurpose; 2] = [
        GeneralPurpose::new(&base64::alphabet::STANDARD, LAX),
        GeneralPurpose::new(&base64::alphabet::URL_SAFE, LAX),
    ];
    let text = scanned(&of[0], budget)?;
    let bytes = ENGINES.iter().find_map(|engine| engine.decode(text).ok());
    bytes
        .map(|bytes| Value::Bytes(bytes.into()))
        .ok_or(EvaluationError::new("a text is not base64"))
}
