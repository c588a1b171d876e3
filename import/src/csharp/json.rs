//! Json.NET's `JToken` and `JObject`. A new object becomes a map. The changes to a body are kept
//! beside it, for an `editJson`.

use std::rc::Rc;

use super::cel::{field, has, with};
use super::error::Translated;
use super::parse::Member;
use super::value::{Change, Changes, Precedence, Type, Value, quote};
use crate::secrecy::is_secret_name;

/// The type of a body that has been changed. No CEL gives that body.
pub(super) const CHANGED: &str = "a changed body, other than as the new body";

pub(super) fn is_json(value: &Value) -> bool {
    value.of_type == Type::Json || value.of_type == Type::Object(CHANGED.into())
}

/// Throws unless `value` is what `class` holds.
pub(super) fn as_class(value: Value, class: &str) -> Value {
    let kind = match class {
        "JObject" if value.changes.is_none() => "map",
        "JArray" => "list",
        _ => return value,
    };
    let checked = with(&value, Type::Json, &format!("type($) == {kind} ? $ : vars.never_set"));
    checked.throwing().null_if(value.is_null())
}

/// `owner` is `request`, `response` or a call-out's variable.
pub(super) fn body(owner: &str, class: &str) -> Translated<Value> {
    let changes = Some(Rc::new(Changes { body: Some(owner.into()), list: Vec::new() }));
    let json = Value::new(Type::Json, format!("{owner}.json"));
    match class {
        "string" | "String" => {
            Ok(Value { changes, ..Value::new(Type::Text, format!("{owner}.body")) })
        }
        "JObject" => Ok(Value { changes, ..as_class(json, class) }),
        "JArray" | "JToken" => Ok(as_class(json, class)),
        _ => Err(format!("a body as `{class}`")),
    }
}

pub(super) fn parse(text: &Value, class: &str) -> Translated<Value> {
    if let Some(Changes { body: Some(owner), list }) = text.changes.as_deref()
        && list.is_empty()
    {
        return body(owner, class);
    }
    let text = text.required(&Type::Text)?;
    Ok(as_class(
        Value::from_parts(Type::Json, format!("json.decode({})", text.cel), &[&text]).throwing(),
        class,
    ))
}

fn item(value: &Value) -> Translated<String> {
    match &value.of_type {
        Type::Object(path) => Err(format!("`{path}`")),
        _ => Ok(value.cel_or_null()),
    }
}

pub(super) fn new_array(items: &[Value]) -> Translated<Value> {
    if items.iter().any(|own| own.of_type == Type::List) {
        return Err("a list within `new JArray`".into());
    }
    let cel = format!("[{}]", items.iter().map(item).collect::<Translated<Vec<_>>>()?.join(", "));
    Ok(Value::from_parts(Type::Json, cel, &Vec::from_iter(items)))
}

/// A new object, with a field for each of `list`.
pub(super) fn new_object(list: Vec<Change>) -> Translated<Value> {
    let (mut fields, mut parts) = (Vec::new(), Vec::new());
    for (path, value) in &list {
        let ([name], Some(value)) = (&path[..], value) else {
            return Err("a change within a new object".into());
        };
        fields.push(format!("{}: {}", quote(name), item(value)?));
        parts.push(value);
    }
    let object = Value::from_parts(Type::Json, format!("{{{}}}", fields.join(", ")), &parts);
    Ok(Value { changes: Some(Rc::new(Changes { body: None, list })), ..object })
}

/// `object`, with the field at `path` set to `value`, or removed.
pub(super) fn changed(object: &Value, (path, value): Change) -> Translated<Value> {
    let changes = object.changes.as_deref().filter(|_| is_json(object) && !object.may_be_null());
    let mut changes =
        changes.ok_or("a change to JSON that is neither new nor the whole body")?.clone();
    value.as_ref().map(item).transpose()?;
    let is_within = |(other, _): &Change| {
        *other != path && (other.starts_with(&path) || path.starts_with(other))
    };
    if changes.list.iter().any(is_within) || path.iter().any(|key| matches!(&**key, "*" | "-")) {
        return Err("a change to a field that has been changed, or is called `*` or `-`".into());
    }
    let is_dropped = value.is_none() && changes.body.is_none() && path.len() == 1;
    match changes.list.iter().position(|(other, _)| *other == path) {
        Some(at) if is_dropped => drop(changes.list.remove(at)),
        Some(at) => changes.list[at].1 = value,
        None if is_dropped => {}
        None => changes.list.push((path, value)),
    }
    if changes.body.is_none() {
        return new_object(changes.list);
    }
    Ok(Value {
        of_type: Type::Object(CHANGED.into()),
        changes: Some(changes.into()),
        ..object.clone()
    })
}

