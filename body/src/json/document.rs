//! Reaching into a JSON text. An item takes constant time to find, and a member logarithmic time.

use std::borrow::Cow;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;

use super::parse::parse;
use super::string::{hashes, is_same_in_any_case};
use super::token::{Index, MAX_UNSORTED, Token};
use crate::error::BodyError;
use crate::room::{Hold, Room};

pub struct Document {
    text: Bytes,
    index: Index,
    /// A caller wrote it, and a backend may match its keys in any letter case, as Go and .NET do.
    is_a_request: bool,
    is_ambiguous: AtomicBool,
    _hold: Hold,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum JsonKind {
    Null,
    Bool,
    Number,
    String,
    Array,
    Object,
}

/// A value in a document.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    document: &'a Document,
    at: u32,
}

impl Document {
    /// `text` has to be UTF-8.
    pub fn parse(text: Bytes, is_a_request: bool, room: &Room) -> Result<Self, BodyError> {
        let mut hold = room.empty_hold();
        let index = parse(&text, &mut hold)?;
        Ok(Self { text, index, is_a_request, is_ambiguous: false.into(), _hold: hold })
    }

    pub fn root(&self) -> Node<'_> {
        self.node(0)
    }

    /// `position` is from [`Node::position`] in this document.
    pub fn node(&self, position: u32) -> Node<'_> {
        Node { document: self, at: position }
    }

    /// Whether [`Node::member`] has failed on it.
    pub fn is_ambiguous(&self) -> bool {
        self.is_ambiguous.load(Relaxed)
    }
}

impl<'a> Node<'a> {
    fn token(self) -> Token {
        self.document.index.tokens[self.at as usize]
    }

    pub fn position(self) -> u32 {
        self.at
    }

    /// Its text, as it was written.
    pub fn raw(self) -> &'a [u8] {
        self.token().raw(&self.document.text)
    }

    pub fn kind(self) -> JsonKind {
        match self.raw()[0] {
            b'{' => JsonKind::Object,
            b'[' => JsonKind::Array,
            b'"' => JsonKind::String,
            b't' | b'f' => JsonKind::Bool,
            b'n' => JsonKind::Null,
            _ => JsonKind::Number,
        }
    }

    /// A string's content, or any other value's text.
    pub fn text(self) -> Cow<'a, str> {
        let is_string = self.kind() == JsonKind::String;
        match if is_string { self.token().string(&self.document.text) } else { self.raw().into() } {
            Cow::Borrowed(bytes) => str::from_utf8(bytes).unwrap_or_default().into(),
            Cow::Owned(bytes) => String::from_utf8(bytes).unwrap_or_default().into(),
        }
    }

    fn child_positions(self) -> &'a [u32] {
        let [first, count] = self.token().more.map(|number| number as usize);
        match self.kind() {
            JsonKind::Array | JsonKind::Object => {
                &self.document.index.children[first..first + count]
            }
            _ => &[],
        }
    }

    /// An array's items, or an object's keys.
    pub fn children(self) -> impl ExactSizeIterator<Item = Self> + Clone + use<'a> {
        self.child_positions().iter().map(move |at| self.document.node(*at))
    }

    pub fn child(self, index: usize) -> Option<Self> {
        Some(self.document.node(*self.child_positions().get(index)?))
    }

    /// The value of this key.
    pub fn value(self) -> Self {
        self.document.node(self.at + 1)
    }

    /// Whether this key is `name`, to whoever will read the document.
    pub(crate) fn is_named(self, name: &str) -> bool {
        let own = self.token().string(&self.document.text);
        *own == *name.as_bytes()
            || self.document.is_a_request && is_same_in_any_case(&own, name.as_bytes())
    }

    /// The keys that may be `name` in some letter case.
    fn keys_like(self, name: &str) -> &'a [u32] {
        let (Index { tokens, children }, keys) = (&self.document.index, self.child_positions());
        if keys.len() <= MAX_UNSORTED {
            return keys;
        }
        let sorted = &children[self.token().more[0] as usize + keys.len()..][..keys.len()];
        let wanted = hashes(name.as_bytes());
        let compared = if self.document.is_a_request { 1 } else { 2 };
        let hashes = |key: &u32| &tokens[*key as usize].more[..compared];
        let rest = &sorted[sorted.partition_point(|key| hashes(key) < &wanted[..compared])..];
        &rest[..rest.partition_point(|key| hashes(key) == &wanted[..compared])]
    }

    /// In a request, it fails if the object has `name` in another letter case, since there is no
    /// telling what the backend makes of that. `None` unless this is an object.
    pub fn member(self, name: &str) -> Result<Option<Self>, BodyError> {
        let keys = if self.kind() == JsonKind::Object { self.keys_like(name) } else { &[] };
        let mut found = None;
        for key in keys.iter().map(|at| self.document.node(*at)) {
            // A far longer key cannot be `name`, however it is escaped, and is dear to compare.
            if key.raw().len() > 2 + 18 * name.len() || !key.is_named(name) {
                continue;
            }
            if key.text() != name {
                self.document.is_ambiguous.store(true, Relaxed);
                return Err(BodyError::AmbiguousKey);
            }
            found = Some(key.value());
        }
        Ok(found)
    }

    /// Adds its text with no white space between tokens.
    pub fn write_compact(self, out: &mut String) {
        let (open, close) = match self.kind() {
            JsonKind::Array => ('[', ']'),
            JsonKind::Object => ('{', '}'),
            _ => return out.push_str(str::from_utf8(self.raw()).unwrap_or_default()),
        };
        out.push(open);
        for (at, child) in self.children().enumerate() {
            out.extend((at > 0).then_some(','));
            child.write_compact(out);
            if open == '{' {
                out.push(':');
                child.value().write_compact(out);
            }
        }
        out.push(close);
    }
}
