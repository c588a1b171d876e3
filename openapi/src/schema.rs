//! A schema, with its `$ref`s followed and its `allOf` merged.

use indexmap::IndexMap;

use crate::node::Node;
use crate::tree::Tree;

const MAX_PARTS: usize = 64;
const MAX_ARRAY_DEPTH: usize = 8;

#[derive(Clone)]
pub struct Schema<'a> {
    pub(crate) tree: &'a Tree,
    /// The schemas that `$ref` and `allOf` combine. If two have the same keyword, the earlier
    /// schema wins.
    pub(crate) parts: Vec<&'a Node>,
}

impl<'a> Schema<'a> {
    pub(crate) fn new(tree: &'a Tree, node: &'a Node) -> Self {
        Self::merging(tree, vec![node])
    }

    pub(crate) fn merging(tree: &'a Tree, mut parts: Vec<&'a Node>) -> Self {
        let mut next = 0;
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

    /// The schema of an array's items.
    pub fn item(&self) -> Option<Self> {
        Some(self.inner(self.get("items").non_null()?))
    }

    /// The schema itself, or for an array of any depth, the schema of its innermost items.
    pub(crate) fn innermost(&self) -> Self {
        let levels = std::iter::successors(Some(self.clone()), Self::item);
        levels.take(MAX_ARRAY_DEPTH).last().unwrap_or_else(|| self.clone())
    }

    /// The schemas in `oneOf` and `anyOf`.
    pub(crate) fn alternatives(&self) -> impl Iterator<Item = &'a Node> {
        let lists = self.parts.iter().flat_map(|part| [part.get("oneOf"), part.get("anyOf")]);
        lists.flat_map(Node::items)
    }

    /// The first `most` properties, each with its definitions. `allOf` may define one several times.
    pub(crate) fn properties(&self, most: usize) -> IndexMap<&'a str, Vec<&'a Node>> {
        let mut all: IndexMap<_, Vec<_>> = IndexMap::new();
        let defined = self.parts.iter().flat_map(|part| part.get("properties").fields());
        defined.take(most).for_each(|(name, node)| all.entry(name).or_default().push(node));
        all
    }

    /// The names in `required`.
    pub(crate) fn required(&self) -> impl Iterator<Item = &'a str> {
        self.parts.iter().flat_map(|part| part.get("required").items()).map(Node::short_text)
    }

    /// The schema's `type`. If that is a list, the first entry other than `null`.
    pub(crate) fn kind(&self) -> &'a str {
        let declared = self.get("type");
        let mut all = declared.items().iter().take(8).chain([declared]).map(Node::text);
        match all.find(|kind| !matches!(*kind, "" | "null")) {
            Some(kind) => kind,
            None if declared.text() == "null" => "null",
            None if self.get("properties").non_null().is_some() => "object",
            None if self.get("items").non_null().is_some() => "array",
            None => "",
        }
    }

    pub fn description(&self) -> &'a str {
        self.get("description").text()
    }

    pub fn is_deprecated(&self) -> bool {
        self.get("deprecated").is_true()
    }

    /// Whether a property with this schema is left out of a request, or else of a response.
    pub fn is_left_out(&self, of_request: bool) -> bool {
        self.get(if of_request { "readOnly" } else { "writeOnly" }).is_true()
    }

    /// Whether it stands for a file's content, or for a list of files.
    pub fn is_file(&self) -> bool {
        let one = self.innermost();
        one.kind() == "file"
            || one.get("format").text() == "binary"
            || one.get("contentMediaType").non_null().is_some()
    }

    /// The values of the schema's `enum` or `const`.
    pub fn choices(&self) -> impl Iterator<Item = &'a Node> + use<'a> {
        let listed = self.get("enum").items().iter();
        listed.chain(self.get("const").non_null()).filter(|choice| choice.fits(&mut 1024))
    }

    pub fn default_value(&self) -> Option<&'a Node> {
        self.get("default").non_null().filter(|value| value.fits(&mut 1024))
    }

    pub(crate) fn explicit_example(&self) -> Option<&'a Node> {
        let listed = || self.get("examples").items().first();
        self.get("example").non_null().or_else(listed).or(self.get("default").non_null())
    }

    /// The name of the schema that its `$ref` leads to.
    pub(crate) fn name(&self) -> Option<&'a str> {
        self.reference()?.rsplit('/').next()
    }

    /// Such as `string (date)`, `array of Pet`, `map of integer` or `one of 3`.
    pub fn type_name(&self) -> String {
        self.type_name_within(3)
    }

    fn type_name_within(&self, levels: usize) -> String {
        let cut = |text: &'a str| &text[..text.floor_char_boundary(80)];
        let of = |container: &str, inner: Self| match levels {
            0 => container.into(),
            _ => format!("{container} of {}", inner.type_name_within(levels - 1)),
        };
        let values = self.get("additionalProperties");
        let is_map = values.fields().next().is_some() && self.properties(1).is_empty();
        match (cut(self.kind()), self.name().map(cut), cut(self.get("format").text())) {
            ("array", ..) => self.item().map_or("array".into(), |item| of("array", item)),
            ("object" | "", ..) if is_map => of("map", self.inner(values)),
            ("object" | "", Some(name), _) => name.into(),
            ("", ..) => match self.alternatives().count() {
                0 => "any".into(),
                count if self.get("oneOf").non_null().is_some() => format!("one of {count}"),
                count => format!("any of {count}"),
            },
            (kind, _, "") => kind.into(),
            (kind, _, format) => format!("{kind} ({format})"),
        }
    }
}
