//! Where a policy stands, which is all that compiling it may depend on, and what compiling finds out.

use std::collections::HashSet;
use std::fmt;
use std::ops::BitOr;

use http::HeaderName;
use keygate_body::PatternAllowance;
use keygate_core::header::header_name;
use keygate_core::{FieldError, Name};
use keygate_expression::{Compiler, Expression, Input, Kind, Section, is_added_header};
use smol_str::{SmolStr, format_smolstr};

use crate::cors_rule::CorsRule;
use crate::facts::{ApiOutline, OperationOutline};
use crate::token::KeySource;

/// Numbers what a gateway can read and run. A release that adds a field, a policy or some syntax
/// raises it by one. A gateway that does not state its level has level 1.
pub const FEATURE_LEVEL: u32 = 2;

/// The object that has a list of policies. Its name is part of its limits' counters.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum PolicyScope<'a> {
    Global,
    Product(&'a Name),
    Api(&'a Name),
    Operation(&'a Name, &'a str),
}

impl<'a> PolicyScope<'a> {
    /// Empty for the global policies.
    pub(crate) fn namespace(self) -> &'a str {
        match self {
            Self::Global => "",
            Self::Product(name) | Self::Api(name) | Self::Operation(name, _) => name.namespace(),
        }
    }

    /// From 0 for the widest scope to 3 for the narrowest.
    pub(crate) fn rank(self) -> usize {
        match self {
            Self::Global => 0,
            Self::Product(_) => 1,
            Self::Api(_) => 2,
            Self::Operation(..) => 3,
        }
    }
}

impl fmt::Display for PolicyScope<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Global => f.write_str("global"),
            Self::Product(name) => write!(f, "product:{name}"),
            Self::Api(name) => write!(f, "api:{name}"),
            Self::Operation(api, name) => write!(f, "api:{api}/{name}"),
        }
    }
}

/// What a chain needs from the gateway, as a set. A call pays only for what one of its chains needs.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Needs(u32);

impl Needs {
    pub const INBOUND: Self = Self(1);
    pub const OUTBOUND: Self = Self(1 << 1);
    pub const ON_ERROR: Self = Self(1 << 2);
    /// Any of those three: some step runs, so the call needs a `CallState`.
    pub const STATE: Self = Self(0b111);
    pub const CORS: Self = Self(1 << 3);
    /// A policy names a header that the gateway adds to the request.
    pub const ADDED_HEADERS: Self = Self(1 << 4);
    /// An expression reads the request's headers or query, where a key could be.
    pub const READS_REQUEST: Self = Self(1 << 5);
    /// An expression does so after the request has been sent, so its headers have to be kept.
    pub const KEPT_HEADERS: Self = Self(1 << 6);
    /// An outbound policy replaces the response's status or body.
    pub const REPLACES_RESPONSE: Self = Self(1 << 7);
    pub const LOG_FIELDS: Self = Self(1 << 8);
    /// The client's address can decide which policies run, or whether the call is refused.
    pub const DECIDES_BY_ADDRESS: Self = Self(1 << 9);
    /// The response may come from the cache.
    pub const CACHE: Self = Self(1 << 10);
    pub const CALLS_OUT: Self = Self(1 << 11);
    /// A policy may read or change the request's body.
    pub const REQUEST_BODY: Self = Self(1 << 12);
    /// An expression reads the request's body after it has been sent.
    pub const KEPT_BODY: Self = Self(1 << 13);
    /// A policy may read or change the backend's body, which therefore has to be a whole one.
    pub const RESPONSE_BODY: Self = Self(1 << 14);
    /// A policy changes the backend's body while it streams.
    pub const STREAMING_STEP: Self = Self(1 << 15);
    pub const BACKEND_URLS: Self = Self(1 << 16);
    /// Any of the needs that concern a body.
    pub const BODIES: Self = Self(0b11111 << 12);
    /// A limit counts the bytes of both bodies.
    pub const BYTES: Self = Self(1 << 17);
    pub const CLIENT_CERTIFICATE: Self = Self(1 << 18);
    /// A policy changes where the request goes, or has to see its call end.
    pub const FORWARDING: Self = Self(1 << 19);
    /// Any of the needs that a gateway cannot meet when it only checks a call for another proxy.
    pub const PROXY: Self = Self(
        Self::OUTBOUND.0 | Self::CACHE.0 | Self::BODIES.0 | Self::BYTES.0 | Self::FORWARDING.0,
    );

