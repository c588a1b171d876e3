//! Bounds on the patterns in schemas.

use regex_automata::nfa::thompson::NFA;

const MAX_PATTERN_BYTES: usize = 512 * 1024;
const MAX_OBJECT_BYTES: usize = 8 * 1024 * 1024;
/// What a compiled pattern takes besides its automaton.
const OVERHEAD: usize = 4 * 1024;

/// The memory that the patterns in all schemas of one Api or Product have taken.
#[derive(Default)]
pub struct PatternAllowance(usize);

impl PatternAllowance {
    /// An error says what to correct.
    pub fn take(&mut self, pattern: &str) -> Result<(), String> {
        let shown = &pattern[..pattern.floor_char_boundary(60)];
        let refusal = || {
            format!(
                "the pattern {shown} is not valid, has look-around or a back-reference, or is huge; simplify it"
            )
        };
        let translated = jsonschema_regex::to_rust_regex(pattern).map_err(|()| refusal())?;
        let limit = NFA::config().nfa_size_limit(Some(MAX_PATTERN_BYTES));
        let automaton =
            NFA::compiler().configure(limit).build(&translated).map_err(|_| refusal())?;
        self.0 += OVERHEAD + automaton.memory_usage();
        match self.0 <= MAX_OBJECT_BYTES {
            true => Ok(()),
            false => {
                Err("this object's patterns take over 8 MiB; use fewer or simpler ones".into())
            }
        }
    }
}
