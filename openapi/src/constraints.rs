//! What a schema demands of a value, beyond its type and its allowed values.

use crate::node::Node;
use crate::schema::Schema;

const MAX_NAMES: usize = 100;

/// Keywords whose value is shown as it is, each with its label.
const PLAIN: [(&str, &str); 9] = [
    ("multipleOf", "Multiple of"),
    ("minLength", "Minimum length"),
    ("maxLength", "Maximum length"),
    ("pattern", "Pattern"),
    ("minItems", "Minimum items"),
    ("maxItems", "Maximum items"),
    ("minProperties", "Minimum fields"),
    ("maxProperties", "Maximum fields"),
    ("contentEncoding", "Encoding"),
];

impl Schema<'_> {
    /// Each constraint as a label and a value, such as `Minimum` and `1`. Some have only a label.
    pub fn constraints(&self) -> Vec<(&'static str, String)> {
        let value = |keyword| {
            let is_plain = |node: &&Node| matches!(node, Node::Number(_) | Node::Text(_));
            let node =
                Some(self.get(keyword)).filter(|node| is_plain(node) && node.fits(&mut 8192));
            node.map(Node::to_string)
        };
        let mut all = Vec::new();
        for (inclusive, exclusive, labels) in [
            ("minimum", "exclusiveMinimum", ["Minimum", "More than"]),
            ("maximum", "exclusiveMaximum", ["Maximum", "Less than"]),
        ] {
            // Before 3.1, the exclusive keyword is a flag on the inclusive one.
            let label = labels[usize::from(self.get(exclusive).is_true())];
            all.extend(value(inclusive).map(|bound| (label, bound)));
            all.extend(value(exclusive).map(|bound| (labels[1], bound)));
        }
        all.extend(PLAIN.into_iter().filter_map(|(keyword, label)| Some((label, value(keyword)?))));

        // An alternative often only says which of its parent's fields it needs.
        let required: Vec<_> = self.required().take(MAX_NAMES).collect();
        if !required.is_empty() && self.properties(1).is_empty() {
            all.push(("Required fields", required.join(", ")));
        }
        let is_nullable = self.get("nullable").is_true()
            || self.get("x-nullable").is_true()
            || self.get("type").items().iter().take(8).any(|kind| kind.text() == "null");
        let flags = [
            ("No item twice", self.get("uniqueItems").is_true()),
            ("Only the listed fields", *self.get("additionalProperties") == Node::Bool(false)),
            ("May be null", is_nullable),
        ];
        let set = flags.into_iter().filter(|(_, is_set)| *is_set);
        all.extend(set.map(|(label, _)| (label, String::new())));
        all
    }
}
