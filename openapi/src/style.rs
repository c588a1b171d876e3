//! How a parameter's value is written in a URL, a header or a form: OpenAPI 3's `style` and
//! `explode`, and 2.0's `collectionFormat`.
//!
//! A value comes as one line of text. A list is its items with commas between them, or a JSON array.
//! An object is JSON.

use crate::node::Node;
use crate::source::parse_json;

/// Escapes a name or a value for the place where it goes.
pub type Escape = fn(&str) -> String;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Shape {
    #[default]
    Single,
    List,
    Object,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Style {
    pub shape: Shape,
    kind: Kind,
    explodes: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Kind {
    #[default]
    Plain,
    Delimited(&'static str),
    DeepObject,
    Label,
    Matrix,
    /// The value is a JSON text, and is sent as it is.
    Json,
}

impl Style {
    /// `definition` is a parameter, or the `encoding` of a form's field. `kind` is its schema's type.
    pub(crate) fn read(definition: &Node, place: &str, kind: &str, is_swagger: bool) -> Self {
        let shape = match kind {
            "array" => Shape::List,
            "object" => Shape::Object,
            _ => Shape::Single,
        };
        let name = definition.get(if is_swagger { "collectionFormat" } else { "style" }).text();
        let is_json = definition.get("content").non_null().is_some()
            || definition.get("contentType").short_text().contains("json");
        let kind = match name {
            _ if is_json && shape != Shape::Single => Kind::Json,
            "spaceDelimited" | "ssv" => Kind::Delimited(" "),
            "pipeDelimited" | "pipes" => Kind::Delimited("|"),
            "tsv" => Kind::Delimited("\t"),
            "deepObject" => Kind::DeepObject,
            "label" => Kind::Label,
            "matrix" => Kind::Matrix,
            _ => Kind::Plain,
        };
        let explodes = match definition.get("explode") {
            _ if is_swagger => name == "multi",
            Node::Bool(explodes) => *explodes,
            _ => kind == Kind::Plain && !matches!(place, "path" | "header"),
        };
        Self { shape, kind, explodes }
    }

    /// `value` as the line of text that the other methods take.
    pub fn text_of(self, value: &Node) -> String {
        let is_plain = |item: &Node| {
            !matches!(item, Node::List(_) | Node::Map(_)) && !item.text().contains([',', '[', ' '])
        };
        match value {
            Node::List(items) if self.kind != Kind::Json && items.iter().all(is_plain) => {
                items.iter().map(Node::to_string).collect::<Vec<_>>().join(",")
            }
            other => other.to_string(),
        }
    }

    /// The value's items, or an object's fields with their names.
    fn split(self, text: &str) -> Vec<(Option<String>, String)> {
        let is_structured = self.shape != Shape::Single && self.kind != Kind::Json;
        match is_structured.then(|| parse_json(text)).flatten() {
            Some(Node::List(items)) => items.iter().map(|item| (None, item.to_string())).collect(),
            Some(object @ Node::Map(_)) => {
                let field = |(name, value): (&str, &Node)| (Some(name.into()), value.to_string());
                object.fields().map(field).collect()
            }
            _ if is_structured && self.shape == Shape::List => {
                text.split(',').map(|item| (None, item.trim().into())).collect()
            }
            _ => vec![(None, text.into())],
        }
    }

    /// The items with `between` between them. A field is its name, `within` and its value.
    fn join(self, text: &str, within: &str, between: &str, escape: Escape) -> String {
        let piece = |(field, value): (Option<String>, String)| match field {
            Some(field) => format!("{}{within}{}", escape(&field), escape(&value)),
            None => escape(&value),
        };
        self.split(text).into_iter().map(piece).collect::<Vec<_>>().join(between)
    }

    /// The value for a header, or for a place in a path.
    pub fn joined(self, name: &str, text: &str, escape: Escape) -> String {
        let within = if self.explodes { "=" } else { "," };
        match self.kind {
            Kind::Matrix => {
                let pairs = self.pairs(name, text, escape).into_iter();
                pairs.map(|(name, value)| format!(";{name}={value}")).collect()
            }
            Kind::Label => {
                let between = if self.explodes { "." } else { "," };
                format!(".{}", self.join(text, within, between, escape))
            }
            Kind::Delimited(by) => self.join(text, &escape(by), &escape(by), escape),
            _ => self.join(text, within, ",", escape),
        }
    }

    /// The names and values for a query, a cookie or a form.
    pub fn pairs(self, name: &str, text: &str, escape: Escape) -> Vec<(String, String)> {
        if !self.explodes && self.kind != Kind::DeepObject {
            let by = if let Kind::Delimited(by) = self.kind { escape(by) } else { ",".into() };
            return vec![(escape(name), self.join(text, &by, &by, escape))];
        }
        let pair = |(field, value): (Option<String>, String)| {
            let name = match field {
                Some(field) if self.kind == Kind::DeepObject => format!("{name}[{field}]"),
                field => field.unwrap_or_else(|| name.into()),
            };
            (escape(&name), escape(&value))
        };
        self.split(text).into_iter().map(pair).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_written_as_its_parameter_says() {
        let (list, object) = (("array", "3, 4"), ("object", r#"{"a": 1, "b": "x y"}"#));
        for (definition, place, (kind, text), expected) in [
            ("{}", "query", list, "id=3&id=4"),
            ("{}", "query", ("array", r#"["3,4", 5]"#), "id=3%2C4&id=5"),
            ("{}", "query", ("string", "3,4"), "id=3%2C4"),
            ("{}", "query", object, "a=1&b=x%20y"),
            (r#"{"explode": false}"#, "query", list, "id=3,4"),
            (r#"{"explode": false}"#, "query", object, "id=a,1,b,x%20y"),
            (r#"{"style": "spaceDelimited"}"#, "query", list, "id=3%204"),
            (r#"{"style": "deepObject"}"#, "query", object, "id[a]=1&id[b]=x%20y"),
            (r#"{"content": {}}"#, "query", ("array", "[3,4]"), "id=[3%2C4]"),
            (r#"{"collectionFormat": "csv"}"#, "query", list, "id=3,4"),
            (r#"{"collectionFormat": "pipes"}"#, "query", list, "id=3|4"),
            (r#"{"collectionFormat": "multi"}"#, "query", list, "id=3&id=4"),
            ("{}", "path", list, "3,4"),
            (r#"{"explode": true}"#, "path", object, "a=1,b=x%20y"),
            (r#"{"style": "label", "explode": true}"#, "path", list, ".3.4"),
            (r#"{"style": "matrix"}"#, "path", list, ";id=3,4"),
        ] {
            let is_swagger = definition.contains("collectionFormat");
            let style = Style::read(&parse_json(definition).unwrap(), place, kind, is_swagger);
            let escape: Escape = |text| text.replace(',', "%2C").replace(' ', "%20");
            let pairs = style.pairs("id", text, escape).into_iter();
            let written = match place {
                "path" => style.joined("id", text, escape),
                _ => Vec::from_iter(pairs.map(|(name, value)| format!("{name}={value}"))).join("&"),
            };
            assert_eq!(written, expected, "{definition} {text}");
        }
    }
}
