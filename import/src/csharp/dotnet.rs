//! Translates the parts of .NET's standard library that have equivalents in CEL.

use super::error::Translated;
use super::parse::Member;
use super::value::{Precedence, THROW_CEL, Type, Value};
use super::{json, pattern};

pub(super) fn named_type(name: &str) -> Translated<Type> {
    Ok(match name {
        "string" | "String" => Type::Text,
        "int" | "Int32" | "long" => Type::Int,
        "bool" | "Boolean" => Type::Bool,
        "Jwt" | "IResponse" => Type::Object(name.into()),
        "JObject" | "JArray" | "JToken" => Type::Json,
        _ => return Err(format!("the type `{name}`")),
    })
}

pub(super) fn list(items: &[Value]) -> Translated<Value> {
    let items =
        items.iter().map(|item| item.required(&Type::Text)).collect::<Translated<Vec<_>>>()?;
    let cel = format!("[{}]", items.iter().map(|item| &*item.cel).collect::<Vec<_>>().join(", "));
    Ok(Value::from_parts(Type::List, cel, &items.iter().collect::<Vec<_>>()))
}

fn function(name: &str, argument: &Value, of_type: Type) -> Value {
    Value::from_parts(of_type, format!("{name}({})", argument.cel), &[argument])
}

fn index(list: &Value, at: &str) -> Value {
    Value::from_parts(Type::Text, format!("{}[{at}]", list.operand(Precedence::Primary)), &[list])
        .throwing()
}

/// Removes a final `StringComparison` argument. Returns the other arguments, and whether the
/// comparison ignores case.
fn comparison(arguments: &[Value]) -> (&[Value], bool) {
    match arguments {
        [rest @ .., Value { of_type: Type::Object(mode), .. }]
            if mode.starts_with("StringCompar") =>
        {
            (rest, mode.ends_with("IgnoreCase"))
        }
        all => (all, false),
    }
}

fn case_folded(value: &Value, ignores_case: bool) -> Value {
    let lower = match (&value.text, &value.of_type) {
        _ if !ignores_case || value.of_type == Type::Null => return value.clone(),
        (Some(text), _) => Value::literal(&text.to_lowercase()),
        (_, Type::List) => {
            value.method("map", &[&Value::new(Type::Text, "v, v.lower()")], Type::List)
        }
        _ => value.method("lower", &[], value.of_type.clone()),
    };
    Value { null_if: value.null_if.clone(), is_blank_if_null: value.is_blank_if_null, ..lower }
}

