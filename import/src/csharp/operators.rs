//! C#'s operators, on values that are already translated.

use super::error::Translated;
use super::value::{Precedence, Type, Value};

pub(super) fn binary(operator: &str, left: Value, right: Value) -> Translated<Value> {
    let precedence = match operator {
        "&&" | "||" => {
            return Ok(left
                .required(&Type::Bool)?
                .logic(operator == "||", &right.required(&Type::Bool)?));
        }
        "??" => return left.or_else(&right),
        "==" => return left.equals(&right),
        "!=" => return Ok(left.equals(&right)?.not()),
        "+" if left.of_type == Type::Text || right.of_type == Type::Text => {
            return left.append(&right);
        }
        "+" | "-" => Precedence::Sum,
        "*" | "/" | "%" => Precedence::Product,
        _ => Precedence::Relation,
    };
    if [&left, &right].iter().any(|side| side.of_type != Type::Int || side.may_be_null()) {
        return Err(format!("`{operator}` on what is no whole number"));
    }
    if let Some(constant) =
        left.number().zip(right.number()).and_then(|(one, other)| folded(operator, one, other))
    {
        return Ok(constant);
    }
    let value = left.infix(
        operator,
        &right,
        precedence,
        if precedence == Precedence::Relation { Type::Bool } else { Type::Int },
    );
    Ok(if matches!(operator, "/" | "%") { value.throwing() } else { value })
}

/// `None` if the result is no `int`.
fn folded(operator: &str, one: i64, other: i64) -> Option<Value> {
    let number = match operator {
        "+" => one.checked_add(other),
        "-" => one.checked_sub(other),
        "*" => one.checked_mul(other),
        "/" => one.checked_div(other),
        "%" => one.checked_rem(other),
        _ => {
            let is_equal = one == other && operator.ends_with('=');
            return Some(Value::bool(
                is_equal || if operator.starts_with('<') { one < other } else { one > other },
            ));
        }
    };
    Some(Value::int(i32::try_from(number?).ok()?.into()))
}

pub(super) fn unary(operator: &str, value: &Value) -> Translated<Value> {
    match (operator, value.number()) {
        ("!", _) => Ok(value.required(&Type::Bool)?.not()),
        (_, Some(number)) => Ok(Value::int(-number)),
        _ => Ok(Value::new(Type::Int, "0").infix(
            "-",
            &value.required(&Type::Int)?,
            Precedence::Sum,
            Type::Int,
        )),
    }
}
