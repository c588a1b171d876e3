//! What a schema is made of: its properties, a map's values, and its alternatives.

use std::collections::HashSet;

use crate::node::Node;
use crate::schema::Schema;

const MAX_FIELDS: usize = 120;
const MAX_REQUIRED: usize = 4096;
const MAX_DEPTH: usize = 4;

/// One part of a schema, one level down.
#[non_exhaustive]
pub struct Member<'a> {
    pub role: Role<'a>,
    pub is_required: bool,
    pub schema: Schema<'a>,
}

#[derive(Clone, Copy)]
pub enum Role<'a> {
    Property(&'a str),
    /// The value of any other property, or of those whose name matches a pattern.
    Value {
        pattern: Option<&'a str>,
    },
    /// A position in a tuple, counted from 1.
    Position(usize),
    /// An alternative, counted from 1, with its title or its discriminator's value if it has one.
    Alternative(usize, &'a str),
}

#[non_exhaustive]
pub struct Field<'a> {
    /// Such as `items[].price`, or `(option 2)` for one of several alternatives.
    pub path: String,
    pub is_required: bool,
    pub schema: Schema<'a>,
}

impl<'a> Schema<'a> {
    /// Every member, in the document's order. An array has the members of its items.
    pub fn members(&self) -> impl Iterator<Item = Member<'a>> + use<'a> {
        let (tree, schema) = (self.tree, self.innermost());
        let required: HashSet<_> = schema.required().take(MAX_REQUIRED).collect();
        let properties = schema.properties(usize::MAX).into_iter();
        let properties = properties.map(|(name, nodes)| (Role::Property(name), nodes));
        let patterned = schema.get("patternProperties").fields();
        let others = Some(schema.get("additionalProperties"));
        let values = (patterned.map(|(pattern, node)| (Some(pattern), node)))
            .chain(others.filter(|node| node.fields().next().is_some()).map(|node| (None, node)))
            .map(|(pattern, node)| (Role::Value { pattern }, node));
        let positions = schema.get("prefixItems").items().iter().zip(1..);
        let positions = positions.map(|(node, number)| (Role::Position(number), node));
        let alternatives = schema.titled_alternatives().into_iter().zip(1..);
        let alternatives =
            alternatives.map(|((title, node), number)| (Role::Alternative(number, title), node));
        let rest = values.chain(positions).chain(alternatives);
        properties.chain(rest.map(|(role, node)| (role, vec![node]))).map(move |(role, nodes)| {
            let is_required = matches!(role, Role::Property(name) if required.contains(name));
            Member { role, is_required, schema: Self::merging(tree, nodes) }
        })
    }

    /// Whether it has any members. This is cheap even if it has very many.
    pub fn has_members(&self) -> bool {
        let schema = self.innermost();
        let keywords = ["patternProperties", "additionalProperties"];
        !schema.properties(1).is_empty()
            || keywords.iter().any(|keyword| schema.get(keyword).fields().next().is_some())
            || !schema.get("prefixItems").items().is_empty()
            || schema.alternatives().next().is_some()
            || schema.get("discriminator").get("mapping").fields().next().is_some()
    }

    /// The schemas in `oneOf` and `anyOf`. With neither, the subtypes that a discriminator maps to.
    fn titled_alternatives(&self) -> Vec<(&'a str, &'a Node)> {
        let titled = |node| (self.tree.resolve(node).get("title").short_text(), node);
        let listed: Vec<_> = self.alternatives().map(titled).collect();
        if !listed.is_empty() {
            return listed;
        }
        let subtypes: Vec<_> = (self.get("discriminator").get("mapping").fields())
            .filter_map(|(value, target)| Some((value, self.tree.schema_at(target.text())?)))
            .collect();
        // A subtype includes its parent, and so the parent's discriminator.
        let has_part = |node: &Node| self.parts.iter().any(|part| std::ptr::eq(*part, node));
        let is_parent = |node: &Node| node.get("discriminator").non_null().is_some();
        let is_subtype = subtypes.iter().any(|(_, node)| has_part(node) && !is_parent(node));
        if is_subtype { Vec::new() } else { subtypes }
    }

    /// The members as one flat list, nested as deeply as a limit on its length allows, and whether
    /// the list is complete.
    pub fn fields(&self) -> (Vec<Field<'a>>, bool) {
        let list = |depth| {
            let mut listing =
                FieldList { fields: Vec::new(), ancestors: Vec::new(), is_complete: true };
            listing.visit(self, "", depth);
            listing
        };
        let mut attempts = (2..=MAX_DEPTH).rev().map(list);
        let fitting = attempts.find(|listing| listing.fields.len() < MAX_FIELDS);
        let FieldList { fields, is_complete, .. } = fitting.unwrap_or_else(|| list(1));
        (fields, is_complete)
    }
}

struct FieldList<'a> {
    fields: Vec<Field<'a>>,
    /// The `$ref`s on the way to the current field. A `$ref` that recurs is not expanded again.
    ancestors: Vec<&'a str>,
    is_complete: bool,
}

impl<'a> FieldList<'a> {
    fn visit(&mut self, schema: &Schema<'a>, path: &str, depth: usize) {
        let reference = schema.reference();
        if reference.is_some_and(|to| self.ancestors.contains(&to)) || path.ends_with("[][][]") {
            return;
        }
        self.ancestors.extend(reference);
        match schema.item() {
            Some(item) => self.visit(&item, &format!("{path}[]"), depth),
            None => self.visit_members(schema, path, depth),
        }
        self.ancestors.truncate(self.ancestors.len() - usize::from(reference.is_some()));
    }

    fn visit_members(&mut self, schema: &Schema<'a>, parent: &str, depth: usize) {
        let dot = if parent.is_empty() { "" } else { "." };
        for Member { role, is_required, schema } in schema.members() {
            if depth == 0 || self.fields.len() >= MAX_FIELDS {
                self.is_complete = false;
                return;
            }
            let path = match role {
                Role::Property(name) => {
                    format!("{parent}{dot}{}", &name[..name.floor_char_boundary(80)])
                }
                Role::Value { .. } => format!("{parent}{dot}*"),
                Role::Position(number) => format!("{parent}[{}]", number - 1),
                Role::Alternative(number, _) => {
                    format!("{parent} (option {number})").trim_start().into()
                }
            };
            self.fields.push(Field { path: path.clone(), is_required, schema: schema.clone() });
            self.visit(&schema, &path, depth - 1);
        }
    }
}
