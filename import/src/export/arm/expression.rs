//! Evaluates ARM template expressions. A value that is only known during a deployment is marked as
//! unresolved.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;

use serde_json::{Value, json};

use crate::export::json::Fields;
use crate::markers::{UNRESOLVED_END, UNRESOLVED_START};

const MAX_DEPTH: usize = 48;
const MAX_LENGTH: usize = 16 << 20;
/// About how many bytes one template's expressions may produce in all.
const MAX_OUTPUT_BYTES: usize = 1 << 30;

/// One template, with the parameters that it is deployed with.
pub(super) struct Scope<'a> {
    /// The definitions of parameters and variables, by `kind name` in lower case.
    defined: HashMap<String, &'a Value>,
    known: RefCell<HashMap<String, Value>>,
    depth: Cell<usize>,
    work: &'a Cell<usize>,
    pub copy_index: Cell<Option<u64>>,
}

pub(super) fn unresolved(description: &str) -> Value {
    format!("{UNRESOLVED_START}{}{UNRESOLVED_END}", description.replace('/', " ")).into()
}

pub(super) fn is_unresolved(value: &Value) -> bool {
    value.as_str().is_some_and(|text| text.contains(UNRESOLVED_START))
}

impl<'a> Scope<'a> {
    /// `given` has the form of a parameter file's `parameters`. An empty string there is a
    /// placeholder, and counts as no value.
    pub(super) fn new(template: &'a Value, given: &Value, work: &'a Cell<usize>) -> Self {
        let key = |kind: &str, name: &str| format!("{kind} {}", name.to_lowercase());
        let parameters = template
            .entries("parameters")
            .map(|(n, p)| (key("parameters", n), p.field("defaultValue")));
        let variables =
            template.entries("variables").map(|(name, value)| (key("variables", name), value));
        let given = given.as_object().into_iter().flatten().filter_map(|(name, parameter)| {
            let value = match parameter.field("value") {
                Value::Null if parameter.field("reference").is_object() => {
                    unresolved(&format!("the parameter {name}"))
                }
                Value::Null => return None,
                blank if blank == "" => return None,
                value => value.clone(),
            };
            Some((key("parameters", name), value))
        });
        Self {
            defined: parameters.chain(variables).filter(|(_, value)| !value.is_null()).collect(),
            known: RefCell::new(given.collect()),
            depth: Cell::new(0),
            work,
            copy_index: Cell::new(None),
        }
    }

    /// `value`, with every expression in it evaluated.
    pub(super) fn resolve(&self, value: &Value) -> Value {
        match value {
            Value::String(text) if text.starts_with("[[") => text[1..].into(),
            Value::String(text) if text.starts_with('[') && text.ends_with(']') => {
                let mut rest = &text[1..text.len() - 1];
                let value = self.expression(&mut rest).filter(|_| rest.trim().is_empty());
                value.unwrap_or_else(|| unresolved("an expression that cannot be worked out"))
            }
            Value::Array(items) => self
                .nested(|| Some(items.iter().map(|item| self.resolve(item)).collect()))
                .unwrap_or_else(|| unresolved("too deep a value")),
            Value::Object(fields) => self
                .nested(|| Some(fields.iter().map(|(n, v)| (n.clone(), self.resolve(v))).collect()))
                .unwrap_or_else(|| unresolved("too deep a value")),
            other => other.clone(),
        }
    }

    fn nested(&self, work: impl FnOnce() -> Option<Value>) -> Option<Value> {
        if self.depth.get() >= MAX_DEPTH || self.work.get() > MAX_OUTPUT_BYTES {
            return None;
        }
        self.depth.update(|depth| depth + 1);
        let value = work();
        self.depth.update(|depth| depth - 1);
        value
    }

