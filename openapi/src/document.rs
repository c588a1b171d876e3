use crate::operation::{Operation, first_server};
use crate::source::{self, MAX_OPERATIONS, ParseError, Parsed};
use crate::tree::Tree;

const METHODS: [&str; 9] =
    ["GET", "PUT", "POST", "DELETE", "OPTIONS", "HEAD", "PATCH", "TRACE", "QUERY"];
/// AWS's key for an operation that takes any method.
const ANY_METHOD: &str = "x-amazon-apigateway-any-method";

pub struct Document {
    pub(crate) tree: Tree,
    weight: usize,
    repeated_paths: Vec<String>,
}

impl Document {
    /// Parses `text`. If `text` is empty, parses `gzip`, which is the compressed document in
    /// base64.
    pub fn read(text: &str, gzip: &str) -> Result<Self, ParseError> {
        let Parsed { root, weight, repeated_paths } = match text {
            "" => source::parse(&source::unpack(gzip)?)?,
            text => source::parse(text)?,
        };
        let is_version =
            |field, major| root.get(field).to_string().split('.').next() == Some(major);
        if !is_version("openapi", "3") && !is_version("swagger", "2") {
            return Err(ParseError::NotOpenApi);
        }
        let document = Self { tree: Tree { root }, weight, repeated_paths };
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
        first_server(&self.tree.root).unwrap_or_default()
    }

    /// The description, in Markdown.
    pub fn description(&self) -> &str {
        self.tree.root.get("info").get("description").text()
    }

    /// The operations, in the document's order.
    pub fn operations(&self) -> impl Iterator<Item = Operation<'_>> {
        self.operations_under("paths")
            .filter(|operation| operation.path.starts_with('/') && operation.method != "*")
    }

    /// Like [`Self::operations`], plus the extra operations that Azure accepts: those under
    /// `x-ms-paths`, and those whose path has no leading slash. AWS's for any method have the method `*`.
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

    /// The paths that are written more than once. They have the operations of each.
    #[doc(hidden)]
    pub fn repeated_paths(&self) -> &[String] {
        &self.repeated_paths
    }

    /// Each path that has `additionalOperations`, whose methods are not read.
    #[doc(hidden)]
    pub fn paths_with_other_methods(&self) -> impl Iterator<Item = &str> {
        let has_some = |item| {
            [item, self.tree.resolve(item)]
                .iter()
                .any(|own| own.get("additionalOperations").non_null().is_some())
        };
        self.tree
            .root
            .get("paths")
            .fields()
            .filter(move |(_, item)| has_some(item))
            .map(|(path, _)| path)
    }

    fn operations_under(&self, field: &str) -> impl Iterator<Item = Operation<'_>> + use<'_> {
        self.tree.root.get(field).fields().flat_map(move |(path, item)| {
            let path_item = self.tree.resolve(item);
            // What stands beside a `$ref` counts too, and wins.
            let referred = path_item
                .fields()
                .take(64)
                .filter(move |(name, _)| item.get(name).non_null().is_none());
            item.fields().take(64).chain(referred).filter_map(move |(name, definition)| {
                let known = METHODS.into_iter().find(|known| known.eq_ignore_ascii_case(name));
                let method = known.or((name == ANY_METHOD).then_some("*"))?;
                Some(Operation {
                    tree: &self.tree,
                    method,
                    path,
                    path_items: [path_item, item],
                    definition,
                })
            })
        })
    }
}
