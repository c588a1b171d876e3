//! Fills an [`Outline`] from an API's type, its OpenAPI document and its operation resources.

use std::collections::{BTreeMap, BTreeSet};

use keygate_body::PatternAllowance;
use keygate_openapi::Document;
use serde_json::Value;

use super::ids::policies_with;
use super::xml::markup;
use super::{Operation, Outline, declared};
use crate::csharp::quote;
use crate::export::{Api, Export, Fields, Resource, Source};
use crate::finding::{Finding, Location, code_span};
use crate::names::slug;
use crate::openapi::{self, MAX_OPERATIONS};
use crate::policy::{Condition, Example, RequestDefinition, Step};

/// The formats that Azure checks.
const FORMATS: [&str; 9] =
    ["date", "date-time", "email", "hostname", "ipv4", "ipv6", "time", "uri", "uuid"];

/// What is to be read of each operation in a document.
#[derive(Clone, Copy)]
struct Wanted {
    examples: bool,
    requests: bool,
    /// Whether a required query parameter is part of the URL template.
    required_query: bool,
}

impl<'a> Outline<'a> {
    /// `shared` are the [`super::shared_policies`].
    pub(crate) fn of(api: &'a Api, export: &Export, shared: &[&str]) -> Self {
        let (mut outline, location) = (Self::default(), &api.resource.location);
        let wanted = Wanted {
            examples: !policies_with(api, shared, "mock-response").is_empty(),
            requests: !policies_with(api, shared, "validate-content").is_empty(),
            required_query: !api
                .resource
                .text("translateRequiredQueryParameters")
                .eq_ignore_ascii_case("query"),
        };
        if let Err(error) = outline.read(api, export, wanted) {
            outline.errors.push(error.at(location));
        }
        outline.add_declared(api);
        outline.describe_declared(api, wanted);
        outline.settle_ids(export.lists_operations, &policies_with(api, shared, "Operation.Id"));
        if let Some(revision) = &api.only_revision {
            let current = quote(&format!(";rev={revision}/"));
            let others = format!(
                r#"(request.originalPath.lower() + "/").replace({current}, "/").contains(";rev=")"#
            );
            outline.guards.push(Step::not_found(Some(Condition::Cel(others)), location));
        }
        let message = "Its diagnostic settings are left out, so nothing goes to their loggers.";
        let note = |place| {
            Finding::new(message, "Collect the gateway's access log and its metrics.").at(place)
        };
        outline.notes.extend(api.diagnostics.first().map(note));
        if outline.operations.len() > MAX_OPERATIONS {
            outline.operations.truncate(MAX_OPERATIONS);
            let error = Finding::new(
                "It has over 1,000 operations, and only the first are written.",
                "Split it among several Apis.",
            );
            outline.errors.push(error.at(&api.resource.location));
        }
        for operation in
            outline.operations.iter_mut().filter(|operation| operation.route.is_widened)
        {
            let error = Finding::new(
                "Its method or URL template has no equivalent, so a wider one stands in.",
                "Write a `urlTemplate` that suits it.",
            );
            operation.errors.push(error.at(&operation.location));
        }
        outline
    }

