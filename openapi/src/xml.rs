//! Writes an example as XML, by the `xml` keywords of its schema.

use crate::node::Node;
use crate::schema::Schema;

const MAX_PROPERTIES: usize = 256;

pub(crate) fn write(example: &Node, schema: &Schema) -> String {
    let mut xml = String::new();
    element(&mut xml, schema.name().unwrap_or("root"), example, schema, 0);
    xml.trim_end().into()
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn name_of<'a>(schema: &Schema<'a>, default: &'a str) -> &'a str {
    schema.get("xml").get("name").non_null().map_or(default, Node::short_text)
}

fn element(xml: &mut String, default_name: &str, value: &Node, schema: &Schema, depth: usize) {
    let (name, indent) = (name_of(schema, default_name), "  ".repeat(depth));
    let item = schema.item().unwrap_or_else(|| schema.inner(&Node::Null));
    let is_wrapped = depth == 0 || schema.get("xml").get("wrapped").is_true();
    if let (Node::List(items), false) = (value, is_wrapped) {
        return items.iter().for_each(|value| element(xml, default_name, value, &item, depth));
    }
    let (mut attributes, mut children) = (String::new(), String::new());
    if let Some(namespace) = schema.get("xml").get("namespace").non_null() {
        attributes += &format!(" xmlns=\"{}\"", escape(namespace.short_text()));
    }
    let mut properties = schema.properties(MAX_PROPERTIES);
    for (field, value) in value.fields() {
        let field_schema =
            Schema::merging(schema.tree, properties.swap_remove(field).unwrap_or_default());
        if field_schema.get("xml").get("attribute").is_true() {
            let name = name_of(&field_schema, field);
            attributes += &format!(" {name}=\"{}\"", escape(&value.to_string()));
        } else {
            element(&mut children, field, value, &field_schema, depth + 1);
        }
    }
    for value in value.items() {
        element(&mut children, item.name().unwrap_or(name), value, &item, depth + 1);
    }
    let content = match value {
        Node::Map(_) | Node::List(_) => format!("\n{children}{indent}"),
        scalar => escape(&scalar.to_string()),
    };
    *xml += &format!("{indent}<{name}{attributes}>{content}</{name}>\n");
}
