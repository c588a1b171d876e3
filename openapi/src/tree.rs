//! A document's parsed tree, and the `$ref`s within it.

use percent_encoding::percent_decode_str;

use crate::node::Node;

const MOST_HOPS: usize = 8;
const LONGEST_REFERENCE: usize = 512;

pub(crate) struct Tree {
    pub root: Node,
}

impl Tree {
    pub(crate) fn is_swagger(&self) -> bool {
        self.root.get("openapi").some().is_none()
    }

    /// What `node` stands for. A `$ref` that leads out of the document, or nowhere, stays.
    pub(crate) fn resolve<'a>(&'a self, mut node: &'a Node) -> &'a Node {
        for _ in 0..MOST_HOPS {
            let Some(target) = self.target(node) else { break };
            node = target;
        }
        node
    }

    pub(crate) fn target(&self, node: &Node) -> Option<&Node> {
        let pointer = node.get("$ref").text().strip_prefix("#/");
        let pointer = pointer.filter(|pointer| pointer.len() <= LONGEST_REFERENCE)?;
        percent_decode_str(pointer).decode_utf8_lossy().split('/').try_fold(
            &self.root,
            |at, step| {
                let item = || at.items().get(step.parse::<usize>().ok()?);
                at.get(&step.replace("~1", "/").replace("~0", "~")).some().or_else(item)
            },
        )
    }
}
