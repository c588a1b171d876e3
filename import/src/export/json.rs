//! JSON as Azure's tools accept it: with comments, trailing commas, and field names in any case.

use jsonc_parser::common::Ranged;
use jsonc_parser::{CollectOptions, CommentCollectionStrategy, ParseOptions, ast, parse_to_ast};
use serde_json::Value;

/// [`parse`] adds this field to each object that has a `name` and `properties`. It holds the
/// object's line in the file.
pub(crate) const LINE: &str = "$line";

/// The error is a line number and a reason.
pub(crate) fn parse(text: &str) -> Result<Value, (usize, String)> {
    let options = ParseOptions { allow_missing_commas: false, ..ParseOptions::default() };
    let parsed = parse_to_ast(text, &CollectOptions::default(), &options)
        .map_err(|reason| (reason.line_display(), format!("it is not JSON ({})", reason.kind())))?;
    let line_ends: Vec<_> = text.match_indices('\n').map(|(at, _)| at).collect();
    Ok(to_value(parsed.value.ok_or((1, "it is empty".into()))?, &line_ends))
}

fn to_value(value: ast::Value, line_ends: &[usize]) -> Value {
    match value {
        ast::Value::StringLit(text) => text.value.into(),
        ast::Value::NumberLit(number) => number.value.parse().map_or(Value::Null, Value::Number),
        ast::Value::BooleanLit(flag) => flag.value.into(),
        ast::Value::NullKeyword(_) => Value::Null,
        ast::Value::Array(list) => {
            list.elements.into_iter().map(|v| to_value(v, line_ends)).collect()
        }
        ast::Value::Object(object) => {
            let line = 1 + line_ends.partition_point(|end| *end < object.range.start);
            let fields = object.properties.into_iter();
            let mut object: Value = fields
                .map(|field| (field.name.into_string(), to_value(field.value, line_ends)))
                .collect();
            if object.field("properties").is_object() && object.field("name").is_string() {
                object[LINE] = line.into();
            }
            object
        }
    }
}

/// The same JSON with no comments, or `None` if it is not JSON.
pub(crate) fn without_comments(text: &str) -> Option<String> {
    let collect = CollectOptions { comments: CommentCollectionStrategy::Separate, tokens: false };
    let comments = parse_to_ast(text, &collect, &ParseOptions::default()).ok()?.comments?;
    let mut ranges: Vec<_> =
        comments.values().flat_map(|all| all.iter().map(|c| (c.start(), c.end()))).collect();
    ranges.sort_unstable();
    ranges.dedup();
    let (mut kept, mut from) = (String::new(), 0);
    for (start, end) in ranges {
        kept.push_str(text.get(from..start)?);
        from = end;
    }
    Some(kept + text.get(from..)?)
}

/// Looks up fields by name, ignoring case. A field that is missing or has another type reads as
/// empty.
pub(crate) trait Fields {
    fn field(&self, name: &str) -> &Value;

    fn text(&self, name: &str) -> &str {
        self.field(name).as_str().unwrap_or_default()
    }

    fn flag(&self, name: &str) -> Option<bool> {
        self.field(name).as_bool().or_else(|| self.text(name).to_ascii_lowercase().parse().ok())
    }

    fn number(&self, name: &str) -> Option<u64> {
        self.field(name).as_u64().or_else(|| self.text(name).parse().ok())
    }

    fn items(&self, name: &str) -> &[Value] {
        self.field(name).as_array().map_or(&[], Vec::as_slice)
    }

    fn entries(&self, name: &str) -> impl Iterator<Item = (&String, &Value)> {
        self.field(name).as_object().into_iter().flatten()
    }
}

impl Fields for Value {
    fn field(&self, name: &str) -> &Value {
        let any_case = || {
            let mut fields = self.as_object()?.iter();
            fields.find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
        };
        self.get(name).or_else(any_case).unwrap_or(&Value::Null)
    }
}
