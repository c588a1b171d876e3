//! A document's parsed tree, and the `$ref`s within it.

use percent_encoding::percent_decode_str;

use crate::node::Node;

const MAX_REFERENCE_HOPS: usize = 8;
const MAX_REFERENCE_LENGTH: usize = 512;

pub(crate) struct Tree {
    pub root: Node,
}

impl Tree {
    pub(crate) fn is_swagger(&self) -> bool {
        self.root.get("openapi").non_null().is_none()
    }

    /// Whether its schemas are JSON Schema, as from OpenAPI 3.1 on.
    pub(crate) fn has_json_schema(&self) -> bool {
        !self.is_swagger()
            && !matches!(self.root.get("openapi").to_string().split('.').nth(1), None | Some("0"))
    }

    /// Follows `$ref`s from `node`, and returns the node that they lead to. A `$ref` that points
    /// outside the document, or to nothing, is returned unresolved.
    pub(crate) fn resolve<'a>(&'a self, mut node: &'a Node) -> &'a Node {
        for _ in 0..MAX_REFERENCE_HOPS {
            let Some(target) = self.target(node) else { break };
            node = target;
        }
        node
    }

    pub(crate) fn target(&self, node: &Node) -> Option<&Node> {
        self.node_at(node.get("$ref").text())
    }

    /// The `example` of a parameter or a media type, or else the first of its `examples`.
    pub(crate) fn example_in<'a>(&'a self, parent: &'a Node) -> Option<&'a Node> {
        let named =
            || self.resolve(parent.get("examples").fields().next()?.1).get("value").non_null();
        parent.get("example").non_null().or_else(named)
    }

    /// The schema that a discriminator maps to, by a reference or by a bare name.
    pub(crate) fn schema_at(&self, target: &str) -> Option<&Node> {
        let named = || self.root.get("components").get("schemas").get(target).non_null();
        self.node_at(target).or_else(named)
    }

    fn node_at(&self, reference: &str) -> Option<&Node> {
        let pointer = reference.strip_prefix("#/");
        let pointer = pointer.filter(|pointer| pointer.len() <= MAX_REFERENCE_LENGTH)?;
        percent_decode_str(pointer).decode_utf8_lossy().split('/').try_fold(
            &self.root,
            |at, step| {
                let item = || at.items().get(step.parse::<usize>().ok()?);
                at.get(&step.replace("~1", "/").replace("~0", "~")).non_null().or_else(item)
            },
        )
    }
}
