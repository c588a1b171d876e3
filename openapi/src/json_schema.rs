//! An operation's JSON request, as a JSON Schema (2020-12) that stands alone.
//!
//! What cannot be carried over is left out and reported, so the result admits at least what the
//! document does.

use std::collections::BTreeSet;

use indexmap::IndexMap;
use serde_json::{Map, Value, json};

use crate::node::Node;
use crate::operation::Operation;
use crate::schema::Schema;
use crate::tree::Tree;

const TYPES: [&str; 7] = ["string", "number", "integer", "boolean", "object", "array", "null"];
const COUNTS: [&str; 8] = [
    "minLength",
    "maxLength",
    "minItems",
    "maxItems",
    "minContains",
    "maxContains",
    "minProperties",
    "maxProperties",
];
/// Keywords with a schema for a part of the value.
const OF_PARTS: [&str; 6] = [
    "items",
    "contains",
    "additionalProperties",
    "propertyNames",
    "unevaluatedProperties",
    "unevaluatedItems",
];

#[non_exhaustive]
pub struct RequestSchema<'a> {
    pub schema: Value,
    pub is_required: bool,
    /// The media types besides JSON that the operation takes.
    pub other_types: Vec<&'a str>,
    /// What the schema does not check, such as `the pattern (?=a)`.
    pub left_out: BTreeSet<String>,
}

struct Converter<'a, F> {
    tree: &'a Tree,
    accepts_pattern: F,
    formats: &'a [&'a str],
    /// The schemas that a `$ref` has named, by their names in `$defs`.
    named: IndexMap<String, &'a Node>,
    left_out: BTreeSet<String>,
}

fn is_json(media_type: &str) -> bool {
    let bare = media_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    bare.ends_with("/json") || bare.ends_with("+json")
}

impl<'a> Operation<'a> {
    /// `None` if it takes no JSON, or has no schema for that.
    pub fn request_schema(
        &self,
        accepts_pattern: impl Fn(&str) -> bool,
    ) -> Option<RequestSchema<'a>> {
        self.request_schema_with(&[], accepts_pattern)
    }

    /// It keeps each `format` that is one of `formats`.
    pub fn request_schema_with(
        &self,
        formats: &'a [&'a str],
        accepts_pattern: impl Fn(&str) -> bool,
    ) -> Option<RequestSchema<'a>> {
        let (json, others): (Vec<_>, Vec<_>) =
            self.request_bodies().into_iter().partition(|body| is_json(body.media_type));
        let mut other_types = Vec::from_iter(others.iter().map(|body| body.media_type));
        other_types.extend(
            self.media_types("consumes").filter(|name| self.tree.is_swagger() && !is_json(name)),
        );
        let (named, left_out) = Default::default();
        let mut converter =
            Converter { tree: self.tree, accepts_pattern, formats, named, left_out };
        let roots =
            json.iter().map(|body| body.schema.parts[0].non_null()).collect::<Option<Vec<_>>>()?;
        let mut roots = Vec::from_iter(roots.into_iter().map(|root| converter.convert(root, &[])));
        roots.dedup();
        let mut schema = match roots.len() {
            0 => return None,
            1 if roots[0].is_object() => roots.swap_remove(0),
            _ => json!({"anyOf": roots}),
        };
        let mut done = 0;
        while let Some((name, node)) =
            converter.named.get_index(done).map(|(name, node)| (name.clone(), *node))
        {
            schema["$defs"][name] = converter.convert(node, &[]);
            done += 1;
        }
        let is_required = self.request_definition().get("required").is_true();
        Some(RequestSchema { schema, is_required, other_types, left_out: converter.left_out })
    }
}

