//! Builds a pattern's DFA within the object's limits, and searches with it.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use regex_automata::Input;
use regex_automata::dfa::{Automaton, StartKind, dense};
use regex_automata::nfa::thompson;
use regex_syntax::hir::{Class, Dot, Hir, Look, Repetition};

use super::alphabet::Alphabet;
use super::char_set::CharSet;
use super::level_1;
use super::limits::{MAX_PATTERN_BYTES, TOO_COMPLEX, Usage};
use super::parse::parse;
use super::tree::Tree;
use crate::{Budget, EvaluationError};

/// Compiling takes time, so each pattern, and each byte of its text, counts as this much memory
/// on top of the memory that it uses.
const BYTES_PER_PATTERN: usize = 2 * 1024;
const BYTES_PER_SOURCE_BYTE: usize = 128;

#[derive(Clone)]
pub(crate) struct Pattern(Arc<Compiled>);

struct Compiled {
    works_at_level_1: bool,
    dfa: dense::DFA<Vec<u32>>,
    /// `None` if the DFA reads UTF-8.
    alphabet: Option<Alphabet>,
}

/// The patterns of one Api or Product. A pattern that is written twice is compiled once.
#[derive(Default)]
pub(crate) struct Patterns {
    compiled: HashMap<String, Pattern>,
    usage: Usage,
    /// What they use on a gateway of feature level 1, until one of them is too much for it.
    level_1_usage: Usage,
    is_beyond_level_1: bool,
}

impl Patterns {
    pub(crate) fn compile(&mut self, source: &str) -> Result<Pattern, String> {
        if let Some(pattern) = self.compiled.get(source) {
            return Ok(pattern.clone());
        }
        let (usage, overhead) =
            (&mut self.usage, BYTES_PER_PATTERN + BYTES_PER_SOURCE_BYTE * source.len());
        usage.add_bytes(overhead)?;
        let (tree, sets) = parse(source, usage)?;
        let alphabet = Alphabet::new(&tree, &sets, usage)?;
        usage.add_bytes(alphabet.as_ref().map_or(0, Alphabet::memory_usage))?;
        let dfa = build_dfa(&translate(&tree, &sets, alphabet.as_ref()), usage)?;

        let usage = &mut self.level_1_usage;
        let works_at_level_1 = !self.is_beyond_level_1
            && usage.add_bytes(overhead).is_ok()
            && level_1::parse(source).is_some_and(|hir| build_dfa(&hir, usage).is_ok());
        self.is_beyond_level_1 = !works_at_level_1;
        let pattern = Pattern(Arc::new(Compiled { works_at_level_1, dfa, alphabet }));
        Ok(self.compiled.entry(source.into()).or_insert(pattern).clone())
    }
}

fn translate(tree: &Tree, sets: &[CharSet], alphabet: Option<&Alphabet>) -> Hir {
    let class = |set: &CharSet| match alphabet {
        Some(alphabet) => Hir::class(Class::Bytes(alphabet.class(set))),
        None => Hir::class(Class::Unicode(set.to_class())),
    };
    let hir = tree.to_hir(&sets.iter().map(class).collect::<Vec<_>>());
    if alphabet.is_some() || !tree.has_word_boundary() {
        return hir;
    }
    // `\B` holds between the bytes of one character, so a match has to start at a character.
    let skip = Repetition { min: 0, max: None, greedy: false, sub: Hir::dot(Dot::AnyChar).into() };
    Hir::concat(vec![Hir::look(Look::Start), Hir::repetition(skip), hir])
}

fn build_dfa(hir: &Hir, usage: &mut Usage) -> Result<dense::DFA<Vec<u32>>, String> {
    let config = thompson::Config::new()
        .utf8(false)
        .nfa_size_limit(Some(MAX_PATTERN_BYTES / 4))
        .which_captures(thompson::WhichCaptures::None);
    let nfa = thompson::Compiler::new().configure(config).build_from_hir(hir);
    let nfa = nfa.map_err(|_| TOO_COMPLEX)?;
    // Computing one transition of the DFA may visit every state of the NFA.
    let work_per_transition = nfa.states().len().max(1);
    let max_transitions = usage.work_left() / work_per_transition;
    let config = dense::Config::new()
        .start_kind(StartKind::Unanchored)
        .accelerate(false)
        .dfa_size_limit(Some(MAX_PATTERN_BYTES.min(max_transitions * size_of::<u32>())))
        .determinize_size_limit(Some(MAX_PATTERN_BYTES));
    let dfa = dense::Builder::new().configure(config).build_from_nfa(&nfa);
    let dfa = dfa.map_err(|_| TOO_COMPLEX)?;
    let transitions = max_transitions.min(dfa.memory_usage() / size_of::<u32>());
    usage.add_work(transitions * work_per_transition)?;
    usage.add_bytes(dfa.memory_usage() + nfa.memory_usage()).map(|()| dfa)
}

impl Pattern {
    pub(crate) fn works_at_level_1(&self) -> bool {
        self.0.works_at_level_1
    }

    pub(crate) fn is_match(&self, text: &str, budget: &Budget) -> Result<bool, EvaluationError> {
        budget.spend(2 + text.len() / 4)?;
        let input = match &self.0.alphabet {
            Some(alphabet) if !text.is_ascii() => {
                budget.spend(if alphabet.is_large() { text.len() / 4 } else { 0 })?;
                Cow::Owned(alphabet.encode(text))
            }
            _ => Cow::Borrowed(text.as_bytes()),
        };
        let found = self.0.dfa.try_search_fwd(&Input::new(&*input).earliest(true));
        found
            .map(|found| found.is_some())
            .map_err(|_| EvaluationError::new("a pattern could not be tried"))
    }
}
