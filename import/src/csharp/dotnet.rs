//! The parts of .NET's own library that CEL has equivalents of.

use super::error::Translated;
use super::parse::Member;
use super::value::{Level, THROW, Type, Value};

pub(super) fn named_type(name: &str) -> Translated<Type> {
    Ok(match name {
        "string" | "String" => Type::Text,
        "int" | "Int32" | "long" => Type::Int,
        "bool" | "Boolean" => Type::Bool,
        "Jwt" => Type::Object("Jwt".into()),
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
    Value::from_parts(Type::Text, format!("{}[{at}]", list.at(Level::Primary)), &[list]).throwing()
}

/// The arguments without a last one that says how to compare, and whether that ignores case.
fn comparison(arguments: &[Value]) -> (&[Value], bool) {
    match arguments {
        [rest @ .., Value { of_type: Type::Object(how), .. }]
            if how.starts_with("StringCompar") =>
        {
            (rest, how.ends_with("IgnoreCase"))
        }
        all => (all, false),
    }
}

fn folded(value: &Value, ignores_case: bool) -> Value {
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

/// A member of a string, a list, a number or a bool that is not null.
pub(super) fn member(of: &Value, member: &Member<Value>) -> Translated<Value> {
    let (name, (arguments, ignores_case)) = (member.name.as_str(), comparison(&member.arguments));
    let text = |value: &Value| value.required(&Type::Text);
    let int = |value: &Value| value.required(&Type::Int);
    let is_word = |value: &Value| value.text.as_ref().is_some_and(|text| !text.is_empty());
    let size = || of.method("size", &[], Type::Int);
    Ok(match (&of.of_type, name, arguments) {
        (_, "ToString", []) => of.written()?,
        (_, "Equals", [other]) => folded(of, ignores_case).equals(&folded(other, ignores_case))?,
        (Type::Text, "Length", []) | (Type::List, "Length" | "Count", []) => size(),
        (Type::Text, "ToLower" | "ToLowerInvariant", []) => folded(of, true),
        (Type::Text, "ToUpper" | "ToUpperInvariant", []) => of.method("upper", &[], Type::Text),
        (Type::Text, "Trim", []) => of.method("trim", &[], Type::Text),
        (
            Type::Text,
            "Contains" | "StartsWith" | "EndsWith" | "IndexOf" | "LastIndexOf",
            [part],
        ) => {
            of.check_for_password(part)?;
            let twin = name[..1].to_lowercase() + &name[1..];
            let gives = if name.ends_with("Of") { Type::Int } else { Type::Bool };
            folded(of, ignores_case).method(&twin, &[&folded(&text(part)?, ignores_case)], gives)
        }
        (Type::Text, "Replace", [old, new]) if is_word(old) && !ignores_case => {
            of.method("replace", &[&text(old)?, &new.written()?], Type::Text)
        }
        (Type::Text, "Split", [at]) if is_word(at) => of.method("split", &[&text(at)?], Type::List),
        (Type::Text, "Substring", [start]) => {
            of.method("substring", &[&int(start)?], Type::Text).throwing()
        }
        (Type::Text, "Substring", [start, length]) => {
            let end = match start.number().zip(length.number()) {
                Some((start, length)) => Value::new(Type::Int, (start + length).to_string()),
                None => int(start)?.infix("+", &int(length)?, Level::Sum, Type::Int),
            };
            of.method("substring", &[&int(start)?, &end], Type::Text).throwing()
        }
        (Type::List, "[]", [at]) => index(of, &int(at)?.cel),
        (Type::List, "First", []) => index(of, "0"),
        (Type::List, "Last", []) => index(of, &format!("{} - 1", size().cel)),
        (Type::List, "FirstOrDefault" | "LastOrDefault", []) => {
            let at =
                if name == "FirstOrDefault" { "0".into() } else { format!("{} - 1", size().cel) };
            index(of, &at).null_if(size().equals(&Value::new(Type::Int, "0"))?)
        }
        (Type::List, "Any", []) => size().equals(&Value::new(Type::Int, "0"))?.not(),
        (Type::List, "Contains", [item]) if item.of_type == Type::Text => {
            of.check_for_password(item)?;
            let (of, item) = (folded(of, ignores_case), folded(item, ignores_case));
            item.is_null().not().logic(false, &item.infix("in", &of, Level::Relation, Type::Bool))
        }
        _ => return Err(format!("`.{name}`")),
    })
}

/// A member of a class.
pub(super) fn of_class(class: &str, member: &Member<Value>) -> Translated<Value> {
    let (name, (arguments, ignores_case)) = (member.name.as_str(), comparison(&member.arguments));
    let is_blank = |value: Value| value.equals(&Value::literal(""));
    Ok(match (class, name, arguments) {
        ("System" | "Text" | "RegularExpressions", _, []) => Value::object(name),
        ("StringComparison" | "StringComparer" | "Encoding", _, []) => {
            Value::object(&format!("{class}.{name}"))
        }
        ("string" | "String", "Empty", []) => Value::literal(""),
        ("string" | "String", "IsNullOrEmpty", [text]) => is_blank(text.written()?)?,
        ("string" | "String", "IsNullOrWhiteSpace", [text]) => {
            is_blank(text.written()?.method("trim", &[], Type::Text))?
        }
        ("string" | "String", "Equals", [one, other]) => {
            folded(one, ignores_case).equals(&folded(other, ignores_case))?
        }
        ("string" | "String", "Concat", parts) => {
            parts.iter().try_fold(Value::literal(""), |sum, part| sum.append(part))?
        }
        ("string" | "String", "Join", [gap, list]) => {
            list.required(&Type::List)?.method("join", &[&gap.written()?], Type::Text)
        }
        ("string" | "String", "Format", [Value { text: Some(pattern), .. }, values @ ..]) => {
            format(pattern, values)?
        }
        ("int" | "Int32" | "long", "Parse", [text]) => {
            function("int", &text.required(&Type::Text)?.method("trim", &[], Type::Text), Type::Int)
                .throwing()
        }
        ("Convert", "ToString", [value]) => value.written()?,
        ("Guid", "NewGuid", []) => Value::new(Type::Text, "uuid()"),
        ("Regex", "IsMatch", [text, pattern]) if pattern.text.is_some() => {
            let matches = |pattern| {
                Ok::<_, String>(text.required(&Type::Text)?.method(
                    "matches",
                    &[pattern],
                    Type::Bool,
                ))
            };
            // In .NET, classes and case go by Unicode, and `$` also comes before a final line break.
            if !pattern
                .text
                .iter()
                .any(|text| text.contains(['\\', '$', '.', '[']) || text.contains("(?"))
            {
                return matches(pattern);
            }
            let (plain, thrown) =
                (Value::literal("^[ -~]*$"), Value::new(Type::Bool, THROW).throwing());
            matches(&plain)?.choose(&matches(pattern)?, &thrown)?
        }
        _ => return Err(format!("`{class}.{name}`")),
    })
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
