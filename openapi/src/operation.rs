//! An operation, in one form for every version of OpenAPI.

use crate::node::Node;
use crate::schema::Schema;
use crate::tree::Tree;

const MAX_PARAMETERS: usize = 100;
const MAX_RESPONSES: usize = 30;

#[derive(Clone, Copy)]
pub struct Operation<'a> {
    /// In upper case.
    pub method: &'static str,
    pub path: &'a str,
    pub(crate) tree: &'a Tree,
    /// The path item, which holds the parameters that all operations of the path share.
    pub(crate) path_item: &'a Node,
    pub(crate) definition: &'a Node,
}

#[non_exhaustive]
pub struct Parameter<'a> {
    pub name: &'a str,
    /// `path`, `query`, `header` or `cookie`; in 2.0 also `formData`.
    pub place: &'a str,
    pub is_required: bool,
    pub description: &'a str,
    pub schema: Schema<'a>,
    /// The document's example for the parameter, or else its default.
    pub example: Option<Node>,
}

#[non_exhaustive]
pub struct Body<'a> {
    pub media_type: &'a str,
    pub description: &'a str,
    pub schema: Schema<'a>,
    explicit: Option<&'a Node>,
    is_request: bool,
}

#[non_exhaustive]
pub struct Response<'a> {
    pub status: &'a str,
    pub description: &'a str,
    pub body: Option<Body<'a>>,
}

impl<'a> Operation<'a> {
    /// The `operationId`, or an empty string.
    pub fn id(&self) -> &'a str {
        self.definition.get("operationId").short_text()
    }

    pub fn summary(&self) -> &'a str {
        let mut all = ["summary", "operationId"]
            .into_iter()
            .map(|name| self.definition.get(name).short_text());
        all.find(|text| !text.is_empty()).unwrap_or_default()
    }

    /// The description. Every description is in Markdown.
    pub fn description(&self) -> &'a str {
        self.definition.get("description").text()
    }

    pub fn is_deprecated(&self) -> bool {
        self.definition.get("deprecated").is_true()
    }

    /// The operation's parameters, and the path's parameters that the operation does not override.
    fn declared_parameters(&self) -> Vec<&'a Node> {
        let listed = |of: &'a Node| of.get("parameters").items().iter().take(MAX_PARAMETERS);
        let id = |node: &'a Node| (node.get("name").short_text(), node.get("in").short_text());
        let mut all: Vec<&Node> = Vec::new();
        for node in listed(self.path_item).chain(listed(self.definition)) {
            let node = self.tree.resolve(node);
            all.retain(|earlier| id(earlier) != id(node));
            all.push(node);
        }
        all
    }

    pub fn parameters(&self) -> Vec<Parameter<'a>> {
        let read = |node: &'a Node| {
            let (name, place) = (node.get("name").short_text(), node.get("in").short_text());
            let in_content = || node.get("content").fields().next()?.1.get("schema").non_null();
            let schema = node.get("schema").non_null().or_else(in_content).unwrap_or(node);
            let schema = Schema::new(self.tree, schema);
            let explicit = self.explicit_example(node).or(node.get("x-example").non_null());
            (!name.is_empty() && place != "body").then(|| Parameter {
                name,
                place,
                is_required: place == "path" || node.get("required").is_true(),
                description: node.get("description").text(),
                example: explicit
                    .or(schema.explicit_example())
                    .filter(|n| n.fits(&mut 512))
                    .cloned(),
                schema,
            })
        };
        self.declared_parameters().into_iter().filter_map(read).collect()
    }

    pub fn request(&self) -> Option<Body<'a>> {
        let parent = match self.tree.is_swagger() {
            true => self
                .declared_parameters()
                .into_iter()
                .find(|node| node.get("in").short_text() == "body")?,
            false => self.tree.resolve(self.definition.get("requestBody")),
        };
        self.body(parent, true)
    }

    pub fn responses(&self) -> Vec<Response<'a>> {
        let all = self.definition.get("responses").fields().take(MAX_RESPONSES);
        let read = |(status, node)| {
            let node = self.tree.resolve(node);
            let description = node.get("description").text();
            Response { status, description, body: self.body(node, false) }
        };
        all.filter(|(status, _)| !status.starts_with("x-")).map(read).collect()
    }

    /// The status and media type of each response, with the document's example if there is one.
    pub fn stated_answers(&self) -> Vec<(&'a str, &'a str, Option<&'a Node>)> {
        let mut all = Vec::new();
        for (status, node) in self.definition.get("responses").fields().take(MAX_RESPONSES) {
            let node = self.tree.resolve(node);
            for (media_type, content) in node.get("content").fields().take(32) {
                let schema = self.tree.resolve(content.get("schema"));
                let example = self.explicit_example(content).or(schema.get("example").non_null());
                if example.is_some() || schema.non_null().is_some() {
                    all.push((status, media_type, example));
                }
            }
            let examples = node.get("examples").fields().take(32);
            all.extend(examples.map(|(media_type, example)| (status, media_type, Some(example))));
            all.extend(node.get("schema").non_null().map(|_| (status, "application/json", None)));
        }
        all
    }

    /// Prefers JSON if the body has several media types.
    fn body(&self, parent: &'a Node, is_request: bool) -> Option<Body<'a>> {
        let is_not_json = |media_type: &str| !media_type.contains("json");
        let (media_type, schema, explicit) = if self.tree.is_swagger() {
            let field = if is_request { "consumes" } else { "produces" };
            let listed = self.definition.get(field).non_null().unwrap_or(self.tree.root.get(field));
            let listed = listed.items().iter().take(32).map(Node::short_text);
            let media_type =
                listed.min_by_key(|name| is_not_json(name)).unwrap_or("application/json");
            (
                media_type,
                parent.get("schema").non_null()?,
                parent.get("examples").get(media_type).non_null(),
            )
        } else {
            let offered = parent.get("content").fields().take(32);
            let (media_type, content) = offered.min_by_key(|(name, _)| is_not_json(name))?;
            (media_type, content.get("schema"), self.explicit_example(content))
        };
        let (description, schema) =
            (parent.get("description").text(), Schema::new(self.tree, schema));
        Some(Body { media_type, description, schema, explicit, is_request })
    }

    fn explicit_example(&self, parent: &'a Node) -> Option<&'a Node> {
        let named =
            || self.tree.resolve(parent.get("examples").fields().next()?.1).get("value").non_null();
        parent.get("example").non_null().or_else(named)
    }
}

impl Body<'_> {
    /// The document's example, or an example generated from the schema, as text in the body's media
    /// type.
    pub fn example(&self) -> Option<String> {
        let example = self.schema.example(self.explicit, self.is_request);
        match &example {
            Node::Null => None,
            _ if self.media_type.contains("json") => Some(format!("{example:#}")),
            Node::Map(_) if self.media_type == "application/x-www-form-urlencoded" => {
                Some(crate::example::as_form(&example))
            }
            _ => self.explicit.map(|_| example.text().to_owned()).filter(|text| !text.is_empty()),
        }
    }
}
