//! One-byte codes for characters.
//!
//! A DFA over UTF-8 needs hundreds of states for one `\pL`. But a pattern tells only a few groups
//! of non-ASCII characters apart, so each group gets a code from 128 to 255, and the DFA reads
//! codes. An ASCII character is its own code, which keeps `\b` and `(?m)^` working.

use std::collections::HashMap;

use regex_syntax::hir::{ClassBytes, ClassBytesRange};

use super::char_set::{CharSet, LAST};
use super::limits::Usage;
use super::tree::Tree;

const FIRST_NON_ASCII: u32 = 128;

/// The non-ASCII code points, split into intervals that no set of the pattern divides.
pub(super) struct Alphabet {
    /// The first code point of each interval, in order.
    starts: Vec<u32>,
    /// The code of each interval.
    codes: Vec<u8>,
    last_code: u8,
}

impl Alphabet {
    /// `None` if the sets tell more than 128 groups of non-ASCII characters apart.
    pub(super) fn new(
        tree: &Tree,
        sets: &[CharSet],
        usage: &mut Usage,
    ) -> Result<Option<Self>, String> {
        let bounds = sets.iter().flat_map(CharSet::ranges).flat_map(|range| [range.0, range.1 + 1]);
        let mut starts: Vec<_> =
            bounds.filter(|at| (FIRST_NON_ASCII..=LAST).contains(at)).collect();
        starts.push(FIRST_NON_ASCII);
        starts.sort_unstable();
        starts.dedup();
        let last_code = FIRST_NON_ASCII as u8;
        let mut alphabet = Self { codes: vec![last_code; starts.len()], starts, last_code };
        for set in sets {
            let mut members = alphabet.intervals_in(set).peekable();
            if members.peek().is_none() {
                continue;
            }
            usage.add_work(4 * alphabet.starts.len())?;
            // Split each group into the intervals inside the set and the intervals outside it.
            let (mut new_codes, mut codes) = (HashMap::new(), Vec::new());
            for (interval, old_code) in alphabet.codes.iter().enumerate() {
                let group = (*old_code, members.next_if_eq(&interval).is_some());
                let unused = FIRST_NON_ASCII as usize + new_codes.len();
                match u8::try_from(*new_codes.entry(group).or_insert(unused)) {
                    Ok(code) => codes.push(code),
                    Err(_) => return Ok(None),
                }
            }
            drop(members);
            alphabet.codes = codes;
        }
        if !tree.has_word_boundary() {
            alphabet.share_codes_with_ascii(sets);
        }
        alphabet.last_code = alphabet.codes.iter().copied().fold(last_code, u8::max);
        Ok(Some(alphabet))
    }

    /// Under `(?i)`, `s` also matches the long s, and `k` the Kelvin sign. Codes of their own would
    /// make the DFAs of many plain patterns twice as large. Only `\b` and `\B` can tell such a
    /// character from its ASCII letter when no set does.
    fn share_codes_with_ascii(&mut self, sets: &[CharSet]) {
        for (other, letter) in [('\u{17f}', b's'), ('\u{212a}', b'k')] {
            if sets.iter().all(|set| set.contains(other) == set.contains(letter.into())) {
                let interval = self.interval_of(other);
                self.codes[interval] = letter;
            }
        }
    }

    /// `character` is not ASCII.
    fn interval_of(&self, character: char) -> usize {
        self.starts.partition_point(|start| *start <= character.into()) - 1
    }

    /// The indexes of the intervals that belong to `set`, in order.
    fn intervals_in(&self, set: &CharSet) -> impl Iterator<Item = usize> {
        let index = |at: u32| self.starts.partition_point(|start| *start < at);
        set.ranges().iter().flat_map(move |&(first, last)| index(first)..index(last + 1))
    }

    /// The codes of the characters in `set`.
    pub(super) fn class(&self, set: &CharSet) -> ClassBytes {
        let ascii = set.ranges().iter().take_while(|(first, _)| *first < FIRST_NON_ASCII);
        let ascii = ascii.map(|&(first, last)| (first as u8, last.min(FIRST_NON_ASCII - 1) as u8));
        // The last code also takes the unused codes, which would otherwise widen the DFA's table.
        let range = |code: u8| (code, if code == self.last_code { u8::MAX } else { code });
        let others = self.intervals_in(set).map(|at| range(self.codes[at]));
        ClassBytes::new(ascii.chain(others).map(|(first, last)| ClassBytesRange::new(first, last)))
    }

    pub(super) fn encode(&self, text: &str) -> Vec<u8> {
        let code = |character: char| match character.is_ascii() {
            true => character as u8,
            false => self.codes[self.interval_of(character)],
        };
        text.chars().map(code).collect()
    }

    /// Whether finding a character's code takes longer than the DFA takes to read its bytes.
    pub(super) fn is_large(&self) -> bool {
        self.starts.len() > 16
    }

    pub(super) fn memory_usage(&self) -> usize {
        self.starts.capacity() * size_of::<u32>() + self.codes.capacity()
    }
}
