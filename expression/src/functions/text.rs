//! String functions. Positions count characters, not bytes.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

use super::arguments::{int, text};
use super::function::{Function, FunctionResult, INT, TEXT, function};
use crate::{Budget, EvaluationError, Kind, Value};

const SIZED: &[Kind] = &[Kind::Text, Kind::Bytes, Kind::List, Kind::Map];
const TEXT_OR_BYTES: &[Kind] = &[Kind::Text, Kind::Bytes];
const OUT_OF_BOUNDS: EvaluationError = EvaluationError::new("a position is outside its text");

pub(super) static FUNCTIONS: &[Function] = &[
    function("size", &[SIZED], Kind::Int, size),
    function("contains", &[TEXT, TEXT], Kind::Bool, |args, budget| {
        let (string, needle) = charge_search(args, budget)?;
        Ok(Value::Bool(string.contains(needle)))
    }),
    function("startsWith", &[TEXT, TEXT], Kind::Bool, |args, budget| {
        budget.copy(text(&args[1])?.len())?;
        Ok(Value::Bool(text(&args[0])?.starts_with(text(&args[1])?)))
    }),
    function("endsWith", &[TEXT, TEXT], Kind::Bool, |args, budget| {
        budget.copy(text(&args[1])?.len())?;
        Ok(Value::Bool(text(&args[0])?.ends_with(text(&args[1])?)))
    }),
    function("lower", &[TEXT], Kind::Text, |args, b| change_case(args, b, str::to_lowercase)),
    function("upper", &[TEXT], Kind::Text, |args, b| change_case(args, b, str::to_uppercase)),
    function("lowerAscii", &[TEXT], Kind::Text, |args, b| {
        change_case(args, b, str::to_ascii_lowercase)
    }),
    function("upperAscii", &[TEXT], Kind::Text, |args, b| {
        change_case(args, b, str::to_ascii_uppercase)
    }),
    function("trim", &[TEXT], Kind::Text, |args, b| {
        Value::text(charge_scan(&args[0], b)?.trim(), b)
    }),
    function("split", &[TEXT, TEXT, INT], Kind::List, split).with_last_optional(),
    function("join", &[&[Kind::List], TEXT], Kind::Text, join).with_last_optional(),
    function("replace", &[TEXT, TEXT, TEXT, INT], Kind::Text, replace).with_last_optional(),
    function("substring", &[TEXT, INT, INT], Kind::Text, substring).with_last_optional(),
    function("charAt", &[TEXT, INT], Kind::Text, |args, budget| {
        let string = charge_scan(&args[0], budget)?;
        let rest = &string[offset(string, &args[1])?..];
        Value::text(&rest[..rest.chars().next().map_or(0, char::len_utf8)], budget)
    }),
    function("indexOf", &[TEXT, TEXT, INT], Kind::Int, |args, budget| {
        let (string, needle) = charge_search(args, budget)?;
        let start = args.get(2).map_or(Ok(0), |from| offset(string, from))?;
        Ok(position(string, string[start..].find(needle).map(|at| start + at)))
    })
    .with_last_optional(),
    function("lastIndexOf", &[TEXT, TEXT, INT], Kind::Int, |args, budget| {
        let (string, needle) = charge_search(args, budget)?;
        let last_start = args.get(2).map_or(Ok(string.len()), |from| offset(string, from))?;
        let end = string.floor_char_boundary(last_start + needle.len());
        Ok(position(string, string[..end].rfind(needle)))
    })
    .with_last_optional(),
    function("base64", &[TEXT_OR_BYTES], Kind::Text, encode),
    function("base64.encode", &[TEXT_OR_BYTES], Kind::Text, encode),
    function("base64.decode", &[TEXT], Kind::Bytes, decode),
];

fn charge_scan<'a>(value: &'a Value, budget: &Budget) -> Result<&'a str, EvaluationError> {
    let text = text(value)?;
    budget.scan(text.len()).map(|()| text)
}

/// Charges for a substring search. The needle costs more, because preparing the search reads it
/// several times.
fn charge_search<'a>(
    args: &'a [Value],
    budget: &Budget,
) -> Result<(&'a str, &'a str), EvaluationError> {
    let (string, needle) = (text(&args[0])?, text(&args[1])?);
    budget.spend(2 + string.len() / 4 + needle.len()).map(|()| (string, needle))
}

fn offset(string: &str, position: &Value) -> Result<usize, EvaluationError> {
    let mut starts = string.char_indices().map(|(at, _)| at).chain([string.len()]);
    usize::try_from(int(position)?)
        .ok()
        .and_then(|position| starts.nth(position))
        .ok_or(OUT_OF_BOUNDS)
}

