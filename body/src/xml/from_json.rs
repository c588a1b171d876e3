use std::borrow::Cow;

use bytes::Bytes;

use super::to_json::is_xml_character;
use crate::error::BodyError;
use crate::json::document::{Document, JsonKind, Node};
use crate::room::{Buffer, Room};

/// More would make each name slow to look up. A name with a further prefix has its colon escaped.
const MAX_PREFIXES: usize = 64;

pub fn from_json(document: &Document, room: &Room) -> Result<Bytes, BodyError> {
    let (root, mut writer) = (document.root(), Writer { out: room.output(), prefixes: Vec::new() });
    writer.out.push(r#"<?xml version="1.0" encoding="UTF-8"?>"#)?;
    let only =
        root.child(0).filter(|_| root.kind() == JsonKind::Object && root.children().len() == 1);
    match only.filter(|key| key.value().kind() != JsonKind::Array && role(*key) == Role::Element) {
        Some(key) => writer.element(&key.text(), key.value())?,
        None => writer.element("Document", root)?,
    }
    Ok(writer.out.finish())
}

#[derive(PartialEq)]
enum Role {
    Attribute,
    Text,
    Element,
}

fn role(key: Node) -> Role {
    match (&*key.text(), key.value().kind()) {
        (_, JsonKind::Array | JsonKind::Object) => Role::Element,
        ("#text", _) => Role::Text,
        (name, _) if name.starts_with('@') => Role::Attribute,
        _ => Role::Element,
    }
}

struct Writer {
    out: Buffer,
    /// Those that the open elements have declared.
    prefixes: Vec<String>,
}

impl Writer {
    fn element(&mut self, name: &str, value: Node) -> Result<(), BodyError> {
        let keys = value.children().filter(|_| value.kind() == JsonKind::Object);
        let (attributes, outer) =
            (keys.clone().filter(|key| role(*key) == Role::Attribute), self.prefixes.len());
        for key in attributes
            .clone()
            .filter(|key| key.value().kind() == JsonKind::String && !key.value().text().is_empty())
        {
            let prefix = key.text().strip_prefix("@xmlns:").map(String::from);
            let is_usable =
                |prefix: &String| escape_name(prefix) == *prefix && !prefix.starts_with("xml");
            self.prefixes
                .extend(prefix.filter(is_usable).filter(|_| self.prefixes.len() < MAX_PREFIXES));
        }
        let name = self.name(name);
        self.out.push(["<", &name].concat())?;
        for key in attributes {
            let own = &key.text()[1..];
            let declared = own.strip_prefix("xmlns:");
            let is_declaration =
                declared.is_some_and(|prefix| self.prefixes[outer..].iter().any(|p| p == prefix));
            let name = if is_declaration { own.into() } else { self.name(own) };
            self.out.push([" ", &name, "=\""].concat())?;
            self.text(key.value(), true)?;
            self.out.push("\"")?;
        }
        self.out.push(">")?;
        match value.kind() {
            JsonKind::Object => keys.into_iter().try_for_each(|key| self.member(key))?,
            JsonKind::Array => value.children().try_for_each(|item| self.element("item", item))?,
            _ => self.text(value, false)?,
        }
        self.prefixes.truncate(outer);
        self.out.push(["</", &name, ">"].concat())
    }

    fn member(&mut self, key: Node) -> Result<(), BodyError> {
        let (name, value) = (key.text(), key.value());
        match (role(key), value.kind()) {
            (Role::Attribute, _) => Ok(()),
            (Role::Text, _) => self.text(value, false),
            (Role::Element, JsonKind::Array) => {
                value.children().try_for_each(|item| self.element(&name, item))
            }
            (Role::Element, _) => self.element(&name, value),
        }
    }

    fn name(&self, name: &str) -> String {
        match name.split_once(':') {
            Some((prefix, local))
                if prefix == "xml" || self.prefixes.iter().any(|p| p == prefix) =>
            {
                format!("{prefix}:{}", escape_name(local))
            }
            _ => escape_name(name),
        }
    }

    /// A parser turns a carriage return into a line feed, and in an attribute any white space into a
    /// space, unless it is escaped.
    fn text(&mut self, value: Node, is_attribute: bool) -> Result<(), BodyError> {
        let text = if value.kind() == JsonKind::Null { Cow::from("") } else { value.text() };
        if !text.chars().all(is_xml_character) {
            return Err(BodyError::NotForXml);
        }
        let mut done = 0;
        for (at, byte) in text.bytes().enumerate() {
            let escaped = match (byte, is_attribute) {
                (b'<', _) => "&lt;",
                (b'>', _) => "&gt;",
                (b'&', _) => "&amp;",
                (b'\r', _) => "&#13;",
                (b'"', true) => "&quot;",
                (b'\n', true) => "&#10;",
                (b'\t', true) => "&#9;",
                _ => continue,
            };
            self.out.push(&text[done..at]).and_then(|()| self.out.push(escaped))?;
            done = at + 1;
        }
        self.out.push(&text[done..])
    }
}

/// Writes a character that a name may not have as `_xHHHH_`, as .NET and SQL do. No two names give the same,
/// since the empty name gets a number that no character has.
fn escape_name(name: &str) -> String {
    let mut escaped = String::new();
    for (at, letter) in name.char_indices() {
        // Every edition of XML 1.0 allows these.
        let is_letter = matches!(letter, 'a'..='z' | 'A'..='Z' | 'À'..='Ö' | 'Ø'..='ö' | 'ø'..='ÿ')
            || matches!(letter, 'А'..='я' | 'ぁ'..='ゔ' | 'ァ'..='ヺ' | '一'..='龥' | '가'..='힣');
        let looks_escaped = || {
            name[at..]
                .strip_prefix("_x")
                .is_some_and(|rest| rest.bytes().take_while(u8::is_ascii_hexdigit).count() >= 4)
        };
        match letter {
            '_' if !looks_escaped() => escaped.push(letter),
            '0'..='9' | '-' | '.' if at > 0 => escaped.push(letter),
            _ if is_letter => escaped.push(letter),
            _ => escaped.push_str(&format!("_x{:04X}_", u32::from(letter))),
        }
    }
    if escaped.is_empty() { "_x110000_".into() } else { escaped }
}