/// Translates a member of a non-null string, list, number or bool.
pub(super) fn member(receiver: &Value, member: &Member<Value>) -> Translated<Value> {
    let (name, (arguments, ignores_case)) = (member.name.as_str(), comparison(&member.arguments));
    let text = |value: &Value| value.required(&Type::Text);
    let int = |value: &Value| value.required(&Type::Int);
    let is_nonempty_literal =
        |value: &Value| value.text.as_ref().is_some_and(|text| !text.is_empty());
    let size = || receiver.method("size", &[], Type::Int);
    Ok(match (&receiver.of_type, name, arguments) {
        (_, "ToString", []) => receiver.as_text()?,
        (_, "Equals", [other]) => {
            case_folded(receiver, ignores_case).equals(&case_folded(other, ignores_case))?
        }
        (Type::Text, "Length", []) | (Type::List, "Length" | "Count", []) => size(),
        (Type::Text, "ToLower" | "ToLowerInvariant", []) => case_folded(receiver, true),
        (Type::Text, "ToUpper" | "ToUpperInvariant", []) => {
            receiver.method("upper", &[], Type::Text)
        }
        (Type::Text, "Trim", []) => receiver.method("trim", &[], Type::Text),
        (
            Type::Text,
            "Contains" | "StartsWith" | "EndsWith" | "IndexOf" | "LastIndexOf",
            [part],
        ) => {
            receiver.check_for_password(part)?;
            if let (Some(whole), Some(part), "Contains", false) =
                (&receiver.text, &text(part)?.text, name, ignores_case)
            {
                return Ok(Value::bool(whole.contains(part)));
            }
            let cel_name = name[..1].to_lowercase() + &name[1..];
            let result_type = if name.ends_with("Of") { Type::Int } else { Type::Bool };
            case_folded(receiver, ignores_case).method(
                &cel_name,
                &[&case_folded(&text(part)?, ignores_case)],
                result_type,
            )
        }
        (Type::Text, "Replace", [old, new]) if is_nonempty_literal(old) && !ignores_case => {
            receiver.method("replace", &[&text(old)?, &new.as_text()?], Type::Text)
        }
        (Type::Text, "Split", [at]) if is_nonempty_literal(at) => {
            receiver.method("split", &[&text(at)?], Type::List)
        }
        (Type::Text, "Substring", [start]) => {
            receiver.method("substring", &[&int(start)?], Type::Text).throwing()
        }
        (Type::Text, "Substring", [start, length]) => {
            let end = match start.number().zip(length.number()) {
                Some((start, length)) => Value::new(Type::Int, (start + length).to_string()),
                None => int(start)?.infix("+", &int(length)?, Precedence::Sum, Type::Int),
            };
            receiver.method("substring", &[&int(start)?, &end], Type::Text).throwing()
        }
        (Type::List, "[]", [at]) => index(receiver, &int(at)?.cel),
        (Type::List, "First", []) => index(receiver, "0"),
        (Type::List, "Last", []) => index(receiver, &format!("{} - 1", size().cel)),
        (Type::List, "FirstOrDefault" | "LastOrDefault", []) => {
            let at =
                if name == "FirstOrDefault" { "0".into() } else { format!("{} - 1", size().cel) };
            index(receiver, &at).null_if(size().equals(&Value::new(Type::Int, "0"))?)
        }
        (Type::List, "Any", []) => size().equals(&Value::new(Type::Int, "0"))?.not(),
        (Type::List, "Contains", [item]) if item.of_type == Type::Text => {
            receiver.check_for_password(item)?;
            let (receiver, item) =
                (case_folded(receiver, ignores_case), case_folded(item, ignores_case));
            item.is_null()
                .not()
                .logic(false, &item.infix("in", &receiver, Precedence::Relation, Type::Bool))
        }
        _ => return Err(format!("`.{name}`")),
    })
}

