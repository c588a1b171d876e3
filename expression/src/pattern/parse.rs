//! Reads a pattern in RE2's syntax: <https://github.com/google/re2/wiki/Syntax>.

use std::collections::HashMap;

use regex_syntax::hir::Look;

use super::char_set::{CharSet, LAST};
use super::escape;
use super::limits::{Usage, invalid};
use super::tree::{MAX_COUNT, Tree};

/// The most levels of nesting. Parsing and compiling both recurse.
const MAX_HEIGHT: usize = 250;
/// The work of copying and sorting one range of a character set.
const RANGE_WORK: usize = 4;

#[derive(Clone, Copy, Default)]
struct Flags {
    ignores_case: bool,
    is_multi_line: bool,
    dot_matches_newline: bool,
    swaps_greed: bool,
}

struct Parser<'a> {
    rest: &'a str,
    flags: Flags,
    /// Each distinct character set, with its index.
    sets: HashMap<CharSet, usize>,
    usage: &'a mut Usage,
}

/// Returns the tree, and the character sets that the tree refers to by index.
pub(super) fn parse(source: &str, usage: &mut Usage) -> Result<(Tree, Vec<CharSet>), String> {
    let mut parser = Parser { rest: source, flags: Flags::default(), sets: HashMap::new(), usage };
    let tree = parser.alternatives(0)?;
    if !parser.rest.is_empty() {
        return Err(invalid("unopened group"));
    }
    check_height(tree.height())?;
    let mut sets: Vec<_> = parser.sets.into_iter().collect();
    sets.sort_unstable_by_key(|(_, index)| *index);
    Ok((tree, sets.into_iter().map(|(set, _)| set).collect()))
}

fn check_height(height: usize) -> Result<(), String> {
    if height <= MAX_HEIGHT { Ok(()) } else { Err(invalid("it has too many nested groups")) }
}

fn join(items: Vec<Tree>, several: fn(Vec<Tree>) -> Tree) -> Tree {
    <[Tree; 1]>::try_from(items).map_or_else(several, |[only]| only)
}

