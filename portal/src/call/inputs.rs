//! What a visitor can fill in for an endpoint, and an example for each.

use std::collections::HashMap;

use keygate_openapi::{Parameter, Style};
use keygate_snapshot::Template;

use crate::reference::{Endpoint, PathPart};

const MAX_INPUTS: usize = 200;

/// The values of the console's form, by field name: `method`, `path.ID`, `query.NAME`,
/// `header.NAME`, `cookie.NAME`, `form.NAME` and `body`. The fields `path`, `query` and `headers` hold
/// free text.
pub(crate) type FormValues = HashMap<String, String>;

/// A parameter, or a field of the request's form.
pub(crate) struct Input {
    pub field: String,
    pub name: String,
    /// `path`, `query`, `header`, `cookie` or `form`.
    pub place: &'static str,
    pub is_required: bool,
    pub example: String,
    pub style: Style,
    pub is_file: bool,
}

impl Input {
    fn plain(place: &'static str, name: &str, example: &str) -> Self {
        Self {
            field: format!("{place}.{name}"),
            name: name.into(),
            place,
            is_required: true,
            example: example.into(),
            style: Style::default(),
            is_file: false,
        }
    }

    fn declared(place: &'static str, parameter: &Parameter) -> Self {
        Self {
            is_required: parameter.is_required,
            style: parameter.style,
            is_file: place == "form" && parameter.schema.is_file(),
            ..Self::plain(place, parameter.name, &parameter.example_text())
        }
    }
}

impl Endpoint<'_> {
    pub(crate) fn inputs(&self) -> Vec<Input> {
        let declared = self.operation.map(|operation| operation.parameters()).unwrap_or_default();
        let mut inputs: Vec<Input> = Vec::new();
        for part in self.path_parts() {
            let found = |name| declared.iter().find(|p| p.place == "path" && p.name == name);
            let next = match part {
                PathPart::Text(_) => continue,
                PathPart::Parameter(name) => found(name).map_or_else(
                    || Input::plain("path", name, "1"),
                    |p| Input::declared("path", p),
                ),
                PathPart::Rest(_) => Input {
                    field: "path".into(),
                    is_required: false,
                    ..Input::plain("path", "Path", "")
                },
            };
            inputs.extend(inputs.iter().all(|earlier| earlier.field != next.field).then_some(next));
        }
        for (name, value) in
            Template::written_fields(self.path).filter(|_| self.operation.is_none())
        {
            let example = value.as_deref().filter(|value| !value.is_empty()).unwrap_or("1");
            inputs.push(Input::plain("query", &name, example));
        }
        let form = self.operation.and_then(|operation| operation.form());
        let in_form = form.iter().flat_map(|form| &form.fields).map(|field| ("form", field));
        let elsewhere = declared.iter().filter_map(|parameter| match parameter.place {
            "query" => Some(("query", parameter)),
            "cookie" => Some(("cookie", parameter)),
            "header" if is_settable_header(parameter.name) => Some(("header", parameter)),
            _ => None,
        });
        let mut others: Vec<_> =
            elsewhere.chain(in_form).filter(|(_, p)| p.name.len() <= 128).collect();
        others.sort_by_key(|(_, parameter)| !parameter.is_required);
        others.truncate(MAX_INPUTS);
        inputs
            .extend(others.into_iter().map(|(place, parameter)| Input::declared(place, parameter)));
        inputs
    }

    /// An example for each input that is required, and for the body. A form that requires no field
    /// gets an example for each.
    pub(crate) fn examples(&self) -> FormValues {
        let inputs = self.inputs();
        let form_fields = || inputs.iter().filter(|input| input.place == "form");
        let fills_form = form_fields().all(|input| !input.is_required);
        let operation = self.operation.filter(|_| form_fields().next().is_none());
        let body = operation.and_then(|operation| operation.request()?.example());
        let filled = inputs.iter().filter(|i| i.is_required || fills_form && i.place == "form");
        let line =
            |input: &Input| (input.field.clone(), input.example.replace(char::is_control, " "));
        filled.map(line).chain(body.map(|body| ("body".into(), body))).collect()
    }
}

/// Whether a visitor may set this header. Headers that frame a request, say where it came from, or
/// reroute it are not allowed.
pub(super) fn is_settable_header(name: &str) -> bool {
    const RESERVED: &str = "host connection content-length transfer-encoding te trailer upgrade expect \
        keep-alive accept-encoding forwarded via x-real-ip x-original-url x-rewrite-url";
    let name = name.to_ascii_lowercase().replace('_', "-");
    RESERVED.split(' ').all(|reserved| reserved != name)
        && ["proxy-", "x-forwarded-", "x-keygate-", "x-envoy-"]
            .iter()
            .all(|prefix| !name.starts_with(prefix))
}
