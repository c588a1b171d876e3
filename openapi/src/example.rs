//! Generates a value that fits a schema, for a document that gives no example.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::node::Node;
use crate::schema::Schema;

/// About how many bytes an example may take.
const MAX_EXAMPLE_BYTES: usize = 4096;
const MAX_DEPTH: usize = 6;

impl Schema<'_> {
    /// Returns `explicit` unless it is missing or too long, and else a generated value. Returns
    /// `Null` if the schema says too little to generate a value.
    pub(crate) fn example(&self, explicit: Option<&Node>, is_request: bool) -> Node {
        match explicit.filter(|explicit| explicit.fits(&mut { MAX_EXAMPLE_BYTES })) {
            Some(explicit) => explicit.clone(),
            None => {
                ExampleGenerator { budget: MAX_EXAMPLE_BYTES, ancestors: Vec::new(), is_request }
                    .make(self)
            }
        }
    }

    /// A value to fill in for a required parameter.
    pub fn placeholder(&self) -> String {
        match self.item().as_ref().unwrap_or(self).example(None, true) {
            Node::Null | Node::Map(_) | Node::List(_) => "1".into(),
            value => value.to_string(),
        }
    }
}

struct ExampleGenerator<'a> {
    budget: usize,
    ancestors: Vec<Option<&'a str>>,
    is_request: bool,
}

impl<'a> ExampleGenerator<'a> {
    fn make(&mut self, schema: &Schema<'a>) -> Node {
        self.budget = self.budget.saturating_sub(16);
        let explicit = schema.explicit_example().or(schema.choices().next());
        let mut left = self.budget;
        if let Some(explicit) = explicit.filter(|explicit| explicit.fits(&mut left)) {
            self.budget = left;
            return explicit.clone();
        }
        let reference = schema.reference();
        if self.ancestors.len() >= MAX_DEPTH
            || reference.is_some() && self.ancestors.contains(&reference)
        {
            return Node::Null;
        }
        self.ancestors.push(reference);
        let made = self.generate(schema);
        self.ancestors.pop();
        made
    }

    fn generate(&mut self, schema: &Schema<'a>) -> Node {
        let first = schema.alternatives().next().filter(|_| schema.properties().is_empty());
        match (schema.kind(), first) {
            ("object" | "", Some(first)) => self.make(&first),
            ("object", _) => self.object(schema),
            ("array", _) => {
                let item = schema.item().map(|item| self.make(&item));
                Node::List(item.into_iter().filter(|item| item.non_null().is_some()).collect())
            }
            ("integer" | "number", _) => match schema.get("minimum") {
                minimum @ Node::Number(_) => minimum.clone(),
                _ => Node::Number(1.into()),
            },
            ("boolean", _) => Node::Bool(true),
            ("string", _) => Node::from(match schema.get("format").text() {
                "date" => "2030-01-31",
                "date-time" => "2030-01-31T12:00:00Z",
                "uuid" => "00000000-0000-4000-8000-000000000000",
                "email" => "name@example.com",
                "uri" | "url" => "https://example.com/",
                _ => "string",
            }),
            _ => Node::Null,
        }
    }

    fn object(&mut self, schema: &Schema<'a>) -> Node {
        let hidden_by = if self.is_request { "readOnly" } else { "writeOnly" };
        let mut fields = Vec::new();
        for (name, node) in schema.properties() {
            let Some(budget) = self.budget.checked_sub(name.len() + 8) else { break };
            self.budget = budget;
            let property = schema.inner(node);
            if !property.get(hidden_by).is_true() {
                fields.push((name, self.make(&property)));
            }
        }
        Node::map(fields.into_iter().filter(|(_, value)| value.non_null().is_some()))
    }
}

pub(crate) fn as_form(fields: &Node) -> String {
    const UNSAFE: percent_encoding::AsciiSet =
        NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
    let encode = |text: &str| utf8_percent_encode(text, &UNSAFE).to_string();
    let pair =
        |(name, value): (&str, &Node)| format!("{}={}", encode(name), encode(&value.to_string()));
    fields.fields().map(pair).collect::<Vec<_>>().join("&")
}
