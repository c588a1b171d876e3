//! An Api's reference: its endpoints, taken from its OpenAPI document or else from its
//! `operations`.

use std::sync::Arc;

use keygate_openapi::{Document, Operation};
use keygate_snapshot::Template;
use serde_json::{Value, json};
use url::{Host, Position, Url};

use crate::directory::Api;
use crate::documents::DocumentError;

/// Stands for any method.
pub(crate) const ANY_METHOD: &str = "*";
const MAX_TEMPLATE_BYTES: usize = 1024;

pub(crate) struct Reference {
    pub api: Arc<Api>,
    /// `None` if the Api has no ApiDocument.
    pub document: Option<Result<Arc<Document>, DocumentError>>,
    /// Changes when the document does.
    pub version: String,
}

#[derive(Clone, Copy)]
pub(crate) struct Endpoint<'a> {
    pub method: &'a str,
    /// A URL template, relative to the Api's own path.
    pub path: &'a str,
    pub summary: &'a str,
    /// The operation in the OpenAPI document, if the endpoint comes from there.
    pub operation: Option<Operation<'a>>,
}

/// Where clients call an Api.
pub(crate) struct Address {
    /// The base URL, including the Api's path and with no trailing slash.
    pub base: String,
    /// A `Host` header that clients have to add, when `base` does not name one of the Api's hosts.
    pub extra_host: Option<String>,
    /// The host that the gateway routes by.
    pub host: String,
}

/// A part of an endpoint's path.
pub(crate) enum PathPart<'a> {
    Text(&'a str),
    Parameter(&'a str),
    /// A final `*`, with its name if it has one.
    Rest(&'a str),
}

impl Reference {
    pub(crate) fn parsed_document(&self) -> Option<&Document> {
        self.document.as_ref()?.as_deref().ok()
    }

    /// Never empty: an Api that lists no operation accepts any call.
    pub(crate) fn endpoints(&self) -> Vec<Endpoint<'_>> {
        let operations = self.parsed_document().into_iter().flat_map(Document::operations);
        let mut all: Vec<_> = operations
            .map(|o| Endpoint {
                method: o.method,
                path: o.path,
                summary: o.summary(),
                operation: Some(o),
            })
            .collect();
        let undocumented =
            |method, path, summary| Endpoint { method, path, summary, operation: None };
        if all.is_empty() {
            let listed = self.api.spec.operations.iter();
            all.extend(listed.map(|o| {
                undocumented(o.method.as_str(), o.url_template.as_str(), o.name.as_str())
            }));
        }
        if all.is_empty() {
            all.push(undocumented(ANY_METHOD, "/*", "Any call"));
        }
        all
    }

    /// Generates an OpenAPI document from the Api's own `operations`.
    pub(crate) fn generated_document(&self) -> Value {
        let mut paths = json!({});
        for endpoint in self.endpoints().iter().filter(|endpoint| endpoint.method != ANY_METHOD) {
            let (mut path, mut names) = (String::new(), Vec::new());
            for part in endpoint.path_parts() {
                let name = match part {
                    PathPart::Text(text) => {
                        path += text;
                        continue;
                    }
                    PathPart::Rest("") => "path",
                    PathPart::Parameter(name) | PathPart::Rest(name) => name,
                };
                path.extend(["{", name, "}"]);
                names.push((name.to_owned(), "path"));
            }
            let fields = Template::written_fields(endpoint.path).map(|(name, _)| (name, "query"));
            let parameters: Vec<_> = (names.into_iter().chain(fields))
                .map(|(name, place)| {
                    let schema = json!({"type": "string"});
                    json!({"name": name, "in": place, "required": true, "schema": schema})
                })
                .collect();
            let path = if path.is_empty() { "/" } else { &path };
            paths[path][endpoint.method.to_lowercase()] = json!({
                "operationId": endpoint.summary,
                "parameters": parameters,
                "responses": {"default": {"description": "The backend's answer"}},
            });
        }
        let (title, description) = (self.api.title(), &self.api.spec.description);
        let info = json!({"title": title, "description": description, "version": "1"});
        json!({"openapi": "3.0.3", "info": info, "paths": paths})
    }

    pub(crate) fn address(&self, gateway: &Url) -> Address {
        let (hosts, gateway_host) = (&self.api.spec.hosts, gateway.host_str().unwrap_or_default());
        let matches_gateway = |host: &String| {
            let host = host.trim_end_matches('.').to_ascii_lowercase();
            host.strip_prefix('*')
                .map_or(host == gateway_host, |domain| gateway_host.ends_with(domain))
        };
        let preferred = hosts.iter().min_by_key(|host| host.starts_with('*'));
        let api_host =
            preferred.filter(|_| !hosts.iter().any(matches_gateway)).map(|h| h.replace('*', "any"));
        let uses_dns = matches!(gateway.host(), Some(Host::Domain(name)) if name != "localhost");
        let shown = api_host.as_deref().filter(|_| uses_dns).unwrap_or(gateway_host);
        let base = format!(
            "{}://{shown}{}/{}",
            gateway.scheme(),
            gateway[Position::AfterHost..Position::AfterPath].trim_end_matches('/'),
            self.api.spec.path.trim_matches('/')
        );
        Address {
            base: base.trim_end_matches('/').into(),
            host: api_host.clone().unwrap_or(gateway_host.into()),
            extra_host: api_host.filter(|_| !uses_dns),
        }
    }
}

impl Endpoint<'_> {
    /// Splits the path into text and parameters. This never fails, because a document may have
    /// paths that [`Template`] would refuse.
    pub(crate) fn path_parts(&self) -> Vec<PathPart<'_>> {
        let template = &self.path[..self.path.floor_char_boundary(MAX_TEMPLATE_BYTES)];
        // Some documents tell two operations apart by a query or a fragment in the path.
        let mut rest = template.split(['?', '#']).next().unwrap_or_default();
        let mut all = Vec::new();
        while let Some((text, (name, after))) =
            rest.split_once('{').and_then(|(text, open)| Some((text, open.split_once('}')?)))
        {
            let parameter =
                name.strip_prefix('*').map_or(PathPart::Parameter(name), PathPart::Rest);
            all.extend([PathPart::Text(text), parameter]);
            rest = after;
        }
        match rest.strip_suffix('*') {
            Some(text) => all.extend([PathPart::Text(text), PathPart::Rest("")]),
            None => all.push(PathPart::Text(rest)),
        }
        all
    }

    pub(crate) fn is_deprecated(&self) -> bool {
        self.operation.is_some_and(|operation| operation.is_deprecated())
    }

    /// What a search for an operation looks in.
    pub(crate) fn search_text(&self) -> String {
        let mut words = vec![self.method, self.path, self.summary];
        words.extend(self.operation.iter().flat_map(|o| o.tags().chain([o.id()])));
        words.join(" ")
    }

    pub(crate) fn title(&self) -> String {
        format!("{} {}", self.method, self.path)
    }
}
