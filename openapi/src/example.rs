//! Generates a value that fits a schema, for a document that gives no example.

use std::collections::HashSet;

use crate::node::Node;
use crate::schema::Schema;

const MAX_DEPTH: usize = 8;
const MAX_PROPERTIES: usize = 256;

impl Schema<'_> {
    /// Returns `explicit` unless it is missing or takes more than about `bytes`, and else a generated
    /// value. Returns `Null` if the schema says too little to generate a value.
    pub(crate) fn example(&self, explicit: Option<&Node>, is_request: bool, bytes: usize) -> Node {
        if let Some(explicit) = explicit.filter(|explicit| explicit.fits(&mut { bytes })) {
            return explicit.clone();
        }
        let generate = |has_optional_fields| {
            let ancestors = Vec::new();
            let mut generator =
                ExampleGenerator { budget: bytes, ancestors, is_request, has_optional_fields };
            (generator.make(self), generator.budget > 0)
        };
        // A request that is cut short could lack a required field.
        match generate(true) {
            (_, false) if is_request && self.required().next().is_some() => generate(false).0,
            (example, _) => example,
        }
    }

    /// A value to fill in for a required parameter.
    pub fn placeholder(&self) -> String {
        match self.innermost().example(None, true, 1024) {
            Node::Null | Node::Map(_) | Node::List(_) => "1".into(),
            value => value.to_string(),
        }
    }
}

struct ExampleGenerator<'a> {
    budget: usize,
    ancestors: Vec<Option<&'a str>>,
    is_request: bool,
    has_optional_fields: bool,
}

impl<'a> ExampleGenerator<'a> {
    fn make(&mut self, schema: &Schema<'a>) -> Node {
        self.budget = self.budget.saturating_sub(16);
        let explicit = schema.explicit_example().or(schema.get("enum").items().first());
        let explicit = explicit.or(schema.get("const").non_null());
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
        let first = schema.alternatives().next().filter(|_| schema.properties(1).is_empty());
        match (schema.kind(), first) {
            ("object" | "", Some(first)) => self.make(&schema.inner(first)),
            ("object", _) => self.object(schema),
            ("array", _) => {
                let item = schema.item().map(|item| self.make(&item));
                Node::List(item.into_iter().filter(|item| item.non_null().is_some()).collect())
            }
            (kind @ ("integer" | "number"), _) => number(schema, kind == "integer"),
            ("boolean", _) => Node::Bool(true),
            ("string" | "file", _) => Node::from(match schema.get("format").text() {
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
        let required: HashSet<_> = schema.required().take(MAX_PROPERTIES).collect();
        let mut fields = Vec::new();
        for (name, nodes) in schema.properties(MAX_PROPERTIES) {
            if !self.has_optional_fields && !required.contains(name) {
                continue;
            }
            self.budget = self.budget.saturating_sub(name.len() + 8);
            if self.budget == 0 {
                break;
            }
            let property = Schema::merging(schema.tree, nodes);
            if !property.is_left_out(self.is_request) {
                fields.push((name, self.make(&property)));
            }
        }
        Node::map(fields.into_iter().filter(|(_, value)| value.non_null().is_some()))
    }
}

/// The first of a few plain numbers that is within the schema's bounds.
fn number(schema: &Schema, is_whole: bool) -> Node {
    let value = |keyword| if let Node::Number(n) = schema.get(keyword) { n.as_f64() } else { None };
    // Before 3.1, the exclusive keyword is a flag on the inclusive one.
    let bound = |inclusive, exclusive| match value(exclusive) {
        Some(bound) => Some((bound, true)),
        None => Some((value(inclusive)?, schema.get(exclusive).is_true())),
    };
    let (low, high) = (bound("minimum", "exclusiveMinimum"), bound("maximum", "exclusiveMaximum"));
    let step = value("multipleOf").filter(|step| *step > 0.0).or(is_whole.then_some(1.0));
    let fits = |n: &f64| {
        low.is_none_or(|(low, is_open)| low < *n || low == *n && !is_open)
            && high.is_none_or(|(high, is_open)| *n < high || high == *n && !is_open)
    };
    let ([low_end, high_end], unit) = ([low, high].map(|own| Some(own?.0)), step.unwrap_or(1.0));
    let middle = low_end.zip(high_end).map(|(low, high)| low.midpoint(high));
    let (above, below) = (low_end.map(|low| low + unit), high_end.map(|high| high - unit));
    let candidates = [low_end, above, Some(unit), high_end, below, middle].into_iter().flatten();
    let mut stepped = candidates.map(|n| step.map_or(n, |step| (n / step).round() * step));
    let found = stepped.find(fits).unwrap_or(1.0);
    match found.fract() == 0.0 && found.abs() < 1e15 {
        true => Node::Number((found as i64).into()),
        false => serde_json::Number::from_f64(found).map_or(Node::Null, Node::Number),
    }
}
