//! Fills an [`Outline`] from an API's type, its OpenAPI document and its operation resources.

use std::collections::BTreeMap;

use keygate_openapi::Document;
use serde_json::Value;

use super::xml::markup;
use super::{Operation, Outline};
use crate::export::{Api, Estate, Fields, Resource, Source};
use crate::finding::{Finding, Place, code};
use crate::names::slug;
use crate::openapi::{self, MOST_OPERATIONS};
use crate::policy::{Condition, Example, Library, Step};

impl<'a> Outline<'a> {
    /// `may_mock` says whether a policy of a wider scope may need the operations' examples.
    pub(crate) fn of(api: &'a Api, library: &Library, may_mock: bool) -> Self {
        let mut outline = Self::default();
        let policies = api.operations.values().chain([&api.own]);
        let may_mock = may_mock || policies.into_iter().any(mentions_mocks);
        if let Err(fault) = outline.read(api, library.estate, may_mock) {
            outline.faults.push(fault.at(&api.own.place));
        }
        outline.add_declared(api);
        if outline.operations.len() > MOST_OPERATIONS {
            outline.operations.truncate(MOST_OPERATIONS);
            let fault = Finding::new(
                "It has over 1,000 operations, and only the first are written.",
                "Split it among several Apis.",
            );
            outline.faults.push(fault.at(&api.own.place));
        }
        for operation in
            outline.operations.iter_mut().filter(|operation| operation.route.is_widened)
        {
            let fault = Finding::new(
                "Its method or URL template has no equivalent, so a wider one stands in.",
                "Write a `urlTemplate` that suits it.",
            );
            operation.faults.push(fault.at(&operation.place));
        }
        outline
    }

