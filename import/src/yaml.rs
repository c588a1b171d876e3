//! Writes YAML as a person would: fields keep their order, short values go on one line, and list
//! items may have comments.

use std::fmt::Write;

use serde_json::Value;

use crate::finding::is_unprintable;

const WIDTH: usize = 110;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Yaml {
    Text(String),
    Number(u64),
    Bool(bool),
    List(Vec<Yaml>),
    Map(Vec<(String, Yaml)>),
    /// An item of a list, with a comment above it.
    Commented(String, Box<Yaml>),
}

impl Yaml {
    pub(crate) fn map() -> Self {
        Self::Map(Vec::new())
    }

    pub(crate) fn of(name: &str, value: impl Into<Self>) -> Self {
        Self::map().with(name, value)
    }

    pub(crate) fn with(mut self, name: &str, value: impl Into<Self>) -> Self {
        if let Self::Map(fields) = &mut self {
            fields.push((name.into(), value.into()));
        }
        self
    }

    pub(crate) fn with_some(self, name: &str, value: Option<impl Into<Self>>) -> Self {
        value.into_iter().fold(self, |all, value| all.with(name, value))
    }

    /// Adds the field, unless its value is an empty string, list or map.
    pub(crate) fn with_nonempty(self, name: &str, value: impl Into<Self>) -> Self {
        self.with_some(name, Some(value.into()).filter(|value| !value.is_empty()))
    }

