//! JSON documents as values. An array or an object stays in its document, and only what an
//! expression reads of it is copied.

use std::sync::Arc;

use keygate_body::{Document, JsonKind, Node};

use crate::{Budget, EvaluationError, JsonContainer, Kind, Value};

const AMBIGUOUS: EvaluationError =
    EvaluationError::new("the body has a key in another letter case");

impl Value {
    pub fn of_document(document: &Arc<Document>, budget: &Budget) -> Result<Self, EvaluationError> {
        value(document, document.root(), budget)
    }

    /// As JSON. What comes from a document keeps the order of its keys, and its numbers as written.
    pub fn to_json_text(&self, budget: &Budget) -> Result<String, EvaluationError> {
        self.check_depth(budget)?;
        let mut text = String::new();
        self.write_json(&mut text, budget).map(|()| text)
    }

    fn has_document(&self) -> bool {
        match self {
            Self::Json(_) => true,
            Self::List(items) => items.iter().any(Self::has_document),
            Self::Map(entries) => entries.iter().any(|(_, value)| value.has_document()),
            Self::Optional(Some(value)) => value.has_document(),
            _ => false,
        }
    }

    fn write_json(&self, out: &mut String, budget: &Budget) -> Result<(), EvaluationError> {
        match self {
            _ if !self.has_document() => out.push_str(&self.json(budget)?.to_string()),
            Self::Json(container) => {
                budget.spend(container.node().raw().len() / 3)?;
                container.node().write_compact(out);
            }
            Self::List(items) => {
                for (at, item) in items.iter().enumerate() {
                    out.push(if at == 0 { '[' } else { ',' });
                    item.write_json(out, budget)?;
                }
                out.push(']');
            }
            Self::Map(entries) => {
                let mut names = std::collections::HashSet::new();
                for (at, (key, value)) in entries.iter().enumerate() {
                    let name = key.to_text(budget)?;
                    out.push(if at == 0 { '{' } else { ',' });
                    Self::Text(name.clone()).write_json(out, budget)?;
                    out.push(':');
                    value.write_json(out, budget)?;
                    names.insert(name).then_some(()).ok_or(crate::value::SAME_KEYS)?;
                }
                out.push('}');
            }
            other => {
                other.as_optional()?.into_iter().try_for_each(|own| own.write_json(out, budget))?
            }
        }
        Ok(())
    }
}

/// A whole number becomes an int.
fn value(document: &Arc<Document>, node: Node, budget: &Budget) -> Result<Value, EvaluationError> {
    budget.spend(2)?;
    Ok(match node.kind() {
        JsonKind::Null => Value::JsonNull,
        JsonKind::Bool => Value::Bool(node.raw() == b"true"),
        JsonKind::String => {
            budget.copy(node.raw().len() - 2).map(|()| Value::Text(node.text().into()))?
        }
        JsonKind::Number => {
            let text = node.text();
            // With twenty digits or more, the parser may need its slow path to round correctly.
            budget.spend(if text.len() < 26 { 0 } else { 2000 + text.len() })?;
            let whole = text.parse().map(Value::Int).or_else(|_| text.parse().map(Value::Uint));
            whole.unwrap_or_else(|_| Value::Double(text.parse().unwrap_or(f64::NAN)))
        }
        JsonKind::Array | JsonKind::Object => {
            Value::Json(JsonContainer { document: document.clone(), position: node.position() })
        }
    })
}

impl JsonContainer {
    pub(crate) fn kind(&self) -> Kind {
        if self.is_array() { Kind::List } else { Kind::Map }
    }

    /// An array's item, or an object's key.
    pub(crate) fn child(
        &self,
        at: usize,
        budget: &Budget,
    ) -> Result<Option<Value>, EvaluationError> {
        self.node().child(at).map(|node| value(&self.document, node, budget)).transpose()
    }

    pub(crate) fn children<'a>(
        &'a self,
        budget: &'a Budget,
    ) -> impl Iterator<Item = Result<Value, EvaluationError>> {
        self.node().children().map(|node| value(&self.document, node, budget))
    }

    fn find(&self, key: &Value, budget: &Budget) -> Result<Option<Node<'_>>, EvaluationError> {
        let Some(name) = key.as_text() else { return Ok(None) };
        budget.spend(2 + self.len().min(16) / 2 + name.len() / 4)?;
        self.node().member(name).map_err(|_| AMBIGUOUS)
    }

    pub(crate) fn has(&self, key: &Value, budget: &Budget) -> Result<bool, EvaluationError> {
        Ok(self.find(key, budget)?.is_some())
    }

    pub(crate) fn member(
        &self,
        key: &Value,
        budget: &Budget,
    ) -> Result<Option<Value>, EvaluationError> {
        self.find(key, budget)?.map(|node| value(&self.document, node, budget)).transpose()
    }

    /// As a list or a map, whose own arrays and objects stay in the document.
    pub(crate) fn expand(&self, budget: &Budget) -> Result<Value, EvaluationError> {
        budget.allocate(self.len() * size_of::<Value>())?;
        if self.kind() == Kind::List {
            return Ok(Value::List(Arc::new(self.children(budget).collect::<Result<_, _>>()?)));
        }
        let read = |node| value(&self.document, node, budget);
        let entries = self.node().children().map(|key| Ok((read(key)?, read(key.value())?)));
        Ok(Value::Map(Arc::new(entries.collect::<Result<_, _>>()?)))
    }
}
