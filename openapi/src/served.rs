//! The document as a subscriber needs it: the gateway is its server, and the subscription key is
//! its security scheme.

use std::collections::HashSet;

use serde::{Serialize, Serializer};

use crate::document::Document;
use crate::node::Node;

/// The fields in which a document says how to reach its backend, or how to authenticate there.
const REPLACED: [&str; 5] = ["servers", "host", "basePath", "schemes", "security"];

impl Document {
    /// The subscriber's version of the document, as JSON. `base` is the Api's URL. `header` and
    /// `query` name the header and the query parameter that carry the key.
    pub fn served(&self, base: &str, header: &str, query: &str) -> String {
        let list = |items: Vec<Node>| Node::List(items.into());
        let scheme = |place: &str, name: &str| {
            Node::map([("type", "apiKey".into()), ("in", place.into()), ("name", name.into())])
        };
        let schemes =
            [("keyHeader", scheme("header", header)), ("keyQuery", scheme("query", query))];
        let either = schemes.iter().map(|(name, _)| Node::map([(*name, list(Vec::new()))]));
        let mut added = vec![("security", list(either.collect()))];
        let schemes = Node::map(self.schemes_of_callbacks().chain(schemes));
        if self.tree.is_swagger() {
            let (scheme, rest) = base.split_once("://").unwrap_or(("https", base));
            let (host, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
            added.extend([
                ("swagger", "2.0".into()),
                ("host", host.into()),
                ("basePath", path.into()),
            ]);
            added.extend([
                ("schemes", list(vec![scheme.into()])),
                ("securityDefinitions", schemes.clone()),
            ]);
        } else {
            added.push(("servers", list(vec![Node::map([("url", base.into())])])));
            added.push(("components", Node::Null));
        }
        let root = Served { node: &self.tree.root, level: Level::Root(&added, &schemes) };
        serde_json::to_string(&root).unwrap_or_default()
    }

    /// The security schemes that callbacks and webhooks name. They say how the API signs in to the
    /// subscriber's server, which the gateway does not change.
    fn schemes_of_callbacks(&self) -> impl Iterator<Item = (&str, Node)> {
        let mut named = HashSet::new();
        collect_schemes(&self.tree.root, false, &mut named);
        let defined = self.tree.root.get("components").get("securitySchemes").fields();
        defined.filter(move |(name, _)| named.contains(name)).map(|(name, s)| (name, s.clone()))
    }
}

fn collect_schemes<'a>(node: &'a Node, is_in_callback: bool, named: &mut HashSet<&'a str>) {
    for (field, value) in node.fields() {
        if is_in_callback && field == "security" {
            named.extend(value.items().iter().flat_map(Node::fields).map(|(scheme, _)| scheme));
        }
        let is_callback = matches!(field, "callbacks" | "webhooks" | "x-webhooks");
        collect_schemes(value, is_in_callback || is_callback, named);
    }
}

/// A view that changes the tree during serialization, since a changed copy could take tens of
/// megabytes.
struct Served<'a> {
    node: &'a Node,
    level: Level<'a>,
}

#[derive(Clone, Copy)]
enum Level<'a> {
    /// Holds the fields to add, and the security schemes.
    Root(&'a [(&'a str, Node)], &'a Node),
    Components(&'a Node),
    Paths,
    PathItem,
    Operation,
    Rest,
}

impl Serialize for Served<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let at = |node, level| Served { node, level };
        let fields = self.node.fields();
        let kept = self.node.fields().filter(|(name, _)| !REPLACED.contains(name));
        match (self.level, self.node) {
            (Level::Root(added, schemes), _) => {
                let original = kept.filter(|(name, _)| added.iter().all(|(new, _)| new != name));
                let all = original.chain(added.iter().map(|(name, node)| (*name, node)));
                serializer.collect_map(all.map(|(name, node)| match name {
                    "paths" | "x-ms-paths" => (name, at(node, Level::Paths)),
                    "components" => (name, at(self.node.get(name), Level::Components(schemes))),
                    _ => (name, at(node, Level::Rest)),
                }))
            }
            (Level::Components(schemes), _) => {
                let original = fields.filter(|(name, _)| *name != "securitySchemes");
                serializer.collect_map(original.chain([("securitySchemes", schemes)]).map(
                    |(name, node)| {
                        (
                            name,
                            at(node, if name == "pathItems" { Level::Paths } else { Level::Rest }),
                        )
                    },
                ))
            }
            (Level::Paths, Node::Map(_)) => {
                serializer.collect_map(fields.map(|(path, item)| (path, at(item, Level::PathItem))))
            }
            (Level::PathItem, Node::Map(_)) => {
                serializer.collect_map(kept.map(|(name, node)| (name, at(node, Level::Operation))))
            }
            (Level::Operation, Node::Map(_)) => serializer.collect_map(kept),
            (_, node) => node.serialize(serializer),
        }
    }
}
