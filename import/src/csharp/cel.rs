//! Small pieces of CEL: names, fields, and tables.

use super::value::{Precedence, Type, Value, quote};

/// The CEL identifier for an Azure variable, whose name may be any text.
pub(crate) fn variable_name(name: &str) -> String {
    let reserved = "true false null in as break const continue else for function if import let loop \
        package namespace return var void while never_set request_id";
    let escape = |c: char| match c {
        '-' => "__".into(),
        c if c.is_ascii_alphanumeric() || c == '_' => c.into(),
        c => format!("_{:x}_", u32::from(c)),
    };
    let name: String = name.chars().map(escape).collect();
    let is_generated = name.contains("_branch");
    let is_taken = is_generated || reserved.split_whitespace().any(|word| word == name);
    if is_taken || !name.starts_with(|c: char| c.is_ascii_alphabetic()) {
        format!("_{name}")
    } else {
        name
    }
}

fn is_identifier(name: &str) -> bool {
    variable_name(name) == name
}

pub(crate) fn field(map: &str, name: &str) -> String {
    if is_identifier(name) { format!("{map}.{name}") } else { format!("{map}[{}]", quote(name)) }
}

pub(super) fn has(map: &str, name: &str) -> Value {
    match is_identifier(name) {
        true => Value::new(Type::Bool, format!("has({map}.{name})")),
        false => Value::relation(format!("{} in {map}", quote(name))),
    }
}

/// `body`, with `$` standing for `value`. A long value is written, and evaluated, only once.
pub(super) fn with(value: &Value, of_type: Type, body: &str) -> Value {
    let cel = value.operand(Precedence::Primary);
    let (cel, precedence) = match cel.len() > 32 {
        true => {
            (format!("[{}].map(x, {})[0]", value.cel, body.replace('$', "x")), Precedence::Primary)
        }
        false => (body.replace('$', &cel), Precedence::Choice),
    };
    Value { precedence, ..Value::from_parts(of_type, cel, &[value]) }
}

/// A map's literal.
pub(super) fn table<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let pairs = pairs.into_iter().map(|(key, value)| format!("{}: {}", quote(key), quote(value)));
    format!("{{{}}}", Vec::from_iter(pairs).join(", "))
}
