//! Lists of parameters, headers and a schema's fields.
//!
//! A schema may be huge, or contain itself. So a list has its nested fields only while it stays small.
//! Beyond that it has links, and each is loaded when the visitor opens it.

use keygate_openapi::{Member, Parameter, Role, Schema};
use maud::{Markup, PreEscaped, html};

use crate::format;
use crate::reference::Reference;
use crate::text::truncate;
use crate::web::request::link;
use crate::web::{markdown, parts};

/// How many bytes of HTML a list may take with its nested fields, and how many levels those are.
const NESTED_BYTES: usize = 24 * 1024;
const MAX_NESTED_LEVELS: usize = 3;
/// After this many bytes of HTML, the rest of a list is behind a link.
const PAGE_BYTES: usize = 48 * 1024;
/// Looking at a field is work even if it is left out, so each costs at least this many bytes.
const BYTES_PER_FIELD: usize = 16;
const MAX_PLAIN_CHOICES: usize = 20;
const MAX_CHOICES: usize = 5_000;

/// The address of a part of an operation: the positions that lead to it.
#[derive(Clone)]
pub(super) struct Place {
    operation_link: String,
    positions: String,
}

impl Place {
    pub(super) fn of_operation(reference: &Reference, number: usize) -> Self {
        let path = format!("{}/part", parts::api_link(&reference.api.name));
        let fields = [("operation", &*number.to_string()), ("v", &reference.version)];
        Self { operation_link: link(&path, &fields), positions: String::new() }
    }

    pub(super) fn child(&self, index: usize) -> Self {
        let dot = if self.positions.is_empty() { "" } else { "." };
        Self { positions: format!("{}{dot}{index}", self.positions), ..self.clone() }
    }

    /// What stands in a `details` for a part that is not loaded. A list starts at the position `from`.
    pub(super) fn unloaded(&self, from: usize) -> Markup {
        let link = format!("{}&at={}&from={from}", self.operation_link, self.positions);
        html! { p.unloaded { a href=(link) { "Open on a page of its own" } } }
    }
}

/// A parameter, a header, or a member of a schema.
#[derive(Clone)]
pub(super) struct Field<'a> {
    role: Role<'a>,
    place: &'a str,
    is_required: bool,
    is_deprecated: bool,
    description: &'a str,
    pub schema: Schema<'a>,
}

impl<'a> From<Parameter<'a>> for Field<'a> {
    fn from(parameter: Parameter<'a>) -> Self {
        let Parameter { name, place, is_required, is_deprecated, description, schema, .. } =
            parameter;
        Self { role: Role::Property(name), place, is_required, is_deprecated, description, schema }
    }
}

impl<'a> From<Member<'a>> for Field<'a> {
    fn from(Member { role, is_required, schema, .. }: Member<'a>) -> Self {
        let (is_deprecated, description) = (schema.is_deprecated(), schema.description());
        Self { role, place: "", is_required, is_deprecated, description, schema }
    }
}

impl Field<'_> {
    pub(super) fn title(&self) -> String {
        match self.role {
            Role::Property(name) => truncate(name, 200).into(),
            Role::Value { pattern: None } => "Any other name".into(),
            Role::Value { pattern: Some(pattern) } => format!("Names like {pattern}"),
            Role::Position(number) => format!("Item {number}"),
            Role::Alternative(number, "") => format!("Option {number}"),
            Role::Alternative(number, title) => format!("Option {number}: {title}"),
        }
    }

    fn heading(&self) -> Markup {
        html! {
            dt {
                @if matches!(self.role, Role::Property(_)) { code { (self.title()) } }
                @else { strong { (self.title()) } }
                " " (self.schema.type_name())
                @if !self.place.is_empty() {
                    ", in " (if self.place == "formData" { "the form".into() } else { truncate(self.place, 16) })
                }
                @if self.is_required { " " b { "required" } }
                @if self.is_deprecated { " " b { "deprecated" } }
            }
        }
    }
}

/// The allowed values, the default and the constraints of a schema, and of its items.
pub(super) fn rules(schema: &Schema) -> Markup {
    html! {
        (own_rules(schema, ""))
        @if let Some(item) = schema.item() { (own_rules(&item, "Each item. ")) }
    }
}