    fn read(&mut self, api: &Api, export: &Export, wanted: Wanted) -> Result<(), Finding> {
        let kind = [api.resource.text("type"), api.resource.text("apiType")]
            .into_iter()
            .find(|kind| !kind.is_empty());
        let is_declared = api.operations.values().any(|resource| resource.properties.is_object());
        let location = &api.resource.location;
        match (&*kind.unwrap_or("http").to_lowercase(), &api.specification) {
            ("graphql", _) if api.has_resolvers => Err(Finding::new(
                "It is a GraphQL API with resolvers.",
                "Run a GraphQL server, and name it in `serviceUrl`.",
            )),
            ("graphql", _) => {
                self.operations = ["GET", "POST"]
                    .map(|method| Operation::new(&method.to_lowercase(), method, "/", location))
                    .into();
                self.notes.push(
                    Finding::note("GraphQL calls pass through. The schema is left out.")
                        .at(location),
                );
                Ok(())
            }
            ("websocket", _) => {
                self.operations.extend(
                    (!is_declared).then(|| Operation::new("onHandshake", "GET", "/", location)),
                );
                self.guards.push(Step::not_found(
                    Some(Condition::Cel(r#"header("Sec-WebSocket-Key") == """#.into())),
                    location,
                ));
                Ok(())
            }
            ("soap", specification) => self.soap(api, specification.as_ref()),
            ("http", Some(source)) => {
                let text = source
                    .text
                    .as_ref()
                    .map_err(|reason| Finding::unreadable(reason, &source.location))?;
                match text.trim_start().starts_with('<') {
                    true => self.wadl(&markup(text, source)?, source),
                    false => self.openapi(text, source, wanted),
                }
            }
            ("http", None) if !export.lists_operations && !is_declared => Err(Finding::new(
                "The export has no specification for it, so its operations are unknown.",
                "Write its `operations`.",
            )),
            ("http", None) => Ok(()),
            (other, _) => Err(Finding::new(
                format!("It is of the type {}.", code_span(other)),
                "Write its `operations`, or leave them out to forward every call.",
            )),
        }
    }

    fn openapi(&mut self, text: &str, source: &Source, wanted: Wanted) -> Result<(), Finding> {
        // A parser's message may quote the document.
        let reason = |error: keygate_openapi::ParseError| {
            code_span(&crate::secrecy::hide_fields(&error.to_string(), 0))
        };
        let (document, text) = openapi::read(text)
            .map_err(|error| Finding::unreadable(&reason(error), &source.location))?;
        self.operations = operations_of(&document, &source.location, wanted);
        self.document = Some(text);
        if self.operations.iter().any(|operation| !operation.presumed_query.is_empty()) {
            let message = "Required query parameters are in the `urlTemplate`s, as Azure puts them when it imports. A call without one gets 404.";
            self.notes.push(
                Finding::new(message, "Remove any that clients leave out.").at(&source.location),
            );
        }
        for path in document.repeated_paths() {
            self.errors.push(Finding::unreadable(
                &format!("it has the path {} twice", code_span(path)),
                &source.location,
            ));
        }
        match document.paths_elsewhere().next() {
            Some(path) => Err(Finding::unreadable(
                &format!("the path {} is in another file", code_span(path)),
                &source.location,
            )),
            None => Ok(()),
        }
    }

    /// Adds the operations that the export declares as resources, and attaches policies to the
    /// operations from the specification.
    fn add_declared(&mut self, api: &'a Api) {
        let is_soap = [api.resource.text("type"), api.resource.text("apiType")]
            .iter()
            .any(|kind| kind.eq_ignore_ascii_case("soap"));
        let ids = self.operations.iter().enumerate();
        let (exact, plain): (BTreeMap<_, _>, BTreeMap<_, _>) = ids
            .map(|(at, operation)| {
                ((operation.id.to_lowercase(), at), (slug(&operation.id, 76), at))
            })
            .unzip();
        // If two ids are equal once normalized, Azure numbers them in an unknown order. A resource
        // then cannot be matched by its id.
        let (has_duplicates, is_ambiguous) =
            (exact.len() < self.operations.len(), plain.len() < self.operations.len());
        for (key, resource) in &api.operations {
            let known = exact
                .get(key)
                .filter(|_| !has_duplicates)
                .or(plain.get(&slug(key, 76)).filter(|_| !is_ambiguous));
            let declared = (resource.properties.is_object() && !is_soap).then(|| Operation {
                azure_id: Some(resource.id.clone()),
                title: resource.prose("displayName", 512),
                examples: declared_examples(resource),
                errors: resource.errors_in(&["method", "urlTemplate"]),
                ..Operation::new(
                    &resource.id,
                    resource.text("method"),
                    resource.text("urlTemplate"),
                    &resource.location,
                )
            });
            let at = match (known.filter(|_| !is_soap), declared) {
                (Some(at), Some(declared)) => {
                    let request = std::mem::take(&mut self.operations[*at].request);
                    self.operations[*at] = Operation { request, ..declared };
                    *at
                }
                (None, Some(declared)) => {
                    self.operations.push(declared);
                    self.operations.len() - 1
                }
                (Some(at), None) if self.operations[*at].policy.is_none() => {
                    self.operations[*at].azure_id = Some(resource.id.clone());
                    self.operations[*at].errors.extend(resource.errors.iter().cloned());
                    *at
                }
                _ => {
                    self.unmatched_operations.push(resource);
                    continue;
                }
            };
            self.operations[at].policy = resource.policy.as_ref();
        }
    }

    /// Makes a document of the operation resources, unless the API has one.
    fn describe_declared(&mut self, api: &Api, wanted: Wanted) {
        let is_http = ["type", "apiType"]
            .iter()
            .all(|field| matches!(&*api.resource.text(field).to_lowercase(), "" | "http"));
        let text = declared::document(api).filter(|_| is_http && self.document.is_none());
        let Some((document, text)) = text.and_then(|text| openapi::read(&text).ok()) else {
            return;
        };
        self.document = Some(text);
        let mut described: BTreeMap<_, _> = document
            .routes()
            .filter(|_| wanted.requests)
            .map(|own| (own.id(), request_of(&own)))
            .collect();
        for operation in &mut self.operations {
            operation.request = described.remove(&*operation.id).unwrap_or_default();
        }
    }
}

fn request_of(operation: &keygate_openapi::Operation) -> RequestDefinition {
    let request = operation
        .request_schema_with(&FORMATS, |pattern| PatternAllowance::default().take(pattern).is_ok());
    let bodies = operation.request_bodies();
    let types = bodies
        .iter()
        .map(|body| body.media_type)
        .chain(request.iter().flat_map(|own| own.other_types.iter().copied()));
    let bare = |own: &str| own.split(';').next().unwrap_or_default().trim().to_lowercase();
    RequestDefinition {
        media_types: Vec::from_iter(types.map(bare).collect::<BTreeSet<_>>()),
        is_required: request.as_ref().is_some_and(|own| own.is_required),
        left_out: request.iter().flat_map(|own| own.left_out.iter().cloned()).collect(),
        schema: request.map(|own| own.schema),
    }
}

fn operations_of<'a>(
    document: &Document,
    location: &Location,
    wanted: Wanted,
) -> Vec<Operation<'a>> {
    let read = |definition: keygate_openapi::Operation| {
        let generated_id = slug(&format!("{} {}", definition.method, definition.path), 76);
        let mut operation = Operation::new(
            if definition.id().is_empty() { &generated_id } else { definition.id() },
            definition.method,
            definition.path,
            location,
        );
        operation.title = definition.summary().into();
        operation.request =
            if wanted.requests { request_of(&definition) } else { RequestDefinition::default() };
        for parameter in definition
            .parameters()
            .iter()
            .filter(|p| p.place == "query" && p.is_required && wanted.required_query)
        {
            let (name, route) = (parameter.name, &mut operation.route);
            if !route.has_field(name) && route.require_query_field(&format!("{name}={{{name}}}")) {
                operation.presumed_query.push(name.into());
            }
        }
        let example =
            |(status, media_type, body): (&str, &str, Option<&keygate_openapi::Node>)| Example {
                status: status.into(),
                media_type: media_type.into(),
                body: body.map(|body| body.to_string().chars().take(70_000).collect()),
            };
        operation.examples = if wanted.examples {
            definition.stated_answers().into_iter().map(example).collect()
        } else {
            Vec::new()
        };
        operation
    };
    // Azure reads neither OpenAPI 3.2 nor AWS's extensions.
    document
        .routes()
        .filter(|own| !matches!(own.method, "*" | "QUERY"))
        .take(MAX_OPERATIONS + 1)
        .map(read)
        .collect()
}

fn declared_examples(operation: &Resource) -> Vec<Example> {
    let mut all = Vec::new();
    for response in operation.items("responses") {
        for representation in response.items("representations") {
            let named =
                representation.entries("examples").map(|(_, example)| example.field("value"));
            let body = [representation.field("sample")]
                .into_iter()
                .chain(named)
                .find(|body| !body.is_null());
            let body =
                body.map(|body: &Value| body.as_str().map_or_else(|| body.to_string(), Into::into));
            let status = response.number("statusCode").unwrap_or_default().to_string();
            let has_schema = !representation.text("schemaId").is_empty();
            all.extend((body.is_some() || has_schema).then(|| Example {
                status,
                media_type: representation.text("contentType").into(),
                body,
            }));
        }
    }
    all
}
