//! One call to an endpoint, built from its examples or from what a visitor typed.

mod inputs;
pub(crate) mod multipart;

use http::{HeaderName, HeaderValue, Method};
use keygate_openapi::Escape;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub(crate) use self::inputs::Input;
use self::inputs::{FormValues, is_settable_header};
use self::multipart::FormPart;
use crate::reference::{ANY_METHOD, Endpoint, PathPart, Reference};

pub(crate) const METHODS: [&str; 7] = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];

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

const ESCAPE_VALUE: Escape = |text| utf8_percent_encode(text, ESCAPED_IN_VALUE).to_string();

#[derive(Debug, PartialEq)]
pub(crate) struct Call {
    pub method: Method,
    /// What follows the Api's own path: empty, or starting with a slash.
    pub path: String,
    /// Empty, or starting with `?`.
    pub query: String,
    pub headers: Vec<(String, String)>,
    pub body: CallBody,
}

#[derive(Debug, PartialEq)]
pub(crate) enum CallBody {
    Empty,
    Text(String),
    /// Whoever sends it chooses the boundary, and so sets `Content-Type`.
    Multipart(Vec<FormPart>),
}

impl Reference {
    /// The call that is least likely to change anything, since people paste an example without
    /// reading it. Of those, the one with the fewest required inputs.
    pub(crate) fn simplest_call(&self) -> Option<Call> {
        let danger = |endpoint: &Endpoint| match endpoint.method {
            "GET" | ANY_METHOD => 0,
            "HEAD" | "OPTIONS" => 1,
            "POST" => 2,
            "PUT" | "PATCH" => 3,
            _ => 4,
        };
        let risk = |endpoint: &Endpoint| (danger(endpoint), endpoint.is_deprecated());
        let endpoints = self.endpoints();
        let least = endpoints.iter().map(risk).min()?;
        let required =
            |endpoint: &&Endpoint| endpoint.inputs().iter().filter(|i| i.is_required).count();
        let simplest =
            endpoints.iter().filter(|e| risk(e) == least).take(20).min_by_key(required)?;
        simplest.call(&simplest.examples()).ok()
    }
}

fn value<'a>(values: &'a FormValues, field: &str) -> &'a str {
    values.get(field).map_or("", String::as_str)
}

fn encoded(text: &str, set: &'static AsciiSet) -> String {
    utf8_percent_encode(text.trim(), set).to_string()
}

/// The inputs in one place that are filled in, each with its text.
fn filled<'a>(
    inputs: &'a [Input],
    place: &'a str,
    values: &'a FormValues,
) -> impl Iterator<Item = (&'a Input, &'a str)> {
    let in_place = inputs.iter().filter(move |input| input.place == place);
    in_place.map(|input| (input, value(values, &input.field).trim())).filter(|(_, t)| !t.is_empty())
}

/// Each `name=value` of the inputs in one place.
fn pairs(inputs: &[Input], place: &str, values: &FormValues) -> Vec<String> {
    let all = filled(inputs, place, values);
    let all = all.flat_map(|(input, text)| input.style.pairs(&input.name, text, ESCAPE_VALUE));
    all.map(|(name, value)| format!("{name}={value}")).collect()
}

impl Endpoint<'_> {
    /// Builds the call from a form's values. An error tells the visitor what to correct.
    pub(crate) fn call(&self, values: &FormValues) -> Result<Call, String> {
        let chosen = METHODS.into_iter().find(|method| *method == value(values, "method"));
        let method = if self.method == ANY_METHOD { chosen.unwrap_or("GET") } else { self.method };
        let (inputs, typed_path) = (self.inputs(), value(values, "path"));
        let (rest, rest_query) = typed_path.split_once('?').unwrap_or((typed_path, ""));
        let path = self.filled_path(&inputs, rest, values)?;

        let mut query = pairs(&inputs, "query", values);
        let typed_queries = [rest_query, value(values, "query")]
            .map(|text| encoded(text.trim_start_matches('?'), ESCAPED_IN_QUERY));
        query.extend(typed_queries.into_iter().filter(|text| !text.is_empty()));

        let mut headers = headers(&inputs, values)?;
        let is_content_type = |(name, _): &(String, _)| name.eq_ignore_ascii_case("content-type");
        let (body, media_type) = self.body(&inputs, values);
        match body {
            CallBody::Multipart(_) => headers.retain(|header| !is_content_type(header)),
            CallBody::Text(_) if !headers.iter().any(is_content_type) => {
                headers.push(checked_header("Content-Type", media_type)?)
            }
            _ => {}
        }
        Ok(Call {
            method: method.parse().map_err(|_| format!("{method} is no HTTP method."))?,
            path: if self.path == "/*" && path == "/" { String::new() } else { path },
            query: if query.is_empty() { String::new() } else { format!("?{}", query.join("&")) },
            headers,
            body,
        })
    }

    fn filled_path(
        &self,
        inputs: &[Input],
        rest: &str,
        values: &FormValues,
    ) -> Result<String, String> {
        let piece = |part| match part {
            PathPart::Text(text) => Ok(encoded(text, ESCAPED_IN_PATH)),
            PathPart::Rest(_) => Ok(encoded(rest.trim().trim_start_matches('/'), ESCAPED_IN_PATH)),
            PathPart::Parameter(name) => filled(inputs, "path", values)
                .find(|(input, _)| input.name == name)
                .map(|(input, text)| input.style.joined(name, text, ESCAPE_VALUE))
                .filter(|text| !matches!(text.as_str(), "" | "." | ".."))
                .ok_or_else(|| format!("Fill in {name}, with more than dots.")),
        };
        self.path_parts().into_iter().map(piece).collect()
    }

    /// The body, and its media type if it is text. A body that is typed whole replaces a form's fields.
    fn body(&self, inputs: &[Input], values: &FormValues) -> (CallBody, &str) {
        // Browsers send each line break in a text area as CRLF.
        let typed = value(values, "body").replace("\r\n", "\n");
        if !typed.is_empty() {
            let declared = self.operation.and_then(|operation| operation.request());
            let declared =
                declared.map(|body| body.media_type).filter(|t| t.len() < 128 && !t.contains('*'));
            return (CallBody::Text(typed), declared.unwrap_or("application/json"));
        }
        let form = self.operation.and_then(|operation| operation.form());
        let mut fields = filled(inputs, "form", values).peekable();
        let body = match form.filter(|_| fields.peek().is_some()) {
            None => CallBody::Empty,
            Some(form) if form.is_multipart => CallBody::Multipart(
                fields.flat_map(|(input, text)| multipart::parts_of(input, text)).collect(),
            ),
            Some(_) => CallBody::Text(pairs(inputs, "form", values).join("&")),
        };
        (body, "application/x-www-form-urlencoded")
    }
}

fn headers(inputs: &[Input], values: &FormValues) -> Result<Vec<(String, String)>, String> {
    let mut all = Vec::new();
    for (Input { name, style, .. }, text) in filled(inputs, "header", values) {
        all.push(checked_header(name, &style.joined(name, text, str::to_owned))?);
    }
    let cookies = pairs(inputs, "cookie", values);
    all.extend((!cookies.is_empty()).then(|| ("Cookie".into(), cookies.join("; "))));
    for line in value(values, "headers").lines().filter(|line| !line.trim().is_empty()) {
        let (name, text) = line.split_once(':').ok_or("Write each header as Name: value.")?;
        all.push(checked_header(name.trim(), text.trim())?);
    }
    Ok(all)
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
