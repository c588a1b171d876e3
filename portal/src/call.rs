//! One call to an endpoint, built from its examples or from what a visitor typed.

use std::collections::HashMap;

use http::{HeaderName, HeaderValue, Method};
use keygate_openapi::Parameter;
use keygate_snapshot::Template;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::reference::{ANY, Endpoint, Piece, Reference};

pub(crate) const METHODS: [&str; 7] = ["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"];
const MOST_INPUTS: usize = 40;

/// What a parameter's value may not hold as it is.
const IN_VALUE: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
/// The same for a path or a query that is written out.
const IN_PATH: &AsciiSet = &IN_VALUE
    .remove(b'/')
    .remove(b'%')
    .remove(b':')
    .remove(b',')
    .remove(b'=')
    .remove(b'@')
    .remove(b'$')
    .remove(b'+');
const IN_QUERY: &AsciiSet = &IN_PATH.remove(b'&');

/// By a form's field names: `method`, `path.ID`, `query.NAME`, `header.NAME` and `body`, and
/// `path`, `query` and `headers` for what is written out.
pub(crate) type Values = HashMap<String, String>;

/// A parameter that a visitor can fill in.
pub(crate) struct Input {
    pub field: String,
    pub name: String,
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
    /// A line that is pasted without a second look must change nothing, so this is a GET.
    pub(crate) fn simplest_call(&self) -> Option<Call> {
        let reading = self.endpoints().into_iter().filter(|e| ["GET", ANY].contains(&e.method));
        let required =
            |endpoint: &Endpoint| endpoint.inputs().iter().filter(|i| i.is_required).count();
        let simplest = reading.take(20).min_by_key(required)?;
        simplest.call(&simplest.examples()).ok()
    }
}

impl Endpoint<'_> {
    pub(crate) fn inputs(&self) -> Vec<Input> {
        let declared = self.described.map(|operation| operation.parameters()).unwrap_or_default();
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
        let mut all: Vec<Input> = Vec::new();
        for piece in self.pieces() {
            let found = |name| declared.iter().find(|p| p.place == "path" && p.name == name);
            let next = match piece {
                Piece::Text(_) => continue,
                Piece::Parameter(name) => {
                    input("path", name, true, found(name).map_or("1".into(), example))
                }
                Piece::Rest(_) => {
                    Input { field: "path".into(), ..input("path", "Path", false, String::new()) }
                }
            };
            all.extend(all.iter().all(|earlier| earlier.field != next.field).then_some(next));
        }
        for (name, value) in
            Template::written_fields(self.path).filter(|_| self.described.is_none())
        {
            all.push(input(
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
            let place = place.filter(|place| *place == "query" || may_set(parameter.name));
            all.extend(
                place
                    .map(|at| input(at, parameter.name, parameter.is_required, example(parameter))),
            );
        }
        all.truncate(MOST_INPUTS);
        all
    }

    /// An example for each input that is required, and for the body.
    pub(crate) fn examples(&self) -> Values {
        let required = self.inputs().into_iter().filter(|input| input.is_required);
        let body = self.described.and_then(|operation| operation.request()?.example());
        let line = |input: Input| (input.field, input.example.replace(char::is_control, " "));
        required.map(line).chain(body.map(|body| ("body".into(), body))).collect()
    }

    /// An error says what to correct.
    pub(crate) fn call(&self, values: &Values) -> Result<Call, String> {
        let value = |field: &str| values.get(field).map_or("", String::as_str);
        let encoded = |text: &str, set| utf8_percent_encode(text.trim(), set).to_string();
        let method = match self.method {
            ANY => METHODS.into_iter().find(|method| *method == value("method")).unwrap_or("GET"),
            stated => stated,
        };
        let (rest, rest_query) = value("path").split_once('?').unwrap_or((value("path"), ""));
        let mut path = String::new();
        for piece in self.pieces() {
            path += &match piece {
                Piece::Text(text) => encoded(text, IN_PATH),
                Piece::Rest(_) => encoded(rest.trim().trim_start_matches('/'), IN_PATH),
                Piece::Parameter(name) => Some(encoded(value(&format!("path.{name}")), IN_VALUE))
                    .filter(|text| !matches!(text.as_str(), "" | "." | ".."))
                    .ok_or_else(|| format!("Fill in {name}, with more than dots."))?,
            };
        }
        let (mut query, mut headers) = (Vec::new(), Vec::new());
        for Input { field, name, place, .. } in self.inputs() {
            match (place, value(&field).trim()) {
                (_, "") | ("path", _) => {}
                ("query", text) => {
                    query.push([encoded(&name, IN_VALUE), encoded(text, IN_VALUE)].join("="))
                }
                (_, text) => headers.push(header(&name, text)?),
            }
        }
        let written_out = [rest_query, value("query")]
            .map(|text| encoded(text.trim_start_matches('?'), IN_QUERY));
        query.extend(written_out.into_iter().filter(|text| !text.is_empty()));
        for line in value("headers").lines().filter(|line| !line.trim().is_empty()) {
            let (name, text) = line.split_once(':').ok_or("Write each header as Name: value.")?;
            headers.push(header(name.trim(), text.trim())?);
        }
        // Browsers send each line break in a text area as CRLF.
        let body = value("body").replace("\r\n", "\n");
        if !body.is_empty()
            && !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("content-type"))
        {
            let stated = self.described.and_then(|operation| operation.request());
            let stated =
                stated.map(|body| body.media_type).filter(|t| t.len() < 128 && !t.contains('*'));
            headers.push(header("Content-Type", stated.unwrap_or("application/json"))?);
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

/// Not those that frame a request, say where it is from or send it elsewhere.
fn may_set(name: &str) -> bool {
    const FIXED: &str = "host connection content-length transfer-encoding te trailer upgrade expect \
        keep-alive accept-encoding forwarded via x-real-ip x-original-url x-rewrite-url";
    let name = name.to_ascii_lowercase().replace('_', "-");
    FIXED.split(' ').all(|fixed| fixed != name)
        && ["proxy-", "x-forwarded-", "x-keygate-", "x-envoy-"]
            .iter()
            .all(|start| !name.starts_with(start))
}

fn header(name: &str, value: &str) -> Result<(String, String), String> {
    if name.parse::<HeaderName>().is_err() || HeaderValue::from_str(value).is_err() {
        return Err(format!("The header {name} has a character that no header may have."));
    }
    match may_set(name) {
        true => Ok((name.into(), value.into())),
        false => Err(format!("The header {name} cannot be set here. Remove it.")),
    }
}
