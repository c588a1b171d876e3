//! One call to an endpoint, built from its examples or from what a visitor typed.

use std::collections::HashMap;

use http::{HeaderName, HeaderValue, Method};
use keygate_openapi::Parameter;
use keygate_snapshot::Template;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::reference::{ANY_METHOD, Endpoint, PathPart, Reference};

pub(crate) const METHODS: [&str; 7] = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
const MAX_INPUTS: usize = 40;

/// The characters that are percent-encoded in a parameter's value.
const ESCAPED_IN_VALUE: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The characters that are percent-encoded in a path that the visitor typed whole.
const ESCAPED_IN_PATH: &AsciiSet = &ESCAPED_IN_VALUE
    .remove(b'/')
    .remove(b'%')
    .remove(b':')
    .remove(b',')
    .remove(b'=')
    .remove(b'@')
    .remove(b'$')
    .remove(b'+');
const ESCAPED_IN_QUERY: &AsciiSet = &ESCAPED_IN_PATH.remove(b'&');

/// The values of the console's form, by field name: `method`, `path.ID`, `query.NAME`,
/// `header.NAME` and `body`. The fields `path`, `query` and `headers` hold free text.
pub(crate) type FormValues = HashMap<String, String>;

/// A parameter that a visitor can fill in.
pub(crate) struct Input {
    pub field: String,
    pub name: String,
    /// `path`, `query` or `header`.
    pub place: &'static str,
    pub is_required: bool,
    pub example: String,
}

#[derive(Debug, PartialEq)]
pub(crate) struct Call {
    pub method: Method,
    /// What follows the Api's own path: empty, or starting with a slash.
    pub path: String,
    /// Empty, or starting with `?`.
    pub query: String,
    pub headers: Vec<(String, String)>,
    pub body: String,
}

impl Reference {
    /// The GET with the fewest required inputs. People paste an example without reading it, so the
    /// example must change nothing.
    pub(crate) fn simplest_call(&self) -> Option<Call> {
        let gets = self.endpoints().into_iter().filter(|e| ["GET", ANY_METHOD].contains(&e.method));
        let required =
            |endpoint: &Endpoint| endpoint.inputs().iter().filter(|i| i.is_required).count();
        let simplest = gets.take(20).min_by_key(required)?;
        simplest.call(&simplest.examples()).ok()
    }
}