    /// Adds the fields of another map.
    pub(crate) fn and(self, more: Self) -> Self {
        let Self::Map(fields) = more else { return self };
        fields.into_iter().fold(self, |all, (name, value)| all.with(&name, value))
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Self> {
        let Self::Map(fields) = self else { return None };
        fields.iter().find(|(found, _)| found == name).map(|(_, value)| value)
    }

    /// Replaces a field where it stands, adds it, or with `None` removes it.
    pub(crate) fn set(&mut self, name: &str, value: Option<Self>) {
        let Self::Map(fields) = self else { return };
        match (fields.iter().position(|(own, _)| own == name), value) {
            (Some(at), Some(value)) => fields[at].1 = value,
            (Some(at), None) => drop(fields.remove(at)),
            (None, value) => fields.extend(value.map(|value| (name.into(), value))),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        match self {
            Self::Text(text) => text.is_empty(),
            Self::List(items) => items.is_empty(),
            Self::Map(fields) => fields.is_empty(),
            _ => false,
        }
    }

    /// Whether any string in the value, including field names, passes `test`.
    pub(crate) fn has_text(&self, test: &dyn Fn(&str) -> bool) -> bool {
        match self {
            Self::Text(text) => test(text),
            Self::List(items) => items.iter().any(|item| item.has_text(test)),
            Self::Map(fields) => fields.iter().any(|(name, v)| test(name) || v.has_text(test)),
            Self::Commented(_, item) => item.has_text(test),
            Self::Number(_) | Self::Bool(_) => false,
        }
    }

    pub(crate) fn json(&self) -> Value {
        match self {
            Self::Text(text) => text.as_str().into(),
            Self::Number(number) => (*number).into(),
            Self::Bool(value) => (*value).into(),
            Self::List(items) => items.iter().map(Self::json).collect(),
            Self::Map(fields) => fields.iter().map(|(name, v)| (name.clone(), v.json())).collect(),
            Self::Commented(_, item) => item.json(),
        }
    }

    pub(crate) fn document(&self) -> String {
        let mut out = String::new();
        self.block(&mut out, 0, "");
        out
    }

    /// `lead` replaces the first line's indentation.
    fn block(&self, out: &mut String, indent: usize, lead: &str) {
        let pad = " ".repeat(indent);
        match self {
            Self::Map(fields) => {
                for (at, (name, value)) in fields.iter().enumerate() {
                    let lead = if at == 0 { lead } else { &pad };
                    write!(out, "{lead}{}:", scalar(name, true)).ok();
                    let is_outline =
                        indent == 0 || matches!(name.as_str(), "annotations" | "policies");
                    value.after_name(out, indent + 2, name.len(), is_outline);
                }
            }
            Self::List(items) => items.iter().for_each(|item| item.item(out, indent)),
            _ => {}
        }
    }

    fn after_name(&self, out: &mut String, indent: usize, name: usize, is_outline: bool) {
        let room = if is_outline { 2 } else { WIDTH.saturating_sub(indent + name) };
        match (self, self.flow(0).filter(|line| line.len() <= room)) {
            (Self::Text(text), _) => text_after_name(out, text, indent),
            (_, Some(line)) => out.extend([" ", &line, "\n"]),
            (Self::Number(_) | Self::Bool(_), None) => {
                out.extend([" ", &self.json().to_string(), "\n"])
            }
            _ => {
                out.push('\n');
                self.block(out, indent, &" ".repeat(indent));
            }
        }
    }

    fn item(&self, out: &mut String, indent: usize) {
        let lead = format!("{}- ", " ".repeat(indent));
        match (self, self.flow(0)) {
            (Self::Commented(comment, item), _) => {
                for line in comment.lines() {
                    let line = line.replace('\t', "  ").replace(is_unprintable, " ");
                    out.extend([format!("{:indent$}# {line}", "").trim_end(), "\n"]);
                }
                item.item(out, indent);
            }
            (Self::Map(fields), line)
                if !fields.is_empty()
                    && (fields.len() == 1
                        || line.as_ref().is_none_or(|l| indent + l.len() > WIDTH)) =>
            {
                self.block(out, indent + 2, &lead);
            }
            (_, line) => {
                out.extend([&lead, &line.unwrap_or_else(|| self.json().to_string()), "\n"])
            }
        }
    }

    /// The value in flow style, on one line. `None` for a nested map or a commented item, which
    /// need block style.
    fn flow(&self, depth: usize) -> Option<String> {
        let join = |parts: Option<Vec<String>>| Some(parts?.join(", "));
        match self {
            Self::Text(text) => Some(scalar(text, true)),
            Self::Number(number) => Some(number.to_string()),
            Self::Bool(value) => Some(value.to_string()),
            Self::List(items) => Some(format!(
                "[{}]",
                join(items.iter().map(|item| item.flow(depth + 1)).collect())?
            )),
            Self::Map(fields) if depth == 0 || fields.is_empty() => {
                let field = |(name, value): &(String, Self)| {
                    Some(format!("{}: {}", scalar(name, true), value.flow(depth + 1)?))
                };
                Some(format!("{{{}}}", join(fields.iter().map(field).collect())?))
            }
            Self::Map(_) | Self::Commented(..) => None,
        }
    }
}

fn text_after_name(out: &mut String, text: &str, indent: usize) {
    let body = text.strip_suffix('\n').unwrap_or(text);
    let suits_a_block = body.contains('\n')
        && body.trim() == body
        && !body.contains(|c| is_unprintable(c) && !matches!(c, '\n' | '\t'));
    if !suits_a_block {
        return out.extend([" ", &scalar(text, false), "\n"]);
    }
    out.push_str(if body == text { " |-\n" } else { " |\n" });
    for line in body.split('\n') {
        let indent = if line.is_empty() { 0 } else { indent };
        writeln!(out, "{:indent$}{line}", "").ok();
    }
}

/// Quotes `text`, unless every YAML parser reads the unquoted form as the same string.
fn scalar(text: &str, is_in_flow: bool) -> String {
    const WORDS: [&str; 12] =
        ["true", "false", "yes", "no", "on", "off", "y", "n", "null", "nan", "inf", "infinity"];
    let more = if is_in_flow { " ._/-" } else { " ._/-:,{}[]()?=&!<>|+*\"'@" };
    let is_duration =
        text.strip_suffix(['s', 'm', 'h', 'd']).is_some_and(|n| n.parse::<u32>().is_ok());
    let is_plain = (is_duration || text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '/'))
        && text.chars().all(|c| c.is_ascii_alphanumeric() || more.contains(c))
        && !text.ends_with([' ', ':', '-'])
        && !text.contains(": ")
        && !WORDS.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_plain {
        return text.into();
    }
    if text.contains(['"', '\\']) && !text.contains(is_unprintable) {
        return format!("'{}'", text.replace('\'', "''"));
    }
    let mut quoted = String::from('"');
    for c in text.chars() {
        match c {
            '"' | '\\' => quoted.extend(['\\', c]),
            '\n' => quoted.push_str("\\n"),
            '\t' => quoted.push_str("\\t"),
            c if is_unprintable(c) => quoted.push_str(&format!("\\u{:04x}", u32::from(c))),
            c => quoted.push(c),
        }
    }
    quoted + "\""
}

impl From<&str> for Yaml {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<String> for Yaml {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<&String> for Yaml {
    fn from(text: &String) -> Self {
        Self::Text(text.clone())
    }
}

impl From<u64> for Yaml {
    fn from(number: u64) -> Self {
        Self::Number(number)
    }
}

impl From<bool> for Yaml {
    fn from(value: bool) -> Self {
        Self::Bool(value)
    }
}

impl<T: Into<Self>> From<Vec<T>> for Yaml {
    fn from(items: Vec<T>) -> Self {
        Self::List(items.into_iter().map(Into::into).collect())
    }
}
