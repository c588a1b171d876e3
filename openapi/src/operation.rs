//! An operation, in one form for every version of OpenAPI.

use crate::node::Node;
use crate::schema::Schema;
use crate::tree::Tree;

const MOST_PARAMETERS: usize = 100;
const MOST_RESPONSES: usize = 30;

#[derive(Clone, Copy)]
pub struct Operation<'a> {
    /// In capitals.
    pub method: &'static str,
    pub path: &'a str,
    pub(crate) tree: &'a Tree,
    /// The path's item, with what all its operations share.
    pub(crate) shared: &'a Node,
    pub(crate) own: &'a Node,
}

#[non_exhaustive]
pub struct Parameter<'a> {
    pub name: &'a str,
    /// `path`, `query`, `header` or `cookie`; in 2.0 also `formData`.
    pub place: &'a str,
    pub is_required: bool,
    pub description: &'a str,
    pub schema: Schema<'a>,
    /// The author's own example, or the default.
    pub example: Option<Node>,
}

#[non_exhaustive]
pub struct Body<'a> {
    pub media_type: &'a str,
    pub description: &'a str,
    pub schema: Schema<'a>,
    stated: Option<&'a Node>,
    is_request: bool,
}

#[non_exhaustive]
pub struct Response<'a> {
    pub status: &'a str,
    pub description: &'a str,
    pub body: Option<Body<'a>>,
}

impl<'a> Operation<'a> {
    /// Its `operationId`, or nothing.
    pub fn id(&self) -> &'a str {
        self.own.get("operationId").short_text()
    }

    pub fn summary(&self) -> &'a str {
        let mut all =
            ["summary", "operationId"].into_iter().map(|name| self.own.get(name).short_text());
        all.find(|text| !text.is_empty()).unwrap_or_default()
    }

    /// In Markdown, as every description is.
    pub fn description(&self) -> &'a str {
        self.own.get("description").text()
    }

    pub fn is_deprecated(&self) -> bool {
        self.own.get("deprecated").is_true()
    }

    /// Its own, and those of its path that it does not override.
    fn declared(&self) -> Vec<&'a Node> {
        let listed = |of: &'a Node| of.get("parameters").items().iter().take(MOST_PARAMETERS);
        let id = |node: &'a Node| (node.get("name").short_text(), node.get("in").short_text());
        let mut all: Vec<&Node> = Vec::new();
        for node in listed(self.shared).chain(listed(self.own)) {
            let node = self.tree.resolve(node);
            all.retain(|earlier| id(earlier) != id(node));
            all.push(node);
        }
        all
    }

    pub fn parameters(&self) -> Vec<Parameter<'a>> {
        let read = |node: &'a Node| {
            let (name, place) = (node.get("name").short_text(), node.get("in").short_text());
            let in_content = || node.get("content").fields().next()?.1.get("schema").some();
            let schema = node.get("schema").some().or_else(in_content).unwrap_or(node);
            let schema = Schema::new(self.tree, schema);
            let stated = self.stated_example(node).or(node.get("x-example").some());
            (!name.is_empty() && place != "body").then(|| Parameter {
                name,
                place,
                is_required: place == "path" || node.get("required").is_true(),
                description: node.get("description").text(),
                example: stated.or(schema.stated_example()).filter(|n| n.fits(&mut 512)).cloned(),
                schema,
            })
        };
        self.declared().into_iter().filter_map(read).collect()
    }

    pub fn request(&self) -> Option<Body<'a>> {
        let holder = match self.tree.is_swagger() {
            true => {
                self.declared().into_iter().find(|node| node.get("in").short_text() == "body")?
            }
            false => self.tree.resolve(self.own.get("requestBody")),
        };
        self.body(holder, true)
    }

    pub fn responses(&self) -> Vec<Response<'a>> {
        let all = self.own.get("responses").fields().take(MOST_RESPONSES);
        let read = |(status, node)| {
            let node = self.tree.resolve(node);
            let description = node.get("description").text();
            Response { status, description, body: self.body(node, false) }
        };
        all.filter(|(status, _)| !status.starts_with("x-")).map(read).collect()
    }

    /// Each status and media type that it answers with, and the author's own example if any.
    pub fn stated_answers(&self) -> Vec<(&'a str, &'a str, Option<&'a Node>)> {
        let mut all = Vec::new();
        for (status, node) in self.own.get("responses").fields().take(MOST_RESPONSES) {
            let node = self.tree.resolve(node);
            for (media_type, content) in node.get("content").fields().take(32) {
                let schema = self.tree.resolve(content.get("schema"));
                let example = self.stated_example(content).or(schema.get("example").some());
                if example.is_some() || schema.some().is_some() {
                    all.push((status, media_type, example));
                }
            }
            let examples = node.get("examples").fields().take(32);
            all.extend(examples.map(|(media_type, example)| (status, media_type, Some(example))));
            all.extend(node.get("schema").some().map(|_| (status, "application/json", None)));
        }
        all
    }

    /// Of several media types, JSON is the one to show.
    fn body(&self, holder: &'a Node, is_request: bool) -> Option<Body<'a>> {
        let is_other = |media_type: &str| !media_type.contains("json");
        let (media_type, schema, stated) = if self.tree.is_swagger() {
            let field = if is_request { "consumes" } else { "produces" };
            let listed = self.own.get(field).some().unwrap_or(self.tree.root.get(field));
            let listed = listed.items().iter().take(32).map(Node::short_text);
            let media_type = listed.min_by_key(|name| is_other(name)).unwrap_or("application/json");
            (
                media_type,
                holder.get("schema").some()?,
                holder.get("examples").get(media_type).some(),
            )
        } else {
            let offered = holder.get("content").fields().take(32);
            let (media_type, content) = offered.min_by_key(|(name, _)| is_other(name))?;
            (media_type, content.get("schema"), self.stated_example(content))
        };
        let (description, schema) =
            (holder.get("description").text(), Schema::new(self.tree, schema));
        Some(Body { media_type, description, schema, stated, is_request })
    }

    fn stated_example(&self, holder: &'a Node) -> Option<&'a Node> {
        let named =
            || self.tree.resolve(holder.get("examples").fields().next()?.1).get("value").some();
        holder.get("example").some().or_else(named)
    }
}

impl Body<'_> {
    /// The author's example, or one made from the schema, as text of its media type.
    pub fn example(&self) -> Option<String> {
        let example = self.schema.example(self.stated, self.is_request);
        match &example {
            Node::Null => None,
            _ if self.media_type.contains("json") => Some(format!("{example:#}")),
            Node::Map(_) if self.media_type == "application/x-www-form-urlencoded" => {
                Some(crate::example::as_form(&example))
            }
            _ => self.stated.map(|_| example.text().to_owned()).filter(|text| !text.is_empty()),
        }
    }
}
