use std::sync::Arc;

use keygate_body::{Document, JsonKind, Node};

/// An array or an object, which stays in its document.
#[derive(Clone)]
pub struct JsonContainer {
    pub(crate) document: Arc<Document>,
    pub(crate) position: u32,
}

impl JsonContainer {
    pub(crate) fn node(&self) -> Node<'_> {
        self.document.node(self.position)
    }

    pub(crate) fn is_array(&self) -> bool {
        self.node().kind() == JsonKind::Array
    }

    pub(crate) fn len(&self) -> usize {
        self.node().children().len()
    }
}
