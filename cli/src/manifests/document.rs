//! Parses text into objects that remember their line numbers.

use std::fmt;
use std::rc::Rc;

use keygate_snapshot::Name;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess};
use serde_json::Value;
use serde_saphyr::{Spanned, UserMessageFormatter};

use super::files::File;
use super::finding::Finding;

pub(crate) struct Document {
    pub value: Value,
    file: Rc<str>,
    lines: Lines,
}

/// The line of a value, and of each of its fields or items. A list's items are named by their
/// index.
#[derive(Default)]
struct Lines {
    line: u64,
    parts: Vec<(String, Lines)>,
}

pub(super) fn parse(file: &File) -> Result<Vec<Document>, Finding> {
    let text = file.text().map_err(|(line, why)| Finding::error(&file.name, line, why))?;
    let parsed = yaml(&text).or_else(|error| json_stream(&text).ok_or(error)).map_err(|error| {
        let line = error.location().map_or(1, |location| location.line());
        Finding::error(&file.name, line, error.render_with_formatter(&UserMessageFormatter))
    })?;
    let file: Rc<str> = file.name.as_str().into();
    let documents = parsed.into_iter().filter(|(value, _)| !value.is_null());
    Ok(documents.map(|(value, lines)| Document { value, file: file.clone(), lines }).collect())
}

fn yaml(text: &str) -> Result<Vec<(Value, Lines)>, serde_saphyr::Error> {
    // A file may be long, but expanding its aliases must not make it much longer.
    let limit = text.len() + 100_000;
    let mut options = serde_saphyr::options! {
        // A snippet in an error could show a key.
        with_snippet: false,
        legacy_octal_numbers: true,
        budget: serde_saphyr::budget! {
            max_documents: limit,
            max_buffered_comment_events: limit,
            max_nodes: limit,
            max_events: 2 * limit,
            max_aliases: limit,
            max_merge_keys: limit,
            enforce_alias_anchor_ratio: false,
        },
    };
    options.alias_limits.max_total_replayed_events = limit;
    let nodes: Vec<Spanned<Node>> = serde_saphyr::from_multiple_with_options(text, options)?;
    Ok(nodes.into_iter().map(Node::with_lines).collect())
}

/// JSON objects one after another, as `jq` prints them, which is not YAML.
fn json_stream(text: &str) -> Option<Vec<(Value, Lines)>> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<serde_json::Map<_, _>>();
    let (mut all, mut line, mut start) = (Vec::new(), 1, 0);
    while let Some(object) = stream.next() {
        let source = &text[std::mem::replace(&mut start, stream.byte_offset())..start];
        let breaks = |text: &str| text.matches('\n').count() as u64;
        let first = line + breaks(source) - breaks(source.trim_start());
        all.push((object.ok()?.into(), Lines { line: first, parts: Vec::new() }));
        line += breaks(source);
    }
    Some(all)
}

pub(crate) fn name_in(object: &Value) -> Name {
    let text = |field: &str| object["metadata"][field].as_str().unwrap_or_default();
    Name::new(text("namespace"), text("name"))
}

impl Document {
    /// Such as `Api default/weather`.
    pub(crate) fn title(&self) -> String {
        format!("{} {}", self.value["kind"].as_str().unwrap_or("object"), name_in(&self.value))
    }

    /// The objects in a `List`, or else the document itself.
    pub(super) fn items(mut self) -> Vec<Self> {
        let is_list = self.value["kind"].as_str().is_some_and(|kind| kind.ends_with("List"));
        let Some(Value::Array(items)) = self.value.get_mut("items").filter(|_| is_list) else {
            return vec![self];
        };
        let item_lines = self.lines.parts.into_iter().find(|(name, _)| name == "items");
        let mut item_lines =
            item_lines.unwrap_or_default().1.parts.into_iter().map(|(_, lines)| lines);
        let item = |value| {
            let lines =
                item_lines.next().unwrap_or(Lines { line: self.lines.line, parts: Vec::new() });
            Self { value, file: self.file.clone(), lines }
        };
        std::mem::take(items).into_iter().map(item).flat_map(Self::items).collect()
    }

    /// The line of the field whose path starts `message`, or of that field's nearest ancestor that
    /// exists.
    pub(super) fn line(&self, message: &str) -> u64 {
        let field = message.split_once(": ").map_or("", |(field, _)| field);
        let mut lines = &self.lines;
        for step in field.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            let Some((_, part)) = lines.parts.iter().find(|(name, _)| name == step) else { break };
            lines = part;
        }
        lines.line.max(1)
    }

    pub(super) fn file_and_line(&self, message: &str) -> String {
        format!("{}:{}", self.file, self.line(message))
    }

    pub(crate) fn error(&self, message: &str) -> Finding {
        Finding::error(&self.file, self.line(message), format!("{}: {message}", self.title()))
    }
}

struct Node(Value, Vec<(String, Lines)>);

impl Node {
    fn with_lines(
        Spanned { value: Self(value, parts), referenced, .. }: Spanned<Self>,
    ) -> (Value, Lines) {
        (value, Lines { line: referenced.line(), parts })
    }

    fn scalar<E>(value: impl Into<Value>) -> Result<Self, E> {
        Ok(Self(value.into(), Vec::new()))
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Visitor)
    }
}

struct Visitor;

impl<'de> de::Visitor<'de> for Visitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Node::scalar(())
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Node::scalar(())
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        Node::scalar(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Node::scalar(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Node::scalar(value)
    }

    /// kubectl sends `5.0` as `5`.
    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        let is_whole = value.fract() == 0.0 && value.abs() < 1e15;
        if is_whole { Node::scalar(value as i64) } else { Node::scalar(value) }
    }

    fn visit_str<E>(self, value: &str) -> Result<Node, E> {
        Node::scalar(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let (mut items, mut parts) = (Vec::new(), Vec::new());
        while let Some((item, lines)) = list.next_element()?.map(Node::with_lines) {
            parts.push((items.len().to_string(), lines));
            items.push(item);
        }
        Ok(Node(items.into(), parts))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let (mut fields, mut parts) = (serde_json::Map::new(), Vec::new());
        while let Some(key) = map.next_key::<Spanned<String>>()? {
            let Node(value, inner) = map.next_value()?;
            parts.push((key.value.clone(), Lines { line: key.referenced.line(), parts: inner }));
            fields.insert(key.value, value);
        }
        Ok(Node(fields.into(), parts))
    }
}