fn own_rules(schema: &Schema, prefix: &str) -> Markup {
    let choices: Vec<_> = schema.choices().take(MAX_CHOICES).map(ToString::to_string).collect();
    let (listed, constraints) = (choices.join(", "), schema.constraints());
    html! {
        @if choices.len() > MAX_PLAIN_CHOICES {
            details {
                summary { (prefix) "One of " (format::count(schema.choices().count() as u64, "value")) }
                p { (truncate(&listed, PAGE_BYTES)) @if choices.len() == MAX_CHOICES { ", …" } }
            }
        } @else if !choices.is_empty() { p { (prefix) "One of: " (listed) } }
        @if let Some(value) = schema.default_value() { p { (prefix) "Default: " (value) } }
        @if !constraints.is_empty() {
            p {
                (prefix)
                @for (index, (label, value)) in constraints.iter().enumerate() {
                    @if index > 0 { "; " }
                    (label) @if !value.is_empty() { ": " code { (value) } }
                }
            }
        }
    }
}

/// Renders the fields of a request, or of a response.
#[derive(Clone, Copy)]
pub(super) struct FieldList {
    pub is_request: bool,
}

impl FieldList {
    /// The fields from the position `from`, with as many nested levels as fit.
    pub(super) fn render<'a, I>(self, fields: impl Fn() -> I, place: &Place, from: usize) -> Markup
    where
        I: Iterator<Item = Field<'a>>,
    {
        let remaining = || fields().enumerate().skip(from);
        for levels in (1..=MAX_NESTED_LEVELS).rev() {
            if let (list, None) = self.list(remaining(), place, levels, &mut { NESTED_BYTES }) {
                return list;
            }
        }
        let (list, rest) = self.list(remaining(), place, 0, &mut { PAGE_BYTES });
        html! {
            (list)
            @if let Some(next) = rest { details { summary { "More fields" } (place.unloaded(next)) } }
        }
    }

    /// Lists fields until `budget` is spent. If any is left out, also returns the position to go on from.
    fn list<'a>(
        self,
        fields: impl Iterator<Item = (usize, Field<'a>)>,
        place: &Place,
        levels: usize,
        budget: &mut usize,
    ) -> (Markup, Option<usize>) {
        let mut rows = String::new();
        let finish =
            |rows: String| html! { @if !rows.is_empty() { dl.fields { (PreEscaped(rows)) } } };
        for (index, field) in fields {
            if *budget == 0 {
                return (finish(rows), Some(index));
            }
            *budget = budget.saturating_sub(BYTES_PER_FIELD);
            if field.schema.is_left_out(self.is_request) && field.place.is_empty() {
                continue;
            }
            let Some(row) = self.row(&field, &place.child(index), levels, budget) else {
                return (finish(rows), Some(index));
            };
            rows += &row.0;
        }
        (finish(rows), None)
    }

    /// `None` if its nested fields do not fit.
    fn row(
        self,
        field: &Field,
        place: &Place,
        levels: usize,
        budget: &mut usize,
    ) -> Option<Markup> {
        let (heading, schema) = (field.heading(), &field.schema);
        let description =
            schema.item().map(|item| item.description()).filter(|_| field.description.is_empty());
        let own =
            html! { (markdown::render(description.unwrap_or(field.description))) (rules(schema)) };
        *budget = budget.saturating_sub(heading.0.len() + own.0.len());
        let nested = match (schema.has_members(), levels) {
            (false, _) => None,
            (true, 0) => {
                let link = place.unloaded(0);
                *budget = budget.saturating_sub(link.0.len());
                Some(link)
            }
            (true, _) => {
                let members = schema.members().map(Field::from).enumerate();
                let (list, rest) = self.list(members, place, levels - 1, budget);
                Some(rest.is_none().then_some(list)?).filter(|list| !list.0.is_empty())
            }
        };
        Some(html! {
            (heading)
            dd {
                (own)
                @if let Some(nested) = nested {
                    details.nested { summary { "Fields of " (field.title()) } (nested) }
                }
            }
        })
    }
}
