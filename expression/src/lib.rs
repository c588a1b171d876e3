//! The CEL in policies. It serves the `keygate` command, and offers no API.
//!
//! A [`Compiler`] turns text into an [`Expression`]: `lex` finds its words, `parse` its shape, and
//! `check` its names and types. `evaluate` then runs it on a [`Environment`]. Tenants write expressions and
//! share workers, so every step is paid for from the call's [`Budget`]. The `cel` crate bounds an
//! expression's depth but not its work, so it serves here only as the tests' second opinion.

mod budget;
mod check;
mod environment;
mod evaluate;
mod functions;
mod inspect;
mod lex;
mod node;
mod operators;
mod parse;
mod pattern;
mod url;
mod value;

use std::borrow::Cow;

pub use budget::Budget;
pub use environment::{Environment, Form, Input, Place, Section};
pub use inspect::FieldRead;
pub use url::{Origin, Piece};
pub use value::{Kind, Value};

use self::evaluate::Evaluator;
use self::node::{Node, Reads};
use self::pattern::Patterns;

/// The most characters in an expression.
pub const MAX_LENGTH: usize = 4096;
/// The most bytes in all of one object's.
const MAX_TOTAL: usize = 256 * 1024;
/// The most levels that an expression or a value may have.
const MAX_DEPTH: usize = 32;

/// What is wrong with an expression's text, and what to write instead.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: {remedy}")]
pub struct CompileError {
    line: usize,
    column: usize,
    remedy: String,
}

/// A remedy, and the byte of the text that it is about.
type Flaw = (usize, String);

/// Why an expression has no value for a call. It quotes nothing from the call.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct EvaluationError(Cow<'static, str>);

impl EvaluationError {
    pub const fn new(why: &'static str) -> Self {
        Self(Cow::Borrowed(why))
    }
}

/// Compiles one object's expressions, which share an allowance of memory.
#[derive(Default)]
pub struct Compiler {
    patterns: Patterns,
    bytes: usize,
}

impl Compiler {
    /// The result must be able to have one of `kinds`. If `kinds` is empty, any type will do.
    pub fn compile(
        &mut self,
        text: &str,
        section: Section,
        kinds: &[Kind],
    ) -> Result<Expression, CompileError> {
        self.bytes += text.len();
        let parsed = match text.char_indices().nth(MAX_LENGTH) {
            Some((at, _)) => Err((at, format!("shorten it to {MAX_LENGTH} characters"))),
            None if self.bytes > MAX_TOTAL => {
                Err((0, "this object has over 256 KiB of expressions; split it".into()))
            }
            None => parse::parse(text, section, &mut self.patterns),
        };
        let checked = parsed.and_then(|node| check::expect(&node, kinds).map(|()| node));
        checked.map(Expression).map_err(|(at, remedy)| {
            let before = &text[..at];
            let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
            CompileError { line: before.matches('\n').count() + 1, column, remedy }
        })
    }
}

pub struct Expression(Node);

impl Expression {
    pub fn evaluate(
        &self,
        call: &dyn Environment,
        budget: &Budget,
    ) -> Result<Value, EvaluationError> {
        Evaluator::new(call, budget).value(&self.0)
    }

    pub fn holds(&self, call: &dyn Environment, budget: &Budget) -> Result<bool, EvaluationError> {
        Evaluator::new(call, budget).truth(&self.0)
    }

    /// Whether it may read a request header or a query field, where a key could be.
    pub fn reads_request(&self) -> bool {
        self.0.reads.any(Reads::HEADERS | Reads::QUERY | Reads::PARAMS)
    }

    /// Whether it may read a header that the gateway adds to a request.
    pub fn reads_added_headers(&self) -> bool {
        self.0.reads.any(Reads::ADDED_HEADERS)
    }
}

/// Whether the gateway may add a header of this name to a request.
pub fn is_added_header(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name == "via" || ["x-forwarded-", "x-keygate-"].iter().any(|start| name.starts_with(start))
}
