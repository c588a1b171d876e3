//! What the translator knows in advance about the calls that an expression runs for, and the parts
//! of a call that policies read and write.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::value::{Type, Value};

/// `TranslationContext::variables` has this name once the token in `Authorization` has been validated.
pub(crate) const VALIDATED_HEADER: &str = "validated authorization";

/// An Api, a Product or an operation: its name in keygate, and its id and title in Azure.
#[derive(Debug, Clone, Default)]
pub(crate) struct NamedResource {
    pub name: String,
    pub id: String,
    pub title: String,
    /// An Api's operations. A Product's policy may name them.
    pub operations: Vec<NamedResource>,
    /// Its other properties that expressions can read, such as `Path`.
    pub facts: BTreeMap<&'static str, String>,
}

/// What expressions can read of the instance as a whole.
#[derive(Debug, Default)]
pub(crate) struct Estate {
    pub region: Option<String>,
    pub service_name: Option<String>,
    pub callers: Vec<Caller>,
}

/// A subscription: its name and owner in keygate, and what Azure knew of it. What the export does
/// not give is empty.
#[derive(Debug, Default)]
pub(crate) struct Caller {
    pub name: String,
    pub owner: String,
    pub id: String,
    pub title: String,
    pub user_id: String,
    pub email: String,
    pub first_name: String,
    pub last_name: String,
}

/// What is known, before any call arrives, about the calls that a policy runs for.
#[derive(Debug, Clone, Default)]
pub(crate) struct TranslationContext<'a> {
    pub apis: &'a [NamedResource],
    pub products: &'a [NamedResource],
    pub operations: &'a [NamedResource],
    /// The parameters of the URL template, if the policy belongs to an operation.
    pub parameters: Option<&'a [String]>,
    pub is_in_product: bool,
    pub has_response: bool,
    pub has_error: bool,
    /// The response's status, if that is known in advance.
    pub status: Option<u64>,
    /// Whether the value only tells counters apart, and is shown to nobody.
    pub is_counter_key: bool,
    pub may_have_no_key: bool,
    pub estate: Rc<Estate>,
    pub variables: BTreeMap<String, Variable>,
    /// The variables that an earlier policy of this section sets for every call.
    pub always_set: BTreeSet<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Variable {
    pub of_type: Type,
    pub may_be_null: bool,
    pub is_secret: bool,
    /// Its value, if the import works that out in place of the gateway.
    pub constant: Option<Rc<Value>>,
}

impl Variable {
    /// One that Azure set, and keygate does not.
    pub(crate) fn unreadable() -> Self {
        Self { of_type: Type::Object("unreadable".into()), ..Self::default() }
    }
}

/// A part of a call that a policy reads or writes. Names are in lower case.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum CallField {
    Header(String),
    /// A header as the client sent it.
    OriginalHeader(String),
    Query(String),
    /// A query parameter as the client sent it.
    OriginalQuery(String),
    /// The path and the whole query.
    Url,
    /// The path that the backend would get.
    BackendPath,
    Method,
    Body,
    Status,
    ResponseBody,
    Parameter(String),
    ResponseHeader(String),
    Variable(String, Variable),
    /// The validated token, as read from a header or a variable of this name.
    Token(String),
    RequestId,
}

impl TranslationContext<'_> {
    /// Whether `text` is the id or the name of something in the export, however random it looks.
    pub(crate) fn is_name(&self, text: &str) -> bool {
        let mut resources = self.apis.iter().chain(self.products).chain(self.operations);
        let is_callers =
            |own: &Caller| [&own.name, &own.id, &own.user_id].iter().any(|name| *name == text);
        resources.any(|own| own.id == text || own.name == text)
            || self.estate.callers.iter().any(is_callers)
    }
}