impl Parser<'_> {
    fn take(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    /// Reads up to a `)` or the end.
    fn alternatives(&mut self, depth: usize) -> Result<Tree, String> {
        check_height(depth)?;
        let (mut alternatives, mut items) = (Vec::new(), Vec::new());
        while !self.rest.is_empty() && !self.rest.starts_with(')') {
            if let Some((min, max)) = self.counts() {
                let item = items.pop();
                let item = item.ok_or_else(|| invalid("repetition operator missing expression"))?;
                items.push(self.repeat(item, min, max)?);
            } else if self.take("|") {
                alternatives.push(join(std::mem::take(&mut items), Tree::Sequence));
            } else if self.take("(") {
                items.extend(self.group(depth)?);
            } else if self.take(r"\Q") {
                while let Some(character) = (!self.take(r"\E")).then(|| self.next()).flatten() {
                    items.push(self.literal(character)?);
                }
            } else {
                items.push(self.atom()?);
            }
        }
        alternatives.push(join(items, Tree::Sequence));
        Ok(join(alternatives, Tree::Alternatives))
    }

    /// Reads `*`, `+`, `?`, `{n}`, `{n,}` or `{n,m}`. Any other brace is a literal.
    fn counts(&mut self) -> Option<(u32, Option<u32>)> {
        let operators = [("*", (0, None)), ("+", (1, None)), ("?", (0, Some(1)))];
        if let Some((_, counts)) = operators.into_iter().find(|(symbol, _)| self.take(symbol)) {
            return Some(counts);
        }
        let number = |digits: &str| {
            let is_number = digits == "0" || digits.starts_with(|c| matches!(c, '1'..='9'));
            (is_number && !digits.contains(',')).then(|| digits.parse().unwrap_or(u32::MAX))
        };
        let inner = self.rest.strip_prefix('{')?;
        let (inner, rest) = inner.split_at(inner.find(|c| !matches!(c, '0'..='9' | ','))?);
        let counts = match inner.split_once(',').unwrap_or((inner, inner)) {
            (min, "") => (number(min)?, None),
            (min, max) => (number(min)?, Some(number(max)?)),
        };
        self.rest = rest.strip_prefix('}')?;
        Some(counts)
    }

    fn repeat(&mut self, item: Tree, min: u32, max: Option<u32>) -> Result<Tree, String> {
        if max.is_some_and(|max| max < min) {
            return Err(invalid("invalid repetition count range, the start must be <= the end"));
        }
        let is_greedy = self.take("?") == self.flags.swaps_greed;
        let repeat = Tree::Repeat { min, max, is_greedy, item: item.into() };
        check_height(repeat.height())?;
        if repeat.copies() > MAX_COUNT {
            return Err(invalid("repeat at most 4096 times; size() can stand for a long {n,m}"));
        }
        Ok(repeat)
    }

    /// Reads what follows a `(`. Returns `None` for `(?flags)`, which only sets flags until the
    /// enclosing group ends.
    fn group(&mut self, depth: usize) -> Result<Option<Tree>, String> {
        let outer_flags = self.flags;
        if ["?=", "?!", "?<=", "?<!"].into_iter().any(|start| self.take(start)) {
            let reason = "look-around, including look-ahead and look-behind, is not supported";
            return Err(invalid(reason));
        } else if self.take("?P<") || self.take("?<") {
            let rest = self.rest.trim_start_matches(|c: char| c.is_alphanumeric() || c == '_');
            let rest = rest.strip_prefix('>').filter(|_| rest.len() < self.rest.len());
            self.rest = rest.ok_or_else(|| invalid("invalid capture group character"))?;
        } else if self.take("?") {
            self.read_flags()?;
            if self.next() == Some(')') {
                return Ok(None);
            }
        }
        let inner = self.alternatives(depth + 1)?;
        self.flags = outer_flags;
        if self.take(")") { Ok(Some(inner)) } else { Err(invalid("unclosed group")) }
    }

    /// Reads up to the `:` or `)` that ends the flags.
    fn read_flags(&mut self) -> Result<(), String> {
        let mut is_on = true;
        while !self.rest.starts_with([':', ')']) {
            match self.next() {
                Some('i') => self.flags.ignores_case = is_on,
                Some('m') => self.flags.is_multi_line = is_on,
                Some('s') => self.flags.dot_matches_newline = is_on,
                Some('U') => self.flags.swaps_greed = is_on,
                Some('-') if is_on && !self.rest.starts_with([':', ')']) => is_on = false,
                _ => return Err(invalid("the flags are i, m, s and U")),
            }
        }
        Ok(())
    }

    /// Reads an assertion, or something that matches one character.
    fn atom(&mut self) -> Result<Tree, String> {
        let assertions = [
            ("^", if self.flags.is_multi_line { Look::StartLF } else { Look::Start }),
            ("$", if self.flags.is_multi_line { Look::EndLF } else { Look::End }),
            (r"\A", Look::Start),
            (r"\z", Look::End),
            (r"\b", Look::WordAscii),
            (r"\B", Look::WordAsciiNegate),
        ];
        if let Some((_, look)) = assertions.into_iter().find(|(symbol, _)| self.take(symbol)) {
            return Ok(Tree::Assertion(look));
        }
        let set = if self.take(".") {
            let newline = u32::from('\n');
            CharSet::new(match self.flags.dot_matches_newline {
                true => vec![(0, LAST)],
                false => vec![(0, newline - 1), (newline + 1, LAST)],
            })
        } else if self.take("[") {
            self.bracketed_class()?
        } else if let Some(set) = self.escaped_class()? {
            set
        } else {
            let character = self.character()?;
            return self.literal(character);
        };
        Ok(self.one_of(set))
    }

    fn literal(&mut self, character: char) -> Result<Tree, String> {
        let code = character.into();
        self.fold(CharSet::new(vec![(code, code)]), false).map(|set| self.one_of(set))
    }

    fn one_of(&mut self, set: CharSet) -> Tree {
        let next_index = self.sets.len();
        Tree::Character(*self.sets.entry(set).or_insert(next_index))
    }

    /// Applies `(?i)`, and then the negation. That order makes `(?i)[^a]` exclude `A`.
    fn fold(&mut self, mut set: CharSet, is_negated: bool) -> Result<CharSet, String> {
        if self.flags.ignores_case {
            let ranges: Vec<_> = set.ranges().iter().copied().chain(set.other_cases()).collect();
            self.usage.add_work(RANGE_WORK * ranges.len())?;
            set = CharSet::new(ranges);
        }
        Ok(if is_negated { set.negated() } else { set })
    }

    /// Reads a plain or an escaped character. The pattern can end here only inside a class.
    fn character(&mut self) -> Result<char, String> {
        if !self.take("\\") {
            return self.next().ok_or_else(|| invalid("unclosed character class"));
        }
        let (character, rest) = escape::decode(self.rest)?;
        self.rest = rest;
        Ok(character)
    }

    /// Reads what follows a `[`. Classes do not nest and have no set operators, so `[`, `&&`, `--`
    /// and `~~` are ordinary characters. So is a `]` that comes first.
    fn bracketed_class(&mut self) -> Result<CharSet, String> {
        let (is_negated, mut ranges, mut is_first) = (self.take("^"), Vec::new(), true);
        while std::mem::take(&mut is_first) || !self.take("]") {
            let set = match self.posix_class()? {
                Some(set) => set,
                None => self.escaped_class()?.map_or_else(|| self.range(), Ok)?,
            };
            ranges.extend(set.ranges());
        }
        let set = CharSet::new(ranges);
        Ok(if is_negated { set.negated() } else { set })
    }

    /// Reads `a-z`, or one character.
    fn range(&mut self) -> Result<CharSet, String> {
        let first = self.character()?;
        let is_range = !self.rest.starts_with("-]") && self.take("-");
        let last = if is_range { self.character()? } else { first };
        if last < first {
            return Err(invalid("invalid character class range, the start must be <= the end"));
        }
        self.fold(CharSet::new(vec![(first.into(), last.into())]), false)
    }

    /// Reads `[:alpha:]` or `[:^alpha:]`, if one comes next.
    fn posix_class(&mut self) -> Result<Option<CharSet>, String> {
        let found = self.rest.strip_prefix("[:").and_then(|rest| rest.split_once(":]"));
        let Some((name, rest)) = found else { return Ok(None) };
        self.rest = rest;
        let set = CharSet::posix(name.strip_prefix('^').unwrap_or(name));
        let set = set.ok_or_else(|| invalid("unknown class; write one like [:alpha:]"))?;
        self.fold(set, name.starts_with('^')).map(Some)
    }

    /// Reads a class such as `\d`, `\W`, `\pL` or `\p{^Greek}`, if one comes next.
    fn escaped_class(&mut self) -> Result<Option<CharSet>, String> {
        let letter = self.rest.strip_prefix('\\').and_then(|rest| rest.chars().next());
        let Some(letter) = letter.filter(|c| "dDsSwWpP".contains(*c)) else { return Ok(None) };
        let (rest, is_negated) = (&self.rest[2..], letter.is_ascii_uppercase());
        if let Some(set) = CharSet::perl(letter.to_ascii_lowercase()) {
            self.rest = rest;
            return self.fold(set, is_negated).map(Some);
        }
        let not_found = || invalid("Unicode property not found");
        let split = match rest.strip_prefix('{') {
            Some(inner) => inner.split_once('}'),
            None => rest.split_at_checked(1),
        };
        let (name, rest) = split.ok_or_else(not_found)?;
        self.rest = rest;
        let set = CharSet::unicode(name.strip_prefix('^').unwrap_or(name)).ok_or_else(not_found)?;
        self.usage.add_work(RANGE_WORK * set.ranges().len())?;
        self.fold(set, is_negated != name.starts_with('^')).map(Some)
    }
}
