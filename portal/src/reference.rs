//! What an Api offers: from its document, or else from its `operations`.

use std::sync::Arc;

use keygate_openapi::{Document, Operation};
use keygate_snapshot::Template;
use serde_json::{Value, json};
use url::{Host, Position, Url};

use crate::directory::Api;
use crate::documents::Lack;

/// Stands for any method.
pub(crate) const ANY: &str = "*";
const LONGEST_TEMPLATE: usize = 1024;

pub(crate) struct Reference {
    pub api: Arc<Api>,
    /// `None` if the Api has none.
    pub document: Option<Result<Arc<Document>, Lack>>,
}

#[derive(Clone, Copy)]
pub(crate) struct Endpoint<'a> {
    pub method: &'a str,
    /// A template, after the Api's own path.
    pub path: &'a str,
    pub summary: &'a str,
    pub described: Option<Operation<'a>>,
}

/// Where clients call an Api.
pub(crate) struct Address {
    /// With the Api's path, and no final slash.
    pub base: String,
    /// A `Host` header that they have to add, since `base` does not name one of the Api's hosts.
    pub extra_host: Option<String>,
    /// The host that the gateway routes by.
    pub host: String,
}

/// A part of an endpoint's path.
pub(crate) enum Piece<'a> {
    Text(&'a str),
    Parameter(&'a str),
    /// A final `*`, with its name if it has one.
    Rest(&'a str),
}

impl Reference {
    pub(crate) fn readable(&self) -> Option<&Document> {
        self.document.as_ref()?.as_deref().ok()
    }

    /// Never empty: an Api that lists no operation takes any call.
    pub(crate) fn endpoints(&self) -> Vec<Endpoint<'_>> {
        let described = self.readable().into_iter().flat_map(Document::operations);
        let mut all: Vec<_> = described
            .map(|o| Endpoint {
                method: o.method,
                path: o.path,
                summary: o.summary(),
                described: Some(o),
            })
            .collect();
        let plain = |method, path, summary| Endpoint { method, path, summary, described: None };
        if all.is_empty() {
            let listed = self.api.spec.operations.iter();
            all.extend(
                listed.map(|o| plain(o.method.as_str(), o.url_template.as_str(), o.name.as_str())),
            );
        }
        if all.is_empty() {
            all.push(plain(ANY, "/*", "Any call"));
        }
        all
    }

    /// An OpenAPI document of the Api's own `operations`.
    pub(crate) fn outline(&self) -> Value {
        let mut paths = json!({});
        for endpoint in self.endpoints().iter().filter(|endpoint| endpoint.method != ANY) {
            let (mut path, mut names) = (String::new(), Vec::new());
            for piece in endpoint.pieces() {
                let name = match piece {
                    Piece::Text(text) => {
                        path += text;
                        continue;
                    }
                    Piece::Rest("") => "path",
                    Piece::Parameter(name) | Piece::Rest(name) => name,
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
        let (hosts, own) = (&self.api.spec.hosts, gateway.host_str().unwrap_or_default());
        let names_it = |host: &String| {
            let host = host.trim_end_matches('.').to_ascii_lowercase();
            host.strip_prefix('*').map_or(host == own, |domain| own.ends_with(domain))
        };
        let exact = hosts.iter().min_by_key(|host| host.starts_with('*'));
        let other = exact.filter(|_| !hosts.iter().any(names_it)).map(|h| h.replace('*', "any"));
        let has_names = matches!(gateway.host(), Some(Host::Domain(name)) if name != "localhost");
        let shown = other.as_deref().filter(|_| has_names).unwrap_or(own);
        let base = format!(
            "{}://{shown}{}/{}",
            gateway.scheme(),
            gateway[Position::AfterHost..Position::AfterPath].trim_end_matches('/'),
            self.api.spec.path.trim_matches('/')
        );
        Address {
            base: base.trim_end_matches('/').into(),
            host: other.clone().unwrap_or(own.into()),
            extra_host: other.filter(|_| !has_names),
        }
    }
}

impl Endpoint<'_> {
    /// A document's path need not be one that [`Template`] takes, so this refuses nothing.
    pub(crate) fn pieces(&self) -> Vec<Piece<'_>> {
        let template = &self.path[..self.path.floor_char_boundary(LONGEST_TEMPLATE)];
        // Some documents tell two operations apart by a query or a fragment in the path.
        let mut rest = template.split(['?', '#']).next().unwrap_or_default();
        let mut all = Vec::new();
        while let Some((text, (name, after))) =
            rest.split_once('{').and_then(|(text, open)| Some((text, open.split_once('}')?)))
        {
            let parameter = name.strip_prefix('*').map_or(Piece::Parameter(name), Piece::Rest);
            all.extend([Piece::Text(text), parameter]);
            rest = after;
        }
        match rest.strip_suffix('*') {
            Some(text) => all.extend([Piece::Text(text), Piece::Rest("")]),
            None => all.push(Piece::Text(rest)),
        }
        all
    }

    pub(crate) fn is_deprecated(&self) -> bool {
        self.described.is_some_and(|operation| operation.is_deprecated())
    }

    pub(crate) fn title(&self) -> String {
        format!("{} {}", self.method, self.path)
    }
}