    pub(super) fn lookup(&self, kind: &str, name: &str) -> Value {
        let key = format!("{kind} {}", name.to_lowercase());
        if let Some(value) = self.known.borrow().get(&key) {
            return value.clone();
        }
        // This is the result if the parameter or variable has no value, or refers to itself.
        let missing = unresolved(&format!("the {} {name}", kind.trim_end_matches('s')));
        self.known.borrow_mut().insert(key.clone(), missing.clone());
        let value = self.defined.get(&key).map_or(missing, |value| self.resolve(value));
        self.known.borrow_mut().insert(key, value.clone());
        value
    }

    fn expression(&self, rest: &mut &str) -> Option<Value> {
        let mut value = self.nested(|| self.operand(rest))?;
        let size = approximate_size(&value);
        self.work.update(|work| work + size);
        (size <= MAX_LENGTH).then_some(())?;
        loop {
            let index = if eat(rest, ".") {
                word(rest).into()
            } else if eat(rest, "[") {
                self.nested(|| self.expression(rest)).filter(|_| eat(rest, "]"))?
            } else {
                return Some(value);
            };
            value = match index {
                _ if is_unresolved(&value) => value,
                Value::String(name) => {
                    Some(value.field(&name)).filter(|found| !found.is_null())?.clone()
                }
                index => value.get(usize::try_from(index.as_u64()?).ok()?)?.clone(),
            };
        }
    }

    fn operand(&self, rest: &mut &str) -> Option<Value> {
        if eat(rest, "'") {
            let mut text = String::new();
            loop {
                let (piece, after) = rest.split_once('\'')?;
                text.push_str(piece);
                *rest = after.strip_prefix('\'').unwrap_or(after);
                if rest.len() == after.len() {
                    return Some(text.into());
                }
                text.push('\'');
            }
        }
        let name = word(rest);
        if let Ok(number) = name.parse::<i64>() {
            return Some(number.into());
        }
        eat(rest, "(").then_some(())?;
        let mut arguments = Vec::new();
        while !eat(rest, ")") {
            (arguments.is_empty() || eat(rest, ",")).then_some(())?;
            arguments.push(self.expression(rest)?);
        }
        Some(
            self.call(&name.to_lowercase(), &arguments)
                .unwrap_or_else(|| unresolved(&format!("{name}()"))),
        )
    }

    fn call(&self, name: &str, arguments: &[Value]) -> Option<Value> {
        let texts = || arguments.iter().map(text).collect::<Option<Vec<_>>>();
        let flags = || arguments.iter().map(Value::as_bool).collect::<Option<Vec<_>>>();
        let first_unresolved = arguments.iter().find(|value| is_unresolved(value));
        Some(match (name, arguments) {
            ("concat", [Value::Array(_), ..]) => arguments
                .iter()
                .map(|list| list.as_array().cloned())
                .collect::<Option<Vec<_>>>()?
                .concat()
                .into(),
            ("concat", _) => texts()?.concat().into(),
            ("format", [Value::String(pattern), ..]) if !is_unresolved(&arguments[0]) => {
                format_pattern(pattern, &texts()?[1..])?.into()
            }
            ("resourceid", _) => resource_id(&texts()?)?.into(),
            ("uri", [Value::String(base), Value::String(rest)]) => uri(base, rest).into(),
            ("if", [Value::Bool(holds), yes, no]) => if *holds { yes } else { no }.clone(),
            _ if first_unresolved.is_some() => first_unresolved?.clone(),
            ("parameters" | "variables", [Value::String(which)]) => self.lookup(name, which),
            ("copyindex", _) => {
                let offset = arguments.last().and_then(Value::as_u64).unwrap_or(0);
                self.copy_index.get()?.checked_add(offset)?.into()
            }
            ("tolower", [Value::String(text)]) => text.to_lowercase().into(),
            ("toupper", [Value::String(text)]) => text.to_uppercase().into(),
            ("trim", [Value::String(text)]) => text.trim().into(),
            ("replace", [Value::String(text), Value::String(old), Value::String(new)]) => {
                (!old.is_empty() && text.matches(old.as_str()).count() * new.len() <= MAX_LENGTH)
                    .then_some(())?;
                text.replace(old, new).into()
            }
            ("split", [Value::String(text), Value::String(at)]) if !at.is_empty() => {
                text.split(at.as_str()).collect()
            }
            ("first", [Value::Array(items)]) => items.first()?.clone(),
            ("last", [Value::Array(items)]) => items.last()?.clone(),
            ("length", [Value::Array(items)]) => items.len().into(),
            ("string", [value]) => text(value).unwrap_or_else(|| value.to_string()).into(),
            ("json", [Value::String(text)]) => serde_json::from_str(text).ok()?,
            ("createarray", _) => arguments.into(),
            ("empty", [value]) => {
                [json!(null), json!(""), json!([]), json!({})].contains(value).into()
            }
            ("equals", [one, other]) => (one == other).into(),
            ("not", [Value::Bool(holds)]) => (!holds).into(),
            ("and", _) => flags()?.iter().all(|holds| *holds).into(),
            ("or", _) => flags()?.contains(&true).into(),
            ("true" | "false", []) => (name == "true").into(),
            ("null", []) => Value::Null,
            _ => return None,
        })
    }
}

