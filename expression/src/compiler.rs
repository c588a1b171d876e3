use crate::limits::{MAX_LENGTH, MAX_OBJECT_BYTES};
use crate::pattern::Patterns;
use crate::{CompileError, Expression, Kind, Section, check, parse};

/// Compiles the expressions of one Api or Product, which share a memory limit.
#[derive(Default)]
pub struct Compiler {
    patterns: Patterns,
    bytes: usize,
}

impl Compiler {
    /// Refuses an expression whose type can never be one of `kinds`. An empty list allows any.
    pub fn compile(
        &mut self,
        text: &str,
        section: Section,
        kinds: &[Kind],
    ) -> Result<Expression, CompileError> {
        self.bytes += text.len();
        let parsed = match text.char_indices().nth(MAX_LENGTH) {
            Some((at, _)) => Err((at, format!("shorten it to {MAX_LENGTH} characters"))),
            None if self.bytes > MAX_OBJECT_BYTES => {
                Err((0, "this object has over 256 KiB of expressions; split it".into()))
            }
            None => parse::parse(text, section, &mut self.patterns),
        };
        let checked = parsed.and_then(|node| check::expect(&node, kinds).map(|()| node));
        checked.map(Expression).map_err(|error| CompileError::new(text, error))
    }
}
