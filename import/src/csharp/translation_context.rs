//! What is known of the calls that an expression is for, and what it reads of them.

use std::collections::{BTreeMap, BTreeSet};

use super::value::Type;

/// An Api, a Product or an operation: its name here, and its id and title in Azure.
#[derive(Debug, Clone, Default)]
pub(crate) struct Named {
    pub name: String,
    pub id: String,
    pub title: String,
    /// For an Api in a Product whose policy names operations.
    pub operations: Vec<Named>,
}

/// What is known of the calls that a policy runs for.
#[derive(Debug, Clone, Default)]
pub(crate) struct Setting<'a> {
    pub apis: &'a [Named],
    pub products: &'a [Named],
    pub operations: &'a [Named],
    /// In an operation's own policy, its template's parameters.
    pub parameters: Option<&'a [String]>,
    pub is_in_product: bool,
    pub is_outbound: bool,
    pub may_have_no_key: bool,
    /// Whether each Subscription's name is its id in Azure.
    pub keeps_subscription_ids: bool,
    pub variables: BTreeMap<String, Variable>,
    /// Those that an earlier policy of this section sets for every call.
    pub surely_set: BTreeSet<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Variable {
    pub of_type: Type,
    pub may_be_null: bool,
    pub is_secret: bool,
}

/// Something about a call that a policy reads or writes. Names are in lower case.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Thing {
    Header(String),
    Query(String),
    /// The field as the client sent it.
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
