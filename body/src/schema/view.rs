//! A document as `jsonschema` sees it: in place, and with each look counted.

use std::borrow::Cow;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use jsonschema::JsonType;
use jsonschema::json::{self, NodeIdentity};
use serde_json::{Number, Value};

use crate::json::document::{Document, JsonKind, Node};

thread_local! {
    static STEPS_LEFT: Cell<usize> = const { Cell::new(0) };
}

struct OutOfSteps;

/// The validator has no way to be stopped, so this unwinds out of it. That runs no panic hook.
fn spend(steps: usize) {
    match STEPS_LEFT.get().checked_sub(steps) {
        Some(left) => STEPS_LEFT.set(left),
        None => resume_unwind(Box::new(OutOfSteps)),
    }
}

/// `None` if `work` needs more than `steps`.
pub(super) fn within_steps<T>(
    document: &Document,
    steps: usize,
    work: impl FnOnce(View) -> T,
) -> Option<T> {
    STEPS_LEFT.set(steps);
    catch_unwind(AssertUnwindSafe(|| work(View::Value(document.root())))).ok()
}

pub(super) struct Counted;

#[derive(Clone, Copy)]
pub(super) enum View<'a> {
    Value(Node<'a>),
    /// A key, for `propertyNames`.
    Key(&'a str),
}

pub(super) struct Container<'a>(Node<'a>);

impl json::Json for Counted {
    type Node<'a> = View<'a>;
    type PreparedKey = String;
    type StringBuffer = ();

    /// Each declared property is looked up by name, which notices it in another letter case.
    const MEMBERS_PER_PROPERTY: usize = 0;

    fn prepare_key(key: &str) -> String {
        key.into()
    }

    fn with_string_node<T>((): &mut (), key: &str, with: impl FnOnce(View<'_>) -> T) -> T {
        with(View::Key(key))
    }
}

impl<'a> View<'a> {
    fn of_kind(self, kind: JsonKind) -> Option<Node<'a>> {
        spend(1);
        if let Self::Value(node) = self {
            Some(node).filter(|node| node.kind() == kind)
        } else {
            None
        }
    }
}

fn text(node: Node<'_>) -> Cow<'_, str> {
    spend(1 + node.raw().len() / 16);
    node.text()
}

/// A number past the range of a double counts as the nearest double.
fn number(node: Node) -> Option<Number> {
    let text = text(node);
    text.parse()
        .ok()
        .or_else(|| Number::from_f64(text.parse::<f64>().ok()?.clamp(f64::MIN, f64::MAX)))
}

/// Only `enum`, `const` and `uniqueItems` need a copy.
fn copy(node: Node) -> Value {
    spend(8);
    match node.kind() {
        JsonKind::Null => Value::Null,
        JsonKind::Bool => (node.raw() == b"true").into(),
        JsonKind::Number => number(node).into(),
        JsonKind::String => text(node).into(),
        JsonKind::Array => node.children().map(copy).collect(),
        JsonKind::Object => node.children().map(|key| (text(key), copy(key.value()))).collect(),
    }
}

impl<'a> json::Node<'a, Counted> for View<'a> {
    type Object = Container<'a>;
    type Array = Container<'a>;
    type Number = Number;

    fn as_object(&self) -> Option<Container<'a>> {
        self.of_kind(JsonKind::Object).map(Container)
    }

    fn as_array(&self) -> Option<Container<'a>> {
        self.of_kind(JsonKind::Array).map(Container)
    }

    fn as_string(&self) -> Option<Cow<'a, str>> {
        let Self::Key(key) = self else { return self.of_kind(JsonKind::String).map(text) };
        spend(1 + key.len() / 16);
        Some(Cow::Borrowed(key))
    }

    fn as_number(&self) -> Option<Number> {
        number(self.of_kind(JsonKind::Number)?)
    }

    fn as_boolean(&self) -> Option<bool> {
        Some(self.of_kind(JsonKind::Bool)?.raw() == b"true")
    }

    fn is_null(&self) -> bool {
        self.of_kind(JsonKind::Null).is_some()
    }

    fn json_type(&self) -> JsonType {
        spend(1);
        let Self::Value(node) = self else { return JsonType::String };
        match node.kind() {
            JsonKind::Null => JsonType::Null,
            JsonKind::Bool => JsonType::Boolean,
            JsonKind::Number => JsonType::Number,
            JsonKind::String => JsonType::String,
            JsonKind::Array => JsonType::Array,
            JsonKind::Object => JsonType::Object,
        }
    }

    fn to_value(&self) -> Cow<'a, Value> {
        Cow::Owned(match *self {
            Self::Value(node) => copy(node),
            Self::Key(key) => key.into(),
        })
    }

    /// No error shows a value.
    fn lazy_value(&self) -> jsonschema_value::LazyInstance<'a> {
        spend(8);
        (&Value::Null).into()
    }

    fn identity(&self) -> Option<NodeIdentity> {
        spend(1);
        Some(match self {
            Self::Value(node) => NodeIdentity::new(node.raw().as_ptr().addr()),
            Self::Key(key) => NodeIdentity::tagged(key.as_ptr().addr(), 1),
        })
    }
}

impl<'a> json::Object<'a, Counted> for Container<'a> {
    type Node = View<'a>;
    type MemberName = Cow<'a, str>;
    type MembersIter = Box<dyn Iterator<Item = (Cow<'a, str>, View<'a>)> + 'a>;

    fn len(&self) -> usize {
        self.0.children().len()
    }

    fn get(&self, key: &String) -> Option<View<'a>> {
        spend(2);
        self.0.member(key).ok()?.map(View::Value)
    }

    fn members(&self) -> Self::MembersIter {
        Box::new(self.0.children().map(|key| (text(key), View::Value(key.value()))))
    }
}

impl<'a> json::Array<'a, Counted> for Container<'a> {
    type Node = View<'a>;
    type ElementsIter = Box<dyn Iterator<Item = View<'a>> + 'a>;

    fn len(&self) -> usize {
        self.0.children().len()
    }

    fn elements(&self) -> Self::ElementsIter {
        Box::new(self.0.children().inspect(|_| spend(1)).map(View::Value))
    }
}