/// Translates a static member of a class.
pub(super) fn static_member(class: &str, member: &Member<Value>) -> Translated<Value> {
    let (name, (arguments, ignores_case)) = (member.name.as_str(), comparison(&member.arguments));
    let is_blank = |value: Value| value.equals(&Value::literal(""));
    Ok(match (class, name, arguments) {
        ("System" | "Text" | "RegularExpressions" | "Newtonsoft" | "Json" | "Linq", _, []) => {
            Value::object(name)
        }
        (
            "StringComparison" | "StringComparer" | "Encoding" | "Formatting" | "RegexOptions",
            _,
            [],
        ) => Value::object(&format!("{class}.{name}")),
        ("string" | "String", "Empty", []) => Value::literal(""),
        ("string" | "String", "IsNullOrEmpty", [text]) => is_blank(text.as_text()?)?,
        ("string" | "String", "IsNullOrWhiteSpace", [text]) => {
            is_blank(text.as_text()?.method("trim", &[], Type::Text))?
        }
        ("string" | "String", "Equals", [one, other]) => {
            case_folded(one, ignores_case).equals(&case_folded(other, ignores_case))?
        }
        ("string" | "String", "Concat", parts) => {
            parts.iter().try_fold(Value::literal(""), |sum, part| sum.append(part))?
        }
        ("string" | "String", "Join", [separator, list]) => {
            list.required(&Type::List)?.method("join", &[&separator.as_text()?], Type::Text)
        }
        ("string" | "String", "Format", [Value { text: Some(pattern), .. }, values @ ..]) => {
            format(pattern, values)?
        }
        ("int" | "Int32" | "long", "Parse", [text]) => {
            function("int", &text.required(&Type::Text)?.method("trim", &[], Type::Text), Type::Int)
                .throwing()
        }
        ("Math", "Min" | "Max", [one, other]) => {
            let (one, other) = (one.required(&Type::Int)?, other.required(&Type::Int)?);
            let operator = if name == "Min" { "<" } else { ">" };
            match one.number().zip(other.number()) {
                Some((one, other)) => {
                    Value::int(if name == "Min" { one.min(other) } else { one.max(other) })
                }
                None => one
                    .infix(operator, &other, Precedence::Relation, Type::Bool)
                    .choose(&one, &other)?,
            }
        }
        ("JObject" | "JArray" | "JToken", "Parse", [text]) => json::parse(text, class)?,
        ("JsonConvert", "SerializeObject", [value])
            if json::is_json(value) && !value.may_be_null() =>
        {
            json::encoded(value)
        }
        ("Convert", "ToString", [value]) => value.as_text()?,
        ("Guid", "NewGuid", []) => Value::new(Type::Text, "uuid()"),
        ("Regex", "IsMatch", [text, Value { text: Some(written), .. }, options @ ..]) => {
            pattern::check(written)?;
            let pattern = &Value::literal(&match options {
                [] => written.clone(),
                [only] if *only == Value::object("RegexOptions.IgnoreCase") => {
                    format!("(?i){written}")
                }
                _ => return Err("`RegexOptions` other than `IgnoreCase`".into()),
            });
            let matches = |pattern| {
                Ok::<_, String>(text.required(&Type::Text)?.method(
                    "matches",
                    &[pattern],
                    Type::Bool,
                ))
            };
            // In .NET, character classes and case follow Unicode, and `$` also matches before a
            // final line break. So a pattern that could differ only runs on printable ASCII.
            if !pattern
                .text
                .iter()
                .any(|text| text.contains(['\\', '$', '.', '[']) || text.contains("(?"))
            {
                return matches(pattern);
            }
            let (plain, thrown) =
                (Value::literal("^[ -~]*$"), Value::new(Type::Bool, THROW_CEL).throwing());
            matches(&plain)?.choose(&matches(pattern)?, &thrown)?
        }
        _ => return Err(format!("`{class}.{name}`")),
    })
}

/// `int.TryParse`: whether `text` is a number, and that number or 0.
pub(super) fn try_parse(text: &Value) -> Translated<(Value, Value)> {
    let text = text.as_text()?;
    let is_digits =
        text.method("matches", &[&Value::literal(r"^ *[+-]?0*\d{1,10} *$")], Type::Bool);
    let number = function("int", &text.method("trim", &[], Type::Text), Type::Int);
    let bound = |operator, limit: i32| {
        number.infix(operator, &Value::int(limit.into()), Precedence::Relation, Type::Bool)
    };
    let is_number =
        is_digits.logic(false, &bound(">=", i32::MIN)).logic(false, &bound("<=", i32::MAX));
    Ok((is_number.clone(), is_number.choose(&number, &Value::int(0))?))
}

fn format(pattern: &str, values: &[Value]) -> Translated<Value> {
    const UNKNOWN: &str = "a format that has no translation";
    let (mut sum, mut rest) = (Value::literal(""), pattern);
    while let Some(at) = rest.find(['{', '}']) {
        let (brace, after) = rest[at..].split_at(1);
        let (piece, after) = match after.strip_prefix(brace) {
            Some(after) => (Value::literal(brace), after),
            None => {
                let (number, after) = after.split_once('}').ok_or(UNKNOWN)?;
                (
                    number
                        .parse()
                        .ok()
                        .and_then(|at: usize| values.get(at))
                        .ok_or(UNKNOWN)?
                        .clone(),
                    after,
                )
            }
        };
        sum = sum.append(&Value::literal(&rest[..at]))?.append(&piece)?;
        if sum.cel.len() > 4096 {
            return Err("too much code".into());
        }
        rest = after;
    }
    sum.append(&Value::literal(rest))
}
