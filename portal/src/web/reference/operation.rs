//! One operation's description, parameters, bodies and examples.

use keygate_openapi::{Body, Schema};
use maud::{Markup, html};

use crate::reference::{ANY_METHOD, Address, Endpoint};
use crate::snippets::Snippet;
use crate::web::{format, markdown, parts};

/// Roughly how many bytes of HTML the parameters and the request body may take. The responses may
/// take as many again.
const HTML_BUDGET: usize = 14 * 1024;

/// The bytes of HTML that are left. This keeps a page small, however large the document is.
struct Budget(usize);

impl Budget {
    /// Returns as many of `pieces` as fit, and whether all of them did.
    fn fit(&mut self, pieces: impl Iterator<Item = Markup>) -> (Vec<Markup>, bool) {
        let mut fitting = Vec::new();
        for piece in pieces {
            let Some(left) = self.0.checked_sub(piece.0.len()) else { return (fitting, false) };
            self.0 = left;
            fitting.push(piece);
        }
        (fitting, true)
    }

    /// `row` returns an item's HTML, given how many bytes of its description to show.
    fn fields<T>(
        &mut self,
        items: &[T],
        is_complete: bool,
        row: impl Fn(&T, usize) -> Markup,
    ) -> Markup {
        let mut trial = Budget(self.0);
        let (rows, all_fit) = match trial.fit(items.iter().map(|item| row(item, 4096))) {
            (rows, true) => {
                *self = trial;
                (rows, true)
            }
            _ => self.fit(items.iter().map(|item| row(item, 200))),
        };
        html! {
            @if !rows.is_empty() { dl.fields { @for row in rows { (row) } } }
            @if !(is_complete && all_fit) { p.muted { "The OpenAPI document has more." } }
        }
    }

    fn body(&mut self, body: &Body) -> Markup {
        let (fields, is_complete) = body.schema.fields();
        let rows = self.fields(&fields, is_complete, |field, bytes| {
            let description = markdown::render(field.schema.description(), bytes);
            row(&field.path, "", field.is_required, &field.schema, description)
        });
        html! {
            p.muted {
                code { (format::truncate(body.media_type, 100)) } " " (body.schema.type_name())
            }
            (rows)
        }
    }
}

fn row(name: &str, place: &str, is_required: bool, schema: &Schema, description: Markup) -> Markup {
    let choices: Vec<_> = schema.choices().map(ToString::to_string).collect();
    html! {
        dt {
            code { (format::truncate(name, 200)) } " " (schema.type_name())
            @if !place.is_empty() {
                ", in "
                (if place == "formData" { "the form".into() } else { format::truncate(place, 16) })
            }
            @if is_required { " " b { "required" } }
        }
        dd {
            (description)
            @if !choices.is_empty() {
                p { "One of: " (format::truncate(&choices.join(", "), 320)) }
            }
            @if let Some(value) = schema.default_value() {
                p { "Default: " (format::truncate(&value.to_string(), 80)) }
            }
        }
    }
}

pub(super) fn section(endpoint: &Endpoint, address: &Address, key_header: &str) -> Markup {
    let (mut budget, call) = (Budget(HTML_BUDGET), endpoint.call(&endpoint.examples()));
    let summary =
        if endpoint.summary.trim().is_empty() { endpoint.title() } else { endpoint.summary.into() };
    html! {
        h2 { (format::truncate(&summary, 200)) }
        p.route {
            (parts::method(endpoint.method)) code { (format::truncate(endpoint.path, 400)) }
            @if endpoint.is_deprecated() { span.badge.waiting { "Deprecated" } }
        }
        @if let Some(operation) = endpoint.operation {
            (markdown::render(operation.description(), 5 * 1024))
            @let parameters = operation.parameters();
            @if !parameters.is_empty() {
                h3 { "Parameters" }
                (budget.fields(&parameters, true, |p, bytes| row(p.name, p.place, p.is_required, &p.schema, markdown::render(p.description, bytes))))
            }
            @if let Some(body) = operation.request() {
                h3 { "Request body" }
                (markdown::render(body.description, 500))
                (budget.body(&body))
            }
        } @else if endpoint.method == ANY_METHOD {
            p.muted {
                "Calls with any method go to the API's backend, whose publisher can tell you what \
                 it offers."
            }
        }
        @if let Ok(call) = &call {
            @let snippet = Snippet { call, address, key_header };
            h3 { "Example" }
            p.muted {
                "Set " code { "API_KEY" } " to a key from one of "
                a href="/profile" { "your subscriptions" } "."
            }
            @for (language, code) in [("curl", snippet.curl(None)), ("Python", snippet.python()), ("JavaScript", snippet.javascript())] {
                @if language == "curl" || code.len() < 4096 {
                    details name="example" open[language == "curl"] {
                        summary { (language) }
                        (parts::copyable(&format::truncate(&code, 8192), &format!("{language} example")))
                    }
                }
            }
        }
    }
}

pub(super) fn responses(endpoint: &Endpoint) -> Markup {
    let (all, mut budget) = (
        endpoint.operation.map(|operation| operation.responses()).unwrap_or_default(),
        Budget(HTML_BUDGET),
    );
    html! {
        @if !all.is_empty() { h3 { "Responses" } }
        @for (index, response) in all.iter().enumerate() {
            @let class = if response.status.starts_with('2') { "good" } else { "ended" };
            @let title = html! {
                span.badge.(class) { (format::truncate(response.status, 16)) }
                " " (markdown::excerpt(response.description, 120))
            };
            @if let Some(body) = response.body.as_ref().filter(|_| budget.0 > 1024) {
                details open[index == 0] {
                    summary { (title) }
                    @let example = body.example().map(|example| html! { pre { code { (example) } } });
                    @let (example, _) = budget.fit(example.into_iter());
                    (budget.body(body))
                    @for example in example { (example) }
                }
            } @else { p.response { (title) } }
        }
    }
}
