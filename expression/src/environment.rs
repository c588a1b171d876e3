//! What an expression can read of a call. An expression has no other access to the call.

use crate::{Budget, EvaluationError, Kind, Piece, Value};

pub trait Environment {
    fn read(&self, input: Input, budget: &Budget) -> Result<Value, EvaluationError>;

    fn look_up(
        &self,
        place: Place,
        form: Form,
        name: &str,
        budget: &Budget,
    ) -> Result<Value, EvaluationError>;

    /// The pieces that a string variable was concatenated from, if they are known.
    fn pieces_of(&self, _variable: &str) -> Option<&[Piece]> {
        None
    }
}

/// A variable that an expression can name, such as `request.method`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Input {
    Method,
    Scheme,
    Host,
    Path,
    OriginalPath,
    Rest,
    Query,
    ClientIp,
    Params,
    RequestBody,
    RequestJson,
    Api,
    Product,
    Operation,
    Subscription,
    Owner,
    Jwt,
    ClientCertificate,
    Vars,
    Status,
    ResponseBody,
    ResponseJson,
    Now,
    ErrorReason,
    ErrorMessage,
    ErrorSection,
    ErrorPolicy,
    Tokens(TokenField),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TokenField {
    Input,
    Output,
    Cached,
    Total,
    Model,
    Estimated,
}

/// The list of policies that holds an expression. The section decides what the expression may read.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Section {
    Inbound,
    Outbound,
    OnError,
}

impl Section {
    pub const ALL: [Self; 3] = [Self::Inbound, Self::Outbound, Self::OnError];

    /// The list's name in a manifest.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Inbound => "inbound",
            Self::Outbound => "outbound",
            Self::OnError => "onError",
        }
    }
}

/// Where a function such as `header()` looks a name up.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Header,
    Query,
    ResponseHeader,
}

/// How a look-up returns the values of a header or a query field.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// As one string, with commas between them.
    Joined,
    List,
    /// As a bool: whether the name has a value, even an empty one.
    Present,
}

pub(crate) const INPUTS: [(&str, Input, Kind); 33] = [
    ("request.method", Input::Method, Kind::Text),
    ("request.scheme", Input::Scheme, Kind::Text),
    ("request.host", Input::Host, Kind::Text),
    ("request.path", Input::Path, Kind::Text),
    ("request.originalPath", Input::OriginalPath, Kind::Text),
    ("request.rest", Input::Rest, Kind::Text),
    ("request.query", Input::Query, Kind::Text),
    ("request.body", Input::RequestBody, Kind::Text),
    ("request.json", Input::RequestJson, Kind::Any),
    ("request.clientIp", Input::ClientIp, Kind::Text),
    ("request.params", Input::Params, Kind::Map),
    ("api", Input::Api, Kind::Text),
    ("product", Input::Product, Kind::Text),
    ("operation", Input::Operation, Kind::Text),
    ("subscription", Input::Subscription, Kind::Text),
    ("owner", Input::Owner, Kind::Text),
    ("jwt", Input::Jwt, Kind::Map),
    ("clientCertificate", Input::ClientCertificate, Kind::Map),
    ("vars", Input::Vars, Kind::Map),
    ("response.status", Input::Status, Kind::Int),
    ("response.body", Input::ResponseBody, Kind::Text),
    ("response.json", Input::ResponseJson, Kind::Any),
    ("tokens.input", Input::Tokens(TokenField::Input), Kind::Int),
    ("tokens.output", Input::Tokens(TokenField::Output), Kind::Int),
    ("tokens.cached", Input::Tokens(TokenField::Cached), Kind::Int),
    ("tokens.total", Input::Tokens(TokenField::Total), Kind::Int),
    ("tokens.model", Input::Tokens(TokenField::Model), Kind::Text),
    ("tokens.estimated", Input::Tokens(TokenField::Estimated), Kind::Bool),
    ("now", Input::Now, Kind::Timestamp),
    ("error.reason", Input::ErrorReason, Kind::Text),
    ("error.message", Input::ErrorMessage, Kind::Text),
    ("error.section", Input::ErrorSection, Kind::Text),
    ("error.policy", Input::ErrorPolicy, Kind::Text),
];

pub(crate) const LOOK_UPS: [(&str, Place, Form, Kind); 7] = [
    ("header", Place::Header, Form::Joined, Kind::Text),
    ("hasHeader", Place::Header, Form::Present, Kind::Bool),
    ("query", Place::Query, Form::Joined, Kind::Text),
    ("hasQuery", Place::Query, Form::Present, Kind::Bool),
    ("queryValues", Place::Query, Form::List, Kind::List),
    ("responseHeader", Place::ResponseHeader, Form::Joined, Kind::Text),
    ("hasResponseHeader", Place::ResponseHeader, Form::Present, Kind::Bool),
];

/// Whether the gateway may add a header of this name to a request.
pub fn is_added_header(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name == "via" || ["x-forwarded-", "x-keygate-"].iter().any(|start| name.starts_with(start))
}
