//! What the translator knows in advance about the calls that an expression runs for, and the parts
//! of a call that policies read and write.

use std::collections::{BTreeMap, BTreeSet};

use super::value::Type;

/// An Api, a Product or an operation: its name in keygate, and its id and title in Azure.
#[derive(Debug, Clone, Default)]
pub(crate) struct NamedResource {
    pub name: String,
    pub id: String,
    pub title: String,
    /// An Api's operations. A Product's policy may name them.
    pub operations: Vec<NamedResource>,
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
    pub is_outbound: bool,
    pub may_have_no_key: bool,
    /// Whether each Subscription's name is its id in Azure.
    pub keeps_subscription_ids: bool,
    pub variables: BTreeMap<String, Variable>,
    /// The variables that an earlier policy of this section sets for every call.
    pub always_set: BTreeSet<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Variable {
    pub of_type: Type,
    pub may_be_null: bool,
    pub is_secret: bool,
}

/// A part of a call that a policy reads or writes. Names are in lower case.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum CallField {
    Header(String),
    Query(String),
    /// A query parameter as the client sent it.
    OriginalQuery(String),
    /// The path and the whole query.
    Url,
    Method,
    Parameter(String),
    ResponseHeader(String),
    Variable(String, Variable),
    /// The validated token, as read from a header or a variable of this name.
    Token(String),
    RequestId,
}
