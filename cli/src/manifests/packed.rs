//! Parses text into objects that remember their line numbers. Each object is packed as soon as it is
//! read, since a tree of values takes twenty times the memory of its text.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess};
use serde_json::Value;
use serde_saphyr::{Spanned, UserMessageFormatter};

/// A packed object has to be readable again, and the JSON parser stops at a depth of 128.
const MAX_DEPTH: usize = 120;

pub(super) struct Packed {
    json: Box<str>,
    pub lines: Lines,
    /// A `List`'s objects, which are not in `json`.
    items: Option<Vec<Packed>>,
}

/// The line of an object, and of each of its fields or items at any depth.
pub(super) struct Lines {
    first: u32,
    /// Each is a hash of the path, and the line.
    parts: Box<[(u64, u32)]>,
}

/// A list's items are named by their index.
fn hash_step(parent: u64, name: &str) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one((parent, name))
}

impl Lines {
    /// The line of a field such as `spec.apis[0]`, or of its nearest ancestor that exists.
    pub(super) fn of(&self, field: &str) -> u64 {
        let (mut path, mut line) = (0, self.first);
        for step in field.split(['.', '[', ']']).filter(|step| !step.is_empty()) {
            path = hash_step(path, step);
            let Some((_, found)) = self.parts.iter().find(|(hash, _)| *hash == path) else { break };
            line = *found;
        }
        line.max(1).into()
    }
}

/// The lines of a value's fields or items, while it is being read.
#[derive(Default)]
struct LineTree(Vec<(String, u64, LineTree)>);

impl LineTree {
    fn depth(&self) -> usize {
        self.0.iter().map(|(.., inner)| 1 + inner.depth()).max().unwrap_or(0)
    }

    fn flatten(self, parent: u64, into: &mut Vec<(u64, u32)>) {
        for (name, line, inner) in self.0 {
            let path = hash_step(parent, &name);
            into.push((path, line.try_into().unwrap_or(u32::MAX)));
            inner.flatten(path, into);
        }
    }
}

impl Packed {
    fn new(value: &Value, line: u64, tree: LineTree, items: Option<Vec<Self>>) -> Self {
        let mut parts = Vec::new();
        tree.flatten(0, &mut parts);
        let lines = Lines { first: line.try_into().unwrap_or(u32::MAX), parts: parts.into() };
        Self { json: value.to_string().as_str().into(), lines, items }
    }

    pub(super) fn value(&self) -> Value {
        let mut value: Value = serde_json::from_str(&self.json).unwrap_or_default();
        if let Some((fields, items)) = value.as_object_mut().zip(self.items.as_ref()) {
            fields.insert("items".into(), items.iter().map(Self::value).collect());
        }
        value
    }

    pub(super) fn set_value(&mut self, value: &Value) {
        (self.json, self.items) = (value.to_string().as_str().into(), None);
    }

    /// Adds the objects in a `List`, or else the object itself.
    pub(super) fn add_objects_to(self, objects: &mut Vec<Self>) {
        let is_list = |json| {
            let kind = serde_json::from_str::<Value>(json).unwrap_or_default()["kind"].take();
            kind.as_str().is_some_and(|kind| kind.ends_with("List"))
        };
        match self.items {
            Some(items) if is_list(&self.json) => {
                items.into_iter().for_each(|item| item.add_objects_to(objects));
            }
            _ => objects.push(self),
        }
    }
}

/// An error is a line number and a message. Empty documents are left out.
pub(super) fn parse(text: &str) -> Result<Vec<Packed>, (u64, String)> {
    let mut all = yaml(text).or_else(|error| json_stream(text).ok_or(error)).map_err(|error| {
        let line = error.location().map_or(1, |location| location.line());
        (line, error.render_with_formatter(&UserMessageFormatter))
    })?;
    all.retain(|packed| &*packed.json != "null");
    Ok(all)
}

fn yaml(text: &str) -> Result<Vec<Packed>, serde_saphyr::Error> {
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
    serde_saphyr::from_multiple_with_options(text, options)
}