impl<'a, F: Fn(&str) -> bool> Converter<'a, F> {
    /// `read_only` has the properties that the schemas around this one mark so, for the same value.
    fn convert(&mut self, node: &'a Node, read_only: &[&'a str]) -> Value {
        if let Node::Bool(admits) = node {
            return (*admits).into();
        }
        let own = Schema::new(self.tree, node).properties(usize::MAX).into_iter();
        let own =
            own.filter(|(_, nodes)| Schema::merging(self.tree, nodes.clone()).is_left_out(true));
        let read_only = Vec::from_iter(own.map(|(name, _)| name).chain(read_only.iter().copied()));
        // Before 3.1, what stands beside a `$ref` is ignored.
        let is_bare = node.get("$ref").non_null().is_some() && !self.tree.has_json_schema();
        let kept = node.fields().filter(|(keyword, _)| !is_bare || *keyword == "$ref");
        let mut schema: Map<_, _> =
            kept.filter_map(|(keyword, _)| self.keyword(node, keyword, &read_only)).collect();
        if !node.get("nullable").is_true() && !node.get("x-nullable").is_true() {
            return schema.into();
        }
        if ["$ref", "allOf", "anyOf", "oneOf", "not", "enum", "const"]
            .iter()
            .any(|own| schema.contains_key(*own))
        {
            return json!({"anyOf": [{"type": "null"}, schema]});
        }
        if let Some(kind) =
            schema.get_mut("type").filter(|kind| kind.is_string() && **kind != "null")
        {
            *kind = json!([kind, "null"]);
        }
        schema.into()
    }

    /// `None` for one that checks nothing, or whose value is of the wrong kind.
    fn keyword(
        &mut self,
        schema: &'a Node,
        keyword: &str,
        read_only: &[&'a str],
    ) -> Option<(String, Value)> {
        let (value, mut name) = (schema.get(keyword), keyword);
        let converted = match (keyword, value) {
            ("$ref", Node::Text(_)) => self.reference(schema)?.into(),
            ("type", Node::Text(kind)) => TYPES.contains(&&**kind).then(|| json!(value))?,
            ("type", Node::List(kinds)) => {
                let kinds = kinds.iter().map(|kind| kind.non_null().map_or("null", Node::text));
                json!(
                    kinds
                        .map(|kind| TYPES.contains(&kind).then_some(kind))
                        .collect::<Option<BTreeSet<_>>>()?
                )
            }
            ("format", Node::Text(format)) => {
                self.formats.contains(&&**format).then(|| json!(value))?
            }
            ("enum", Node::List(choices)) if !choices.is_empty() => json!(value),
            ("const", _)
            | ("uniqueItems", Node::Bool(true))
            | ("dependentRequired", Node::Map(_)) => json!(value),
            ("exclusiveMinimum" | "exclusiveMaximum", Node::Number(_)) => json!(value),
            ("multipleOf", Node::Number(step)) if step.as_f64()? > 0.0 => json!(value),
            ("minimum" | "maximum", Node::Number(_)) => {
                let exclusive =
                    if keyword == "minimum" { "exclusiveMinimum" } else { "exclusiveMaximum" };
                name = if schema.get(exclusive).is_true() { exclusive } else { keyword };
                json!(value)
            }
            (_, Node::Number(count)) if COUNTS.contains(&keyword) => count.as_u64()?.into(),
            ("pattern", Node::Text(pattern)) => self.accepts(pattern).then(|| json!(value))?,
            ("required", Node::List(names)) => {
                let names =
                    names.iter().map(Node::to_string).filter(|own| !read_only.contains(&&**own));
                json!(Some(BTreeSet::from_iter(names)).filter(|names| !names.is_empty())?)
            }
            ("properties" | "dependentSchemas", Node::Map(_)) => {
                value.fields().map(|(own, node)| (own, self.convert(node, &[]))).collect()
            }
            // Without one of these, `additionalProperties` would refuse what that one matches.
            ("patternProperties", Node::Map(_)) => match value
                .fields()
                .all(|(pattern, _)| self.accepts(pattern))
            {
                true => value.fields().map(|(own, node)| (own, self.convert(node, &[]))).collect(),
                false => json!({"": true}),
            },
            ("items" | "prefixItems", Node::List(items)) if !items.is_empty() => {
                name = "prefixItems";
                items.iter().map(|item| self.convert(item, &[])).collect()
            }
            ("allOf" | "anyOf" | "oneOf", Node::List(parts)) if !parts.is_empty() => {
                // A discriminator tells alternatives apart that their schemas do not.
                let is_told_apart = schema.get("discriminator").non_null().is_some()
                    && schema.get("anyOf").non_null().is_none();
                name = if keyword == "oneOf" && is_told_apart { "anyOf" } else { keyword };
                parts.iter().map(|part| self.convert(part, read_only)).collect()
            }
            ("then" | "else", Node::Map(_) | Node::Bool(_)) => self.convert(value, read_only),
            ("not" | "if", Node::Map(_) | Node::Bool(_)) => self.convert(value, &[]),
            (_, Node::Map(_) | Node::Bool(_)) if OF_PARTS.contains(&keyword) => {
                self.convert(value, &[])
            }
            _ => return None,
        };
        Some((name.into(), converted))
    }

    fn accepts(&mut self, pattern: &str) -> bool {
        let accepts = (self.accepts_pattern)(pattern);
        self.left_out.extend((!accepts).then(|| format!("the pattern {pattern}")));
        accepts
    }

    fn reference(&mut self, schema: &'a Node) -> Option<String> {
        let written = schema.get("$ref").short_text();
        let Some(target) = self.tree.target(schema) else {
            self.left_out.insert(format!("the $ref {written}, which is not in the document"));
            return None;
        };
        let last = written.rsplit('/').next().unwrap_or_default();
        let mut name = last.replace(|c: char| !c.is_ascii_alphanumeric() && !".-".contains(c), "_");
        while self.named.get(&name).is_some_and(|other| !std::ptr::eq(*other, target)) {
            name.push('_');
        }
        self.named.insert(name.clone(), target);
        Some(format!("#/$defs/{name}"))
    }
}
