//! The part of OData's `$filter` that Azure takes: comparisons, four functions on text, `and`, `or`
//! and `not`.

mod parser;
#[cfg(any(test, fuzzing))]
pub(crate) mod properties;
mod tokens;
mod tree;

pub(crate) use self::parser::parse;
pub(crate) use self::tree::{Filter, Operator, Test};
