//! What an expression can know of a call. There is no other way in.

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

    /// What a variable was put together from, if that is known.
    fn pieces_of(&self, _variable: &str) -> Option<&[Piece]> {
        None
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Input {
    Method,
    Scheme,
    Host,
    Path,
    ClientIp,
    Params,
    Api,
    Product,
    Operation,
    Subscription,
    Owner,
    Jwt,
    Vars,
    Status,
    Now,
    ErrorReason,
    ErrorMessage,
    ErrorSection,
    ErrorPolicy,
}

/// The list of policies that an expression stands in. It decides what the expression may read.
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Header,
    Query,
    ResponseHeader,
}

/// How to give the values that there are under a name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Form {
    /// As one string, with commas between them.
    Joined,
    List,
    /// Whether there is any, even an empty one.
    Present,
}

pub(crate) const INPUTS: [(&str, Input, Kind); 19] = [
    ("request.method", Input::Method, Kind::Text),
    ("request.scheme", Input::Scheme, Kind::Text),
    ("request.host", Input::Host, Kind::Text),
    ("request.path", Input::Path, Kind::Text),
    ("request.clientIp", Input::ClientIp, Kind::Text),
    ("request.params", Input::Params, Kind::Map),
    ("api", Input::Api, Kind::Text),
    ("product", Input::Product, Kind::Text),
    ("operation", Input::Operation, Kind::Text),
    ("subscription", Input::Subscription, Kind::Text),
    ("owner", Input::Owner, Kind::Text),
    ("jwt", Input::Jwt, Kind::Map),
    ("vars", Input::Vars, Kind::Map),
    ("response.status", Input::Status, Kind::Int),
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