/// The field, which is null if it is missing.
pub(super) fn get(object: &Value, key: &str) -> Translated<Value> {
    let changes = object.changes.iter().flat_map(|own| &own.list);
    match changes.clone().find(|(path, _)| path[0] == key) {
        Some((path, None)) if path.len() == 1 => return Ok(Value::new(Type::Null, "null")),
        Some(_) if object.of_type != Type::Json => return Err("a field that it has changed".into()),
        None if object.changes.as_ref().is_some_and(|own| own.body.is_none()) => {
            return Ok(Value::new(Type::Null, "null"));
        }
        _ => {}
    }
    let map = object.operand(Precedence::Primary);
    let value = Value::from_parts(Type::Json, field(&map, key), &[object]).throwing();
    Ok(Value {
        throws_if_null: true,
        is_secret: value.is_secret || is_secret_name(key),
        ..value.null_if(has(&map, key).throwing().not())
    })
}

/// A cast, or `Value<T>()`.
pub(super) fn converted(token: &Value, class: &str) -> Translated<Value> {
    if token.of_type == Type::Null {
        return Ok(token.clone());
    }
    let present = token.non_null().throwing();
    let required =
        |value: Value| if token.throws_if_null { value } else { value.throw_if(&token.is_null()) };
    Ok(match class {
        _ if token.of_type != Type::Json && class != "JObject" => return Err(CHANGED.into()),
        "string" | "String" => {
            let is_null = Value::equality(&present.operand(Precedence::Sum), "null").throwing();
            with(&present, Type::Text, r#"type($) == bool ? ($ ? "True" : "False") : string($)"#)
                .null_if(token.is_null().logic(true, &is_null))
        }
        // .NET would round a fraction, and this fails.
        "int" | "Int32" | "long" => required(with(&present, Type::Int, "int(string($))")),
        "bool" | "Boolean" => required(with(
            &present,
            Type::Bool,
            r#"{"true": true, "false": false}[string($).lower()]"#,
        )),
        "JObject" | "JArray" | "JToken" | "object" => as_class(token.clone(), class),
        _ => return Err(format!("a cast to `{class}`")),
    })
}

pub(super) fn encoded(token: &Value) -> Value {
    match token.of_type {
        Type::Json => {
            let text =
                Value::from_parts(Type::Text, format!("json.encode({})", token.cel), &[token]);
            Value { changes: token.changes.clone().filter(|own| own.body.is_some()), ..text }
        }
        _ => token.clone(),
    }
}

/// Translates a member of a token that is not null.
pub(super) fn member(token: &Value, member: &Member<Value>) -> Translated<Value> {
    let class = member.of_type.as_deref();
    Ok(match (&*member.name, &member.arguments[..]) {
        ("[]" | "GetValue", [Value { text: Some(key), .. }]) => get(token, key)?,
        ("ContainsKey", [Value { text: Some(key), .. }]) => get(token, key)?.is_null().not(),
        ("Property", [Value { text: Some(key), .. }]) => {
            Value::object("JProperty").null_if(get(token, key)?.is_null())
        }
        ("Value", [Value { text: Some(key), .. }]) => {
            let field = get(token, key)?;
            let value = converted(&field, class.unwrap_or_default())?;
            match value.of_type {
                Type::Int => field.is_null().choose(&Value::new(Type::Int, "0"), &value)?,
                Type::Bool => field.is_null().choose(&Value::bool(false), &value)?,
                _ => value,
            }
        }
        ("SelectToken", [Value { text: Some(path), .. }]) => {
            let keys = Vec::from_iter(path.strip_prefix("$.").unwrap_or(path).split('.'));
            let is_plain = |key: &&str| {
                !key.is_empty() && key.chars().all(|c| c.is_alphanumeric() || "_-".contains(c))
            };
            if !keys.iter().all(is_plain) || keys.len() > 8 {
                return Err("a JSONPath that is more than keys".into());
            }
            keys.into_iter().try_fold(token.clone(), |parent, key| {
                let child = get(&parent.non_null(), key)?;
                Ok::<_, String>(
                    child.non_null().null_if(parent.is_null().logic(true, &child.is_null())),
                )
            })?
        }
        ("ToString", _) if token.changes.is_some() => encoded(token),
        _ if token.of_type != Type::Json => return Err(CHANGED.into()),
        // With a `Formatting`, a string keeps its quotes.
        ("ToString", [_]) => encoded(token),
        ("ToString", []) => token.as_text()?,
        ("Value" | "ToObject", []) => converted(token, class.unwrap_or_default())?,
        ("[]", [at]) if at.of_type == Type::Int => {
            let cel =
                format!("{}[{}]", token.operand(Precedence::Primary), at.required(&Type::Int)?.cel);
            Value::from_parts(Type::Json, cel, &[token, at]).throwing()
        }
        ("Count", []) => with(token, Type::Int, "type($) == string ? 0 : size($)").throwing(),
        (name, _) => return Err(format!("`.{name}` of JSON")),
    })
}