    pub fn has(self, any_of: Self) -> bool {
        self.0 & any_of.0 != 0
    }

    pub fn of(section: Section) -> Self {
        match section {
            Section::Inbound => Self::INBOUND,
            Section::Outbound => Self::OUTBOUND,
            Section::OnError => Self::ON_ERROR,
        }
    }
}

impl BitOr for Needs {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// Something that an expression can read only if a policy or a `urlTemplate` provides it.
#[derive(Clone, PartialEq, Eq)]
pub(crate) enum Provided {
    Variable(SmolStr),
    Parameter(SmolStr),
    Claims,
    Certificate,
}

impl Provided {
    pub(crate) fn variable(&self) -> Option<&str> {
        if let Self::Variable(name) = self { Some(name) } else { None }
    }
}

/// What compiling one item has found out about it.
#[derive(Default)]
pub(crate) struct ItemNotes {
    /// The lowest [`FEATURE_LEVEL`] that can run it.
    pub level: u32,
    pub needs: Needs,
    /// It fails a gRPC or WebSocket call.
    pub uses_body: bool,
    pub reads_response: bool,
    /// It is a limit that counts nothing on an Api with no `llm`.
    pub counts_tokens: bool,
    pub provides: Option<Provided>,
    /// What it fails without, each with the field whose expression reads that.
    pub requires: Vec<(&'static str, Provided)>,
    /// What it tests for, as with `has()`, and so can do without.
    pub tests_for: Vec<Provided>,
    /// The field with an expression, a variable that it reads, and that variable's own field.
    pub reads_within: Vec<(&'static str, SmolStr, SmolStr)>,
}

/// What compiling has found out about a whole chain.
#[derive(Default)]
pub(crate) struct ChainNotes {
    pub needs: Needs,
    pub cors: Vec<CorsRule>,
    pub key_sources: Vec<KeySource>,
    /// The positions of the backends that its policies name.
    pub backends: Vec<usize>,
}

/// What all policies of one Api or Product share, with its limits on memory.
#[derive(Default)]
pub(crate) struct Compilers {
    pub expressions: Compiler,
    pub patterns: PatternAllowance,
}

pub(crate) struct CompileContext<'a> {
    pub scope: PolicyScope<'a>,
    /// For an Api's or an operation's policies: the Api, and the operations whose calls run them.
    pub api: Option<(&'a ApiOutline, &'a [OperationOutline])>,
    pub section: Section,
    /// The item's position in its list.
    pub index: usize,
    /// The kinds and names of the limits so far.
    pub limits: HashSet<(&'static str, Option<String>)>,
    pub chain: ChainNotes,
    pub item: ItemNotes,
    pub compilers: &'a mut Compilers,
}

impl CompileContext<'_> {
    pub(crate) fn need(&mut self, needs: Needs, condition: bool) {
        if condition {
            self.chain.needs = self.chain.needs | needs;
            self.item.needs = self.item.needs | needs;
        }
    }

    /// The item changes the body of its list's message.
    pub(crate) fn changes_body(&mut self) {
        self.item.uses_body |= self.section != Section::OnError;
        self.need(Needs::REQUEST_BODY, self.section == Section::Inbound);
        self.need(Needs::RESPONSE_BODY, self.section == Section::Outbound);
    }

    /// The item learns something of the body of its list's message.
    pub(crate) fn reads_body(&mut self) {
        self.changes_body();
        self.item.reads_response |= self.section == Section::Outbound;
    }

    /// Tells this item from all others of its Api, as in `api:shop/orders inbound[2]`.
    pub(crate) fn item_id(&self) -> SmolStr {
        format_smolstr!("{} {}[{}]", self.scope, self.section.as_str(), self.index)
    }

    /// The position of the backend `name` in the Api's `backends`.
    pub(crate) fn backend(&mut self, field: &str, name: &str) -> Result<usize, FieldError> {
        let found = self.api.and_then(|(api, _)| api.backends.iter().position(|own| own == name));
        let remedy = || format!("add a backend called {name} to spec.backends");
        self.chain.backends.extend(found);
        found.ok_or_else(|| FieldError::new(field, remedy()))
    }

    pub(crate) fn require_level(&mut self, level: u32) {
        self.item.level = self.item.level.max(level);
    }

    /// An expression whose value has one of `kinds`, or any type if that is empty.
    pub(crate) fn expression(
        &mut self,
        field: &'static str,
        text: &str,
        kinds: &[Kind],
    ) -> Result<Expression, FieldError> {
        let compiled = self.compilers.expressions.compile(text, self.section, kinds);
        let expression = compiled.map_err(|error| FieldError::new(field, error))?;
        let (reads_request, is_late) =
            (expression.reads_request(), self.section != Section::Inbound);
        self.need(Needs::ADDED_HEADERS, expression.reads_added_headers());
        self.need(Needs::READS_REQUEST, reads_request);
        self.need(Needs::KEPT_HEADERS, reads_request && is_late);
        let reads_any =
            |inputs: [Input; 2]| inputs.into_iter().any(|input| expression.reads(input));
        if reads_any([Input::RequestBody, Input::RequestJson]) {
            self.item.uses_body = true;
            self.need(Needs::REQUEST_BODY, true);
            self.need(Needs::KEPT_BODY, is_late);
        }
        if reads_any([Input::ResponseBody, Input::ResponseJson]) {
            self.reads_body();
        }
        self.need(
            Needs::RESPONSE_BODY,
            expression.reads_tokens() && self.section == Section::Outbound,
        );
        self.require_level(expression.level());
        self.note_reads(field, &expression);
        Ok(expression)
    }

    /// An expression that is evaluated when its call ends. `None` if it reads nothing that comes so late.
    pub(crate) fn late_expression(
        &mut self,
        field: &str,
        text: &str,
        kinds: &[Kind],
    ) -> Result<Option<Expression>, FieldError> {
        let compiled = self.compilers.expressions.compile(text, Section::Outbound, kinds);
        let expression = compiled.map_err(|error| FieldError::new(field, error))?;
        if !expression.reads_response() && !expression.reads_tokens() {
            return Ok(None);
        }
        let reads_any =
            |inputs: [Input; 2]| inputs.into_iter().any(|input| expression.reads(input));
        self.item.reads_response = reads_any([Input::ResponseBody, Input::ResponseJson]);
        self.need(Needs::OUTBOUND, true);
        self.need(Needs::RESPONSE_BODY, self.item.reads_response);
        self.need(Needs::KEPT_BODY, reads_any([Input::RequestBody, Input::RequestJson]));
        self.need(Needs::ADDED_HEADERS, expression.reads_added_headers());
        self.need(Needs::READS_REQUEST | Needs::KEPT_HEADERS, expression.reads_request());
        Ok(Some(expression))
    }

    /// An expression for a header, a query parameter or a limit's key.
    pub(crate) fn text_expression(
        &mut self,
        field: &'static str,
        text: &str,
    ) -> Result<Expression, FieldError> {
        use Kind::{Bool, Bytes, Double, Duration, Int, List, Map, Text, Timestamp, Uint};
        let kinds = [Text, Int, Uint, Double, Bool, Bytes, Timestamp, Duration, List, Map];
        let expression = self.expression(field, text, &kinds)?;
        if matches!(expression.kind(), List | Map) {
            self.require_level(2);
        }
        Ok(expression)
    }

    fn note_reads(&mut self, field: &'static str, expression: &Expression) {
        let within = expression.inner_fields_read(Input::Vars);
        self.item
            .reads_within
            .extend(within.map(|(name, inner)| (field, name.into(), inner.into())));
        for map in [Input::Vars, Input::Params, Input::Jwt, Input::ClientCertificate] {
            for read in expression.fields_read(map) {
                let provided = match map {
                    Input::Vars => Provided::Variable(read.name.into()),
                    Input::Params => Provided::Parameter(read.name.into()),
                    Input::Jwt => Provided::Claims,
                    _ => Provided::Certificate,
                };
                match read.is_required {
                    true => self.item.requires.push((field, provided)),
                    false => self.item.tests_for.push(provided),
                }
            }
        }
    }

    /// The name of a header that the policy reads or changes.
    pub(crate) fn header(&mut self, field: &str, name: &str) -> Result<HeaderName, FieldError> {
        self.need(Needs::ADDED_HEADERS, self.section == Section::Inbound && is_added_header(name));
        header_name(field, name)
    }
}
