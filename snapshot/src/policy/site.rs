//! Where a policy stands, which is all that building it may depend on.

use std::collections::HashSet;
use std::fmt;

use http::{HeaderName, HeaderValue, StatusCode};
use keygate_expression::{Compiler, Expression, Kind, Section, is_added_header};

use crate::entry::{ApiEntry, Operation};
use crate::{Invalid, Name};

/// The object whose policies these are. Its name is part of its limits' counters.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Declarer<'a> {
    Global,
    Product(&'a Name),
    Api(&'a Name),
    Operation(&'a Name, &'a str),
}

impl fmt::Display for Declarer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Global => f.write_str("global"),
            Self::Product(name) => write!(f, "product:{name}"),
            Self::Api(name) => write!(f, "api:{name}"),
            Self::Operation(api, name) => write!(f, "api:{api}/{name}"),
        }
    }
}

/// What a chain asks of the gateway. A call pays for none of it unless one of its chains does.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Needs {
    /// A policy names a header that the gateway adds.
    pub added_headers: bool,
    /// An expression could come upon a key.
    pub reads_request: bool,
    /// An outbound expression runs, so what is known of the request has to be kept.
    pub request_kept: bool,
    pub sets_host: bool,
}

/// The kinds of value that can stand in a header or a query.
pub(super) const TEXT: &[Kind] = &[
    Kind::Text,
    Kind::Int,
    Kind::Uint,
    Kind::Double,
    Kind::Bool,
    Kind::Bytes,
    Kind::Timestamp,
    Kind::Duration,
];

pub(super) struct Site<'a> {
    pub declarer: Declarer<'a>,
    /// With the operations whose calls come this way.
    pub api: Option<(&'a ApiEntry, &'a [Operation])>,
    pub is_outbound: bool,
    pub needs: Needs,
    /// The limits met so far.
    pub limits: HashSet<(&'static str, Option<String>)>,
    pub compiler: &'a mut Compiler,
}

impl<'a> Site<'a> {
    /// For a policy that decides where an Api's calls go, which only its publisher may.
    pub(super) fn own_api(&self) -> Result<(&'a ApiEntry, &'a [Operation]), Invalid> {
        self.api.ok_or_else(|| Invalid::new("", "move this policy to an Api or an operation"))
    }

    pub(super) fn expression(
        &mut self,
        field: &str,
        text: &str,
        kinds: &[Kind],
    ) -> Result<Expression, Invalid> {
        let compiled = self.compiler.compile(
            text,
            if self.is_outbound { Section::Outbound } else { Section::Inbound },
            kinds,
        );
        let expression = compiled.map_err(|mistake| Invalid::new(field, mistake))?;
        self.needs.added_headers |= expression.reads_added_headers();
        self.needs.reads_request |= expression.reads_request();
        self.needs.request_kept |= self.is_outbound;
        Ok(expression)
    }

    /// The name of a header that the policy reads or changes.
    pub(super) fn header(&mut self, field: &str, name: &str) -> Result<HeaderName, Invalid> {
        self.needs.added_headers |= !self.is_outbound && is_added_header(name);
        header_name(field, name)
    }
}

pub(crate) fn header_name(field: &str, name: &str) -> Result<HeaderName, Invalid> {
    name.parse().map_err(|_| Invalid::new(field, "write a header name, with no spaces or colon"))
}

pub(super) fn header_value(field: &str, text: &str) -> Result<HeaderValue, Invalid> {
    HeaderValue::from_bytes(text.trim_matches([' ', '\t']).as_bytes())
        .map_err(|_| Invalid::new(field, "remove line breaks and other control characters"))
}

/// A `failedStatus`, which is 401 unless it is given.
pub(super) fn failed_status(status: Option<u16>) -> Result<StatusCode, Invalid> {
    let status = StatusCode::from_u16(status.unwrap_or(401)).ok();
    let refuses = status.filter(|status| status.is_client_error() || status.is_server_error());
    refuses.ok_or_else(|| Invalid::new("failedStatus", "write a status from 400 to 599"))
}
