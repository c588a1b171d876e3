//! A path and query that a policy gives, as a template or as an expression. A caller's values are
//! encoded, so they cannot lead anywhere but down from the backend's base path.

use std::collections::HashSet;

use http::StatusCode;
use keygate_core::path::has_dot_segment;
use keygate_core::{FieldError, Parameter, Path, query};
use keygate_expression::{Budget, EvaluationError, Expression, Kind, Origin, Piece};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use crate::context::CompileContext;
use crate::facts::OperationOutline;
use crate::state::CallState;
use crate::stop::{PolicyRefusal, Stop};

const USE_PLUS: &str = "join the path's own text and the call's values with +, as in \
    \"/users/\" + request.params.id.lower(), so that the values can be encoded";

/// The characters that no URL may hold unencoded.
const UNSAFE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');
const IN_A_SEGMENT: &AsciiSet = &UNSAFE.add(b'%').add(b'/').add(b';').add(b'?').add(b'[').add(b']');

pub(crate) enum UrlSource {
    /// Text, and the parameter that follows it.
    Template(Vec<(String, Option<String>)>),
    Expression(Expression),
}

impl UrlSource {
    pub(crate) fn template(
        field: &str,
        template: &str,
        context: &CompileContext,
    ) -> Result<Self, FieldError> {
        let operations = context.api.map_or(&[][..], |(_, operations)| operations);
        parse(template, operations).map(Self::Template).map_err(|why| FieldError::new(field, why))
    }

    pub(crate) fn expression(
        field: &'static str,
        text: &str,
        context: &mut CompileContext,
    ) -> Result<Self, FieldError> {
        let expression = context.expression(field, text, &[Kind::Text])?;
        FieldError::unless(!expression.starts_with_a_blend(), field, USE_PLUS)?;
        Ok(Self::Expression(expression))
    }

    /// The path and the query for this call.
    pub(crate) fn render(&self, call: &CallState) -> Result<(String, String), Stop> {
        let message = "A parameter of the request is not valid";
        let bad_path = || PolicyRefusal::new(StatusCode::BAD_REQUEST, "bad_path", message).into();
        self.url(call)?.finish().ok_or_else(bad_path)
    }

    fn url(&self, call: &CallState) -> Result<Url, EvaluationError> {
        let (budget, mut url) = (&call.budget, Url::default());
        url.path.reserve(64);
        let parameters = call.parameters()?;
        match self {
            Self::Template(pieces) => {
                for (text, name) in pieces {
                    budget.spend(text.len() / 2)?;
                    url.write(text);
                    name.iter().try_for_each(|n| url.parameter(n, &parameters, budget))?;
                }
            }
            Self::Expression(expression) => {
                for Piece { text, origin } in expression.pieces(call, budget)? {
                    budget.spend(text.len())?;
                    match origin {
                        Origin::Parameter(name) => url.parameter(&name, &parameters, budget)?,
                        Origin::Author => url.write(&text),
                        Origin::Path if url.query.is_none() => url.write(&text),
                        // Its author has chosen to take the whole URL from the caller.
                        Origin::Caller if expression.is_a_look_up() => url.write(&text),
                        Origin::Query if url.awaits_a_field() => url.write(&text),
                        Origin::Path | Origin::Query | Origin::Caller => url.value(text.as_bytes()),
                    }
                }
            }
        }
        Ok(url)
    }
}

fn parse(
    template: &str,
    operations: &[OperationOutline],
) -> Result<Vec<(String, Option<String>)>, String> {
    let path = template.split('?').next().unwrap_or_default();
    if path.starts_with("//") || path.split('/').next().is_some_and(|first| first.ends_with(':')) {
        return Err("write a path; setBackend chooses another address".into());
    }
    let template = match path.strip_suffix("/*") {
        Some(before) => &format!("{before}/{{*}}{}", &template[path.len()..]),
        None => template,
    };
    let (mut pieces, mut sample, mut rest) = (Vec::new(), Url::default(), template);
    let offered: HashSet<_> =
        operations.iter().flat_map(|o| o.template.parameter_names()).collect();
    while let Some((text, after)) = rest.split_once('{') {
        let written;
        (written, rest) = after.split_once('}').ok_or("close the { with }")?;
        let name = written.strip_prefix('*').filter(|name| !name.is_empty()).unwrap_or(written);
        if !offered.contains(name) {
            return Err(format!(
                "{{{written}}} is not in the operation's urlTemplate; add it there"
            ));
        }
        sample.write(text);
        sample.write("x");
        pieces.push((text.to_owned(), Some(name.to_owned())));
    }
    sample.write(rest);
    pieces.push((rest.into(), None));
    sample.finish().ok_or("remove the dot segment, or the % that starts no escape")?;
    Ok(pieces)
}

/// A path and query that are being built.
#[derive(Default)]
struct Url {
    path: String,
    query: Option<String>,
    /// A value in the path is empty, so the path would be a segment short.
    lacks_a_value: bool,
}

impl Url {
    fn awaits_a_field(&self) -> bool {
        self.query.as_ref().is_some_and(|query| query.is_empty() || query.ends_with('&'))
    }

    fn write(&mut self, mut text: &str) {
        if self.query.is_none() {
            let (path, query) = text.split_once('?').map_or((text, None), |(p, q)| (p, Some(q)));
            if self.path.is_empty() && !path.is_empty() && !path.starts_with('/') {
                self.path.push('/');
            }
            self.path.extend(percent_encode(path.as_bytes(), UNSAFE));
            (self.query, text) = (query.map(|_| String::new()), query.unwrap_or_default());
        }
        self.query.iter_mut().for_each(|q| q.extend(percent_encode(text.as_bytes(), UNSAFE)));
    }

    fn value(&mut self, value: &[u8]) {
        if let Some(query) = &mut self.query {
            return query.extend(percent_encode(value, query::RESERVED));
        }
        self.write(if self.path.is_empty() { "/" } else { "" });
        self.lacks_a_value |= value.is_empty();
        self.path.extend(percent_encode(value, IN_A_SEGMENT));
    }

    fn parameter(
        &mut self,
        name: &str,
        all: &[Parameter],
        budget: &Budget,
    ) -> Result<(), EvaluationError> {
        let found = all.iter().find(|parameter| parameter.name == name);
        let found = found.ok_or(EvaluationError::new(
            "this call's operation lacks a parameter of the rewrite",
        ))?;
        budget.spend(2 + all.len() / 4 + found.value.len())?;
        match found.segments.filter(|_| self.query.is_none()) {
            Some(segments) => self.write(segments),
            None => self.value(&found.value),
        }
        Ok(())
    }

    /// `None` if the path could lead anywhere but down from the backend's.
    fn finish(mut self) -> Option<(String, String)> {
        if self.lacks_a_value || has_dot_segment(&self.path) {
            return None;
        }
        if !self.path.is_empty() {
            let normal = Path::normalise(&self.path)?;
            if normal.as_str() != self.path {
                self.path = normal.as_str().into();
            }
        }
        Some((self.path, self.query.unwrap_or_default()))
    }
}