/// `rest` replaces what follows the last slash of `base`, unless that is the host or is not known.
fn uri(base: &str, rest: &str) -> String {
    let is_path =
        |(before, last): &(&str, &str)| !before.ends_with('/') && !last.contains(UNRESOLVED_START);
    let kept = base.rsplit_once('/').filter(is_path).map_or(base, |(before, _)| before);
    format!("{}/{}", kept.trim_end_matches('/'), rest.strip_prefix('/').unwrap_or(rest))
}

fn approximate_size(value: &Value) -> usize {
    32 + match value {
        Value::String(text) => text.len(),
        Value::Array(items) => items.iter().map(approximate_size).sum(),
        Value::Object(fields) => {
            fields.iter().map(|(name, value)| name.len() + approximate_size(value)).sum()
        }
        _ => 0,
    }
}

fn eat(rest: &mut &str, start: &str) -> bool {
    rest.trim_start().strip_prefix(start).map(|after| *rest = after).is_some()
}

fn word<'t>(rest: &mut &'t str) -> &'t str {
    let text = rest.trim_start();
    let end = text.find(|c: char| !c.is_alphanumeric() && !"_-$".contains(c));
    let word;
    (word, *rest) = text.split_at(end.unwrap_or(text.len()));
    word
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(number) => Some(number.to_string()),
        Value::Bool(flag) => Some(if *flag { "True" } else { "False" }.into()),
        _ => None,
    }
}

fn format_pattern(pattern: &str, values: &[String]) -> Option<String> {
    let (mut filled, mut rest) = (String::new(), pattern);
    while let Some(at) = rest.find(['{', '}']).filter(|_| filled.len() <= MAX_LENGTH) {
        let (brace, after) = rest[at..].split_at(1);
        filled.push_str(&rest[..at]);
        if let Some(after) = after.strip_prefix(brace) {
            filled.push_str(brace);
            rest = after;
        } else {
            let (number, after) = after.split_once('}')?;
            filled.push_str(values.get(number.parse::<usize>().ok()?)?);
            rest = after;
        }
    }
    Some(filled + rest)
}

/// ARM's `resourceId()`, starting at `/providers`. The import does not need the subscription and
/// resource group.
fn resource_id(arguments: &[String]) -> Option<String> {
    let at = arguments.iter().position(|argument| argument.contains('/'))?;
    let mut kinds = arguments[at].trim_matches('/').split('/');
    let start = format!("/providers/{}", kinds.next()?);
    let ids = arguments[at + 1..].iter().flat_map(|id| id.split('/'));
    Some(kinds.zip(ids).fold(start, |path, (kind, id)| format!("{path}/{kind}/{id}")))
}