/// JSON objects one after another, as `jq` prints them, which is not YAML.
fn json_stream(text: &str) -> Option<Vec<Packed>> {
    let mut stream = serde_json::Deserializer::from_str(text).into_iter::<serde_json::Map<_, _>>();
    let (mut all, mut line, mut start) = (Vec::new(), 1, 0);
    while let Some(object) = stream.next() {
        let source = &text[std::mem::replace(&mut start, stream.byte_offset())..start];
        let breaks = |text: &str| text.matches('\n').count() as u64;
        all.push(without_lines(
            object.ok()?.into(),
            line + breaks(source) - breaks(source.trim_start()),
        ));
        line += breaks(source);
    }
    Some(all)
}

fn without_lines(mut value: Value, line: u64) -> Packed {
    let items = value.get_mut("items").and_then(Value::as_array_mut).map(std::mem::take);
    let items =
        items.map(|items| items.into_iter().map(|item| without_lines(item, line)).collect());
    Packed::new(&value, line, LineTree::default(), items)
}

impl<'de> Deserialize<'de> for Packed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Spanned { value: node, referenced, .. } =
            Spanned::<Node<OBJECT>>::deserialize(deserializer)?;
        if node.lines.depth() > MAX_DEPTH {
            return Err(de::Error::custom("its aliases nest too deeply"));
        }
        Ok(Self::new(&node.value, referenced.line(), node.lines, node.items))
    }
}

/// Where a node is: it is a whole object, that object's `items`, or anything else.
const OBJECT: u8 = 0;
const ITEMS: u8 = 1;
const INNER: u8 = 2;

#[derive(Default)]
struct Node<const AT: u8> {
    value: Value,
    lines: LineTree,
    items: Option<Vec<Packed>>,
}

impl<const AT: u8> Node<AT> {
    fn scalar<E>(value: impl Into<Value>) -> Result<Self, E> {
        Ok(Self { value: value.into(), ..Self::default() })
    }
}

impl<'de, const AT: u8> Deserialize<'de> for Node<AT> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Visitor)
    }
}

struct Visitor<const AT: u8>;

impl<'de, const AT: u8> de::Visitor<'de> for Visitor<AT> {
    type Value = Node<AT>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    fn visit_unit<E>(self) -> Result<Node<AT>, E> {
        Node::scalar(())
    }

    fn visit_none<E>(self) -> Result<Node<AT>, E> {
        Node::scalar(())
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node<AT>, E> {
        Node::scalar(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node<AT>, E> {
        Node::scalar(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node<AT>, E> {
        Node::scalar(value)
    }

    /// kubectl sends `5.0` as `5`.
    fn visit_f64<E>(self, value: f64) -> Result<Node<AT>, E> {
        let is_whole = value.fract() == 0.0 && value.abs() < 1e15;
        if is_whole { Node::scalar(value as i64) } else { Node::scalar(value) }
    }

    fn visit_str<E>(self, value: &str) -> Result<Node<AT>, E> {
        Node::scalar(value)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node<AT>, A::Error> {
        if AT == ITEMS {
            let items = std::iter::from_fn(|| list.next_element().transpose());
            return Ok(Node { items: Some(items.collect::<Result<_, _>>()?), ..Node::default() });
        }
        let (mut values, mut lines) = (Vec::new(), LineTree::default());
        while let Some(item) = list.next_element::<Spanned<Node<INNER>>>()? {
            lines.0.push((values.len().to_string(), item.referenced.line(), item.value.lines));
            values.push(item.value.value);
        }
        Ok(Node { value: values.into(), lines, items: None })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node<AT>, A::Error> {
        let (mut fields, mut lines, mut items) =
            (serde_json::Map::new(), LineTree::default(), None);
        while let Some(key) = map.next_key::<Spanned<String>>()? {
            let (value, inner) = if AT == OBJECT && key.value == "items" {
                let node: Node<ITEMS> = map.next_value()?;
                items = node.items;
                (node.value, node.lines)
            } else {
                map.next_value().map(|node: Node<INNER>| (node.value, node.lines))?
            };
            lines.0.push((key.value.clone(), key.referenced.line(), inner));
            fields.insert(key.value, value);
        }
        Ok(Node { value: fields.into(), lines, items })
    }
}
