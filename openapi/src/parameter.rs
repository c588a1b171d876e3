//! A named value: a parameter, a response's header, or a form's field.

use crate::node::Node;
use crate::schema::Schema;
use crate::style::Style;
use crate::tree::Tree;

pub(crate) const MAX_PARAMETERS: usize = 500;
pub(crate) const MAX_EXAMPLE_BYTES: usize = 1024;

#[non_exhaustive]
pub struct Parameter<'a> {
    pub name: &'a str,
    /// `path`, `query`, `header` or `cookie`, or `formData` for a form's field.
    pub place: &'a str,
    pub is_required: bool,
    pub is_deprecated: bool,
    pub description: &'a str,
    pub schema: Schema<'a>,
    /// The document's example for the parameter, or else its default.
    pub example: Option<Node>,
    pub style: Style,
}

impl<'a> Parameter<'a> {
    pub(crate) fn read(tree: &'a Tree, name: &'a str, place: &'a str, node: &'a Node) -> Self {
        let content = node.get("content").fields().next().map(|(_, content)| content);
        let in_content = || content?.get("schema").non_null();
        let schema = node.get("schema").non_null().or_else(in_content).unwrap_or(node);
        let schema = Schema::new(tree, schema);
        let explicit = (tree.example_in(node).or_else(|| tree.example_in(content?)))
            .or(node.get("x-example").non_null())
            .or(schema.explicit_example());
        Self {
            name,
            place,
            is_required: place == "path" || node.get("required").is_true(),
            is_deprecated: node.get("deprecated").is_true() || schema.is_deprecated(),
            description: node
                .get("description")
                .non_null()
                .map_or(schema.description(), Node::text),
            example: explicit.filter(|value| value.fits(&mut { MAX_EXAMPLE_BYTES })).cloned(),
            style: Style::read(node, place, schema.kind(), tree.is_swagger()),
            schema,
        }
    }

    /// The document's example or a generated one, as the text that [`Style`] takes.
    pub fn example_text(&self) -> String {
        let generated = || self.schema.example(None, true, MAX_EXAMPLE_BYTES);
        match self.example.clone().unwrap_or_else(generated) {
            Node::Null => "1".into(),
            value => self.style.text_of(&value),
        }
    }
}
