//! An operation as a tree of parts. Each part has an address, so any of them can be loaded by itself.

use keygate_openapi::{Body, Operation, Response, Schema};
use maud::{Markup, html};

pub(super) use super::fields::Place;
use super::fields::{self, Field, FieldList};
use crate::text::truncate;
use crate::web::markdown;

/// The positions of an operation's parts, and of a response's.
pub(super) const PARAMETERS: usize = 0;
pub(super) const REQUEST: usize = 1;
pub(super) const RESPONSES: usize = 2;
const HEADERS: usize = 0;
const BODIES: usize = 1;

const MAX_DEPTH: usize = 64;
/// After this many bytes of HTML, each further response is loaded when it is opened.
const RESPONSES_BYTES: usize = 32 * 1024;
const OF_REQUEST: FieldList = FieldList { is_request: true };
const OF_RESPONSE: FieldList = FieldList { is_request: false };

pub(super) enum Part<'a> {
    Operation(Operation<'a>),
    /// Parameters or headers.
    Fields(Vec<Field<'a>>, FieldList),
    /// One body in each of its media types.
    Bodies(Vec<Body<'a>>, FieldList),
    Body(Body<'a>, FieldList),
    Responses(Vec<Response<'a>>),
    Response(Response<'a>),
    Schema(Schema<'a>, FieldList),
}

impl<'a> Part<'a> {
    /// The part that `positions` lead to, with its place, and the titles of the parts on the way.
    pub(super) fn find(
        operation: Operation<'a>,
        mut place: Place,
        positions: &str,
    ) -> Option<(Self, Place, Vec<String>)> {
        let (mut part, mut titles) = (Self::Operation(operation), Vec::new());
        for position in positions.splitn(MAX_DEPTH, '.') {
            let index = position.parse().ok()?;
            let (title, child) = part.child(index)?;
            titles.push(title);
            (part, place) = (child, place.child(index));
        }
        Some((part, place, titles))
    }

    /// The part at a position within this one, and its title.
    pub(super) fn child(self, index: usize) -> Option<(String, Self)> {
        let fields =
            |all: Vec<_>, list| Self::Fields(all.into_iter().map(Field::from).collect(), list);
        let of_field = |field: Field<'a>, list| (field.title(), Self::Schema(field.schema, list));
        Some(match (self, index) {
            (Self::Operation(o), PARAMETERS) => {
                ("Parameters".into(), fields(o.parameters(), OF_REQUEST))
            }
            (Self::Operation(o), REQUEST) => {
                ("Request body".into(), Self::Bodies(o.request_bodies(), OF_REQUEST))
            }
            (Self::Operation(o), RESPONSES) => ("Responses".into(), Self::Responses(o.responses())),
            (Self::Response(r), HEADERS) => ("Headers".into(), fields(r.headers(), OF_RESPONSE)),
            (Self::Response(r), BODIES) => ("Body".into(), Self::Bodies(r.bodies(), OF_RESPONSE)),
            (Self::Operation(_) | Self::Response(_), _) => return None,
            (Self::Fields(all, list), _) => of_field(all.into_iter().nth(index)?, list),
            (Self::Bodies(all, list), _) => {
                let body = all.into_iter().nth(index)?;
                (truncate(body.media_type, 100).into(), Self::Body(body, list))
            }
            (Self::Responses(all), _) => {
                let response = all.into_iter().nth(index)?;
                (truncate(response.status, 16).into(), Self::Response(response))
            }
            (Self::Body(Body { schema, .. }, list) | Self::Schema(schema, list), _) => {
                of_field(schema.members().nth(index)?.into(), list)
            }
        })
    }

    pub(super) fn is_empty(&self) -> bool {
        match self {
            Self::Fields(all, _) => all.is_empty(),
            Self::Bodies(all, _) => all.is_empty(),
            Self::Responses(all) => all.is_empty(),
            _ => false,
        }
    }

    /// A list of fields starts at the position `from`.
    pub(super) fn render(self, place: &Place, from: usize) -> Markup {
        match self {
            Self::Operation(_) => html! {},
            Self::Fields(all, list) => list.render(|| all.iter().cloned(), place, from),
            Self::Bodies(all, list) => bodies(&all, list, place),
            Self::Body(body, list) if from == 0 => self::body(&body, list, place),
            Self::Body(Body { schema, .. }, list) | Self::Schema(schema, list) => {
                list.render(|| schema.members().map(Field::from), place, from)
            }
            Self::Responses(all) => responses(&all, place),
            Self::Response(response) => self::response(&response, place),
        }
    }
}

fn bodies(all: &[Body], list: FieldList, place: &Place) -> Markup {
    html! {
        @for (index, each) in all.iter().enumerate() {
            @if index == 0 {
                @if list.is_request { (markdown::render(each.description)) }
                (body(each, list, &place.child(index)))
            } @else {
                details {
                    summary { "As " code { (truncate(each.media_type, 100)) } }
                    (place.child(index).unloaded(0))
                }
            }
        }
    }
}

/// A request's example is in the code samples.
fn body(body: &Body, list: FieldList, place: &Place) -> Markup {
    let schema = &body.schema;
    html! {
        p.muted { code { (truncate(body.media_type, 100)) } " " (schema.type_name()) }
        .muted { (markdown::render(schema.description())) (fields::rules(schema)) }
        (list.render(|| schema.members().map(Field::from), place, 0))
        @if let Some(example) = (!list.is_request).then(|| body.example()).flatten() {
            pre { code { (example) } }
        }
    }
}

fn summary_of(response: &Response) -> String {
    markdown::excerpt(response.description, 120)
}

/// Whether its description says more than its summary.
fn has_long_description(response: &Response) -> bool {
    summary_of(response) != response.description.trim()
}

fn responses(all: &[Response], place: &Place) -> Markup {
    let mut bytes = 0;
    let mut content = |index, each: &Response| {
        let place = place.child(index);
        let content =
            if bytes < RESPONSES_BYTES { response(each, &place) } else { place.unloaded(0) };
        bytes += content.0.len();
        content
    };
    html! {
        @for (index, each) in all.iter().enumerate() {
            @let class = if each.status.starts_with('2') { "good" } else { "ended" };
            @let title = html! { span.badge.(class) { (truncate(each.status, 16)) } " " (summary_of(each)) };
            @if each.body.is_some() || has_long_description(each) || !each.headers().is_empty() {
                details open[index == 0] { summary { (title) } (content(index, each)) }
            } @else { p.response { (title) } }
        }
    }
}

fn response(response: &Response, place: &Place) -> Markup {
    let headers: Vec<_> = response.headers().into_iter().map(Field::from).collect();
    html! {
        @if has_long_description(response) { (markdown::render(response.description)) }
        @if !headers.is_empty() {
            p.muted { "Headers" }
            (OF_RESPONSE.render(|| headers.iter().cloned(), &place.child(HEADERS), 0))
        }
        (bodies(&response.bodies(), OF_RESPONSE, &place.child(BODIES)))
    }
}