impl Endpoint<'_> {
    pub(crate) fn inputs(&self) -> Vec<Input> {
        let declared = self.operation.map(|operation| operation.parameters()).unwrap_or_default();
        let example = |parameter: &Parameter| match &parameter.example {
            Some(example) => example.to_string().trim_matches(['[', ']']).replace('"', ""),
            None => parameter.schema.placeholder(),
        };
        let input = |place, name: &str, is_required, example| Input {
            field: format!("{place}.{name}"),
            name: name.into(),
            place,
            is_required,
            example,
        };
        let mut inputs: Vec<Input> = Vec::new();
        for part in self.path_parts() {
            let found = |name| declared.iter().find(|p| p.place == "path" && p.name == name);
            let next = match part {
                PathPart::Text(_) => continue,
                PathPart::Parameter(name) => {
                    input("path", name, true, found(name).map_or("1".into(), example))
                }
                PathPart::Rest(_) => {
                    Input { field: "path".into(), ..input("path", "Path", false, String::new()) }
                }
            };
            inputs.extend(inputs.iter().all(|earlier| earlier.field != next.field).then_some(next));
        }
        for (name, value) in
            Template::written_fields(self.path).filter(|_| self.operation.is_none())
        {
            inputs.push(input(
                "query",
                &name,
                true,
                value.filter(|v| !v.is_empty()).unwrap_or("1".into()),
            ));
        }
        let mut others: Vec<_> = declared.iter().filter(|p| p.name.len() <= 128).collect();
        others.sort_by_key(|parameter| !parameter.is_required);
        for parameter in others {
            let place = ["query", "header"].into_iter().find(|place| *place == parameter.place);
            let place =
                place.filter(|place| *place == "query" || is_settable_header(parameter.name));
            inputs
                .extend(place.map(|at| {
                    input(at, parameter.name, parameter.is_required, example(parameter))
                }));
        }
        inputs.truncate(MAX_INPUTS);
        inputs
    }

    /// An example for each input that is required, and for the body.
    pub(crate) fn examples(&self) -> FormValues {
        let required = self.inputs().into_iter().filter(|input| input.is_required);
        let body = self.operation.and_then(|operation| operation.request()?.example());
        let line = |input: Input| (input.field, input.example.replace(char::is_control, " "));
        required.map(line).chain(body.map(|body| ("body".into(), body))).collect()
    }

    /// Builds the call from a form's values. An error tells the visitor what to correct.
    pub(crate) fn call(&self, values: &FormValues) -> Result<Call, String> {
        let value = |field: &str| values.get(field).map_or("", String::as_str);
        let encoded = |text: &str, set| utf8_percent_encode(text.trim(), set).to_string();
        let method = match self.method {
            ANY_METHOD => {
                METHODS.into_iter().find(|method| *method == value("method")).unwrap_or("GET")
            }
            declared => declared,
        };
        let (rest, rest_query) = value("path").split_once('?').unwrap_or((value("path"), ""));
        let mut path = String::new();
        for part in self.path_parts() {
            path += &match part {
                PathPart::Text(text) => encoded(text, ESCAPED_IN_PATH),
                PathPart::Rest(_) => encoded(rest.trim().trim_start_matches('/'), ESCAPED_IN_PATH),
                PathPart::Parameter(name) => {
                    Some(encoded(value(&format!("path.{name}")), ESCAPED_IN_VALUE))
                        .filter(|text| !matches!(text.as_str(), "" | "." | ".."))
                        .ok_or_else(|| format!("Fill in {name}, with more than dots."))?
                }
            };
        }
        let (mut query, mut headers) = (Vec::new(), Vec::new());
        for Input { field, name, place, .. } in self.inputs() {
            match (place, value(&field).trim()) {
                (_, "") | ("path", _) => {}
                ("query", text) => query.push(
                    [encoded(&name, ESCAPED_IN_VALUE), encoded(text, ESCAPED_IN_VALUE)].join("="),
                ),
                (_, text) => headers.push(checked_header(&name, text)?),
            }
        }
        let typed_queries = [rest_query, value("query")]
            .map(|text| encoded(text.trim_start_matches('?'), ESCAPED_IN_QUERY));
        query.extend(typed_queries.into_iter().filter(|text| !text.is_empty()));
        for line in value("headers").lines().filter(|line| !line.trim().is_empty()) {
            let (name, text) = line.split_once(':').ok_or("Write each header as Name: value.")?;
            headers.push(checked_header(name.trim(), text.trim())?);
        }
        // Browsers send each line break in a text area as CRLF.
        let body = value("body").replace("\r\n", "\n");
        if !body.is_empty()
            && !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("content-type"))
        {
            let declared = self.operation.and_then(|operation| operation.request());
            let declared =
                declared.map(|body| body.media_type).filter(|t| t.len() < 128 && !t.contains('*'));
            headers.push(checked_header("Content-Type", declared.unwrap_or("application/json"))?);
        }
        Ok(Call {
            method: method.parse().map_err(|_| format!("{method} is no HTTP method."))?,
            path: if self.path == "/*" && path == "/" { String::new() } else { path },
            query: if query.is_empty() { String::new() } else { format!("?{}", query.join("&")) },
            headers,
            body,
        })
    }
}

/// Whether a visitor may set this header. Headers that frame a request, say where it came from, or
/// reroute it are not allowed.
fn is_settable_header(name: &str) -> bool {
    const RESERVED: &str = "host connection content-length transfer-encoding te trailer upgrade expect \
        keep-alive accept-encoding forwarded via x-real-ip x-original-url x-rewrite-url";
    let name = name.to_ascii_lowercase().replace('_', "-");
    RESERVED.split(' ').all(|reserved| reserved != name)
        && ["proxy-", "x-forwarded-", "x-keygate-", "x-envoy-"]
            .iter()
            .all(|prefix| !name.starts_with(prefix))
}

fn checked_header(name: &str, value: &str) -> Result<(String, String), String> {
    if name.parse::<HeaderName>().is_err() || HeaderValue::from_str(value).is_err() {
        return Err(format!("The header {name} has a character that no header may have."));
    }
    match is_settable_header(name) {
        true => Ok((name.into(), value.into())),
        false => Err(format!("The header {name} cannot be set here. Remove it.")),
    }
}
