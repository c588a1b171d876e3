//! The CEL in policies. This crate serves the `keygate` command, and offers no stable API.
//!
//! A [`Compiler`] turns text into an [`Expression`]: `lex` splits the text into tokens, `parse`
//! builds a syntax tree, `resolve` looks names up, and `check` checks types. `evaluate` then runs
//! the tree against an [`Environment`]. Tenants write expressions and share workers, so every step
//! is charged to the call's [`Budget`]. The `cel` crate bounds an expression's depth but not its
//! work, so only the tests use it, to compare results.

mod address;
mod budget;
mod check;
mod compiler;
mod container;
mod environment;
mod error;
mod evaluate;
mod expression;
mod functions;
mod inspect;
mod json;
mod level;
mod lex;
mod limits;
mod node;
mod operators;
mod parse;
mod pattern;
mod piece;
mod resolve;
mod time;
mod url;
mod value;

pub use address::Address;
pub use budget::Budget;
pub use compiler::Compiler;
pub use container::JsonContainer;
pub use environment::{Environment, Form, Input, Place, Section, TokenField, is_added_header};
pub use error::{CompileError, EvaluationError};
pub use expression::Expression;
pub use inspect::FieldRead;
pub use limits::MAX_LENGTH;
pub use piece::{Origin, Piece};
pub use value::{Kind, Value};
