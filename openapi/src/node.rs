//! A JSON value that keeps the order of its fields, and a deserializer that enforces size limits.

use std::cell::{Cell, RefCell};
use std::fmt;

use indexmap::IndexMap;
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess};
use serde::{Serialize, Serializer};
use serde_json::Number;
use smol_str::SmolStr;

pub(crate) const MAX_BYTES: usize = 8 * 1024 * 1024;
pub(crate) const MAX_VALUES: usize = 200_000;
pub(crate) const MAX_NAME_LENGTH: usize = 1024;
pub(crate) const MAX_DEPTH: usize = 64;

#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Node {
    Null,
    Bool(bool),
    Number(Number),
    Text(SmolStr),
    List(Box<[Node]>),
    Map(Box<IndexMap<SmolStr, Node>>),
}

impl Node {
    /// Returns `Null` if the field is missing.
    pub(crate) fn get(&self, field: &str) -> &Self {
        let Self::Map(fields) = self else { return &Self::Null };
        fields.get(field).unwrap_or(&Self::Null)
    }

    pub(crate) fn non_null(&self) -> Option<&Self> {
        (!matches!(self, Self::Null)).then_some(self)
    }

    /// Returns an empty string unless the node is text.
    pub(crate) fn text(&self) -> &str {
        if let Self::Text(text) = self { text } else { "" }
    }

    /// The text, cut to 256 bytes so that comparing or searching it many times stays cheap.
    pub(crate) fn short_text(&self) -> &str {
        let text = self.text();
        &text[..text.floor_char_boundary(256)]
    }

    pub(crate) fn is_true(&self) -> bool {
        matches!(self, Self::Bool(true))
    }

    pub(crate) fn items(&self) -> &[Self] {
        if let Self::List(items) = self { items } else { &[] }
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = (&str, &Self)> {
        let fields = if let Self::Map(fields) = self { Some(fields.iter()) } else { None };
        fields.into_iter().flatten().map(|(name, value)| (name.as_str(), value))
    }

    pub(crate) fn map<'a>(fields: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Map(Box::new(fields.into_iter().map(|(name, value)| (name.into(), value)).collect()))
    }

    /// Subtracts the approximate size of the node's JSON from `budget`. Returns false if the budget
    /// runs out.
    pub(crate) fn fits(&self, budget: &mut usize) -> bool {
        let take = |budget: &mut usize, bytes: usize| {
            budget.checked_sub(bytes + 8).map(|left| *budget = left).is_some()
        };
        take(budget, self.text().len())
            && self.items().iter().all(|item| item.fits(budget))
            && self.fields().all(|(name, value)| take(budget, name.len()) && value.fits(budget))
    }
}

impl From<&str> for Node {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

/// Writes text unquoted, and any other value as JSON. `{:#}` indents the JSON.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let json = match self {
            Self::Text(text) => return f.write_str(text),
            _ if f.alternate() => serde_json::to_string_pretty(self),
            _ => serde_json::to_string(self),
        };
        f.write_str(&json.map_err(|_| fmt::Error)?)
    }
}

impl Serialize for Node {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => serializer.serialize_unit(),
            Self::Bool(value) => value.serialize(serializer),
            Self::Number(number) => number.serialize(serializer),
            Self::Text(text) => text.serialize(serializer),
            Self::List(items) => items.serialize(serializer),
            Self::Map(_) => serializer.collect_map(self.fields()),
        }
    }
}

/// How much of each limit a document has used so far. A YAML alias counts each time that it is
/// used.
#[derive(Default)]
pub(crate) struct Size {
    pub values: Cell<usize>,
    pub bytes: Cell<usize>,
    pub is_exceeded: Cell<bool>,
    pub repeated_paths: RefCell<Vec<String>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub size: &'a Size,
    pub depth: usize,
}

impl Reader<'_> {
    fn count<E: de::Error>(self, values: usize, bytes: usize) -> Result<(), E> {
        let Self { size, depth } = self;
        size.values.update(|so_far| so_far + values);
        size.bytes.update(|so_far| so_far + bytes);
        if size.values.get() > MAX_VALUES || size.bytes.get() > MAX_BYTES || depth > MAX_DEPTH {
            size.is_exceeded.set(true);
            return Err(E::custom("too large"));
        }
        Ok(())
    }

    fn inside(self) -> Self {
        Self { depth: self.depth + 1, ..self }
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Node, D::Error> {
        self.count(1, 0)?;
        deserializer.deserialize_any(self)
    }
}

impl<'de> de::Visitor<'de> for Reader<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    fn visit_unit<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_none<E>(self) -> Result<Node, E> {
        Ok(Node::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Node, E> {
        Ok(Node::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Node, E> {
        Ok(Node::Number(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Node, E> {
        Ok(Node::Number(value.into()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Node, E> {
        Ok(Number::from_f64(value).map_or(Node::Null, Node::Number))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.count(0, text.len()).map(|()| text.into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let items = std::iter::from_fn(|| list.next_element_seed(self.inside()).transpose());
        items.collect::<Result<_, _>>().map(Node::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let mut fields = IndexMap::<SmolStr, Node>::new();
        while let Some(name) = map.next_key::<String>()? {
            self.count(0, if name.len() > MAX_NAME_LENGTH { MAX_BYTES + 1 } else { name.len() })?;
            match (fields.get_mut(&*name), map.next_value_seed(self.inside())?) {
                (Some(Node::Map(first)), Node::Map(second))
                    if self.depth == 1 && name.starts_with('/') =>
                {
                    first.extend(*second);
                    self.size.repeated_paths.borrow_mut().push(name);
                }
                (_, value) => drop(fields.insert(name.into(), value)),
            }
        }
        fields.shrink_to_fit();
        Ok(Node::Map(Box::new(fields)))
    }
}
