//! One operation's description, parameters, bodies and examples.

use keygate_openapi::{Body, Schema};
use maud::{Markup, html};

use crate::reference::{ANY, Address, Endpoint};
use crate::snippets::Snippet;
use crate::web::{markdown, parts, words};

/// About how many bytes of HTML the parameters and the request may take, and the responses again.
const ROOM: usize = 14 * 1024;

/// Keeps a page small, whatever its document holds.
struct Room(usize);

impl Room {
    /// As many of `pieces` as fit, and whether that is all of them.
    fn fit(&mut self, pieces: impl Iterator<Item = Markup>) -> (Vec<Markup>, bool) {
        let mut fitting = Vec::new();
        for piece in pieces {
            let Some(left) = self.0.checked_sub(piece.0.len()) else { return (fitting, false) };
            self.0 = left;
            fitting.push(piece);
        }
        (fitting, true)
    }

    /// `row` gives an item's HTML, with up to so many bytes of its description.
    fn fields<T>(
        &mut self,
        items: &[T],
        is_whole: bool,
        row: impl Fn(&T, usize) -> Markup,
    ) -> Markup {
        let mut trial = Room(self.0);
        let (rows, all_fit) = match trial.fit(items.iter().map(|item| row(item, 4096))) {
            (rows, true) => {
                *self = trial;
                (rows, true)
            }
            _ => self.fit(items.iter().map(|item| row(item, 200))),
        };
        html! {
            @if !rows.is_empty() { dl.fields { @for row in rows { (row) } } }
            @if !(is_whole && all_fit) { p.muted { "The OpenAPI document has more." } }
        }
    }

    fn body(&mut self, body: &Body) -> Markup {
        let (fields, is_whole) = body.schema.fields();
        let rows = self.fields(&fields, is_whole, |field, bytes| {
            let description = markdown::render(field.schema.description(), bytes);
            row(&field.path, "", field.is_required, &field.schema, description)
        });
        html! {
            p.muted {
                code { (words::shortened(body.media_type, 100)) } " " (body.schema.type_name())
            }
            (rows)
        }
    }
}

fn row(name: &str, place: &str, is_required: bool, schema: &Schema, description: Markup) -> Markup {
    let choices: Vec<_> = schema.choices().map(ToString::to_string).collect();
    html! {
        dt {
            code { (words::shortened(name, 200)) } " " (schema.type_name())
            @if !place.is_empty() {
                ", in "
                (if place == "formData" { "the form".into() } else { words::shortened(place, 16) })
            }
            @if is_required { " " b { "required" } }
        }
        dd {
            (description)
            @if !choices.is_empty() {
                p { "One of: " (words::shortened(&choices.join(", "), 320)) }
            }
            @if let Some(value) = schema.default_value() {
                p { "Default: " (words::shortened(&value.to_string(), 80)) }
            }
        }
    }
}

pub(super) fn section(endpoint: &Endpoint, address: &Address, key_header: &str) -> Markup {
    let (mut room, call) = (Room(ROOM), endpoint.call(&endpoint.examples()));
    let summary =
        if endpoint.summary.trim().is_empty() { endpoint.title() } else { endpoint.summary.into() };
    html! {
        h2 { (words::shortened(&summary, 200)) }
        p.route {
            (parts::method(endpoint.method)) code { (words::shortened(endpoint.path, 400)) }
            @if endpoint.is_deprecated() { span.badge.waiting { "Deprecated" } }
        }
        @if let Some(operation) = endpoint.described {
            (markdown::render(operation.description(), 5 * 1024))
            @let parameters = operation.parameters();
            @if !parameters.is_empty() {
                h3 { "Parameters" }
                (room.fields(&parameters, true, |p, bytes| row(p.name, p.place, p.is_required, &p.schema, markdown::render(p.description, bytes))))
            }
            @if let Some(body) = operation.request() {
                h3 { "Request body" }
                (markdown::render(body.description, 500))
                (room.body(&body))
            }
        } @else if endpoint.method == ANY {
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
                        (parts::copyable(&words::shortened(&code, 8192), &format!("{language} example")))
                    }
                }
            }
        }
    }
}

pub(super) fn responses(endpoint: &Endpoint) -> Markup {
    let (all, mut room) =
        (endpoint.described.map(|operation| operation.responses()).unwrap_or_default(), Room(ROOM));
    html! {
        @if !all.is_empty() { h3 { "Responses" } }
        @for (at, response) in all.iter().enumerate() {
            @let class = if response.status.starts_with('2') { "good" } else { "ended" };
            @let title = html! {
                span.badge.(class) { (words::shortened(response.status, 16)) }
                " " (markdown::teaser(response.description, 120))
            };
            @if let Some(body) = response.body.as_ref().filter(|_| room.0 > 1024) {
                details open[at == 0] {
                    summary { (title) }
                    @let example = body.example().map(|example| html! { pre { code { (example) } } });
                    @let (example, _) = room.fit(example.into_iter());
                    (room.body(body))
                    @for example in example { (example) }
                }
            } @else { p.response { (title) } }
        }
    }
}
