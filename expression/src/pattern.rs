//! The patterns of `matches`. Each becomes a whole automaton, so it takes one step for a byte.

use std::collections::HashMap;
use std::sync::Arc;

use regex_automata::Input;
use regex_automata::dfa::{Automaton, StartKind, dense};
use regex_automata::nfa::thompson;
use regex_automata::util::syntax;

use crate::{Budget, EvaluationError};

/// The memory for one pattern, and for all of an object's.
const ONE: usize = 256 * 1024;
const ALL: usize = 1024 * 1024;
/// The most work for all of an object's: each transition of an automaton may visit each state of
/// the one that it is made from.
const WORK: usize = 8_000_000;
/// What a pattern, and each byte of its text, is counted as besides, since compiling it takes time.
const EACH: usize = 2 * 1024;
const EACH_BYTE: usize = 128;

#[derive(Clone)]
pub(crate) struct Pattern(Arc<dense::DFA<Vec<u32>>>);

#[derive(Default)]
pub(crate) struct Patterns {
    known: HashMap<String, Pattern>,
    bytes: usize,
    work: usize,
}

impl Patterns {
    pub(crate) fn compile(&mut self, source: &str) -> Result<Pattern, String> {
        if let Some(known) = self.known.get(source) {
            return Ok(known.clone());
        }
        self.spend(EACH + EACH_BYTE * source.len())?;
        let mut flags = source.split("(?").skip(1).map(|rest| {
            rest.split(|c: char| !c.is_ascii_alphabetic() && c != '-').next().unwrap_or_default()
        });
        if flags.clone().any(|flags| flags.contains(['u', 'x', 'R'])) {
            return Err("correct the pattern: the flags are i, m, s and U".into());
        }
        // Folding the case of a wide class takes milliseconds, so such a pattern goes by bytes.
        let is_unicode = !flags.any(|flags| flags.contains('i'));
        let syntax = syntax::Config::new().unicode(is_unicode).utf8(false);
        let too_large = || {
            "simplify the pattern, or the object's others; size() can stand for a long {n,m}"
                .to_owned()
        };
        let states = thompson::Config::new()
            .utf8(false)
            .nfa_size_limit(Some(ONE / 4))
            .which_captures(thompson::WhichCaptures::None);
        let states = thompson::Compiler::new()
            .syntax(syntax)
            .configure(states)
            .build(&with_ascii_classes(source));
        let states = states.map_err(|error| match std::error::Error::source(&error) {
            Some(cause) => {
                let cause = cause.to_string();
                format!("correct the pattern: {}", cause.rsplit("error: ").next().unwrap_or(""))
            }
            None => too_large(),
        })?;
        let transitions = WORK.saturating_sub(self.work) / states.states().len().max(1);
        let limits = dense::Config::new()
            .start_kind(StartKind::Unanchored)
            .accelerate(false)
            .dfa_size_limit(Some(ONE.min(transitions * size_of::<u32>())))
            .determinize_size_limit(Some(ONE));
        let built = dense::Builder::new().configure(limits).build_from_nfa(&states);
        let built = built.map_err(|_| too_large())?;
        self.work += built.memory_usage() / size_of::<u32>() * states.states().len();
        self.spend(built.memory_usage() + states.memory_usage())?;
        Ok(self.known.entry(source.into()).or_insert(Pattern(Arc::new(built))).clone())
    }

    fn spend(&mut self, bytes: usize) -> Result<(), String> {
        self.bytes += bytes;
        let message = || "this object's patterns are too many or too large; remove some".into();
        if self.bytes <= ALL { Ok(()) } else { Err(message()) }
    }
}

impl Pattern {
    pub(crate) fn is_match(&self, text: &str, budget: &Budget) -> Result<bool, EvaluationError> {
        budget.spend(2 + text.len() / 4)?;
        let found = self.0.try_search_fwd(&Input::new(text).earliest(true));
        found
            .map(|found| found.is_some())
            .map_err(|_| EvaluationError::new("a pattern could not be tried"))
    }
}

/// In CEL's RE2, `\d`, `\s`, `\w` and `\b` know ASCII alone.
fn with_ascii_classes(source: &str) -> String {
    let (mut result, mut characters) = (String::new(), source.chars());
    while let Some(character) = characters.next() {
        if character != '\\' {
            result.push(character);
            continue;
        }
        match characters.next() {
            Some('d') => result.push_str("[0-9]"),
            Some('D') => result.push_str("[^0-9]"),
            Some('s') => result.push_str(r"[\t\n\f\r ]"),
            Some('S') => result.push_str(r"[^\t\n\f\r ]"),
            Some('w') => result.push_str("[0-9A-Za-z_]"),
            Some('W') => result.push_str("[^0-9A-Za-z_]"),
            Some('b') => result.push_str(r"(?-u:\b)"),
            Some('B') => result.push_str(r"(?-u:\B)"),
            Some(symbol @ ('<' | '>')) => result.push(symbol),
            other => result.extend(std::iter::once('\\').chain(other)),
        }
    }
    result
}