    fn read(&mut self, api: &Api, estate: &Estate, may_mock: bool) -> Result<(), Finding> {
        let kind = [api.own.text("type"), api.own.text("apiType")]
            .into_iter()
            .find(|kind| !kind.is_empty());
        let is_declared = api.operations.values().any(|own| own.properties.is_object());
        let place = &api.own.place;
        match (&*kind.unwrap_or("http").to_lowercase(), &api.specification) {
            ("graphql", _) if api.has_resolvers => Err(Finding::new(
                "It is a GraphQL API with resolvers.",
                "Run a GraphQL server, and name it in `serviceUrl`.",
            )),
            ("graphql", _) => {
                self.operations = ["GET", "POST"]
                    .map(|method| Operation::new(&method.to_lowercase(), method, "/", place))
                    .into();
                self.notes.push(
                    Finding::note("GraphQL calls pass through. The schema is left out.").at(place),
                );
                Ok(())
            }
            ("websocket", _) => {
                self.operations.extend(
                    (!is_declared).then(|| Operation::new("onHandshake", "GET", "/", place)),
                );
                self.guards.push(Step::not_found(
                    Some(Condition::Holds(r#"header("Sec-WebSocket-Key") == """#.into())),
                    place,
                ));
                Ok(())
            }
            ("soap", specification) => self.soap(api, specification.as_ref()),
            ("http", Some(source)) => {
                let text =
                    source.text.as_ref().map_err(|why| Finding::unreadable(why, &source.place))?;
                match text.trim_start().starts_with('<') {
                    true => self.wadl(&markup(text, source)?, source),
                    false => self.openapi(text, source, may_mock),
                }
            }
            ("http", None) if !estate.lists_operations && !is_declared => Err(Finding::new(
                "The export has no specification for it, so its operations are unknown.",
                "Write its `operations`.",
            )),
            ("http", None) => Ok(()),
            (other, _) => Err(Finding::new(
                format!("It is of the type {}.", code(other)),
                "Write its `operations`, or leave them out to forward every call.",
            )),
        }
    }

    fn openapi(&mut self, text: &str, source: &Source, may_mock: bool) -> Result<(), Finding> {
        // A parser's message may quote the document.
        let why = |fault: keygate_openapi::Fault| {
            code(&crate::secrecy::hide_fields(&fault.to_string(), 0))
        };
        let (document, text) =
            openapi::read(text).map_err(|fault| Finding::unreadable(&why(fault), &source.place))?;
        self.operations = operations_of(&document, &source.place, may_mock);
        self.document = Some(text);
        if self.operations.iter().any(|operation| !operation.presumed.is_empty()) {
            let what = "Required query parameters are in the `urlTemplate`s, as Azure puts them when it imports. A call without one gets 404.";
            self.notes
                .push(Finding::new(what, "Remove any that clients leave out.").at(&source.place));
        }
        match document.paths_elsewhere().next() {
            Some(path) => Err(Finding::unreadable(
                &format!("the path {} is in another file", code(path)),
                &source.place,
            )),
            None => Ok(()),
        }
    }

    /// Adds the operations that are resources of their own, and gives the others their policies.
    fn add_declared(&mut self, api: &'a Api) {
        let is_soap = [api.own.text("type"), api.own.text("apiType")]
            .iter()
            .any(|kind| kind.eq_ignore_ascii_case("soap"));
        let ids = self.operations.iter().enumerate();
        let (exact, plain): (BTreeMap<_, _>, BTreeMap<_, _>) = ids
            .map(|(at, operation)| {
                ((operation.id.to_lowercase(), at), (slug(&operation.id, 76), at))
            })
            .unzip();
        // Azure numbers ids that are alike once it has made them plain, in an order of its own.
        let (has_twins, is_ambiguous) =
            (exact.len() < self.operations.len(), plain.len() < self.operations.len());
        for (key, own) in &api.operations {
            let known = exact
                .get(key)
                .filter(|_| !has_twins)
                .or(plain.get(&slug(key, 76)).filter(|_| !is_ambiguous));
            let declared = (own.properties.is_object() && !is_soap).then(|| Operation {
                title: own.prose("displayName", 512),
                examples: declared_examples(own),
                faults: own.doubts(&["method", "urlTemplate"]),
                ..Operation::new(&own.id, own.text("method"), own.text("urlTemplate"), &own.place)
            });
            let at = match (known.filter(|_| !is_soap), declared) {
                (Some(at), Some(declared)) => {
                    self.operations[*at] = declared;
                    *at
                }
                (None, Some(declared)) => {
                    self.operations.push(declared);
                    self.operations.len() - 1
                }
                (Some(at), None) if self.operations[*at].policy.is_none() => {
                    self.operations[*at].faults.extend(own.faults.iter().cloned());
                    *at
                }
                _ => {
                    self.strays.push(own);
                    continue;
                }
            };
            self.operations[at].policy = own.policy.as_ref();
        }
    }
}

pub(crate) fn mentions_mocks(own: &Resource) -> bool {
    own.policy
        .iter()
        .flat_map(|source| &source.text)
        .any(|text| text.to_lowercase().contains("mock-response"))
}

fn operations_of<'a>(document: &Document, place: &Place, may_mock: bool) -> Vec<Operation<'a>> {
    let read = |own: keygate_openapi::Operation| {
        let made_up = slug(&format!("{} {}", own.method, own.path), 76);
        let mut operation = Operation::new(
            if own.id().is_empty() { &made_up } else { own.id() },
            own.method,
            own.path,
            place,
        );
        operation.title = own.summary().into();
        for parameter in own.parameters().iter().filter(|p| p.place == "query" && p.is_required) {
            let (name, route) = (parameter.name, &mut operation.route);
            if !route.has_field(name) && route.require(&format!("{name}={{{name}}}")) {
                operation.presumed.push(name.into());
            }
        }
        let example =
            |(status, media_type, body): (&str, &str, Option<&keygate_openapi::Node>)| Example {
                status: status.into(),
                media_type: media_type.into(),
                body: body.map(|body| body.to_string().chars().take(70_000).collect()),
            };
        operation.examples = if may_mock {
            own.stated_answers().into_iter().map(example).collect()
        } else {
            Vec::new()
        };
        operation
    };
    document.routes().take(MOST_OPERATIONS + 1).map(read).collect()
}

fn declared_examples(operation: &Resource) -> Vec<Example> {
    let mut all = Vec::new();
    for response in operation.items("responses") {
        for form in response.items("representations") {
            let named = form.entries("examples").map(|(_, example)| example.field("value"));
            let body = [form.field("sample")].into_iter().chain(named).find(|body| !body.is_null());
            let body =
                body.map(|body: &Value| body.as_str().map_or_else(|| body.to_string(), Into::into));
            let status = response.number("statusCode").unwrap_or_default().to_string();
            let has_schema = !form.text("schemaId").is_empty();
            all.extend((body.is_some() || has_schema).then(|| Example {
                status,
                media_type: form.text("contentType").into(),
                body,
            }));
        }
    }
    all
}
