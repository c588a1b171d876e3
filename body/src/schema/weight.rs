//! How many subschemas can apply to one value. A few `$ref`s that each name the next twice make billions.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

const MAX_WEIGHT: usize = 2000;
const MAX_CHAIN: usize = 64;

/// Keywords whose subschemas apply to the same value: with one, with a list, and with a map.
const IN_PLACE: [&[&str]; 3] = [
    &["not", "if", "then", "else"],
    &["allOf", "anyOf", "oneOf"],
    &["dependentSchemas", "dependencies"],
];
const MAPS: [&str; 6] =
    ["properties", "patternProperties", "$defs", "definitions", "dependentSchemas", "dependencies"];
const DATA: [&str; 5] = ["enum", "const", "default", "examples", "example"];

struct Scale<'a> {
    root: &'a Value,
    /// By address. A subschema that is being weighed counts as 1 within itself.
    weights: HashMap<*const Value, usize>,
    /// The subschemas that are still to be looked into.
    unvisited: Vec<&'a Value>,
}

/// The weight of the heaviest subschema, and all patterns. An error says what to correct.
pub(super) fn survey(root: &Value) -> Result<(usize, BTreeSet<&str>), String> {
    let mut scale = Scale { root, weights: HashMap::new(), unvisited: Vec::new() };
    let (mut heaviest, mut patterns) = (scale.weigh(root, 0)?, BTreeSet::new());
    while let Some(schema) = scale.unvisited.pop() {
        for (keyword, value) in schema.as_object().into_iter().flatten() {
            let inner: Vec<_> = match (keyword.as_str(), value) {
                (keyword, _) if DATA.contains(&keyword) => continue,
                ("$dynamicRef" | "$recursiveRef", _) => {
                    return Err(format!("write $ref in place of {keyword}"));
                }
                ("$id" | "id", Value::String(_)) if !std::ptr::eq(schema, root) => {
                    return Err(format!("remove each {keyword} but the topmost"));
                }
                (keyword, Value::Object(all)) if MAPS.contains(&keyword) => all.values().collect(),
                (_, Value::Array(all)) => all.iter().collect(),
                _ => vec![value],
            };
            match (keyword.as_str(), value) {
                ("pattern", Value::String(text)) => patterns.extend([text.as_str()]),
                ("patternProperties", Value::Object(all)) => {
                    patterns.extend(all.keys().map(String::as_str))
                }
                _ => {}
            }
            for inner in inner.into_iter().filter(|inner| inner.is_object()) {
                heaviest = heaviest.max(scale.weigh(inner, 0)?);
            }
        }
    }
    Ok((heaviest, patterns))
}

impl<'a> Scale<'a> {
    fn weigh(&mut self, schema: &'a Value, chain: usize) -> Result<usize, String> {
        if let Some(known) = self.weights.get(&std::ptr::from_ref(schema)) {
            return Ok(*known);
        }
        self.weights.insert(schema, 1);
        self.unvisited.push(schema);
        let [one, list, map] =
            IN_PLACE.map(|keywords| keywords.iter().filter_map(|k| schema.get(k)));
        let inner = one
            .chain(list.filter_map(Value::as_array).flatten())
            .chain(map.filter_map(Value::as_object).flat_map(|all| all.values()));
        let target = schema["$ref"].as_str().map(|text| self.target(text)).transpose()?;
        let mut weight = 1;
        for inner in inner.chain(target) {
            weight += if chain < MAX_CHAIN { self.weigh(inner, chain + 1)? } else { MAX_WEIGHT };
            if weight > MAX_WEIGHT {
                return Err("too many of its subschemas apply to one value; simplify its $ref, allOf, anyOf and oneOf".into());
            }
        }
        self.weights.insert(schema, weight);
        Ok(weight)
    }

    fn target(&self, reference: &str) -> Result<&'a Value, String> {
        let pointer = reference.strip_prefix('#').map(percent_encoding::percent_decode_str);
        let target = pointer.and_then(|pointer| self.root.pointer(&pointer.decode_utf8().ok()?));
        target.ok_or_else(|| {
            format!("$ref {reference:?} is not in this schema, and nothing is fetched; write one like #/$defs/name")
        })
    }
}