fn position(string: &str, offset: Option<usize>) -> Value {
    Value::Int(offset.map_or(-1, |offset| string[..offset].chars().count() as i64))
}

/// A negative or missing limit means no limit.
fn limit(value: Option<&Value>) -> Result<usize, EvaluationError> {
    Ok(value.map_or(Ok(-1), int)?.try_into().unwrap_or(usize::MAX))
}

fn size(args: &[Value], budget: &Budget) -> FunctionResult {
    let size = match &args[0] {
        Value::Text(text) => budget.copy(text.len()).map(|()| text.chars().count())?,
        Value::Address(address) => address.text.len(),
        Value::Bytes(bytes) => bytes.len(),
        Value::List(items) => items.len(),
        Value::Map(entries) => entries.len(),
        Value::Json(container) => container.len(),
        other => return Err(other.type_error("a string, a list or a map")),
    };
    Ok(Value::Int(size as i64))
}

fn change_case(args: &[Value], budget: &Budget, change: fn(&str) -> String) -> FunctionResult {
    let text = text(&args[0])?;
    budget.spend(if text.is_ascii() { text.len() / 32 } else { 2 * text.len() })?;
    Value::text(&change(text), budget)
}

fn split(args: &[Value], budget: &Budget) -> FunctionResult {
    let ((string, separator), limit) = (charge_search(args, budget)?, limit(args.get(2))?);
    let piece = |piece| budget.spend(2).and_then(|()| Value::text(piece, budget));
    let pieces: Result<_, _> = match separator {
        "" => {
            // One piece for each character. The last piece that the limit allows takes the rest.
            let characters = string.char_indices().take(limit).enumerate();
            characters
                .map(|(index, (at, character))| {
                    let end =
                        if index + 1 == limit { string.len() } else { at + character.len_utf8() };
                    piece(&string[at..end])
                })
                .collect()
        }
        _ => string.splitn(limit, separator).map(piece).collect(),
    };
    Ok(Value::List(Arc::new(pieces?)))
}

fn join(args: &[Value], budget: &Budget) -> FunctionResult {
    let Value::List(items) = args[0].expanded(budget)?.unwrap_or_else(|| args[0].clone()) else {
        return Err(args[0].type_error("a list"));
    };
    let separator = args.get(1).map_or(Ok(""), text)?;
    budget.spend(2 * items.len())?;
    let pieces = items.iter().map(text).collect::<Result<Vec<_>, _>>()?;
    let between = separator.len() * pieces.len().saturating_sub(1);
    budget.copy(between + pieces.iter().map(|piece| piece.len()).sum::<usize>())?;
    Ok(Value::Text(pieces.join(separator).into()))
}

fn replace(args: &[Value], budget: &Budget) -> FunctionResult {
    let ((string, old), new) = (charge_search(args, budget)?, text(&args[2])?);
    let (mut result, mut done) = (String::new(), 0);
    for (at, _) in string.match_indices(old).take(limit(args.get(3))?) {
        budget.copy(new.len())?;
        result.extend([&string[done..at], new]);
        done = at + old.len();
    }
    Value::text(&(result + &string[done..]), budget)
}

fn substring(args: &[Value], budget: &Budget) -> FunctionResult {
    let string = charge_scan(&args[0], budget)?;
    let end = args.get(2).map_or(Ok(string.len()), |end| offset(string, end))?;
    Value::text(string.get(offset(string, &args[1])?..end).ok_or(OUT_OF_BOUNDS)?, budget)
}

fn encode(args: &[Value], budget: &Budget) -> FunctionResult {
    let bytes = if let Value::Bytes(bytes) = &args[0] { bytes } else { text(&args[0])?.as_bytes() };
    budget.scan(bytes.len())?;
    Value::text(&STANDARD.encode(bytes), budget)
}

/// Accepts the standard and the URL-safe alphabet, with or without padding.
fn decode(args: &[Value], budget: &Budget) -> FunctionResult {
    const LENIENT: GeneralPurposeConfig = GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true);
    static ENGINES: [GeneralPurpose; 2] = [
        GeneralPurpose::new(&base64::alphabet::STANDARD, LENIENT),
        GeneralPurpose::new(&base64::alphabet::URL_SAFE, LENIENT),
    ];
    let text = charge_scan(&args[0], budget)?;
    let bytes = ENGINES.iter().find_map(|engine| engine.decode(text).ok());
    bytes
        .map(|bytes| Value::Bytes(bytes.into()))
        .ok_or(EvaluationError::new("a text is not base64"))
}
