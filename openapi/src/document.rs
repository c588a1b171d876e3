use crate::node::Node;
use crate::operation::Operation;
use crate::source::{self, MAX_OPERATIONS, ParseError};
use crate::tree::Tree;

const METHODS: [&str; 8] = ["GET", "PUT", "POST", "DELETE", "OPTIONS", "HEAD", "PATCH", "TRACE"];

pub struct Document {
    pub(crate) tree: Tree,
    weight: usize,
}

impl Document {
    /// Parses `text`. If `text` is empty, parses `gzip`, which is the compressed document in
    /// base64.
    pub fn read(text: &str, gzip: &str) -> Result<Self, ParseError> {
        let (root, weight) = match text {
            "" => source::parse(&source::unpack(gzip)?)?,
            text => source::parse(text)?,
        };
        let is_version =
            |field, major| root.get(field).to_string().split('.').next() == Some(major);
        if !is_version("openapi", "3") && !is_version("swagger", "2") {
            return Err(ParseError::NotOpenApi);
        }
        let document = Self { tree: Tree { root }, weight };
        if document.operations().nth(MAX_OPERATIONS).is_some() {
            return Err(ParseError::TooLarge);
        }
        Ok(document)
    }

    /// About how many bytes of memory the document takes.
    pub fn weight(&self) -> usize {
        self.weight
    }

    pub fn title(&self) -> &str {
        self.tree.root.get("info").get("title").short_text()
    }

    /// The first server's URL, with each variable set to its default. The URL may be relative, or
    /// empty.
    pub fn server(&self) -> String {
        if self.tree.is_swagger() {
            let (host, base) =
                (self.tree.root.get("host").text(), self.tree.root.get("basePath").text());
            let schemes = self.tree.root.get("schemes").items();
            let has = |wanted| schemes.iter().any(|scheme| scheme.text() == wanted);
            let scheme = if has("http") && !has("https") { "http" } else { "https" };
            return if host.is_empty() { base.into() } else { format!("{scheme}://{host}{base}") };
        }
        let server = self.tree.root.get("servers").items().first().unwrap_or(&Node::Null);
        let variables = server.get("variables").fields().take(32);
        variables.fold(server.get("url").text().into(), |url: String, (name, variable)| {
            url.replacen(&format!("{{{name}}}"), &variable.get("default").to_string(), 1)
        })
    }

    /// The description, in Markdown.
    pub fn description(&self) -> &str {
        self.tree.root.get("info").get("description").text()
    }

    /// The operations, in the document's order.
    pub fn operations(&self) -> impl Iterator<Item = Operation<'_>> {
        self.operations_under("paths").filter(|operation| operation.path.starts_with('/'))
    }

    /// Like [`Self::operations`], plus the extra operations that Azure accepts: those under
    /// `x-ms-paths`, and those whose path has no leading slash.
    pub fn routes(&self) -> impl Iterator<Item = Operation<'_>> {
        let all = self.operations_under("paths").chain(self.operations_under("x-ms-paths"));
        all.filter(|operation| !operation.path.starts_with("x-"))
    }

    /// The paths that are a `$ref` to another file, so that their operations are unknown.
    pub fn paths_elsewhere(&self) -> impl Iterator<Item = &str> {
        let is_external = |item| self.tree.resolve(item).get("$ref").non_null().is_some();
        self.tree
            .root
            .get("paths")
            .fields()
            .filter(move |(_, item)| is_external(item))
            .map(|(p, _)| p)
    }

    fn operations_under(&self, field: &str) -> impl Iterator<Item = Operation<'_>> + use<'_> {
        self.tree.root.get(field).fields().flat_map(move |(path, item)| {
            let path_item = self.tree.resolve(item);
            path_item.fields().take(64).filter_map(move |(name, definition)| {
                let method = METHODS.into_iter().find(|known| known.eq_ignore_ascii_case(name))?;
                Some(Operation { tree: &self.tree, method, path, path_item, definition })
            })
        })
    }
}
