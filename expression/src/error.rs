use std::borrow::Cow;

/// An error in an expression's text. The message says what to write instead.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}, column {column}: {message}")]
pub struct CompileError {
    line: usize,
    column: usize,
    message: String,
}

/// A byte offset in an expression's text, and a message about the error there.
pub(crate) type SourceError = (usize, String);

impl CompileError {
    pub(crate) fn new(text: &str, (at, message): SourceError) -> Self {
        let before = &text[..at];
        let column = before.chars().rev().take_while(|c| *c != '\n').count() + 1;
        Self { line: before.matches('\n').count() + 1, column, message }
    }
}

/// Why an expression has no value for a call. The message never quotes data from the call.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct EvaluationError(pub(crate) Cow<'static, str>);

impl EvaluationError {
    pub const fn new(message: &'static str) -> Self {
        Self(Cow::Borrowed(message))
    }
}
