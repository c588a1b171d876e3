//! A schema, with its `$ref`s followed and its `allOf` merged, as a list of fields.

use std::collections::HashSet;

use crate::node::Node;
use crate::tree::Tree;

const MAX_PARTS: usize = 24;
const MAX_FIELDS: usize = 120;
const MAX_CHOICES: usize = 30;
const MAX_DEPTH: usize = 4;

#[derive(Clone)]
pub struct Schema<'a> {
    tree: &'a Tree,
    /// The schemas that `$ref` and `allOf` combine. If two have the same keyword, the earlier
    /// schema wins.
    parts: Vec<&'a Node>,
}

#[non_exhaustive]
pub struct Field<'a> {
    /// Such as `items[].price`, or `(option 2)` for one of several alternatives.
    pub path: String,
    pub is_required: bool,
    pub schema: Schema<'a>,
}

impl<'a> Schema<'a> {
    pub(crate) fn new(tree: &'a Tree, node: &'a Node) -> Self {
        let (mut parts, mut next) = (vec![node], 0);
        while let Some(part) = parts.get(next).copied().filter(|_| parts.len() < MAX_PARTS) {
            let joined = part.get("allOf").items().iter().take(MAX_PARTS);
            for more in tree.target(part).into_iter().chain(joined) {
                if !parts.iter().any(|known| std::ptr::eq(*known, more)) {
                    parts.push(more);
                }
            }
            next += 1;
        }
        Self { tree, parts }
    }

    pub(crate) fn get(&self, keyword: &str) -> &'a Node {
        self.parts.iter().find_map(|part| part.get(keyword).non_null()).unwrap_or(&Node::Null)
    }

    pub(crate) fn inner(&self, node: &'a Node) -> Self {
        Self::new(self.tree, node)
    }

    /// The schema's `$ref`, if it has one.
    pub(crate) fn reference(&self) -> Option<&'a str> {
        Some(self.get("$ref").short_text()).filter(|text| !text.is_empty())
    }

    pub(crate) fn item(&self) -> Option<Self> {
        Some(self.inner(self.get("items").non_null()?))
    }

    pub(crate) fn alternatives(&self) -> impl Iterator<Item = Self> {
        let all = self.get("oneOf").non_null().unwrap_or(self.get("anyOf"));
        all.items().iter().take(MAX_CHOICES).map(|node| self.inner(node))
    }

    pub(crate) fn properties(&self) -> Vec<(&'a str, &'a Node)> {
        let all = self.parts.iter().flat_map(|part| part.get("properties").fields());
        let mut seen = HashSet::new();
        all.take(MAX_FIELDS + 1).filter(|(name, _)| seen.insert(*name)).collect()
    }

    pub(crate) fn requires(&self, name: &str) -> bool {
        let listed = self.parts.iter().flat_map(|part| part.get("required").items());
        listed.take(2 * MAX_FIELDS).any(|required| required.text() == name)
    }

    /// The schema's `type`. If that is a list, the first entry other than `null`.
    pub(crate) fn kind(&self) -> &'a str {
        let declared = self.get("type");
        let mut all = declared.items().iter().take(8).chain([declared]).map(Node::text);
        match all.find(|kind| !matches!(*kind, "" | "null")) {
            Some(kind) => kind,
            None if self.get("properties").non_null().is_some() => "object",
            None if self.get("items").non_null().is_some() => "array",
            None => "",
        }
    }

    pub fn description(&self) -> &'a str {
        self.get("description").text()
    }

    /// The values of the schema's `enum` or `const`.
    pub fn choices(&self) -> impl Iterator<Item = &'a Node> + use<'a> {
        let listed = self.get("enum").items().iter().take(MAX_CHOICES);
        listed.chain(self.get("const").non_null()).filter(|choice| choice.fits(&mut 128))
    }

    pub fn default_value(&self) -> Option<&'a Node> {
        self.get("default").non_null().filter(|value| value.fits(&mut 128))
    }

    pub(crate) fn explicit_example(&self) -> Option<&'a Node> {
        let listed = || self.get("examples").items().first();
        self.get("example").non_null().or_else(listed).or(self.get("default").non_null())
    }

    /// Such as `string (date)`, `array of Pet` or `one of 3`.
    pub fn type_name(&self) -> String {
        let cut = |text: &'a str| &text[..text.floor_char_boundary(80)];
        let name = self.reference().and_then(|to| to.rsplit('/').next()).map(cut);
        match (cut(self.kind()), name, cut(self.get("format").text())) {
            ("array", ..) => match self.item().filter(|item| item.kind() != "array") {
                Some(item) => format!("array of {}", item.type_name()),
                None => "array".into(),
            },
            ("object" | "", Some(name), _) => name.into(),
            ("", ..) => match self.alternatives().count() {
                0 => "any".into(),
                count => format!("one of {count}"),
            },
            (kind, _, "") => kind.into(),
            (kind, _, format) => format!("{kind} ({format})"),
        }
    }

    /// The schema's fields, nested as deeply as the limit on fields allows, and whether the list is
    /// complete.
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
            None => self.visit_children(schema, path, depth),
        }
        self.ancestors.truncate(self.ancestors.len() - usize::from(reference.is_some()));
    }

    fn visit_children(&mut self, schema: &Schema<'a>, path: &str, depth: usize) {
        let properties = schema.properties().into_iter().map(|(name, node)| {
            let short = &name[..name.floor_char_boundary(80)];
            let path = if path.is_empty() { short.into() } else { format!("{path}.{short}") };
            Field { path, is_required: schema.requires(name), schema: schema.inner(node) }
        });
        let alternatives = schema.alternatives().zip(1..).map(|(schema, number)| {
            let path = format!("{path} (option {number})").trim_start().into();
            Field { path, is_required: false, schema }
        });
        for field in properties.chain(alternatives) {
            if depth == 0 || self.fields.len() >= MAX_FIELDS {
                self.is_complete = false;
                return;
            }
            let (inner, path) = (field.schema.clone(), field.path.clone());
            self.fields.push(field);
            self.visit(&inner, &path, depth - 1);
        }
    }
}
