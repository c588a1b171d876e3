//! An operation, in one form for every version of OpenAPI.

use indexmap::IndexMap;

use crate::body::{Body, Form, MULTIPART, URL_ENCODED};
use crate::node::Node;
use crate::parameter::{MAX_PARAMETERS, Parameter};
use crate::schema::Schema;
use crate::tree::Tree;

const MAX_RESPONSES: usize = 128;
const MAX_MEDIA_TYPES: usize = 32;

#[derive(Clone, Copy)]
pub struct Operation<'a> {
    /// In upper case.
    pub method: &'static str,
    pub path: &'a str,
    pub(crate) tree: &'a Tree,
    /// The path item that its `$ref` leads to, and as it is written. They hold what all operations
    /// of the path share.
    pub(crate) path_items: [&'a Node; 2],
    pub(crate) definition: &'a Node,
}

#[non_exhaustive]
pub struct Response<'a> {
    pub status: &'a str,
    pub description: &'a str,
    /// The first of [`Self::bodies`].
    pub body: Option<Body<'a>>,
    operation: Operation<'a>,
    definition: &'a Node,
}

impl<'a> Response<'a> {
    /// The body in each of its media types. JSON comes first.
    pub fn bodies(&self) -> Vec<Body<'a>> {
        self.operation.bodies(self.definition, false).collect()
    }

    pub fn headers(&self) -> Vec<Parameter<'a>> {
        let (tree, all) = (self.operation.tree, self.definition.get("headers").fields());
        let read = |(name, node)| Parameter::read(tree, name, "header", tree.resolve(node));
        all.take(MAX_PARAMETERS).map(read).collect()
    }
}

/// The URL of the first of `parent`'s `servers`, with each variable set to its default.
pub(crate) fn first_server(parent: &Node) -> Option<String> {
    let server = parent.get("servers").items().first()?;
    let variables = server.get("variables").fields().take(32);
    Some(variables.fold(server.get("url").text().into(), |url: String, (name, variable)| {
        url.replacen(&format!("{{{name}}}"), &variable.get("default").to_string(), 1)
    }))
}

impl<'a> Operation<'a> {
    /// The first server's URL, if the operation or its path has its own.
    #[doc(hidden)]
    pub fn server(&self) -> Option<String> {
        self.path_items.into_iter().chain([self.definition]).rev().find_map(first_server)
    }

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

    pub fn tags(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.definition.get("tags").items().iter().take(16).map(Node::short_text)
    }

    pub fn is_deprecated(&self) -> bool {
        self.definition.get("deprecated").is_true()
    }

    /// The operation's parameters, and the path's parameters that the operation does not override.
    fn declared_parameters(&self) -> IndexMap<(&'a str, &'a str), &'a Node> {
        let listed = |of: &'a Node| of.get("parameters").items().iter().take(MAX_PARAMETERS);
        let mut all = IndexMap::new();
        for node in self.path_items.into_iter().chain([self.definition]).flat_map(listed) {
            let node = self.tree.resolve(node);
            let id = (node.get("name").short_text(), node.get("in").short_text());
            all.shift_remove(&id);
            all.insert(id, node);
        }
        all
    }

    pub fn parameters(&self) -> Vec<Parameter<'a>> {
        let named = self.declared_parameters().into_iter();
        let named = named.filter(|((name, place), _)| !name.is_empty() && *place != "body");
        named.map(|((name, place), node)| Parameter::read(self.tree, name, place, node)).collect()
    }

    /// The first of [`Self::request_bodies`].
    pub fn request(&self) -> Option<Body<'a>> {
        self.bodies(self.request_definition(), true).next()
    }

    /// The request's body in each of its media types. JSON comes first.
    pub fn request_bodies(&self) -> Vec<Body<'a>> {
        self.bodies(self.request_definition(), true).collect()
    }

    pub(crate) fn request_definition(&self) -> &'a Node {
        if !self.tree.is_swagger() {
            return self.tree.resolve(self.definition.get("requestBody"));
        }
        let mut all = self.declared_parameters().into_iter();
        all.find(|((_, place), _)| *place == "body").map_or(&Node::Null, |(_, node)| node)
    }

    /// The request's body, if it is a form.
    pub fn form(&self) -> Option<Form<'a>> {
        if let Some(body) = self.request() {
            return body.form();
        }
        let mut fields = self.parameters();
        fields.retain(|parameter| parameter.place == "formData");
        let consumes = |wanted| self.media_types("consumes").any(|found| found.starts_with(wanted));
        let is_multipart = fields.iter().any(|field| field.schema.is_file())
            || consumes(MULTIPART) && !consumes(URL_ENCODED);
        (!fields.is_empty()).then_some(Form { is_multipart, fields })
    }

    pub fn responses(&self) -> Vec<Response<'a>> {
        let all = self.definition.get("responses").fields().take(MAX_RESPONSES);
        let read = |(status, node)| {
            let definition = self.tree.resolve(node);
            let (description, body) =
                (definition.get("description").text(), self.bodies(definition, false).next());
            Response { status, description, body, operation: *self, definition }
        };
        all.filter(|(status, _)| !status.starts_with("x-")).map(read).collect()
    }

    /// The status and media type of each response, with the document's example if there is one.
    pub fn stated_answers(&self) -> Vec<(&'a str, &'a str, Option<&'a Node>)> {
        let mut all = Vec::new();
        for (status, node) in self.definition.get("responses").fields().take(MAX_RESPONSES) {
            let node = self.tree.resolve(node);
            for (media_type, content) in node.get("content").fields().take(MAX_MEDIA_TYPES) {
                let schema = self.tree.resolve(content.get("schema"));
                let example = self.tree.example_in(content).or(schema.get("example").non_null());
                if example.is_some() || schema.non_null().is_some() {
                    all.push((status, media_type, example));
                }
            }
            let examples = node.get("examples").fields().take(MAX_MEDIA_TYPES);
            all.extend(examples.map(|(media_type, example)| (status, media_type, Some(example))));
            all.extend(node.get("schema").non_null().map(|_| (status, "application/json", None)));
        }
        all
    }

    /// The media types in 2.0's `consumes` or `produces`.
    pub(crate) fn media_types(&self, field: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        let listed = self.definition.get(field).non_null().unwrap_or(self.tree.root.get(field));
        listed.items().iter().take(MAX_MEDIA_TYPES).map(Node::short_text)
    }

    fn bodies(
        &self,
        parent: &'a Node,
        is_request: bool,
    ) -> impl Iterator<Item = Body<'a>> + use<'a> {
        let (tree, is_not_json) = (self.tree, |media_type: &str| !media_type.contains("json"));
        let mut offered: Vec<_> = parent.get("content").fields().take(MAX_MEDIA_TYPES).collect();
        // In 2.0, all media types share one schema.
        if tree.is_swagger() && parent.get("schema").non_null().is_some() {
            let listed = self.media_types(if is_request { "consumes" } else { "produces" });
            let preferred = listed.min_by_key(|name| is_not_json(name));
            offered = vec![(preferred.unwrap_or("application/json"), parent)];
        }
        offered.sort_by_key(|(name, _)| is_not_json(name));
        offered.into_iter().map(move |(media_type, content)| Body {
            media_type,
            description: parent.get("description").text(),
            schema: Schema::new(tree, content.get("schema")),
            explicit: match tree.is_swagger() {
                true => content.get("examples").get(media_type).non_null(),
                false => tree.example_in(content),
            },
            encoding: content.get("encoding"),
            is_request,
        })
    }
}
